"""Commands that only read write no byte and apply no accounts. Others say what they make."""

import os
import re

import pytest

from tests.gateway.running import CHAOSNET, CONFIG

LOOKS = [
    ("ls", "store:/alice"),
    ("cat", "store:/alice/a long name.text"),
    ("stat", "store:/alice/a long name.text"),
    ("status",),
    ("check",),
    ("export", "store:/alice", "bag"),
    ("backup", "backup.img"),
    ("copy", "-r", "store:/alice", "out"),
    ("copy", "--dry-run", "letter", "store:/alice/other"),
    ("user", "list"),
    ("user", "show", "alice"),
    ("user", "group", "list"),
]
OTHER_LOOKS = [
    ("status", "--json"),
    ("snapshot", "list"),
    ("snapshot", "diff", "monday"),
    ("ls", "snapshot:monday:/"),
    ("checksum", "store:/"),
    ("diff", "store:/", "."),
    ("sync", "store:/", "out"),
]


@pytest.fixture
async def image(fsgate, config_file, tmp_path, monkeypatch):
    """A store whose YAML has since lost a user and gained another."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "letter").write_text("Dear Sir")
    await fsgate("copy", "letter", "store:/alice/a long name.text")
    config_file.write_text(config_file.read_text().replace("alice", "carol"))
    [image] = tmp_path.glob("*.img")
    return image


async def test_they_need_no_right_to_write_and_change_nothing(fsgate, image, monkeypatch):
    before, real_open = image.read_bytes(), os.open

    def open_on_a_read_only_disk(path, flags, *more, **options):
        """A file's mode would not stop the superuser."""
        if os.path.basename(path) == image.name and flags & os.O_ACCMODE != os.O_RDONLY:
            raise PermissionError
        return real_open(path, flags, *more, **options)

    monkeypatch.setattr(os, "open", open_on_a_read_only_disk)
    for words in LOOKS:
        assert "read-only" not in (await fsgate(*words)).output
    assert image.read_bytes() == before


@pytest.mark.parametrize("words", [*LOOKS, *OTHER_LOOKS], ids=" ".join)
async def test_they_make_no_store_where_there_is_none(fsgate, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "letter").write_text("Dear Sir")
    result = await fsgate(*words, status=1)
    assert f"There is no store at {tmp_path}/store.img" in result.stderr
    assert (result.stdout, sorted(os.listdir())) == ("", ["fsgate.yaml", "letter"])


async def test_a_change_says_once_that_it_made_the_store(fsgate, tmp_path):
    made = f"Made a new, empty store at {tmp_path}/store.img"
    assert made in (await fsgate("mkdir", "store:/one")).stderr
    assert (await fsgate("mkdir", "store:/two")).stderr == ""


async def test_a_new_member_of_a_mirror_is_named(fsgate, config_file, tmp_path):
    await fsgate("mkdir", "store:/one")
    images = ", ".join(f"{{type: image, path: {n}.img}}" for n in ("store", "new", "away/disk"))
    config_file.write_text(f"store: {{backend: {{type: mirror, devices: [{images}]}}}}")
    assert re.findall("Made .*,", (await fsgate("mkdir", "store:/two")).stderr) == [
        f"Made a new member of the mirror at {tmp_path}/new.img,"
    ]


async def test_status_does_not_pass_off_an_empty_memory_store(fsgate, config_file):
    config_file.write_text("store: {backend: {type: memory}}")
    assert "this memory store is empty" in (await fsgate("status")).stderr


async def test_a_chaosnet_url_needs_no_store(fsgate, config_file, tmp_path):
    config_file.write_text(config_file.read_text() + CHAOSNET)
    result = await fsgate("copy", config_file, "qfile://alice:shrdlu@NOWHERE/a", status=2)
    assert "NOWHERE" in result.stderr
    assert os.listdir(tmp_path) == ["fsgate.yaml"]


def test_a_start_names_the_store_that_it_makes_and_the_accounts_that_it_disables(
    config_file, start_server, tmp_path
):
    made = f"Made a new, empty store at {tmp_path}/store.img, where there was none."
    disabled = "Disabled the account alice, which `users` no longer lists."
    said = []
    for user in "alice", "carol":
        config_file.write_text(CONFIG.replace("alice", user))
        (server := start_server()).wait_for("serving")
        server.process.terminate()
        server.process.wait()
        said.append([text for text in (made, disabled) if server.events(text)])
    assert said == [[made], [disabled]]


async def test_the_next_change_applies_the_accounts(fsgate, image):
    assert (await fsgate("ls")).stdout.split() == ["alice/"]
    await fsgate("mkdir", "store:/new")
    assert "carol/" in (await fsgate("ls")).stdout.split()

"""The commands that only read write no byte, and apply no accounts."""

import os

import pytest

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


async def test_the_next_change_applies_the_accounts(fsgate, image):
    assert (await fsgate("ls")).stdout.split() == ["alice/"]
    await fsgate("mkdir", "store:/new")
    assert "carol/" in (await fsgate("ls")).stdout.split()

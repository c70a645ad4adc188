"""`fsgate snapshot`, the `snapshot:` location, and the manual's page on them."""

import json
import re
import shlex

import pytest

from backends import Store, errors
from gateway import Gateway
from gateway.config import load
from tests.gateway.running import CONFIG
from tests.manual import exchanges, page

AUTOMATIC = r"auto-[-0-9]+"


@pytest.fixture
def config_file(tmp_path):
    setting = re.search(r"store:\n(  snapshots.*\n)", page("undo.md"))[0]
    (path := tmp_path / "fsgate.yaml").write_text(CONFIG.replace("store:\n", setting))
    return path


@pytest.fixture
async def papers(fsgate, tmp_path):
    (tree := tmp_path / "papers").mkdir()
    (tree / "thesis.txt").write_text("Chapter 1\n")
    (tree / "notes.txt").write_text("Notes\n")
    await fsgate("copy", "-r", tree, "store:/alice/papers")


def in_outline(text):
    """Without what differs from one run to the next."""
    text = re.sub(r" -c \S+", "", re.sub(AUTOMATIC, "AUTO", text))
    return [re.sub(r"\d{4}-\S+ \S+|\d+ (Ki)?B *$", "", line).split() for line in text.splitlines()]


async def undo(fsgate, output):
    return await fsgate(*shlex.split(re.search("To undo: fsgate -c \\S+ (.*)", output)[1]))


async def test_the_manuals_commands_do_what_it_shows(either_way, papers, fsgate):
    for each in json.loads((await fsgate("snapshot", "list", "--json")).stdout):
        await fsgate("snapshot", "remove", each["name"])  # A gateway takes one as it starts.
    steps, names = exchanges("undo.md"), {}
    for command, shown in steps:
        result = await fsgate(*(names.get(word, word) for word in shlex.split(command)[1:]))
        assert in_outline(result.output) == in_outline(shown)
        names |= zip(*(re.findall(AUTOMATIC, text) for text in (shown, result.output)), strict=True)
    assert len(steps) == 13


async def test_a_snapshot_is_a_location_that_can_only_be_read(either_way, papers, fsgate, tmp_path):
    await fsgate("snapshot", "take", "then")
    await fsgate("rm", "-r", "store:/alice/papers")
    there = "snapshot:then:/alice/papers"
    assert (await fsgate("ls", there)).stdout.split() == ["notes.txt", "thesis.txt"]
    assert json.loads((await fsgate("stat", "--json", f"{there}/notes.txt")).stdout)["size"] == 6
    await fsgate("export", there, tmp_path / "bag")
    assert [path.read_text() for path in (tmp_path / "bag").rglob("notes.txt")] == ["Notes\n"]
    await fsgate("copy", "-r", there, "store:/alice/old")
    assert (await fsgate("cat", "store:/alice/old/thesis.txt")).stdout == "Chapter 1\n"
    for words, status in (
        (("copy", tmp_path / "papers" / "notes.txt", there), 2),
        (("import", tmp_path / "bag", there), 1),
        (("rm", "-r", there), 1),
        (("rm", f"{there}/notes.txt"), 1),
        (("mkdir", f"{there}/new"), 1),
        (("set", "--length", "0", f"{there}/notes.txt"), 1),
    ):
        assert re.search(
            "only be read|cannot be changed", (await fsgate(*words, status=status)).stderr
        )
    assert (await fsgate("cat", f"{there}/notes.txt")).stdout == "Notes\n"


async def test_bad_input_gets_a_sentence_and_changes_nothing(papers, fsgate, tmp_path):
    await fsgate("snapshot", "take", "then")
    before = (tmp_path / "store.img").read_bytes()
    for words, status, sentence in (
        ("snapshot take then", 1, "already a snapshot then"),
        ("snapshot take a/b", 1, "cannot be a snapshot's name"),
        ("snapshot remove now", 1, "no snapshot 'now'"),
        ("snapshot diff then now", 1, "no snapshot 'now'"),
        ("snapshot restore now store:/alice", 1, "no snapshot 'now'"),
        ("snapshot restore then store:/alcie", 1, "/alcie is not in that snapshot"),
        ("snapshot restore then /alice", 2, "write store:/PATH"),
        ("ls snapshot:now:/", 1, "no snapshot 'now'"),
        ("ls snapshot:/alice", 2, "Write snapshot:NAME:/PATH"),
        ("rm -r store:/alcie", 1, "does not exist"),
        ("rm -r store:/", 2, "is the root"),
        ("expunge -r store:/alice", 0, "0 blocks"),
    ):
        assert sentence in (await fsgate(*words.split(), status=status)).output
        assert (tmp_path / "store.img").read_bytes() == before, words


async def test_one_snapshot_undoes_a_whole_command(papers, fsgate):
    await fsgate("mv", "store:/alice/papers/notes.txt", "store:/alice/it's a note")
    await fsgate("rm", "--soft", "store:/alice/papers/thesis.txt")
    await undo(fsgate, (await fsgate("expunge", "-r", "store:/alice")).stdout)
    await fsgate("undelete", "store:/alice/papers/thesis.txt")
    removed = await fsgate("rm", "-r", "store:/alice/papers", "store:/alice/it's a note")
    assert len(set(re.findall(AUTOMATIC, removed.stdout))) == 1
    for line in removed.stdout.splitlines():
        await undo(fsgate, line)
    both = await fsgate("cat", "store:/alice/papers/thesis.txt", "store:/alice/it's a note")
    assert both.stdout == "Chapter 1\nNotes\n"


async def test_a_released_configuration_takes_none(config_file, fsgate):
    config_file.write_text(CONFIG)
    async with Gateway(config_file):
        await fsgate("mkdir", "store:/alice/d")
        assert (await fsgate("rm", "-r", "store:/alice/d")).output == ""
    assert (config_file.parent / "store.img").read_bytes()[8:12] == (1).to_bytes(4)


async def test_a_gateway_takes_the_one_that_is_due_as_it_starts(config_file):
    async with Gateway(config_file) as gateway:
        assert [each.automatic for each in await gateway.store.snapshots.list()] == [True]


async def test_a_removal_that_pushes_out_its_own_snapshot_says_so(config_file, fsgate):
    config_file.write_text(config_file.read_text().replace("256MiB", "3MiB"))
    async with await Store.open(load(config_file).store) as store:
        await (admin := store.administrator()).mkdir("/d")
        for first in range(0, 600, 60):
            await admin.write_files([(f"/d/{first + n:0200}", b"", None) for n in range(60)])
        with pytest.raises(errors.StoreFull):
            for n in range(1000):
                await admin.write_file(f"/{n}", bytes(40_000))
    for name in [f"/d/{n:0200}" for n in range(0, 600, 6)], ["/d"]:
        result = await fsgate("rm", "-r", *(f"store:{each}" for each in name))
        assert len(name) == 1 or "had to give way; this cannot be undone" in result.stderr


async def test_an_exact_restore_prints_an_undo_that_is_exact_too(papers, fsgate):
    await fsgate("snapshot", "take", "then")
    await fsgate("mv", "store:/alice/papers/notes.txt", "store:/alice/papers/moved.txt")
    done = await fsgate("snapshot", "restore", "--exact", "then", "store:/alice/papers")
    assert (await fsgate("ls", "store:/alice/papers")).stdout.split() == ["notes.txt", "thesis.txt"]
    await undo(fsgate, done.stdout)
    assert (await fsgate("ls", "store:/alice/papers")).stdout.split() == ["moved.txt", "thesis.txt"]


@pytest.fixture
def small(config_file):
    config_file.write_text(config_file.read_text().replace("256MiB", "4MiB"))


async def test_the_command_and_status_name_a_snapshot_that_gave_way(
    small, either_way, fsgate, tmp_path
):
    (large := tmp_path / "large").write_bytes(bytes(2_500_000))
    assert "gave way" not in (await fsgate("copy", large, "store:/alice/")).output
    [name] = re.findall(AUTOMATIC, (await fsgate("rm", "-r", "store:/alice/large")).stdout)
    assert "gave way" not in (await fsgate("status")).stdout
    said = f"the automatic snapshot {name} gave way"
    assert said in (await fsgate("copy", large, "store:/alice/")).stderr
    assert said in (await fsgate("status")).stdout
    assert [
        e["name"] for e in json.loads((await fsgate("status", "--json")).stdout)["evicted"]
    ] == [name]
    assert (await fsgate("mkdir", "store:/alice/d")).output == ""


async def test_a_refused_command_takes_no_snapshot_and_evicts_none(
    small, either_way, fsgate, tmp_path
):
    (large := tmp_path / "large").write_bytes(bytes(2_500_000))
    await fsgate("copy", large, "store:/alice/")
    await fsgate("rm", "-r", "store:/alice/large")
    await fsgate("mkdir", "store:/alice/d")
    await fsgate("mkdir", "-p", "store:/alice/e/kept")
    await fsgate("set", "--protect", "store:/alice/d", "store:/alice/e/kept")
    before = (await fsgate("snapshot", "list", "--json")).stdout
    large.write_bytes(bytes(8_000_000))
    assert "full" in (await fsgate("copy", large, "store:/alice/", status=1)).stderr
    refused = await fsgate("rm", "-r", "store:/alice/d", "store:/alice/e", status=1)
    assert "To undo" not in refused.output
    assert (await fsgate("snapshot", "list", "--json")).stdout == before


async def test_with_no_gateway_status_does_not_vouch_for_what_a_check_found(
    papers, fsgate, tmp_path
):
    with next(tmp_path.glob("*.img")).open("r+b") as image:
        image.seek(image.read().index(b"Chapter 1"))
        image.write(b"X")
    assert "Damaged: /alice/papers/thesis.txt" in (await fsgate("check", status=1)).stdout
    assert "Health: ok\nThat omits any damage met by `check`" in (await fsgate("status")).stdout

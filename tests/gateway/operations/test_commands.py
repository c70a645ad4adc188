"""The file commands."""

import os

import pytest

from backends import Access, DataKind, Flag, Grant, IfExists, Kind, Right
from backends.errors import AccessDenied
from gateway import Gateway
from gateway.locations.permissions import Permissions
from gateway.locations.store import StoreLocation
from tests.gateway.samples import (
    MOON,
    history,
    names_in,
    read_tree,
    write_tree,
    write_unusual_file,
    write_versions,
)
from tests.gateway.shell import SERVERS, configured

TREES = ["host", "store", "filestore-1988", "nfile", "lmfs"]


@pytest.fixture
def home(request, homes, tmp_path):
    (tmp_path / "home").mkdir()
    return homes.get(request.param, tmp_path / "home")


async def leave_transient(admin, path, data):
    writer = await admin.create(path, IfExists.NEW_VERSION)
    await writer.write(data)
    await writer.abandon()


@pytest.mark.parametrize("home", ["host", "store", *SERVERS], indirect=True)
async def test_a_files_life(shell, home, tmp_path):
    await shell("copy", "-r", write_tree(tmp_path / "in", {"A": b"alpha", "B": b"beta"}), home)
    facts = await shell.json("stat", f"{home}/A")
    assert (facts["name"], facts["kind"]) == ("A", "file")
    assert facts["size"] == (None if "1977" in str(home).partition("//")[0] else 5)
    await shell("mv", f"{home}/A", f"{home}/B", status=1)
    await shell("mv", f"{home}/A", f"{home}/C")
    assert (
        await shell("cat", f"{home}/C", f"{home}/A", f"{home}/B", status=1)
    ).stdout == "alphabeta"
    await shell("rm", f"{home}/B")
    await shell("rm", f"{home}/B", status=1)
    await shell("rm", "-f", f"{home}/B")
    if not str(home).startswith("smfs"):
        assert (await shell("ls", home)).stdout == "C\n"


@pytest.mark.parametrize("home", TREES, indirect=True)
async def test_a_trees_life(shell, home, tmp_path):
    await shell("mkdir", f"{home}/a/b", status=1)
    await shell("mkdir", "-p", f"{home}/a/b", f"{home}/a", f"{home}/z")
    await shell("copy", write_tree(tmp_path, {"notes": b"n"}) / "notes", f"{home}/a")
    await shell("mv", f"{home}/a/notes", f"{home}/a/b")
    await shell("mv", f"{home}/a/b/notes", f"{home}/a/b/NOTES")
    await shell("mv", f"{home}/a", f"{home}/A")
    await shell("mv", f"{home}/A", f"{home}/z")
    assert (await shell("ls", "-r", home)).stdout.split() == ["z/", "z/A/", "z/A/b/", "z/A/b/NOTES"]
    await shell("rm", f"{home}/z", status=1)
    await shell("rm", "-r", f"{home}/z")
    assert await shell.json("ls", home) == []


@pytest.mark.parametrize("world", ["filestore-1977", "filestore-1983", "smfs"])
async def test_a_rename_of_case_alone_keeps_the_file(shell, homes, admin, world):
    await admin.write_file("/alice/notes", b"n")
    await shell("mv", "--overwrite", f"{homes[world]}/notes", f"{homes[world]}/NOTES")
    assert (await names_in(admin, "/alice"), await history(admin, "/alice/notes")) == (
        ["NOTES"],
        [b"n"],
    )


async def test_the_roots_can_be_listed_and_not_removed(shell, homes):
    for world in ("store", "filestore-1988", "nfile", "lmfs"):
        root = homes[world].removesuffix("alice")
        assert (await shell("ls", root)).stdout == "alice/\nbob/\ncarol/\n"
        await shell("rm", "-r", root, status=2)


async def test_stat_shows_every_attribute_and_name(gateway, shell):
    await write_unusual_file(gateway, "/alice/notes.txt")
    facts = await shell.json("stat", "store:/ALICE/NOTES.TXT")
    assert facts["names"] == {
        "filestore-1977": "ALICE.NOTES:TXT",
        "filestore-1983": "ALICE:NOTES.TXT",
        "filestore-1988": "alice:notes.txt",
        "smfs": "NOTES TXT",
        "nfile": "/alice/notes.txt",
        "qfile": "/alice/notes.txt",
    }
    assert (facts["size"], facts["bits"], facts["modified"]) == (5, 36, "1969-07-20T20:17:40Z")
    assert facts["access"] == ["owner=free", "world=read", "group:staff=deny,read"]
    lines = (await shell("stat", "store:/alice/notes.txt")).stdout.splitlines()
    assert ["byte", "size", "12"] in [line.split() for line in lines]


async def test_a_listing_keeps_names_inert(shell, admin):
    await admin.write_file("/alice/\x1b[2J\n", b"12345")
    assert (await shell("ls", "store:/alice")).stdout == "\\x1b[2J\\n\n"
    owner, size, _, _, name = (await shell("ls", "-l", "store:/alice")).stdout.split()
    assert (owner, size, name) == ("alice", "5", "\\x1b[2J\\n")


async def test_versions_deletion_and_expunging(shell, admin):
    await write_versions(admin, "/alice/f", b"1", b"2", b"3", b"4")
    assert (await shell("cat", "--version", "2", "store:/alice/f")).stdout == "2"
    await shell("rm", "--version", "2", "store:/alice/f")
    await shell("rm", "store:/alice/f")
    listing = (await shell("ls", "-a", "store:/alice")).stdout.splitlines()
    assert listing == ["f  (version 3)  (deleted)", "f  (version 1)  (deleted)"]
    await shell("undelete", "store:/alice/f")
    assert (await shell("cat", "store:/alice/f")).stdout == "3"
    assert "1 blocks" in (await shell("expunge", "-r", "store:/")).stdout
    await shell("undelete", "store:/alice/f", status=1)
    assert await history(admin, "/alice/f") == [b"3"]


@pytest.mark.parametrize("world", ["store", "lmfs"])
async def test_soft_deletion(shell, homes, admin, world):
    await write_versions(admin, "/alice/f", b"1", b"2")
    await shell("rm", "--soft", f"{homes[world]}/f")
    assert await names_in(admin, "/alice") == []
    await shell("undelete", "--version", "1", f"{homes[world]}/f")
    await shell("expunge", homes[world])
    assert await history(admin, "/alice/f") == [b"1"]


async def test_a_transient_file_can_be_made_accessible(shell, admin):
    await admin.write_file("/alice/f", b"old")
    await leave_transient(admin, "/alice/f", b"half")
    assert (await shell("cat", "--transient", "store:/alice/f")).stdout == "half"
    await shell("undelete", "--transient", "store:/alice/f")
    assert (await shell("cat", "store:/alice/f")).stdout == "half"
    assert await history(admin, "/alice/f") == [b"old", b"half"]


@pytest.mark.parametrize("world", ["filestore-1977", "filestore-1983", "filestore-1988"])
async def test_a_transient_file_is_not_mistaken_for_the_real_one(shell, homes, admin, world):
    await admin.write_file("/alice/F", b"real")
    await leave_transient(admin, "/alice/F", b"half")
    await shell("mv", f"{homes[world]}/F", f"{homes[world]}/G", status=1)
    await shell("rm", "--transient", f"{homes[world]}/F")
    assert await history(admin, "/alice/F") == [b"real"]
    await leave_transient(admin, "/alice/F", b"half")
    await shell("rm", f"{homes[world]}/F")
    assert await history(admin, "/alice/F") == []


async def test_links(shell, admin):
    await admin.write_file("/alice/f", b"f")
    await shell("ln", "store:/alice/f", "store:/bob")
    await shell("ln", "store:/alice/f", "store:/bob/f", status=1)
    await shell("ln", "-s", "f", "store:/alice/near")
    await shell("ln", "-s", "store:/bob/f", "store:/alice/whole")
    await shell("ln", "--external", "vax:f", "store:/alice/far")
    assert (await shell.json("stat", "store:/bob/f"))["references"] == 2
    assert (await shell("cat", "store:/alice/near", "store:/alice/whole")).stdout == "ff"
    assert "vax:f" in (await shell("cat", "store:/alice/far", status=1)).stderr
    await shell("rm", "store:/alice/f", "store:/alice/whole", "store:/alice/far")
    assert await admin.read_file("/bob/f") == b"f"
    [near] = await shell.json("ls", "store:/alice")
    assert (near["kind"], near["target"]) == ("link", "f")


async def test_exchange_and_truncate(shell, admin):
    await admin.write_file("/alice/a", b"\xff" * 8)
    await admin.write_file("/alice/b", b"b")
    await shell("mv", "--exchange", "store:/alice/a", "store:/alice/b")
    await shell("set", "--length", "12bits", "store:/alice/b")
    await shell("set", "--length", "1KiB", "store:/alice/a")
    assert await admin.read_file("/alice/b") == b"\xff\xf0"
    assert await admin.read_file("/alice/a") == b"b" + bytes(1023)


async def test_append_only_access_and_denial(gateway, shell, admin):
    await admin.write_file("/alice/log", b"one")
    await shell("permit", "store:/alice/log", "world=read,append", "group:staff=deny,read")
    bob, carol = (gateway.store.session(gateway.store.accounts.get(n)) for n in ("bob", "carol"))
    async with await bob.modify("/alice/log", Right.APPEND) as writer:
        await writer.write(b"two")
    for refused in (bob.read_file, carol.modify):
        with pytest.raises(AccessDenied):
            await refused("/alice/log")
    assert await carol.read_file("/alice/log") == b"onetwo"
    await shell("permit", "store:/alice/log", "group:staff=none", "world-=append")
    assert (await admin.stat("/alice/log")).header.access == Access(world=Right.READ)


@pytest.mark.parametrize("world", ["store", "filestore-1977", "filestore-1988"])
async def test_permit_by_letters(shell, homes, admin, world):
    await admin.write_file("/alice/F", b"")
    await shell("permit", f"{homes[world]}/F", "fra")
    header = (await admin.stat("/alice/F")).header
    assert (header.access.world, header.flags) == (Right.READ | Right.OBEY, Flag.ARCHIVE)


async def test_directory_defaults_and_versions_to_keep(gateway, shell, admin):
    await admin.mkdir("/alice/d")
    await admin.write_file("/alice/d/old", b"")
    await shell("permit", "-r", "--defaults", "store:/alice", "user:bob+=read", "A")
    await shell("set", "-r", "--keep-versions", "2", "store:/alice")
    await write_versions(admin, "/alice/d/f", b"1", b"2", b"3")
    header, bob = (await admin.stat("/alice/d/f")).header, gateway.store.accounts.token_of("bob")
    assert (header.access.groups, header.flags) == ((Grant(bob, Right.READ),), Flag.ARCHIVE)
    assert await history(admin, "/alice/d/f") == [b"2", b"3"]
    assert (await admin.stat("/alice/d/old")).header.access == Access()


async def test_set(gateway, shell, admin):
    await admin.write_file("/alice/f", b"12")
    options = (
        "--owner bob --supervisor staff --partition b --modified 1969-07-20T21:17:40+01:00 "
        "--author buzz --byte-size 16 --archive --protect --static-id 3 --property A=b=c"
    )
    await shell("set", *options.split(), "store:/alice/f")
    header, token = (await admin.stat("/alice/f")).header, gateway.store.accounts.token_of
    assert (header.owner, header.supervisor, header.partition) == (
        token("bob"),
        token("staff"),
        "B",
    )
    assert (header.modified, header.author, header.static_id) == (MOON, "buzz", 3)
    assert (header.data_kind, header.byte_size) == (DataKind.BINARY, 16)
    assert (header.flags, header.properties) == (Flag.ARCHIVE | Flag.DONT_DELETE, {"A": "b=c"})
    await shell("rm", "-r", "store:/alice", status=1)
    await shell("set", "--no-protect", "--supervisor", "", "--property", "A=", "store:/alice/f")
    header = (await admin.stat("/alice/f")).header
    assert (header.flags, header.supervisor, header.properties) == (Flag.ARCHIVE, 0, {})


async def test_mistakes_change_nothing(shell, homes, admin, tmp_path):
    before = await admin.write_file("/alice/f", b"")
    for status, message, line in [
        (2, "not a right", "permit store:/alice/f world=read owner=fly"),
        (2, "not one of", "permit store:/alice/f staff=read"),
        (2, "can be denied", "permit store:/alice/f world=deny,read"),
        (2, "no letter may allow more", "permit store:/alice/f NF"),
        (2, "cannot be changed in NFILE", f"permit {homes['nfile']}/f FR"),
        (1, "no user 'eve'", "permit store:/alice/f world=read user:eve=read"),
        (1, "cannot be given", f"permit {homes['filestore-1983']}/f world=append"),
        (1, "cannot be set on this kind", "permit --defaults store:/alice/f FR"),
        (2, "not a date", "set --modified 01/02/03 store:/alice/f"),
        (2, "not a size", "set --length big store:/alice/f"),
        (2, "Say what", "set store:/alice/f"),
        (1, "no user or group", "set --author x --owner eve store:/alice/f"),
        (1, "must be one that the store has", "set --partition Z store:/alice/f"),
        (1, "cannot be given", f"set --author x {homes['smfs']}/F"),
        (1, "not a file", "cat store:/alice"),
        (1, "no directories", f"mkdir {homes['smfs']}/D"),
        (1, "no soft deletion", f"expunge {tmp_path}"),
        (2, "within one world", f"ln store:/alice/f {tmp_path}/f"),
        (2, "needs a store: location", f"export {tmp_path} {tmp_path}/bag"),
    ]:
        assert message in (await shell(*line.split(), status=status)).stderr, line
    assert await admin.stat("/alice/f") == before


def test_clauses_read_back():
    clauses = ["owner=read,control", "local=free", "user:a=b=free,control", "user:a=b=deny,link"]
    assert Permissions.parse(clauses).clauses() == clauses


async def test_a_move_between_worlds_removes_only_what_arrived_whole(shell, homes, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"a": b"a", "d/b": b"b"})
    await shell("mv", source, homes["nfile"])
    assert not source.exists() and await admin.read_file("/alice/in/d/b") == b"b"
    await write_versions(admin, "/alice/in/a", b"a2")
    result = await shell("mv", "store:/alice/in", tmp_path / "out", status=1)
    assert "could not take its versions" in result.stderr
    assert read_tree(tmp_path / "out") == {"a": b"a2", "d/b": b"b"}
    assert await history(admin, "/alice/in/a") == [b"a", b"a2"]
    assert await names_in(admin, "/alice/in/d") == []


async def test_a_move_to_another_name_removes_its_source_and_no_namesake(shell, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"a": b"one", "b": b"two"})
    for name in "ab":
        os.utime(source / name, (10**9, 10**9))
    await shell("mv", source / "a", "store:/alice/b")
    assert (read_tree(source), await admin.read_file("/alice/b")) == ({"b": b"two"}, b"one")
    await shell("mv", "store:/alice/b", source / "c")
    assert read_tree(source) == {"b": b"two", "c": b"one"}
    assert await names_in(admin, "/alice") == []


@pytest.mark.parametrize("world", ["nfile", "smfs", "filestore-1983"])
async def test_a_move_onto_itself_by_another_protocol_keeps_the_file(shell, homes, admin, world):
    await admin.write_file("/alice/F", b"only copy")
    await shell("mv", "--overwrite", "store:/alice/F", f"{homes[world]}/F", status=1)
    assert await history(admin, "/alice/F") == [b"only copy"]


async def test_the_result_is_the_same_with_and_without_a_server(tmp_path):
    source = write_tree(tmp_path / "in", {"a": b"a", "d/b": bytes(200_000)})

    async def session(shell):
        await shell("copy", "-r", source, "store:/alice")
        await shell("mv", "store:/alice/a", "store:/alice/c")
        commands = (("ls", "-lr", "store:/alice"), 0), (("cat", "store:/alice/a"), 1)
        outputs = [(await shell(*command, status=status)).output for command, status in commands]
        return outputs, (await shell.json("stat", "store:/alice/c"))["names"]

    alone, served = configured(tmp_path / "alone"), configured(tmp_path / "served")
    async with Gateway(served.config) as gateway:
        assert await session(served) == await session(alone)
        assert (await gateway.store.administrator().stat("/alice/d")).header.kind is Kind.DIRECTORY


async def test_a_link_reached_by_way_of_a_parent_is_not_followed(shell, tmp_path):
    home = write_tree(tmp_path / "home", {"d/f": b"f"})
    (home / "link").symlink_to("d")
    await shell("rm", "-r", home / "d/../link")
    assert read_tree(home) == {"d/f": b"f"} and not (home / "link").is_symlink()


async def test_a_move_keeps_a_file_that_changed_meanwhile(shell, admin, tmp_path, monkeypatch):
    file = write_tree(tmp_path / "in", {"f": b"old"}) / "f"

    async def settle(_):
        file.write_bytes(b"newer")

    monkeypatch.setattr(StoreLocation, "settle", settle)
    assert "has changed" in (await shell("mv", file, "store:/alice", status=1)).stderr
    assert (file.read_bytes(), await admin.read_file("/alice/f")) == (b"newer", b"old")


@pytest.mark.parametrize("year", [1977, 1983])
async def test_shortened_names_keep_to_their_files(tmp_path, year):
    shell, dialect = configured(tmp_path / "gateway"), f"filestore-{year}"
    files = {f"quarterly-report-{n}.txt": str(n).encode() for n in (1987, 1988)}
    source = write_tree(tmp_path / "in", files)
    await shell("copy", "-r", source, "store:/alice")
    for expected in ("19871988", "1987new"):
        async with Gateway(shell.config) as gateway:
            home = f"{dialect}://alice:shrdlu@{gateway.address(dialect)}/ALICE"
            aliases = [f"{home}/{name}" for name in ("QUARTERL.TXT", "QUARTER2.TXT")]
            assert (await shell("cat", *aliases)).stdout == expected
            await shell(
                "copy", "--overwrite", write_tree(tmp_path, {"new": b"new"}) / "new", aliases[1]
            )
            assert (await shell("cat", "store:/alice/quarterly-report-1988.txt")).stdout == "new"
            if expected.endswith("new"):
                await shell("rm", aliases[0])
                await shell("mv", aliases[1], f"{home}/KEPT")
    assert (await shell("ls", "store:/alice")).stdout == "KEPT\n"

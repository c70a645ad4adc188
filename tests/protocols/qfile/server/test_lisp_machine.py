"""Each thing that the user of an MIT Lisp machine does, sent as that machine sends it."""

import pytest

from backends import Access, Attributes, IfExists, Right
from tests.protocols.qfile.server.lisp_machine import FileError, LispMachine

QFASL = bytes.fromhex("68c6 b073 3412 7856")
NEW_YEAR_1985 = 473_385_600 * 10**9
F = "/alice/life.lisp"


def refused(code):
    return pytest.raises(FileError, match=f"^{code}$")


@pytest.fixture
async def machine(connect):
    return LispMachine(await connect())


@pytest.fixture
async def versions(alice):
    dated = Attributes(modified=NEW_YEAR_1985, author="max")
    for text in b"one", b"two", b"three\n":
        await alice.write_file(F, text, IfExists.NEW_VERSION, dated)


async def contents(alice, path=F):
    """The data of each live version, from the newest."""
    return [await alice.read_file(e.ref) for e in await alice.versions(path) if not e.deleted]


async def test_copy_file_copies_the_newest_with_its_date_and_author(machine, alice, versions):
    await machine.copy_file(F, "/alice/copy.lisp")
    header = (await alice.stat("/alice/copy.lisp")).header
    assert await contents(alice, "/alice/copy.lisp") == [b"three\n"]
    assert (header.modified, header.author) == (NEW_YEAR_1985, "max")


async def test_copy_file_of_an_older_version_copies_that_one(machine, alice, versions):
    await machine.copy_file(f"{F}.~version-2~", "/alice/copy.lisp")
    assert await contents(alice, "/alice/copy.lisp") == [b"two"]


async def test_copy_file_of_a_deleted_name_finds_none_of_its_remains(machine, alice, versions):
    await machine.delete_file(F)
    writer = await alice.create(F)
    await writer.write(b"half")
    await writer.abandon()
    with refused("FNF"):
        await machine.copy_file(F, "/alice/copy.lisp")
    assert len(await machine.directory("/alice/*")) == 1 + 3


async def test_deleting_or_renaming_an_older_version_spares_the_newest(machine, alice, versions):
    await machine.delete_file(f"{F}.~version-1~")
    await machine.rename_file(f"{F}.~version-2~", "/alice/second")
    assert await contents(alice) == [b"three\n"]
    assert await contents(alice, "/alice/second") == [b"two"]


async def test_dired_renames_an_open_file_and_learns_its_name_at_close(machine, alice, versions):
    assert await machine.dired_rename(f"{F}.~version-1~", "/alice/first") == "/alice/first"
    with refused("REF"):
        await machine.dired_rename(F, "/alice/first")
    assert await machine.dired_rename(F, "/alice/rest") == "/alice/rest"
    assert await contents(alice, "/alice/first") == [b"one"]
    assert await contents(alice, "/alice/rest") == [b"three\n", b"two"]


@pytest.mark.parametrize("code", ["DND", "ATF", "ATD"])
async def test_deleting_an_open_file_is_refused_at_once(connect, alice, code):
    await alice.set_attributes("/alice", Attributes(access=Access(world=Right.READ)))
    world = Right.READ if code == "ATF" else Right.READ | Right.LINK
    for name in "first", "second":
        shared = Attributes(access=Access(world=world))
        await alice.write_file(f"/alice/{name}", name.encode(), attributes=shared)
    machine = LispMachine(await connect(login="alice shrdlu " if code == "DND" else "bob qwerty "))
    if code == "DND":
        await machine.change_properties("/alice/first", "DONT-DELETE T")
    stream = await machine.open("I", "READ CHARACTER", "/alice/first")
    with refused(code):
        await machine.command("I DELETE")
    await machine.close_input(stream)
    assert (await machine.read("/alice/second"))[1] == b"second"


async def test_a_close_that_fails_leaves_no_data_for_the_next_file(machine, alice, versions):
    stream = await machine.open("I", "READ CHARACTER", F)
    await machine.command("I DELETE")
    await machine.change_properties(F, "DONT-DELETE T")
    with refused("DND"):
        await machine.close_input(stream)
    with refused("NET"):
        await machine.read(f"{F}.~version-1~")
    assert len(await contents(alice)) == 3

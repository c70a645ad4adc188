"""Each thing that the user of an MIT Lisp machine does, sent as that machine sends it."""

from contextlib import suppress

import pytest

from backends import Access, Attributes, IfExists, Right
from tests.protocols.qfile.server.conftest import MARK, WORDS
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


async def test_logging_in_starts_with_a_guess_and_learns_the_home(connect, store):
    await store.accounts.update("alice", full_name="Liddell, Alice")
    machine = LispMachine(await connect(login=None))
    for guess in "ALICE  ", "ALICE ALICE ":
        with refused(r"IP\?"):
            await machine.command(f" LOGIN {guess}")
    reply = await machine.command(" LOGIN ALICE shrdlu ")
    assert reply.split(" ", 2)[2].split("|") == ["/alice/", "Liddell, Alice", ""]
    await machine.user.data_connection("T0260  DATA-CONNECTION I0261 O0262")
    with refused("FNF"):
        await machine.open("I0261", "READ DEFAULT", "/alice/lispm.init")


async def test_a_new_system_host_gives_its_site_files_and_answers_probes_sent_ahead(connect, store):
    await store.accounts.add("lispm", password="LISPM")
    root, public = store.administrator(), Attributes(access=Access(world=Right.READ))
    for directory in "/sys", "/sys/site":
        await root.mkdir(directory, public)
    await root.write_file("/sys/site/sys.translations", b"(fs:set)\n", attributes=public)
    await root.write_file("/sys/site/site.qfasl", QFASL, attributes=public)
    machine = LispMachine(await connect(login="LISPM LISPM "))
    assert (await machine.read("/sys/site/sys.translations", "DEFAULT"))[1] == b"(fs:set)\x8d"
    names = ["site.qfasl", "hsttbl.qfasl", "sys.translations"] * 10
    for number, name in enumerate(names):
        machine.user.say(f"T{number:04}  OPEN PROBE CHARACTER|/sys/site/{name}|")
    for number, name in enumerate(names):
        tid, _, outcome, detail = (await machine.user.hear()).split(" ", 3)
        assert tid == f"T{number:04}"
        if name == "hsttbl.qfasl":
            assert (outcome, detail[:4]) == ("ERROR", "FNF ")
        else:
            assert (outcome, detail.split("|")[1]) == ("OPEN", f"/sys/site/{name}")


async def test_load_tries_the_compiled_file_and_then_the_source(machine, versions):
    with refused("FNF"):
        await machine.read("/alice/life.qfasl", "DEFAULT")
    stream = await machine.open("I", "READ DEFAULT", F)
    assert (stream.characters, stream.qfasl, stream.length) == (True, False, 6)
    await machine.command("I FILEPOS 0")  # It goes back after reading the attribute list.
    await machine.user.take(MARK)
    assert await machine.read_to_eof(stream) == b"three\x8d"


async def test_compiling_writes_a_file_that_loads_and_copies_as_binary(machine, alice, versions):
    source = await machine.open("I", "READ CHARACTER", F)
    async with machine.output("/alice/life.qfasl", "BINARY BYTE-SIZE 16"):
        await machine.read_to_eof(source)
        machine.user.data.send(WORDS, QFASL)
    await machine.close_input(source)
    await machine.copy_file("/alice/life.qfasl", "/alice/copy.qfasl")
    stream, data = await machine.read("/alice/copy.qfasl", "DEFAULT")
    assert (stream.characters, stream.qfasl, stream.length, data) == (False, True, 4, QFASL)


async def test_an_aborted_compilation_leaves_the_old_file(connect, alice):
    machine = LispMachine(await connect(replace="new-version"))
    await alice.write_file("/alice/life.qfasl", QFASL)
    with suppress(InterruptedError):
        async with machine.output("/alice/life.qfasl", "BINARY BYTE-SIZE 16"):
            machine.user.data.send(WORDS, b"half")
            raise InterruptedError
    await machine.save(F, b"next")
    assert (await contents(alice, "/alice/life.qfasl"), await contents(alice)) == (
        [QFASL],
        [b"next"],
    )


@pytest.mark.parametrize(
    ("options", "kept"), [({}, [b"2"]), ({"replace": "new-version"}, [b"2", b"1"])]
)
async def test_zmacs_knows_the_file_that_it_saved_and_saves_again(connect, alice, options, kept):
    machine = LispMachine(await connect(**options))
    for text in b"1", b"2":
        saved = await machine.save(F, text)
        assert saved.identity == (await machine.probe(F)).identity
        assert saved.identity == (await machine.read(F))[0].identity
    assert await contents(alice) == kept


async def test_dont_supersede_refuses_a_save_until_it_is_cleared(machine, store, alice, versions):
    await machine.change_properties(F, "DONT-SUPERSEDE T")
    assert (await machine.file_properties(F))[1]["DONT-SUPERSEDE"] is True
    with refused("FAE"):
        await machine.save(F, b"lost")
    assert (store.open_files, (await contents(alice))[0]) == (0, b"three\n")
    await machine.change_properties(F, "DONT-SUPERSEDE NIL")
    await machine.save(F, b"four")
    assert (await contents(alice))[0] == b"four"


async def test_the_256th_save_is_refused_with_its_cure(connect, alice):
    machine = LispMachine(await connect(replace="new-version"))
    for _ in range(255):
        await alice.write_file(F, b"old", IfExists.NEW_VERSION)
    assert await machine.user.exchange(f"T1 O OPEN WRITE CHARACTER|{F}|") == (
        f"T1 O ERROR NMR C {F} has 255 versions; delete some, "
        "or give the directory a limit with `fsgate set --keep-versions`."
    )
    await alice.set_attributes("/alice", Attributes(keep_versions=2))
    await machine.save(F, b"new")
    assert await contents(alice) == [b"new", b"old"]


async def test_dont_reap_spares_one_version_from_the_retention_count(connect, alice):
    machine = LispMachine(await connect(replace="new-version"))
    await machine.change_properties("/alice", "DEFAULT-GENERATION-RETENTION-COUNT 2")
    await machine.save(F, b"1")
    await machine.change_properties(F, "DONT-REAP T")
    for text in b"2", b"3", b"4":
        await machine.save(F, text)
    assert await contents(alice) == [b"4", b"3", b"1"]


async def test_change_file_properties_can_set_all_that_it_offers(machine, versions):
    values = {
        "AUTHOR": "A. Liddell",
        "CREATION-DATE": "03/04/86 05:06:07",
        "MODIFICATION-DATE": "03/04/87 05:06:07",
        "REFERENCE-DATE": "03/04/88 05:06:07",
        "BYTE-SIZE": "7",
    }
    for name in (await machine.directory(F))[""]["SETTABLE-PROPERTIES"].split():
        await machine.change_properties(F, f"{name} {values.get(name, 'T')}")
        assert (await machine.file_properties(F))[1][name] == values.get(name, True)
    with refused("CSP"):
        await machine.change_properties(F, "SUPERSEDE-PROTECT T")


async def test_delete_protect_is_obeyed_and_a_stored_one_is_still_listed(machine, alice, versions):
    await alice.set_attributes(F, Attributes(properties={"DELETE-PROTECT": "T"}))
    assert (await machine.file_properties(F))[1]["DELETE-PROTECT"] == "T"
    await machine.change_properties(F, "DELETE-PROTECT T")
    with refused("DND"):
        await machine.delete_file(F)
    await machine.change_properties(F, "DELETE-PROTECT NIL")
    assert not {"DELETE-PROTECT", "DONT-DELETE"} & (await machine.file_properties(F))[1].keys()
    await machine.delete_file(F)


async def test_dired_deletes_undeletes_and_expunges(machine, alice, versions):
    await alice.mkdir("/alice/src")
    listing = await machine.directory("/alice/*")
    assert list(listing) == ["", F, f"{F}.~version-2~", f"{F}.~version-1~", "/alice/src"]
    assert (listing[F]["LENGTH-IN-BYTES"], listing["/alice/src"]["DIRECTORY"]) == ("6", True)
    await machine.change_properties(F, "DONT-DELETE T")
    with refused("DND"):
        await machine.command(f" DELETE|{F}|")
    await machine.change_properties(F, "DONT-DELETE NIL")
    await machine.command(f" DELETE|{F}|")
    assert (await machine.directory("/alice/*"))[f"{F}.~version-2~"]["DELETED"] is True
    await machine.change_properties(f"{F}.~version-2~", "DELETED NIL")
    assert await machine.command(" EXPUNGE|/alice/|") == " 1"
    assert list(await machine.directory("/alice/*")) == ["", F, "/alice/src"]
    assert await contents(alice) == [b"two"]


async def test_a_missing_directory_is_made_from_the_top_and_can_be_left_upward(machine, versions):
    with refused("DNF"):
        await machine.save("/alice/a/b/f", b"new")
    with refused("DNF"):
        await machine.command(" CREATE-DIRECTORY|/alice/a/b/|")
    for directory in "/alice/a/", "/alice/a/b/":
        await machine.command(f" CREATE-DIRECTORY|{directory}|")
    assert (await machine.save("/alice/a/b/f", b"new")).truename == "/alice/a/b/f"
    assert (await machine.probe("/alice/a/../life.lisp")).truename == F
    assert "/alice/a" in await machine.directory("/alice/a/../*")


async def test_completion(machine, alice, versions):
    await alice.write_file("/alice/life.qfasl", QFASL)
    await alice.mkdir("/alice/src")
    for options, typed, reply in (
        ("", "li", " NIL|/alice/life.|"),
        ("", "life", f" OLD|{F}|"),
        (" DELETED", "/alice/life.q", " OLD|/alice/life.qfasl|"),
        ("", "s", " NIL|/alice/src/|"),
        ("", "", " NIL|/alice/|"),
        ("", "/nowhere/x", " NIL|/nowhere/x|"),
        (" WRITE NEW-OK", "new.lisp", " NEW|/alice/new.lisp|"),
    ):
        assert await machine.command(f" COMPLETE{options}|/alice/foo.lisp|{typed}|") == reply


async def test_a_version_marked_dont_delete_outlasts_its_name(connect, alice):
    machine = LispMachine(await connect(replace="new-version"))
    await machine.save(F, b"1")
    await machine.change_properties(F, "DONT-DELETE T")
    await machine.save(F, b"2")
    await machine.delete_file(F)
    assert await machine.command(" EXPUNGE|/alice/|") == " 0"
    assert (await machine.read(f"{F}.~version-1~"))[1] == b"1"

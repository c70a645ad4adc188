"""OPEN with each of its options, and what can be done to an opening (sections 8.3 to 8.23)."""

import time

import pytest

from backends import Access, Attributes, DataKind, IfExists, Ref, Right
from tests.protocols.nfile.peer import EOF

OCTETS = bytes(range(256))
BINARY = "T BYTE-SIZE 8"


async def contents(session, **which):
    """Alice's home, as {"name;version": data}, with a star on what is soft-deleted."""
    return {
        f"{entry.name};{entry.version}{'*' * entry.deleted}": await session.read_file(entry.ref)
        async for entry in session.list("/alice", versions=True, deleted=True, transient=True)
    }


@pytest.fixture
async def old(alice):
    await alice.write_file("/alice/f", b"old data")


@pytest.mark.parametrize(
    ("syntax", "pathname", "action", "result"),
    [
        ("unix", "/alice/f", "[]", {"f;1": b"new"}),
        ("unix", "/alice/f", "SUPERSEDE", {"f;1": b"new"}),
        ("unix", "/alice/f", "NEW-VERSION", {"f;2": b"new", "f;1": b"old data"}),
        ("unix", "/alice/f", "RENAME", {"f;2": b"new", "f~;1": b"old data"}),
        ("unix", "/alice/f", "RENAME-AND-DELETE", {"f;1": b"new"}),
        ("unix", "/alice/f", "OVERWRITE", {"f;1": b"new data"}),
        ("unix", "/alice/f", "TRUNCATE", {"f;1": b"new"}),
        ("unix", "/alice/f", "APPEND", {"f;1": b"old datanew"}),
        ("lmfs", ">alice>f.newest", "[]", {"f;2": b"new", "f;1": b"old data"}),
        ("lmfs", ">alice>f.7", "[]", {"f;7": b"new", "f;1": b"old data"}),
        ("lmfs", ">alice>f.1", "NEW-VERSION", {"f;2": b"new", "f;1": b"old data"}),
        ("lmfs", ">alice>f.newest", "SUPERSEDE", {"f;1": b"new"}),
        ("lmfs", ">alice>f.1", "RENAME", {"f;1": b"new", "f~;1": b"old data"}),
        ("lmfs", ">alice>f.newest", "RENAME-AND-DELETE", {"f;2": b"new", "f;1*": b"old data"}),
        ("lmfs", ">alice>f.1", "RENAME-AND-DELETE", {"f;1": b"new", "f~;1*": b"old data"}),
        ("lmfs", ">alice>f.oldest", "APPEND", {"f;1": b"old datanew"}),
    ],
)
async def test_if_exists_and_its_close_abort(connect, alice, old, syntax, pathname, action, result):
    user, before = await connect(syntax=syntax), await alice.stat("/alice/f")
    await user.ok(f'OPEN "o" "{pathname}" OUTPUT {BINARY} IF-EXISTS {action}')
    user.data.put(b"aborted" * 20_000)
    await user.ok('FILEPOS "o" 100000')  # Which shows that the data has been taken.
    user.data.send(EOF)
    await user.ok('CLOSE "o" T')
    assert await contents(alice) == {"f;1": b"old data"}
    assert await alice.stat("/alice/f") == before
    await user.write(pathname, b"new", f"{BINARY} IF-EXISTS {action}")
    assert await contents(alice) == result


async def test_if_exists_error(user, lmfs, old):
    assert await user.ask('OPEN "o" "/alice/F" OUTPUT [] IF-EXISTS ERROR') == "FAE"
    assert await lmfs.ask('OPEN "o" ">alice>f.1" OUTPUT []') == "FAE"


async def test_a_soft_deleted_version_is_not_in_the_way(lmfs, alice, old):
    await lmfs.ok('DELETE [] ">alice>f.1"')
    assert (await lmfs.write(">alice>f.1", b"new")).startswith('">alice>f.1"')
    assert await contents(alice) == {"f;1": b"new"}


async def test_rename_never_loses_an_earlier_backup(user, alice, old):
    await user.write("/alice/f", b"second", f"{BINARY} IF-EXISTS RENAME")
    await user.ok(f'OPEN "o" "/alice/f" OUTPUT {BINARY} IF-EXISTS RENAME')
    user.data.put(b"th")
    await user.ok('FINISH "o"')
    user.data.put(b"ird")
    await user.ok('CLOSE "o"')
    assert await contents(alice) == {"f;3": b"third", "f~;1": b"old data", "f~2~;1": b"second"}


@pytest.mark.parametrize("action", ["OVERWRITE", "TRUNCATE", "APPEND", "SUPERSEDE", "RENAME"])
async def test_if_does_not_exist_for_output(user, alice, action):
    opening = f'OPEN "o" "/alice/f" OUTPUT {BINARY} IF-EXISTS {action}'
    assert await user.ask(f"{opening} IF-DOES-NOT-EXIST ERROR") == "FNF"
    if action not in ("SUPERSEDE", "RENAME"):
        assert await user.ask(opening) == "FNF"
    await user.write("/alice/f", b"new", f"{BINARY} IF-EXISTS {action} IF-DOES-NOT-EXIST CREATE")
    assert await contents(alice) == {"f;1": b"new"}


async def test_if_does_not_exist_for_input(user, alice):
    assert await user.ask('OPEN "i" "/alice/f" INPUT []') == "FNF"
    assert await user.ask('OPEN [] "/alice/f" PROBE [] IF-DOES-NOT-EXIST CREATE') == "FNF"
    await user.ok('OPEN [] "/alice/f" INPUT [] IF-DOES-NOT-EXIST CREATE DIRECT-FILE-ID "d"')
    await user.ok('CLOSE "d" T')
    assert await contents(alice) == {}
    assert await user.read("/alice/f", "[] IF-DOES-NOT-EXIST CREATE") == b""
    assert await contents(alice) == {"f;1": b""}


async def test_each_byte_size_is_remembered_and_counted(user, alice):
    for size in range(1, 17):
        width = 1 if size <= 8 else 2
        data = b"".join((n % 2**size).to_bytes(width, "little") for n in (1, 0xFFFF, 0xAAAA))
        assert "LENGTH 3 " in await user.write("/alice/f", data, f"T BYTE-SIZE {size}")
        assert await alice.read_file("/alice/f") == data
        for binary_p in "T", "DEFAULT":
            opened = await user.ok(f'OPEN "i" "/alice/f" INPUT {binary_p}')
            assert opened.startswith('"/alice/f" T [')
            assert f'LENGTH 3 AUTHOR "alice" BYTE-SIZE {size} ' in opened
            assert await user.data.get() == data
            await user.ok('FILEPOS "i" 2 "r"')
            await user.data.seek_mark(b"r")
            assert await user.data.get() == data[-width:]
            await user.ok('CLOSE "i"')


async def test_sixteen_bits_is_the_default_and_an_odd_octet_is_filled_out(user, alice):
    await alice.write_file("/alice/f", b"odd")
    assert await user.read("/alice/f", "T") == b"odd\0"
    assert "LENGTH 3 " in await user.write("/alice/f", b"xy", "T IF-EXISTS APPEND")
    assert await alice.read_file("/alice/f") == b"odd\0xy"


@pytest.mark.parametrize(
    ("start", "kind", "binary"),
    [
        (b"\x13\xf0\x3f\x00", DataKind.UNKNOWN, "T"),
        (b"\x13\xf0\x40\x00", DataKind.UNKNOWN, "[]"),
        (b"\xf0\x13\x00\x00", DataKind.UNKNOWN, "[]"),
        (b"\x13\xf0\x00", DataKind.UNKNOWN, "[]"),
        (b"\x13\xf0\x00\x00", DataKind.CHARACTERS, "[]"),
        (b"text", DataKind.BINARY, "T"),
    ],
)
async def test_binary_p_default(user, alice, start, kind, binary):
    await alice.write_file("/alice/f", start, attributes=Attributes(data_kind=kind))
    assert (await user.ok('OPEN "i" "/alice/f" INPUT DEFAULT')).startswith(f'"/alice/f" {binary} ')


@pytest.mark.parametrize(
    ("mode", "stored"),
    [("", b"a\n\t\r\x8a\xff"), ("SUPER-IMAGE T", b"a\n\t\r\x8a\xff"), ("RAW T", None)],
)
async def test_translation(user, alice, mode, stored):
    sent = b"a\x8d\x89\x8a\x0a\x7f"
    await user.write("/alice/f", sent + OCTETS, f"[] {mode}")
    assert (await alice.read_file("/alice/f"))[:6] == (stored or sent)
    assert (await alice.stat("/alice/f")).header.data_kind is DataKind.CHARACTERS
    assert await user.read("/alice/f", f"[] {mode}") == sent + OCTETS


async def test_probes(user, alice, old):
    await alice.symlink("/alice/link", "f")
    await alice.symlink("/alice/loop", "loop")
    assert (await user.ok('OPEN [] "/alice/link" PROBE []')).startswith('"/alice/f" []')
    assert (await user.ok('OPEN [] "/alice/link" PROBE-LINK []')).startswith('"/alice/link"')
    assert "LENGTH 8 " in await user.ok('OPEN [] "/alice/f" PROBE-LINK []')
    assert (await user.ok('OPEN [] "/ALICE/*.x" PROBE-DIRECTORY []')).startswith('"/alice/" []')
    assert await user.ask('OPEN [] "/alice/none/x" PROBE-DIRECTORY []') == "FNF"
    assert await user.ask('OPEN [] "/alice/none/deeper/" PROBE-DIRECTORY []') == "DNF"
    assert await user.ask('OPEN [] "/alice/f/" PROBE-DIRECTORY []') == "WKF"
    assert await user.ask('OPEN [] "/alice/loop" PROBE []') == "CIR"


async def test_preserve_dates(user, alice):
    await alice.write_file("/alice/f", b"x", attributes=Attributes(accessed=0))
    await user.read("/alice/f", "[] PRESERVE-DATES T")
    await user.ok('OPEN [] "/alice/f" PROBE []')
    assert (await alice.stat("/alice/f")).header.accessed == 0
    before = time.time_ns()
    await user.read("/alice/f")
    assert (await alice.stat("/alice/f")).header.accessed >= before


async def test_options_that_a_server_may_ignore(user, alice):
    await user.write("/alice/f", b"x", "[] TEMPORARY T ESTIMATED-LENGTH 999999999999 SUBMIT []")
    await alice.drop_temporaries()
    assert await user.read("/alice/f", "[] DELETED T IF-EXISTS ERROR BYTE-SIZE []") == b"x"


async def test_a_right_to_append_allows_nothing_more(connect, alice):
    await alice.write_file(
        "/alice/log", b"1", attributes=Attributes(access=Access(world=Right.APPEND))
    )
    bob = await connect('"bob" "qwerty"')
    assert await bob.ask('OPEN "o" "/alice/log" OUTPUT [] IF-EXISTS OVERWRITE') == "ATF"
    assert await bob.ask('OPEN [] "/alice/log" PROBE []') == "ATF"
    await bob.write("/alice/log", b"2", "[] IF-EXISTS APPEND")
    assert await alice.read_file("/alice/log") == b"12"


async def test_sharing(user, connect, alice, old):
    other = await connect()
    await other.ok('OPEN [] "/alice/f" INPUT [] DIRECT-FILE-ID "d"')
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    assert await other.ask('OPEN "o" "/alice/f" OUTPUT []') == "FOO"
    assert await other.ask('DELETE [] "/alice/f"') == "LCK"
    user.data.put(b"new")
    await user.ok('CLOSE "o"')
    await other.ok('READ "d" "i" []')
    assert await other.data.get() == b"old data"
    assert await other.ask('DELETE "d"') == "FNF"
    await other.ok('CLOSE "d"')
    assert await contents(alice) == {"f;1": b"new"}


async def test_read_sends_eof_only_when_the_file_runs_out(user, old):
    await user.ok('OPEN [] "/alice/f" INPUT [] DIRECT-FILE-ID "d"')
    for arguments, count, data in [
        ("3", 3, b"old"),
        ("0", 0, b""),
        ("5", 5, b" data"),
        ("1", None, b""),
        ("5 FILEPOS 4", None, b"data"),
        ("[] FILEPOS 6", None, b"ta"),
        ("FILEPOS 7", None, b"a"),
    ]:
        await user.ok(f'READ "d" "i" {arguments}')
        assert await user.data.get(count) == data
    assert await user.ask('READ "d" "i" 1 FILEPOS 9') == "FOR"
    assert await user.ask('FILEPOS "d" 9') == "FOR"
    assert await user.ask('DIRECT-OUTPUT "d" "o"') == "BUG"
    assert await user.ask('OPEN [] "/alice/f" INPUT [] DIRECT-FILE-ID "d"') == "BUG"
    await user.ok('FILEPOS "d" 1')
    await user.ok('FINISH "d"')
    await user.ok('READ "d" "i" 2')
    assert await user.data.get(2) == b"ld"


async def test_direct_output_that_is_closed_while_bound(user, alice, old):
    await user.ok('OPEN [] "/alice/f" OUTPUT [] DIRECT-FILE-ID "d" IF-EXISTS OVERWRITE')
    assert await user.ask('READ "d" "i" 1') == "BUG"
    await user.ok('FILEPOS "d" 4')
    await user.ok('DIRECT-OUTPUT "d" "o"')
    assert await user.ask('CLOSE "o"') == "BUG"
    user.start('CLOSE "d"')
    user.data.put(b"DATA!")
    assert "LENGTH 9 " in await user.answer("CLOSE")
    await user.resynchronize_output()
    await user.write("/alice/g", b"next")
    assert await contents(alice) == {"f;1": b"old DATA!", "g;1": b"next"}


async def test_filepos_for_output_before_or_after_its_eof(user, alice):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.data.put(b"abc", eof=False)
    await user.ok('FILEPOS "o" 1')
    user.data.put(b"def")
    user.data.put(b"B")
    await user.ok('FILEPOS "o" 6')
    user.data.put(b"g")
    assert await user.ask('FILEPOS "o" 8') == "FOR"
    user.data.put(b"h")
    await user.ok('CLOSE "o"')
    assert await alice.read_file("/alice/f") == b"aBcdefgh"


async def test_delete_by_handle(user, lmfs, alice, old):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    await user.ok('DELETE "o"')
    user.data.put(b"never seen")
    await user.ok('CLOSE "o"')
    await user.ok('OPEN [] "/alice/f" INPUT [] DIRECT-FILE-ID "d"')
    await user.ok('DELETE "d"')
    await user.ok('CLOSE "d" T')
    await lmfs.ok('OPEN "o" ">alice>f.newest" OUTPUT []')
    await lmfs.ok('DELETE "o"')
    lmfs.data.put(b"soft")
    await lmfs.ok('CLOSE "o"')
    await user.ok('OPEN "i" "/alice/f" INPUT []')
    await user.ok('DELETE "i"')
    assert await contents(alice) == {"f;2*": b"soft", "f;1": b"old data"}
    await user.data.get()
    await user.ok('CLOSE "i"')
    assert await contents(alice) == {"f;2*": b"soft"}


async def test_delete_by_handle_spares_a_newer_version(user, alice, old):
    await user.ok('OPEN [] "/alice/f" INPUT [] DIRECT-FILE-ID "d"')
    await user.ok('DELETE "d"')
    await alice.write_file("/alice/f", b"newer", IfExists.NEW_VERSION)
    assert await user.ask('CLOSE "d"') == "FNF"
    assert await alice.read_file("/alice/f") == b"newer"


async def test_rename_by_handle(user, alice, old):
    await alice.write_file("/alice/taken", b"!")
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    assert await user.ask('RENAME "o" [] "/alice/taken"') == "REF"
    assert await user.ask('RENAME "o" [] "/alice/no/g"') == "DNF"
    assert await user.ask('RENAME "o" [] "/bob/g"') == "ATD"
    assert await user.ok('RENAME "o" [] "/alice/g"') == '"/alice/f" "/alice/g"'
    user.data.put(b"new")
    assert (await user.ok('CLOSE "o"')).startswith('"/alice/g"')
    await user.ok('OPEN "i" "/alice/f" INPUT []')
    assert await user.ok('RENAME "i" [] "/alice/h"') == '"/alice/f" "/alice/h"'
    assert await user.data.get() == b"old data"
    assert (await user.ok('CLOSE "i"')).startswith('"/alice/h"')
    assert await contents(alice) == {"g;2": b"new", "h;1": b"old data", "taken;1": b"!"}


async def test_properties_by_handle_arrive_with_the_data(user, alice, old):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    await user.ok('CHANGE-PROPERTIES "o" [] [AUTHOR "max" CREATION-DATE 0]')
    assert (await user.ok('PROPERTIES "o" [] [] [AUTHOR]')).startswith('["/alice/f" AUTHOR "max"]')
    assert (await alice.stat("/alice/f")).header.author == "alice"
    user.data.put(b"new")
    assert '[CREATION-DATE 0 LENGTH 3 AUTHOR "max"' in await user.ok('CLOSE "o"')
    assert (await alice.stat(Ref("/alice/f"))).header.modified == -2_208_988_800 * 10**9


@pytest.mark.parametrize("finish", [False, True])
@pytest.mark.parametrize(
    ("pathname", "action", "kept"),
    [
        ("/alice/f", "SUPERSEDE", 0),
        ("/alice/f", "RENAME", 1),
        (">alice>f.1", "SUPERSEDE", 0),
        (">alice>f.1", "RENAME", 0),
        (">alice>f.newest", "RENAME-AND-DELETE", 1),
        (">alice>f.newest", "NEW-VERSION", 1),
        (">alice>f.newest", "NEW-VERSION", 0),
    ],
)
async def test_a_file_renamed_by_handle_replaces_nothing(
    connect, alice, old, pathname, action, kept, finish
):
    await alice.set_attributes("/alice", Attributes(keep_versions=kept))
    user = await connect(syntax="unix" if "/" in pathname else "lmfs")
    await user.ok(f'OPEN "o" "{pathname}" OUTPUT [] IF-EXISTS {action}')
    await user.ok(f'RENAME "o" [] "{pathname[:7]}g"')
    user.data.put(b"new", eof=finish)
    if finish:
        assert (await user.ok('FINISH "o"')).startswith(f'"{pathname[:7]}g')
        assert await alice.read_file("/alice/g") == b"new"
    user.data.put(b"er")
    await user.ok('CLOSE "o"')
    found = await contents(alice)
    assert found.pop("f;1") == b"old data"
    assert [(name[0], data) for name, data in found.items()] == [("g", b"newer")]


async def test_a_file_deleted_by_handle_replaces_nothing_at_finish(user, alice, old):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    await user.ok('DELETE "o"')
    for command in "FINISH", "CLOSE":
        user.data.put(b"never seen")
        await user.ok(f'{command} "o"')
        assert await contents(alice) == {"f;1": b"old data"}


async def test_rename_by_handle_within_a_name(user, lmfs, alice, old):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    await user.ok('RENAME "o" [] "/alice/F"')
    user.data.put(b"new")
    assert (await user.ok('CLOSE "o"')).startswith('"/alice/F"')
    await lmfs.ok('OPEN "o" ">alice>F.newest" OUTPUT []')
    assert await lmfs.ask('RENAME "o" [] ">alice>F.1"') == "REF"
    await lmfs.ok('RENAME "o" [] ">alice>F.5"')
    lmfs.data.put(b"five")
    await lmfs.ok('CLOSE "o"')
    assert await contents(alice) == {"F;5": b"five", "F;1": b"new"}


async def test_rename_by_handle_spares_a_file_that_has_taken_the_pathname(user, alice):
    await alice.mkdir("/alice/d")
    await alice.write_file("/alice/d/f", b"mine")
    await user.ok('OPEN "o" "/alice/d/f" OUTPUT [] IF-EXISTS APPEND')
    await user.ok('RENAME "o" [] "/alice/g"')
    await alice.rename("/alice/d", "/alice/moved")
    await alice.mkdir("/alice/d")
    await alice.write_file("/alice/d/f", b"another")
    user.data.put(b"!")
    assert await user.ask('CLOSE "o"') == "FNF"
    assert await alice.read_file("/alice/d/f") == b"another"
    assert await alice.read_file("/alice/moved/f") == b"mine"


async def test_a_close_does_not_claim_a_deletion_that_a_resynchronization_undid(user, alice, old):
    await user.ok('OPEN "i" "/alice/f" INPUT []')
    await user.ok('DELETE "i"')
    await user.resynchronize_input()
    assert await user.ask('CLOSE "i"') == "BUG"
    assert await contents(alice) == {"f;1": b"old data"}


@pytest.mark.parametrize("name", ["CREATION-DATE", "REFERENCE-DATE"])
async def test_a_date_too_late_to_keep_is_refused_at_once(user, alice, old, name):
    await user.ok('OPEN "o" "/alice/g" OUTPUT []')
    for subject in '"o" []', '[] "/alice/f"':
        assert await user.ask(f"CHANGE-PROPERTIES {subject} [{name} {2**63 - 1}]") == "IPV"
    user.data.put(b"new")
    await user.ok('CLOSE "o"')

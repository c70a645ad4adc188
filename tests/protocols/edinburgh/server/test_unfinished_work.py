"""What a client has written outlasts a stranger, a crash, a full quota and a short rewrite."""

import pytest

from backends import Access, Attributes, Flag, Ref, Right
from tests.conftest import eventually
from tests.protocols.edinburgh.conftest import KINDS, pattern

FULL = pattern(512)
OTHER = pattern(512, seed=7)


async def transient(admin, path):
    entry = await admin.stat(Ref(path, transient=True))
    assert entry.transient
    return await admin.read_file(entry.ref)


async def hang_up(site, wire):
    before = len(site.clients)
    wire.writer.close()
    await eventually(lambda: len(site.clients) < before)


async def test_a_transient_gives_way_only_to_its_owners_later_work(logon, dial, admin):
    alice, zero = await logon(1977), await dial(1977)
    await alice.say(b"T,1,F,FFF\nK,1\nT,1,F\nY,1,4\nworkH,1\n", b"1\n\n1\n\n\n")
    await zero.say(b"T,0,ALICE.F\nH,1\nT,0,ALICE.F\nY,1,1\nxH,1\n", b"1\n\n1\n\n\n")
    await alice.script("T,1,F => 1\nH,1")
    assert await transient(admin, "/alice/f") == b"work"
    await alice.say(b"T,1,F\nY,1,4\nmoreH,1\n", b"1\n\n\n")
    assert await transient(admin, "/alice/f") == b"more"


@pytest.mark.parametrize("who", [b"ALICE,SHRDLU", b"BOB,QWERTY"])
@pytest.mark.parametrize(
    ("request_", "response"),
    [
        (b"T,1,ALICE.F\nY,1,2\nhiK,1\n", b"1\n\n\n"),
        (b"T,1,ALICE.F\nY,1,2\nhiU,1\nX,1\nX,1\nK,1\n", b"1\n\n\n2\nhi0\n\n"),
        (b"N,1,ALICE.F,,,,,,1\nhi\x04O,1,ALICE.F,X\n", b"\n\n"),
        (b"T,1,X\nY,1,2\nhiK,1\nO,1,X,ALICE.F\n", b"1\n\n\n\n"),
    ],
)
async def test_a_contiguous_file_keeps_the_sectors_that_are_not_rewritten(
    logon, admin, who, request_, response
):
    alice = await logon(1977)
    await alice.script("C,1,F,FFF,4\nA,1,W,F => 1")
    await alice.say(b"W,1,0\n" + OTHER + b"W,1,2\n" + FULL + b"K,1\n", b"\n\n\n")
    await (await logon(1977, who)).say(request_, response)
    await alice.say(b"Z,1,F,,1\nS,1,F\nX,1\nX,1\nK,1\n", b"\nhi\x041\n2\nhi0\n\n")
    first = b"hi".ljust(512, b"\0")
    await alice.say(b"A,1,R,F\nR,1,0\nR,1,2\n", b"1\n\n" + first + b"\n" + FULL)
    assert await admin.read_file("/alice/f") == first + bytes(512) + FULL + bytes(512)


async def test_a_repeated_readsq_stops_where_the_sequential_writing_did(logon):
    alice = await logon(1977)
    await alice.script("C,1,F,,4\nA,1,W,F => 1")
    await alice.say(b"W,1,3\n" + OTHER + b"K,1\nT,1,F\n", b"\n\n1\n")
    await alice.say((b"Y,1\n" + FULL) * 2 + b"K,1\nS,1,F\n", b"\n\n\n1\n")
    for response in (b"200\n" + FULL, b"200\n" + FULL, b"0\n"):
        await alice.say(b"X,1\n", response)


async def test_blank_sectors_are_hidden_from_other_worlds_and_what_they_add_is_read(logon, admin):
    alice = await logon(1977)
    await alice.say(b"C,1,F,,2\nT,1,F\nY,1,2\nhiK,1\n", b"\n1\n\n\n")
    assert await admin.read_file("/alice/f") == b"hi"
    await alice.say(b"A,1,W,F\nW,1,1\n" + b"x" * 512 + b"K,1\nT,1,F\nK,1\n", b"1\n\n\n1\n\n")
    assert await alice.whole(b"Z,1,F,,1\n") == ""
    async with await admin.modify("/alice/f") as writer:
        await writer.truncate(3)
    assert await alice.whole(b"Z,1,F,,1\n") == "hi\0"


async def test_an_unsuccessful_rewrite_leaves_a_contiguous_file_as_it_was(logon):
    await (await logon(1977)).script("C,1,F,,2\nT,1,F => 1\nH,1\nS,1,F => -16:NOT ALLOWED")


@pytest.mark.parametrize("year", KINDS)
async def test_temporary_files_wait_unseen_for_an_owner_who_dropped(site, logon, admin, year):
    alice, bob = await logon(year), await logon(1983, b"BOB,QWERTY")
    if year == 1977:
        await alice.say(b"T,1,$T,FFF\nY,1,2\nhiK,1\n", b"1\n\n\n")
    else:
        await alice.say(b"T1$T\nY12\nhiK1\nE1$T,FF\n", b"1\n\n\n\n")
    await bob.say(b"Z1ALICE:$T\n", b"1,O>\nhi")
    await hang_up(site, alice)
    await bob.script("Q1SHRDLU")
    for letter in "SZAD":
        await bob.script(f"{letter}1ALICE:$T => -; File ALICE:$T not found")
    assert await bob.names(b"F1ALICE,") == []
    back = await logon(1983)
    await bob.say(b"Z1ALICE:$T\n", b"1,O>\nhi")
    await back.script("M1")
    assert await admin.versions("/alice/$T") == []


async def test_temporary_files_that_outlast_a_restart_are_closed_too(logon, store):
    attributes = Attributes(access=Access(world=Right.READ), flags=Flag.TEMPORARY)
    await store.administrator().write_file("/alice/$T", b"hi", attributes=attributes)
    await (await logon(1977, b"BOB,QWERTY")).script("S,1,ALICE.$T => -0B:FILE DOES NOT EXIST")


async def test_writefile_past_the_quota_keeps_what_fitted(logon, store, admin):
    await store.accounts.update("alice", quota=3 * 512)
    data = bytes(65 + n % 26 for n in range(5000))
    await (await logon(1977)).say(
        b"N,1,F,,,,,,1\n" + data + b"\x04S,1,F\n", b"\n-0B:FILE DOES NOT EXIST\n"
    )
    assert await transient(admin, "/alice/f") == data[: 3 * 512]

"""Versions that a dialect cannot see: who may add them, read them, and free them."""

import pytest

from backends import Access, Attributes, Flag, IfExists, Ref, Removal, Right
from tests.protocols.edinburgh.conftest import pattern

FREE = Attributes(access=Access(world=Right.FREE, password=Right.FREE))


@pytest.fixture
async def versions(admin):
    """Alice's F has three versions of two blocks each, which are free to all."""
    for _ in range(3):
        await admin.write_file("/alice/f", pattern(1000), IfExists.NEW_VERSION, FREE)


async def test_in_1988_only_owner_authority_adds_a_version(versions, dial, logon, admin):
    await admin.symlink("/bob/link", "/alice/f")
    await admin.write_file("/bob/own", b"x")
    await (await dial(1988)).script("T0alice:f => -= No authority")
    for year in (1983, 1988):
        await (await logon(year, b"BOB,QWERTY")).script("""
            T1ALICE:F => -= No authority
            T1LINK => -= No authority
            O1OWN,ALICE:F => -= No authority
            Q1SHRDLU
            T1ALICE:F => 1
            K1
        """)


@pytest.mark.parametrize(
    ("year", "script"),
    [
        (1983, "E1F,FN"),
        (1977, "E,1,F,FNN"),
        (1977, "B,1,F,G,FNN\nB,1,G,F"),
        (1977, "T,1,F,FNN => 1\nK,1"),
    ],
)
async def test_permissions_from_a_flat_dialect_cover_every_version(
    versions, logon, dial, admin, year, script
):
    await admin.remove(Ref("/alice/f", 1), Removal.SOFT)
    zero = await dial(1988)
    await zero.script("S0alice:f;-1 => 1,2,18")
    await (await logon(year)).script(script)
    await zero.script("S0alice:f;-1 => -= No authority")
    assert [e.header.access.world for e in await admin.versions("/alice/f")] == [Right.NONE] * 3


async def test_a_permit_never_opens_what_was_deleted(logon, admin):
    for _ in range(3):
        await admin.write_file("/alice/f", b"", IfExists.NEW_VERSION)
    await admin.remove(Ref("/alice/f", 1), Removal.SOFT)
    await (await logon(1983)).script("E1F,FR")
    readable = [Right.READ in e.header.access.world for e in await admin.versions("/alice/f")]
    assert readable == [True, True, False]


async def test_a_1988_permit_is_for_every_version_unless_one_is_named(versions, logon, dial):
    owner, anyone = await logon(1988), await dial(1988)
    await owner.script("E1f,FN")
    await anyone.script("S0alice:f => -= No authority\nS0alice:f;-1 => -= No authority")
    await owner.script("E1f;-1,FR")
    await anyone.script("S0alice:f => -= No authority\nS0alice:f;-1 => 1,2,18")


async def test_1983_counts_names_and_frees_hidden_versions(versions, logon, store):
    await store.accounts.update("alice", quota=6 * 512)
    wire = await logon(1983)
    assert (await wire.text(b"F1,0\n")).endswith("Files: 1  Extents: 1  Blocks: 6/6")
    await wire.script("D1F\nT1G,3 => -> No quota for G")
    assert (await wire.text(b"F1,0\n")).endswith("Files: 0  Extents: 0  Blocks: 4/6")
    assert (await wire.file(b"$:SPACE")).endswith("Versions\nF               4          2\n")
    await wire.script("D1F\nD1F => -; File F not found\nT1G,6 => 1\nK1")
    assert (await wire.text(b"F1,0\n")).endswith("Blocks: 0/6")


async def test_1977_counts_names_and_frees_hidden_versions(versions, logon, store):
    await store.accounts.update("alice", quota=6 * 512)
    wire = await logon(1977)
    assert (await wire.whole(b"Z,1,$.SPACE,,1\n")).endswith("F               4          2\n")
    await wire.script("D,1,F")
    assert "Blocks: 4/6\n" in await wire.whole(b"Z,1,DIRECTORY:U,,1\n")
    await wire.script("D,1,F\nD,1,F => -0B:FILE DOES NOT EXIST")
    assert "Blocks: 0/6\n" in await wire.whole(b"Z,1,DIRECTORY:U,,1\n")


async def test_1988_frees_what_another_world_deleted_softly(logon, store, admin):
    await store.accounts.update("alice", quota=9 * 512)
    await admin.mkdir("/alice/sub")
    await admin.write_file("/alice/sub/f", b"x", attributes=Attributes(access=Access(Right.READ)))
    await admin.remove("/alice/sub/f", Removal.SOFT)
    wire = await logon(1988)
    for request in (b"F1,0\n", b"F1:sub,0\n"):
        assert (await wire.text(request)).endswith("Blocks: 1/9")
    assert (await wire.file(b"$:space")).endswith("Versions\n:sub:f          1          1\n")
    await wire.script("""
        D1sub => -F Not allowed
        D1:sub:f;-1 => -; File :sub:f;-1 not found
        D1:sub:f
        D1sub
    """)


async def test_a_stranger_neither_counts_nor_frees_them(versions, logon, admin):
    await (await logon(1983)).script("D1F")
    bob = await logon(1983, b"BOB,QWERTY")
    assert "Blocks: 0/" in await bob.text(b"F1ALICE,0\n")
    await bob.script("D1ALICE:F => -= No authority")
    assert len(await admin.versions("/alice/f")) == 2


async def test_a_hidden_version_that_must_not_be_deleted_stays(versions, logon, admin):
    await admin.set_attributes(Ref("/alice/f", 1), Attributes(flags=Flag.DONT_DELETE))
    await (await logon(1983)).script("D1F\nD1F\nD1F => -= No authority")
    assert [entry.version for entry in await admin.versions("/alice/f")] == [1]

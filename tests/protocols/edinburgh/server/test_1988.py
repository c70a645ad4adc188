"""Figure 3.1 of *The New Filestores*, and what it adds to the 1983 protocol."""

import pytest

from backends import Access, Attributes, Grant, IfExists, Right
from tests.protocols.edinburgh.conftest import nanoseconds, pattern

FULL = pattern(512)


async def put(wire, name, data):
    await wire.say(b"T1%b\nY1%c\n%bK1\n" % (name, 0x30 + len(data), data), b"1\n\n\n")


async def get(wire, name):
    wire.send(b"Z1%b\n" % name)
    line = await wire.line()
    assert line.startswith(b"1,O"), line
    return await wire.reader.readexactly(0x40 - line[3])


async def test_paths_are_relative_unless_they_have_a_colon_after_the_start(logon, admin):
    wire = await logon(1988)
    await wire.script("V1Papers\nV1:Papers:Old drafts\nV1papers => -C File papers already exists")
    await put(wire, b"alice:Papers:Old drafts:Chapter 1", b"one")
    assert (await admin.stat("/alice/papers/old drafts/chapter 1")).name == "Chapter 1"
    assert await get(wire, b":PAPERS:old drafts:chapter 1") == b"one"
    await wire.script("J1:Papers:Old drafts")
    assert await get(wire, b"Chapter 1") == await get(wire, b"..:Old drafts:Chapter 1") == b"one"
    await wire.script("J1..")
    assert await wire.names() == ["Old drafts:"]
    await wire.script("J1Old drafts\nJ1\nJ1alice:Papers:\nJ1bob")
    assert await wire.names(b"F1..,") == ["bob:", "alice:"]
    await wire.script("""
        S1Papers:x => -< Owner Papers not found
        S1alice:none:x => -; File alice:none:x not found
        S1alice::x => -4 Invalid parameter alice::x
        S1alice:Papers => -F Not allowed
        J1none => -< Owner none not found
        J1alice:Papers:Old drafts:Chapter 1 => -< Owner alice:Papers:Old drafts:Chapter 1 not found
    """)


async def test_a_component_is_up_to_127_printing_characters(logon, admin):
    wire = await logon(1988)
    for name in (b"x" * 127, b"a/b", b"*?<>|\\"):
        await put(wire, name, b"hi")
        assert (await wire.names())[0] == name.decode()
    await wire.script(f"T1{'x' * 128} => -4 Invalid parameter {'x' * 40}")
    await wire.say(b"T1caf\xe9\x1b\n", b"-4 Invalid parameter caf??\n")
    await wire.script("T1. => -4 Invalid parameter .")


async def test_homes_below_the_root(store, dial):
    await store.accounts.add("GDMR", password="ross", home="/Staff/GDMR")
    wire, old = await dial(1988), await dial(1983)
    await wire.script("L0gdmr,ross => 1")
    await put(wire, b"f", b"hi")
    assert await get(wire, b"Staff:GDMR:f") == await get(wire, b"GDMR:f") == b"hi"
    assert await wire.names(b"F1GDMR,") == ["f"]
    await old.say(b"L0GDMR,ROSS\nZ1GDMR:F\n", b"1\n1,O>\nhi")


async def test_a_path_that_was_just_used_is_resolved_afresh_after_a_change(store, logon, admin):
    wire = await logon(1988)
    await wire.script("V1cafe")
    await put(wire, b"alice:cafe:f", b"plain")
    assert await get(wire, b"alice:cafe:f") == b"plain"
    await admin.rename("/alice/cafe", "/alice/caf\xe9")  # Its alias is the old name.
    assert await get(wire, b"alice:cafe:f") == await get(wire, b"alice:cafe:f") == b"plain"


async def test_a_path_that_was_just_used_is_closed_by_a_change_of_groups(store, logon, admin):
    group = await store.accounts.add_group("$Staff")
    await store.accounts.update("alice", groups=(group.id,))
    shared = Attributes(access=Access(groups=(Grant(group.id, Right.READ),)))
    await admin.mkdir("/shared", shared)
    await admin.mkdir("/shared/open", Attributes(access=Access(world=Right.READ)))
    await admin.write_file(
        "/shared/open/f", b"hi", attributes=Attributes(access=Access(world=Right.READ))
    )
    wire = await logon(1988)
    assert await get(wire, b"shared:open:f") == await get(wire, b"shared:open:f") == b"hi"
    await store.accounts.update("alice", groups=())
    await wire.script("Z1shared:open:f => -= No authority")


async def test_versions(logon):
    wire = await logon(1988)
    for text in (b"one", b"two", b"three"):
        await put(wire, b"f", text)
    assert await wire.names() == ["f", "f;-1", "f;-2"]
    assert [await get(wire, n) for n in (b"f;0", b"f;-1", b"f;-2")] == [b"three", b"two", b"one"]
    await wire.script("""
        S1f;-3 => -; File f;-3 not found
        S1f;1 => -4 Invalid parameter f;1
        T1f;-1 => -4 Invalid parameter f;-1
        D1f;-1
        D1f
    """)
    assert (await wire.names(), await get(wire, b"f")) == (["f"], b"one")


async def test_the_256th_version_is_refused_unless_the_directory_drops_old_ones(logon, admin):
    for _ in range(255):
        await admin.write_file("/alice/f", b"", IfExists.NEW_VERSION)
    wire = await logon(1988)
    await wire.script("T1f => -? No slot for f")
    await admin.set_attributes("/alice", Attributes(keep_versions=2))
    await put(wire, b"f", b"new")
    assert await wire.names() == ["f", "f;-1"]


async def test_rename_moves_between_directories_with_every_version(logon):
    wire = await logon(1988)
    for text in (b"one", b"two"):
        await put(wire, b"f", text)
    await wire.script("V1sub\nB1f,:sub:g\nB1alice:sub:g,h\nB1sub,moved")
    assert await wire.names(b"F1:moved,") == ["h", "h;-1"]
    await wire.script("D1moved => -F Not allowed\nD1:moved:h\nD1:moved:h\nD1:moved:\nF1,1")


async def test_ninfo_and_dchange(logon, admin, clock):
    wire = await logon(1988)
    clock(1988, 8, 26, 10, 0)
    await put(wire, b"f", b"one")
    await put(wire, b"f", b"two")
    await wire.script("V1sub\nC1f;-1,23/12/81  19.30\nC1f,31/02/81  19.30 => "
                      "-4 Invalid parameter 31/02/81  19.30")  # fmt: skip
    await wire.say(b"N1f\n", b"28\nf             FN   26/08/88  10.00  1(1)")
    await wire.say(b"N1f;-1\n", b"28\nf;-1          FN   23/12/81  19.30  1(1)")
    await wire.say(b"N1alice:sub\n", b"28\nsub:          FN   26/08/88  10.00  0(0)")
    await wire.script("N1g => -; File g not found\nC1f,01/01/20 00.00")
    assert (await admin.stat("/alice/f")).header.modified == nanoseconds(2020, 1, 1)


async def test_pass_needs_the_old_password(logon):
    await (await logon(1988)).script("""
        P1new => -= No authority
        P1new,wrong => -= No authority
        P1new,shrdlu
        L0alice,shrdlu => -= No authority
        L0alice,NEW => 2
    """)


async def test_readda_reads_a_run(logon, admin):
    data = pattern(200 * 512 + 1)
    await admin.write_file("/alice/f", data)
    packets = [b"P0\n" + data[n * 512 : n * 512 + 512].ljust(512, b"\0") for n in range(201)]
    wire = await logon(1988)
    await wire.say(b"S1f\nR11,2\n", b"1,<9,O?\n" + packets[1] + packets[2])
    await wire.say(b"R1<7,2\nR10,P0\n", b"".join(packets[199:] + packets) + b"0\n")
    await wire.script("R1<9,2 => -J Block not in file")


async def test_redirectors(logon, admin):
    await admin.mkdir("/alice/sub")
    await admin.write_file("/alice/sub/f", b"hi")
    await admin.symlink("/alice/here", "/alice/sub")
    await admin.symlink("/alice/there", "Vax:Users\n", external=True)
    await admin.symlink("/alice/round", "round")
    wire = await logon(1988)
    assert await get(wire, b":here:f") == b"hi"
    await wire.script("""
        S1there => -9 Redirect Vax:Users?
        T1:there:x:y => -9 Redirect Vax:Users? :x:y
        S1alice:there:x;-1 => -9 Redirect Vax:Users? :x
        F1:there:x:y,1 => -9 Redirect Vax:Users? :x:y
        J1there => -9 Redirect Vax:Users?
        S1round => -F Not allowed
    """)
    lines = [await wire.text(b"F1,%d\n" % n) for n in (1, 2, 3)]
    assert [line.partition("0(0) ")[2] for line in lines] == [
        "-> :round",
        "=> Vax:Users?",
        "-> alice:sub",
    ]
    await wire.script("D1here\nD1there")
    assert await wire.names() == ["round", "sub:"]


async def test_a_redirect_gives_the_whole_rest_of_the_path(logon, admin):
    await admin.symlink("/alice/far", "nfile://host:59/" + "d" * 300, external=True)
    await admin.symlink("/alice/near", "far/a\N{DIVISION SLASH}b")
    text, long = "nfile://host:59/" + "d" * 224, "z" * 127
    await (await logon(1988)).script(f"""
        S1near => -9 Redirect {text} :a/b
        S1:near:c d:{long} => -9 Redirect {text} :a/b:c d:{long}
    """)


async def test_permit_on_a_directory_and_on_its_defaults(logon):
    alice, bob = await logon(1988), await logon(1988, b"bob,qwerty")
    await alice.script("V1pub\nE1:pub:,FR")
    await put(alice, b":pub:f", b"hi")
    await bob.script("S1alice:pub:f => -= No authority")
    await alice.script("E1pub,FR")
    assert await get(bob, b"alice:pub:f") == b"hi"


async def test_groups_and_deny_entries_hold_and_outlast_a_permit(logon, store, admin):
    staff = await store.accounts.add_group("$Staff")
    await store.accounts.update("bob", groups=(staff.id,))
    for name, grant in [("a", Right.READ), ("b", Right.READ | Right.DENY)]:
        access = Access(groups=(Grant(staff.id, grant),))
        await admin.write_file(f"/alice/{name}", b"hi", attributes=Attributes(access=access))
    await (await logon(1988)).script("E1a,FN\nE1b,FR")
    bob = await logon(1988, b"bob,qwerty")
    assert await get(bob, b"alice:a") == b"hi"
    await bob.script("S1alice:b => -= No authority")


@pytest.mark.parametrize("name", [b"$work", b":sub:$work"])
async def test_dollar_names_are_temporary(logon, name):
    wire = await logon(1988)
    await wire.script("V1sub\nV1$dir => -4 Invalid parameter $dir")
    await put(wire, name, b"one")
    await put(wire, name, b"two")
    await wire.say(b"M1\nL0alice,shrdlu\nS1%b\n" % name, b"\n1\n-; File %b not found\n" % name)

"""The examples on the command pages of *The Filestore*, 1983, and the rules around them."""

import pytest

from backends import Access, Attributes, Flag, Right, Session
from tests.protocols.edinburgh.conftest import nanoseconds, pattern

FULL = pattern(512)


@pytest.fixture
async def wire(store, dial):
    """ABC is logged on as every user from 1 to 8. The other owners have the same password."""
    for name in ("wilson", "klm", "abc", "sid", "hal"):
        await store.accounts.add(name, password="shrdlu", quota=500 * 512)
    wire = await dial(1983)
    for uno in range(1, 9):
        await wire.say(b"L0ABC,SHRDLU\n", b"%d\n" % uno)
    return wire


async def skip_to(wire, xno):
    """Use up transaction numbers, so that the character `xno` is the next."""
    for taken in range(ord("1"), ord(xno)):
        await wire.say(b"T1\n", b"%c\n" % taken)


async def test_the_syntax_examples(wire, admin):
    await admin.write_file("/abc/f", b"hi")
    await wire.script("t7WILSON:FILENAME.B,90 => 1\nT1 => 2\nS1F => 3,1,O>\np3qwerty")
    await wire.say(b"X3\n", b"2\nhi")
    await wire.say(b"l0abc,QWERTY\r\n", b"9\n")


async def test_the_valid_filenames(wire, store):
    for owner in ("sys", "klm2"):
        await store.accounts.add(owner)
    for name in ("A", "LONGFILENAME", "LAYOUT.XI", "CAT.DOG.COW", "$LIST", "$T", "$WORK.1",
                 "SYS:LOADER.B", "ABC:IMP030277", "KLM2:$LIST", "WILSON:DIRECTORY.D"):  # fmt: skip
        await wire.script(f"S1{name} => -; File {name} not found")
    for name in ("A:B:C", ":A", "1A", "LONGFILENAME1", "A B", "A/B", "..", "SEVENCH:A"):
        await wire.script(f"T1{name} => -4 Invalid parameter {name}")


async def test_logon_and_logoff(store, dial):
    await store.accounts.add("paul", password="pass")
    await (await dial(1983)).script("""
        L0PAUL,PASS => 1
        L0PAUL => -= No authority
        L0NOBODY,X => -< Owner NOBODY not found
        P1
        L0PAUL => 2
        L0PAUL,ANY => 3
        T3$T => 1
        M3 => -6 Busy
        K1
        M3
        M3 => -7 Invalid user number
        M2
        S1$T => 1,0,0
        K1
        M1
        L0PAUL => 1
        S1$T => -; File $T not found
    """)


async def test_delete(wire, admin):
    await admin.write_file("/abc/prog1.l", b"in use")
    await wire.script("""
        L0WILSON,SHRDLU => 9
        T3WILSON:$DOCUMENT => -F Not allowed
        T9$DOCUMENT => 1
        K1
        S3PROG1.L => 1,1,O:
        D3PROG1.L
        D3WILSON:$DOCUMENT
        D3WILSON:$DOCUMENT => -; File WILSON:$DOCUMENT not found
        D3 => -4 Invalid parameter
        F3,1
    """)
    await wire.say(b"X1\n", b"6\nin use")


async def test_rename(wire, admin):
    for path in ("/abc/this", "/abc/other", "/klm/tape"):
        await admin.write_file(path, b"")
    await wire.script("""
        B3THIS,OTHER => -C File OTHER already exists
        B3THIS,KLM:THAT => -4 Invalid parameter KLM:THAT
        B3THIS,THAT
        B3THIS,THAT => -; File THIS not found
        B3KLM:TAPE,$RHUBARB
    """)
    assert await wire.names(b"F3,") == ["OTHER", "THAT"]
    assert Flag.TEMPORARY in (await admin.stat("/klm/$RHUBARB")).header.flags


async def test_permit(wire, admin):
    archived = Attributes(flags=Flag.ARCHIVE)
    await admin.write_file("/abc/myfile", b"", attributes=archived)
    await admin.write_file("/sid/iliad.xii", b"", attributes=archived)
    await wire.script("""
        E7MYFILE,FFV
        E7SID:ILIAD.XII,RR
        E7SID:,FR
        T7SID:NEW => 1
        K1
        T7SID:ILIAD.XII => -= No authority
        D7SID:ILIAD.XII => -= No authority
        E7MYFILE,RF => -4 Invalid parameter RF
        E7MYFILE,F => -4 Invalid parameter F
    """)
    lines = [await wire.text(request) for request in (b"F7,1\n", b"F7SID,1\n", b"F7SID,2\n")]
    assert [line[:18] for line in lines] == [
        "MYFILE        FF  ",
        "NEW           FR  ",
        "ILIAD.XII     RRA ",
    ]


async def test_a_replacement_inherits_from_the_old_file_and_not_the_defaults(logon):
    wire = await logon(1983)
    await wire.script("T1F => 1\nK1\nE1F,FOA\nE1,FF\nT1F => 1\nK1")
    assert (await wire.text(b"F1,1\n")).startswith("F             FOA  ")


async def test_datime(wire, clock):
    clock(1981, 12, 23, 19, 30)
    for request in (b"G3\n", b"G30\n", b"G3,0\n", b"G0\n"):
        await wire.say(request, b"?\n23/12/81  19.30")
    await wire.script("G3,1 => -2 Not implemented\nG31 => -2 Not implemented")


async def test_finfo(wire, admin, clock):
    when = Attributes(modified=nanoseconds(1981, 12, 25, 9, 45))
    for name, blocks in [(f"F{n}", 22) for n in range(7)] + [("F7", 2), ("NNTEST2.OBJ", 56)]:
        await admin.write_file(f"/abc/{name}", FULL * blocks, attributes=when)
    clock(1981, 12, 24, 13, 12)
    # These differ from the paper's only in the counts that the store decides.
    await wire.say(b"F3ABC,1\n", b"29\nNNTEST2.OBJ   FN   25/12/81  09.45  56(1)")
    summary = b"ABC (1.5) at 13.12 on 24/12/81  Files: 9  Extents: 9  Blocks: 212/500"
    await wire.say(b"F3,0\n", b"45\n" + summary)
    await wire.say(b"F3,9\n", b"29\nF0            FN   25/12/81  09.45  22(1)")
    await wire.script("F3,:\nF3NOBODY,1 => -< Owner NOBODY not found\nJ3SID")
    assert (await wire.text(b"F3,2\n")).startswith("F7 ")


async def test_finfo_shows_the_public_only_what_permits_it(logon, admin):
    for name, world in [("a", Right.READ), ("b", Right.NONE), ("c", Right.OBEY)]:
        await admin.write_file(
            f"/alice/{name}", b"", attributes=Attributes(access=Access(world=world))
        )
    bob = await logon(1983, b"BOB,QWERTY")
    assert await bob.names(b"F1ALICE,") == await bob.names(b"F0ALICE,") == ["C", "A"]
    await bob.text(b"F1ALICE,1\n")
    await bob.script("Q1SHRDLU")
    assert (await bob.text(b"F1ALICE,2\n")).startswith("B ")


async def test_finfo_counts_by_position_as_the_directory_changes(logon, admin):
    for name in "abcd":
        await admin.write_file(f"/alice/{name}", b"")
    wire = await logon(1983)
    assert (await wire.text(b"F1,1\n"))[0] == "D"
    await wire.script("D1D")
    assert [(await wire.text(b"F1,%d\n" % n))[0] for n in (2, 2, 1, 3)] == ["B", "B", "C", "A"]


async def test_a_whole_listing_visits_each_entry_once(logon, admin, monkeypatch):
    for n in range(40):
        await admin.write_file(f"/alice/f{n}", b"")
    wire, visits, unwatched = await logon(1983), [], Session.list

    async def watched(*arguments, **options):
        async for entry in unwatched(*arguments, **options):
            visits.append(entry.name)
            yield entry

    monkeypatch.setattr(Session, "list", watched)
    assert len(await wire.names()) == len(visits) == 40


async def test_a_flat_world_sees_files_and_links_to_them_but_no_directories(logon, admin):
    await admin.mkdir("/alice/sub")
    await admin.write_file("/alice/sub/f", b"hi")
    await admin.symlink("/alice/link", "sub/f")
    await admin.mkdir("/alice/empty")
    await admin.symlink("/alice/far", "elsewhere", external=True)
    wire = await logon(1983)
    assert await wire.names() == ["LINK"]
    await wire.say(b"Z1LINK\n", b"1,O>\nhi")
    for command in ("S1EMPTY", "D1EMPTY", "B1EMPTY,X", "E1EMPTY,FF"):
        await wire.script(f"{command} => -; File EMPTY not found")
    await wire.script("S1FAR => -; File FAR not found\nT1SUB => -C File SUB already exists")


async def test_pass_and_quote(wire, admin, store):
    await admin.write_file("/abc/f", b"")
    await admin.write_file("/sid/f", b"")
    await wire.script("""
        P8QWERTY
        L0ABC,SHRDLU => -= No authority
        L0BOB,QWERTY => 9
        S9ABC:F => 1,0,0
        Q3
        S3SID:F => -= No authority
        S3F => 2,0,0
        Q3SHRDLU
        S3SID:F => 3,0,0
        Q9
        S9ABC:F => -= No authority
        P2
        S9ABC:F => 4,0,0
        S0ABC:F => -= No authority
        P21ST => -4 Invalid parameter (password)
    """)
    assert await store.logon("abc", "shrdlu")


async def test_setdir(wire, admin):
    await admin.write_file("/abc/test3", b"abc")
    await admin.write_file("/sid/test3", b"sid")
    await wire.say(b"J3SID\nZ3TEST3\n", b"\n1,O=\nsid")
    await wire.say(b"J3ABC\nZ3TEST3\n", b"\n1,O=\nabc")
    await wire.say(b"J3SID\nJ3\nZ3TEST3\n", b"\n\n1,O=\nabc")


async def test_copy(wire, admin):
    await admin.write_file("/abc/testdata", pattern(2000))
    await admin.write_file("/hal/testdata", b"list me")
    await wire.script("""
        O3ABC:TESTDATA,JIM
        O5HAL:TESTDATA,LP:
        O3NONE,JIM => -; File NONE not found
        O3JIM,BOB:JIM => -= No authority
        O3JIM,JIM
        M3
    """)
    assert await admin.read_file("/abc/jim") == pattern(2000)
    assert [await admin.read_file(job.path) async for job in admin.list("/$Spool")] == [b"list me"]


@pytest.mark.parametrize(
    ("size", "line"), [(0, b"0,0"), (511, b"1,1"), (512, b"1,0"), (513, b"2,O?"), (9000, b"12,=8")]
)
async def test_readfile_and_openr_give_blocks_and_pad(wire, admin, size, line):
    await admin.write_file("/abc/myfile", pattern(size))
    await admin.write_file("/abc/odessa", pattern(size))
    await wire.say(b"Z5MYFILE\nS4ODESSA\n", line + b"\n" + pattern(size) + b"1," + line + b"\n")


async def test_openw_and_writesq(wire, admin):
    await skip_to(wire, "4")
    await wire.script("T8ABC:TESTFILE,90 => 4")
    for xno in "56789:;<=>?@AB":
        await wire.script(f"T1 => {xno}")
    await wire.script("T6DATA17 => C\nT6DATA17 => -: File DATA17 in use\nXC => -F Not allowed")
    await wire.say(b"YCP0\n" + FULL + b"YC200\n" + FULL + b"YC0\nKC\n", b"\n\n\n\n")
    await wire.say(b"Y482\n" + FULL[:130])
    await wire.say(b"Y4P0\n" + FULL + b"I4\n", b"-F Not allowed\n" * 2)
    await wire.script("K4\nK4 => -3 Invalid transaction number")
    assert await admin.read_file("/abc/data17") == FULL * 2
    assert await admin.read_file("/abc/testfile") == FULL[:130]


async def test_only_owner_authority_may_replace_even_a_free_file(logon):
    alice, bob = await logon(1983), await logon(1983, b"BOB,QWERTY")
    await alice.script("T1F => 1\nK1\nE1F,FF")
    await bob.script("T1ALICE:F => -= No authority\nD1ALICE:F => -= No authority")
    await bob.script("A1ALICE:F => 1,0,0")


async def test_openmod_and_writeda(wire, admin):
    await admin.write_file("/abc/sort.1", bytes(5 * 512 + 10))
    await skip_to(wire, "7")
    await wire.script("A4SORT.1 => 7,6,O6\nS4SORT.1 => -: File SORT.1 in use")
    await wire.say(b"W74,P0\n" + FULL + b"R74\n", b"\nP0\n" + FULL)
    await wire.say(b"W75,P0\n" + FULL + b"R75\n", b"\nP0\n" + FULL[:10] + bytes(502))
    await wire.say(b"W76,P0\n" + FULL, b"-J Block not in file\n")
    await wire.say(b"W70,2\nhi", b"-4 Invalid parameter 2\n")
    await wire.say(b"U76\nY7P0\n" + FULL, b"\n-J Block not in file\n")
    await wire.say(b"U7\nX7\nY72\nhiX7\nH7\n", b"\nP0\n" + bytes(512) + b"\n-F Not allowed\n\n")
    wanted = bytes(512) + b"hi".ljust(3 * 512, b"\0") + FULL + FULL[:10]
    assert await admin.read_file("/abc/sort.1") == wanted


async def test_reset(wire, admin):
    data = pattern(275 * 512)
    await admin.write_file("/alice/f", data, attributes=Attributes(access=Access(world=Right.READ)))
    await skip_to(wire, "4")
    await wire.say(b"S1ALICE:F\nU4A2\nX4\nX4\n", b"4,A3,0\n\nP0\n" + data[-512:] + b"0\n")
    await wire.say(b"U4\nX4\nU4A4\n", b"\nP0\n" + FULL + b"-J Block not in file\n")


async def test_readda(wire, admin):
    data = pattern(306 * 512 + 1)
    await admin.write_file("/abc/f", data)
    await skip_to(wire, "9")
    await wire.say(b"S1F\nR9C1\n", b"9,C3,O?\nP0\n" + data[305 * 512 : -1])
    await wire.say(b"R9C2\nR9C3\n", b"P0\n" + data[-1:] + bytes(511) + b"-J Block not in file\n")
    await wire.say(b"W90,P0\n" + FULL + b"X9\n", b"-F Not allowed\nP0\n" + FULL)


async def test_readsq(wire, admin):
    data = pattern(300 * 512 + 130)
    packets = [b"P0\n" + data[n * 512 : n * 512 + 512] for n in range(300)] + [
        b"82\n" + data[-130:]
    ]
    await admin.write_file("/abc/f", data)
    await skip_to(wire, "C")
    await wire.say(b"S1F\nXC\n", b"C,B=,G>\n" + packets[0])
    await wire.say(b"XC2\n", packets[1] + packets[2])
    await wire.say(b"XC~~~~\nXC\nXC5\n", b"".join(packets[3:]) + b"0\n0\n")
    await wire.script("XC0 => -4 Invalid parameter 0")


async def test_a_run_of_whole_blocks_stops_at_an_empty_packet(logon, admin):
    await admin.write_file("/alice/f", FULL * 2)
    wire, both = await logon(1983), (b"P0\n" + FULL) * 2
    await wire.say(b"S1F\nX12\nU1\nX13\nK1\n", b"1,2,0\n" + both + b"\n" + both + b"0\n\n")


async def test_readback(wire, admin):
    await wire.script("T1 => 1\nT1F => 2\nI2 => 0")
    await wire.say(b"Y2P0\n" + FULL + b"Y2P0\n" + FULL[::-1], b"\n\n")
    await wire.say(b"I2\nI2\nI2\n", b"P0\n" + FULL[::-1] + b"P0\n" + FULL + b"0\n")
    await wire.say(b"Y22\nhiK2\n", b"\n\n")
    assert await admin.read_file("/abc/f") == b"hi"


async def test_a_nameless_file_can_be_reread_and_leaves_nothing(logon, store):
    wire = await logon(1983)
    await wire.say(b"T1\nY1P0\n" + FULL + b"Y12\nhi", b"1\n\n\n")
    await wire.say(b"U1\nX13\nK1\nF1,1\n", b"\nP0\n" + FULL + b"2\nhi\n\n")
    assert store.usage(store.accounts.get("alice")).blocks == 0


async def test_reset_lets_a_writer_rewrite_a_block(logon, admin):
    wire = await logon(1983)
    await wire.say(b"T1F\n" + (b"Y1P0\n" + FULL) * 2, b"1\n\n\n")
    await wire.say(b"U1\nY1P0\n" + bytes(512) + b"K1\n", b"\n\n\n")
    assert await admin.read_file("/alice/f") == bytes(512) + FULL


async def test_uclose_leaves_a_transient_which_delete_and_rename_take_first(wire, admin):
    await admin.write_file("/abc/f", b"old")
    await skip_to(wire, "4")
    await wire.say(b"T1F\nY43\nnewZ1F\nH4\n", b"4\n\n1,O=\nold\n")
    assert await wire.names() == ["F", "F"]
    await wire.say(b"D1F\nZ1F\n", b"\n1,O=\nold")
    await wire.say(b"T1G\nY43\nnewH4\nS1G\n", b"4\n\n\n-; File G not found\n")
    await wire.say(b"B1G,H\nZ1H\n", b"\n1,O=\nnew")


async def test_zero_level_has_no_default_owner_and_no_authority(dial, admin):
    await admin.write_file(
        "/alice/f", b"hi", attributes=Attributes(access=Access(world=Right.READ))
    )
    wire = await dial(1983)
    await wire.say(b"Z0ALICE:F\n", b"1,O>\nhi")
    await wire.script("""
        S0F => -< Owner not found
        T0ALICE:G => -= No authority
        Q0SHRDLU => -= No authority
        P0 => -= No authority
    """)


@pytest.mark.parametrize("year", [1983, 1988])
async def test_a_transient_files_name_is_already_present(logon, admin, year):
    """Section 3: "newname" must not be a name already present in the directory."""
    wire = await logon(year)
    await wire.say(b"T1THIS\nY14\nmineK1\nT1THAT\nY14\nhalfH1\n", b"1\n\n\n1\n\n\n")
    await wire.say(b"B1THIS,THAT\n", b"-C File THAT already exists\n")
    await wire.say(b"B1THAT,THAT\nZ1THAT\nZ1THIS\n", b"\n1,O<\nhalf1,O<\nmine")


@pytest.mark.parametrize("year", [1983, 1988])
@pytest.mark.parametrize("copied_in", [False, True])
async def test_openmod_leaves_the_date_stamp(logon, admin, clock, year, copied_in):
    """Section 2: it gives the date and time that the file was created."""
    clock(1983, 7, 1, 0, 0) if copied_in else clock(1981, 12, 23, 19, 30)
    dated = Attributes(modified=nanoseconds(1981, 12, 23, 19, 30)) if copied_in else None
    await admin.write_file("/alice/SORT.1", b"unsorted", attributes=dated)
    clock(1983, 8, 1, 9, 45)
    wire = await logon(year)
    await wire.say(b"A1SORT.1\nY18\n  sortedK1\n", b"1,1,O8\n\n\n")
    assert await wire.text(b"F1,1\n") == "SORT.1        FN   23/12/81  19.30  1(1)"
    assert (await admin.stat("/alice/SORT.1")).header.modified == nanoseconds(1983, 8, 1, 9, 45)
    earlier = await logon(1977)  # Its paper's datestamp is when the file "was last written".
    assert "01/08/83 09.45" in await earlier.whole(b"READFILE,1,DIRECTORY:A,,,1\n")

"""The examples on the command pages of *The Filestore*, 1977, and the rules around them."""

import re

import pytest

from backends import Flag, Privilege, Right
from backends.errors import NotFound
from protocols.edinburgh.configuration import Edinburgh
from tests.conftest import eventually
from tests.protocols.edinburgh.conftest import pattern

FULL = pattern(512)


@pytest.fixture
async def wire(store, dial):
    """HENRY is logged on as every user from #1 to #1F. SIDNEY, FRED and PDP9 are his aliases."""
    others = [await store.accounts.add(name) for name in ("sidney", "fred", "pdp9")]
    await store.accounts.add("henry", password="shrdlu", groups=tuple(a.id for a in others))
    wire = await dial(1977)
    for uno in range(1, 0x20):
        await wire.say(b"LOGON,HENRY,SHRDLU\n", b"%X\n" % uno)
    return wire


async def skip_to(wire, xno):
    """Use up transaction numbers, so that `xno` is the next."""
    for taken in range(1, xno):
        await wire.say(b"OPENW,1F\n", b"%X\n" % taken)


async def letters(wire, name, owner=b"HENRY"):
    listing = await wire.whole(b"READFILE,1,%b.DIRECTORY:A,,1\n" % owner)
    return re.search(rf"^{re.escape(name)} +(\w+)", listing, re.MULTILINE)[1]


async def test_the_syntax_examples(wire):
    await wire.script("""
        CREATE,1F,HENRY.FILENAME:B,FV,A2
        PASS,3
        PASS,3,PP1
        PASS,3,PP1,PP2
        PASS,3,,PP2
        PASS,3,PP1,
        PASS,3,P
        OPENR,3, FILENAME:B => -04:INVALID PARAMETERS
    """)
    await wire.say(b"   logon,henry,p\r\n", b"20\n")


async def test_the_valid_complete_filenames(wire, store):
    for owner in ("sys", "tom", "harry"):
        await store.accounts.add(owner)
    for name in ("SYS.LOADER:B", "TOM.IMP030277", "HARRY.$LIST", "$TEMP5", "IMP:70", "MYFILE",
                 "A", "LONGFILENAME", "LAYOUT:OBJ", "CAT:DOG:COW", "$T", "$TEMPFILE",
                 "$WORK:1"):  # fmt: skip
        await wire.script(f"OPENR,1,{name} => -0B:FILE DOES NOT EXIST")
    await wire.script("OPENW,1,HENRY. => 1\nOPENW,1,* => 2\nOPENR,1,HARRY.DIRECTORY:D => 3")
    for name in ("A.B.C", "1A", "LONGFILENAME1", "$TEMPFILE12", "$1", "$", "HENRY.*", "SEVENCH.A"):
        await wire.script(f"OPENW,1,{name} => -04:INVALID PARAMETERS")


async def test_copy(wire, admin):
    await admin.write_file("/henry/fred", b"Fred")
    await wire.script("""
        PERMS,3,FRED,FRRA
        COPY,3,HENRY.FRED,JIM
        COPY,5,HENRY.FRED,*
        COPYFILE,3,FRED,JOE,RNN
        COPY,3,FRED => -04:INVALID PARAMETERS
    """)
    assert await admin.read_file("/henry/jim") == b"Fred"
    assert [await letters(wire, name) for name in ("JIM", "JOE")] == ["FRRA", "RNNA"]
    assert [await admin.read_file(job.path) async for job in admin.list("/$Spool")] == [b"Fred"]


async def test_close(wire, admin):
    await skip_to(wire, 0x14)
    await wire.script("OPENW,1,EMPTY => 14\nCLOSE,14\nCLOSE,14 => -03:INVALID XNO")
    assert await admin.read_file("/henry/empty") == b""


async def test_create(wire, admin):
    await wire.script("""
        CREATE,4,SMALLFILE,,4
        CREATE,5,HENRY.HUGEFILE,FRRA,1000
        CREATE,4,SMALLFILE,,4 => -13:FILE ALREADY EXISTS
        CREATE,4,NOSIZE => -04:INVALID PARAMETERS
        CREATE,4,NOSIZE,,0 => -04:INVALID PARAMETERS
    """)
    assert [await letters(wire, name) for name in ("SMALLFILE", "HUGEFILE")] == ["FRNV", "FRRA"]
    assert await admin.read_file("/henry/smallfile") == bytes(4 * 512)
    assert (await admin.stat("/henry/hugefile")).header.blocks == 0x1000


async def test_datime(dial, clock):
    clock(1977, 11, 8, 14, 30)
    await (await dial(1977)).script("DATIME => 08/11/77 14.30\nG,13 => 08/11/77 14.30")


async def test_defall(wire):
    for command, shown in [
        ("DEFALL,4,C0,40", "192 initial, 64"),
        ("DEFALL,4,80,80", "128 initial, 128"),
        ("DEFALL,4", "1 initial, 1"),
    ]:
        await wire.script(command)
        assert f"Allocations: {shown} subsequent\n" in await wire.whole(b"Z,1,DIRECTORY:U,,1\n")
    for sizes in ("40,C0", "100,1", "0,0", ",2"):
        await wire.script(f"DEFALL,4,{sizes} => -04:INVALID PARAMETERS")


async def test_delete(wire):
    await wire.script("""
        OPENW,3,PROG1:L => 1
        OPENW,3,$DOCUMENT => 2
        CLOSE,1
        CLOSE,2
        PERMS,3,PROG1:L,R
        DELETE,3,PROG1:L => -0D:NO AUTHORITY
        PERMS,3,PROG1:L,F
        DELETE,3,PROG1:L
        DELETE,3,HENRY.$DOCUMENT
    """)
    assert await wire.whole(b"Z,1,DIRECTORY,,1\n") == ""


async def test_logoff_deletes_temporary_files_only_at_the_last(logon, admin):
    first, second = await logon(1977), await logon(1983)
    await first.script("""
        LOGON,ALICE,SHRDLU => 2
        LOGON,ALICE,SHRDLU => 3
        OPENW,3,$T => 1
        LOGOFF,3 => -06:BUSY
        CLOSE,1
        LOGOFF,3
        LOGOFF,3 => -07:INVALID USER
        LOGOFF,2
        LOGOFF,1
    """)
    assert Flag.TEMPORARY in (await admin.stat("/alice/$T")).header.flags
    await second.script("M1")
    with pytest.raises(NotFound):
        await admin.stat("/alice/$T")


async def test_logon(store, dial, admin):
    await store.accounts.add("paul", password="pass")
    await admin.write_file("/paul/f", b"")
    wire = await dial(1977)
    await wire.script("""
        LOGON => 1
        LOGON,PAUL,PASS => 2
        LOGON,,PASS => 3
        LOGON,PAUL => -0D:NO AUTHORITY
        LOGON,NOBODY => -0C:UNKNOWN OWNER
        OPENR,1,PAUL.F => -0D:NO AUTHORITY
        OPENR,1,F => -0C:UNKNOWN OWNER
        OPENR,3,PAUL.F => 1
        PASS,3,MINE => -0D:NO AUTHORITY
        PASS,2
        LOGON,PAUL => 4
        LOGON,PAUL,ANY => 5
    """)


async def test_openda_readda_and_writeda(wire, admin):
    await wire.script("CREATE,4,SORT:1,,C2")
    await skip_to(wire, 0x10)
    await wire.script("OPENDA,4,U,SORT:1 => 10")
    await wire.say(b"WRITEDA,10,A\n")
    await wire.say(FULL + b"WRITEDA,10,C1\n")
    await wire.say(FULL[::-1] + b"READDA,10,A\n", b"\n" + FULL)
    await wire.script("""
        WRITEDA,10,C2 => -1A:BLOCK NOT IN FILE
        READSQ,10 => -16:NOT ALLOWED
        WRITESQ,10 => -16:NOT ALLOWED
        RESET,10 => -16:NOT ALLOWED
        OPENDA,4,R,SORT:1 => -0A:FILE IN USE
        UCLOSE,10
    """)
    for xno in range(0x10, 0x1B):
        await wire.script(f"OPENDA,4,R,SORT:1 => {xno:X}")
    await wire.say(b"READDA,1A,C1\n", b"\n" + FULL[::-1])
    await wire.say(b"READDA,1A,0\n", b"\n" + bytes(512))
    await wire.script("WRITEDA,1A,0 => -16:NOT ALLOWED\nREADDA,1A => -04:INVALID PARAMETERS")


@pytest.mark.parametrize("size", [2, 256, 510, 514, 640, 768, 1024])
async def test_openda_block_sizes(logon, admin, size):
    wire, last = await logon(1977), 2048 // size - 1
    await wire.script(f"C,1,F,,4\nA,1,W,F,{size:X} => 1\nR,1,0 => -16:NOT ALLOWED\nW,1,{last:X}")
    wire.send(pattern(size, 1))
    await wire.script(f"W,1,{last + 1:X} => -1A:BLOCK NOT IN FILE\nK,1")
    wanted = (bytes(last * size) + pattern(size, 1)).ljust(2048, b"\0")
    assert await admin.read_file("/alice/f") == wanted


async def test_openda_refusals(logon, admin):
    await admin.write_file("/alice/linked", FULL)
    wire = await logon(1977)
    await wire.script("C,1,F,R,4\nA,1,U,F => -0D:NO AUTHORITY\nA,1,R,LINKED => -14:NOT CONTIGUOUS")
    for rest in ("X,F", ",F", "R,F,0", "R,F,3", "R,F,206", "R,F,402"):
        await wire.script(f"A,1,{rest} => -04:INVALID PARAMETERS")
    await wire.script("S,1,LINKED => 1\nR,1,0 => -16:NOT ALLOWED\nK,1\nM,1")


async def test_a_contiguous_file_is_written_sequentially_in_place(logon, store):
    wire = await logon(1977)
    await wire.script("C,1,F,,2\nS,1,F => -16:NOT ALLOWED\nT,1,F => 1\nS,1,F => -0A:FILE IN USE")
    await wire.say(b"Y,1\n" + FULL + b"Y,1\n" + FULL, b"\n\n")
    await wire.script("Y,1 => -1A:BLOCK NOT IN FILE\nK,1\nT,1,F => 1")
    await wire.say(b"Y,1,2\nhiK,1\nS,1,F\nX,1\nK,1\n", b"\n\n1\n2\nhi\n")
    await wire.say(b"A,1,R,F\nR,1,1\n", b"1\n\n" + FULL)
    assert store.usage(store.accounts.get("alice")).blocks == 2


async def test_openr_and_readsq(wire, admin):
    await admin.write_file("/henry/odessa", pattern(600))
    await skip_to(wire, 0x11)
    await wire.script("OPENR,4,ODESSA => 11")
    await wire.say(b"READSQ,11\n", b"200\n" + FULL)
    await wire.say(b"READSQ,11\n", b"58\n" + pattern(600)[512:])
    await wire.script("READSQ,11 => 0\nREADSQ,11 => -16:NOT ALLOWED\nY,11 => -16:NOT ALLOWED")


async def test_openw_and_writesq(wire, admin):
    await skip_to(wire, 0xC)
    await wire.script("OPENW,6,DATA17 => C\nWRITESQ,C,201 => -04:INVALID PARAMETERS")
    await wire.say(b"WRITESQ,C,200\n")
    await wire.say(FULL + b"WRITESQ,C,24\n")
    wire.send(FULL[:0x24])
    await wire.script("WRITESQ,C,0 => -16:NOT ALLOWED\nREADSQ,C => -16:NOT ALLOWED\nCLOSE,C")
    assert await admin.read_file("/henry/data17") == FULL + FULL[:0x24]
    assert await letters(wire, "DATA17") == "FRNV"
    for sizes in ("1,2", "100", "0"):
        await wire.script(f"OPENW,6,X,,{sizes} => -04:INVALID PARAMETERS")


async def test_owner(wire, admin):
    await admin.write_file("/henry/abc", b"h")
    await admin.write_file("/fred/abc", b"f")
    await wire.script("OWNER,3,FRED\nOWNER,3,NOBODY => -0C:UNKNOWN OWNER")
    assert await wire.whole(b"READFILE,3,ABC,,1\n") == "f"
    for command in ("OWNER,3,HENRY", "OWNER,3,FRED\nOWNER,3"):
        await wire.script(command)
        assert await wire.whole(b"READFILE,3,ABC,,1\n") == "h"


async def test_pass_and_quote_give_three_levels_of_authority(wire, store):
    await wire.script("""
        OPENW,1,F,FRN => 1
        CLOSE,1
        LOGOFF,3
        LOGON,ALICE,SHRDLU => 3
        PASS,A,QWERTY,P254
        OPENR,3,HENRY.F => -0D:NO AUTHORITY
        QUOTE,3,P254
        OPENR,3,HENRY.F => 1
        OPENW,3,HENRY.F => -0D:NO AUTHORITY
        QUOTE,3,QWERTY
        PERMS,3,HENRY.F,A
        QUOTE,3,SHRDLU
        OPENR,3,HENRY.F => -0D:NO AUTHORITY
        QUOTE,3
        OPENR,3,HENRY.F => -0D:NO AUTHORITY
        PASS,2,QWERTY
        OPENR,3,HENRY.F => 2
        DELETE,3,HENRY.F => -0D:NO AUTHORITY
        PASS,2,TOOLONG => -04:INVALID PARAMETERS
    """)
    assert await store.logon("henry", "shrdlu")


async def test_perms(wire, admin):
    await wire.script("""
        OPENW,7,MYFILE,RRNA => 1
        OPENW,7,SIDNEY.ILIAD:XII,FNNA => 2
        CLOSE,1
        CLOSE,2
        PERMS,7,MYFILE,FV
        PERMS,7,SIDNEY.ILIAD:XII,RRR
        PERMS,7,MYFILE,NRF => -04:INVALID PARAMETERS
        OPENR,0,SIDNEY.ILIAD:XII => 1
    """)
    assert await letters(wire, "MYFILE") == "FRNV"
    assert await letters(wire, "ILIAD:XII", b"SIDNEY") == "RRRA"
    await wire.script("PERMS,7,MYFILE,OOO\nOPENR,7,MYFILE => -0D:NO AUTHORITY")
    assert (await admin.stat("/henry/myfile")).header.access.world == Right.OBEY


async def test_the_public_may_replace_a_free_file_and_do_no_more(logon, admin):
    alice, bob = await logon(1977), await logon(1977, b"BOB,QWERTY")
    await alice.script("T,1,F,FFF => 1\nK,1")
    await bob.script("""
        T,1,ALICE.F,FFF => -0D:NO AUTHORITY
        T,1,ALICE.NEW => -0D:NO AUTHORITY
        D,1,ALICE.F => -0D:NO AUTHORITY
        B,1,ALICE.F,G => -0D:NO AUTHORITY
        T,1,ALICE.F => 1
    """)
    await bob.say(b"Y,1,3\nbobK,1\nE,1,ALICE.F,FNN\n", b"\n\n-0D:NO AUTHORITY\n")
    assert await admin.read_file("/alice/f") == b"bob"


async def test_the_public_may_overwrite_a_free_contiguous_file(logon):
    alice, bob = await logon(1977), await logon(1977, b"BOB,QWERTY")
    await alice.script("C,1,F,FFF,2\nC,1,G,FRR,2")
    await bob.script("T,1,ALICE.G => -0D:NO AUTHORITY\nS,1,ALICE.G => -16:NOT ALLOWED")
    for text in (b"one", b"two"):
        await bob.say(b"T,1,ALICE.F\nY,1,3\n%bK,1\n" % text, b"1\n\n\n")
        await alice.say(b"Z,1,F,,1\n", b"\n%b\x04" % text)
    await alice.script("T,1,G,FNN => 1\nK,1\nS,1,G => 1")
    await bob.script("S,1,ALICE.G => -0D:NO AUTHORITY")


async def test_readfile(wire, admin):
    await admin.write_file("/henry/myfile", pattern(700))
    await admin.write_file("/henry/file1", b"text")
    await wire.say(b"READFILE,5,MYFILE\n", b"\n" + pattern(700))
    await wire.say(b"READFILE,A,FILE1,,1\n", b"\ntext\x04")
    await wire.say(b"READFILE,A,FILE1,,,1\n", b"\ntext\x04")
    await wire.script("READFILE,A,FILE1,,,3 => -04:INVALID PARAMETERS")
    wire.send(b"READFILE,A,FILE1,,,2\nDATIME\n")
    assert await wire.rest() == b"\ntext"


async def test_rename(wire, admin):
    await wire.script("""
        OPENW,3,TWEEDLEDUM,FRRA => 1
        OPENW,3,PDP9.DECTAPE1,RRNA => 2
        RENAME,3,TWEEDLEDUM,TWEEDLEDEE => -0A:FILE IN USE
        CLOSE,1
        CLOSE,2
        RENAME,3,TWEEDLEDUM,TWEEDLEDEE,V
        RENAME,3,PDP9.DECTAPE1,$RHUBARB
        RENAME,3,TWEEDLEDEE,FRED.X => -04:INVALID PARAMETERS
        RENAME,3,TWEEDLEDEE,DIRECTORY => -16:NOT ALLOWED
    """)
    assert await letters(wire, "TWEEDLEDEE") == "FRRV"
    assert await letters(wire, "$RHUBARB", b"PDP9") == "RRNA"
    assert Flag.TEMPORARY in (await admin.stat("/pdp9/$RHUBARB")).header.flags


async def test_reset_closes_a_file_and_rereads_it(wire, admin):
    await skip_to(wire, 4)
    await wire.say(b"OPENW,1,F\nWRITESQ,4,2\nhi", b"4\n\n")
    await wire.script("RESET,4,12\nWRITESQ,4 => -16:NOT ALLOWED")
    assert await admin.read_file("/henry/f") == b"hi"
    await wire.say(b"X,4\nX,4\nRESET,4\nX,4\nK,4\n", b"2\nhi0\n\n2\nhi\n")


async def test_uclose_leaves_a_transient_beside_the_old_file(wire, admin):
    await admin.write_file("/henry/f", b"old")
    await skip_to(wire, 4)
    await wire.say(b"OPENW,1,F\nWRITESQ,4,3\nnewUCLOSE,4\n", b"4\n\n\n")
    assert await wire.whole(b"Z,1,F,,1\n") == "old"
    assert (await wire.whole(b"Z,1,DIRECTORY:A,,1\n")).count("TRANSIENT") == 1
    await wire.script("RENAME,1,F,G")
    assert [await wire.whole(b"Z,1,%b,,1\n" % name) for name in (b"F", b"G")] == ["old", "new"]


async def test_writefile(wire, site, admin):
    for command, path in [
        (b"WRITEFILE,4,$DISCFILE,FRR\n", "/henry/$DISCFILE"),
        (b"WRITEFILE,F,FILE2,,,,,2\n", "/henry/FILE2"),
    ]:
        await wire.say(command)
        wire.send(pattern(70_000))
        (client,) = site.clients
        assert await site.console(f"BIT9,#{client}") == ""
        assert await admin.read_file(path) == pattern(70_000)
    assert await letters(wire, "$DISCFILE") == "FRRV"
    await wire.say(b"WRITEFILE,5,ABCD,,FF,FF,,,1\n")
    await wire.say(b"text\x04READFILE,5,ABCD,,1\n", b"\ntext\x04")


@pytest.mark.parametrize("close_is_bit9", [False, True])
async def test_a_close_ends_a_writefile_only_if_the_listener_says(
    logon, site, admin, close_is_bit9
):
    wire = await logon(1977, close_is_bit9=close_is_bit9)
    await wire.say(b"N,1,F,,,,,,2\n")
    wire.send(b"data")
    wire.writer.write_eof()
    await eventually(lambda: not site.clients)
    (entry,) = await admin.versions("/alice/f")
    assert (entry.transient, entry.header.size) == (not close_is_bit9, 4)


async def test_pub_and_user_zero(store, dial):
    await store.accounts.add("pub", password="lib")
    wire = await dial(1977)
    await wire.script("""
        LOGON,PUB,LIB => 1
        OPENW,1,HELP,FRR => 1
        OPENW,1,SECRET => 2
        CLOSE,1
        CLOSE,2
        OPENR,0,.HELP => 1
        OPENR,0,.SECRET => -0D:NO AUTHORITY
        OPENW,0,.NEW => -0D:NO AUTHORITY
        QUOTE,0,LIB => -0D:NO AUTHORITY
        PASS,0 => -0D:NO AUTHORITY
        LOGOFF,0 => -07:INVALID USER
    """)
    assert await wire.whole(b"READFILE,0,.DIRECTORY,,1\n") == "HELP\n"


async def test_only_the_logged_on_owner_makes_temporary_files(wire):
    await wire.script("OPENW,1,FRED.$T => -16:NOT ALLOWED\nCREATE,1,FRED.$T,,1 => -16:NOT ALLOWED")


async def test_the_directory_pseudo_file(logon, store, clock):
    await store.accounts.update("alice", quota=500 * 512)
    wire = await logon(1977)
    clock(1977, 11, 7, 9, 5)
    await wire.script("C,1,ALPHA,FRRA,3")
    clock(1977, 11, 8, 14, 30)
    await wire.say(b"T,1,ZED:IMP\nY,1,2\nhiK,1\n", b"1\n\n\n")
    alpha = "ALPHA         FRRA  07/11/77 09.05  3(1)      CONTIGUOUS\n"
    zed = "ZED:IMP       FRNV  08/11/77 14.30  1(1)      LINKED\n"
    usage = (
        "ALICE (1.1) at 14.30 on 08/11/77  Files: 2  Extents: 2  Blocks: 4/500\n"
        "Allocations: 1 initial, 1 subsequent\n"
    )
    for variant, text in [
        (b"", "ALPHA\nZED:IMP\n"),
        (b":A", alpha + zed),
        (b":D", zed + alpha),
        (b":U", usage),
        (b":E", usage + alpha + zed),
    ]:
        assert await wire.whole(b"READFILE,1,DIRECTORY%b,,1\n" % variant) == text
    for command in ("T,1,DIRECTORY", "D,1,DIRECTORY:A", "A,1,R,DIRECTORY", "E,1,DIRECTORY,F"):
        await wire.script(f"{command} => -16:NOT ALLOWED")


async def test_rename_does_not_take_a_transient_files_name(logon):
    await (await logon(1977)).script("""
        OPENW,1,TWEEDLEDUM => 1
        CLOSE,1
        OPENW,1,TWEEDLEDEE => 1
        UCLOSE,1
        RENAME,1,TWEEDLEDUM,TWEEDLEDEE,V => -13:FILE ALREADY EXISTS
    """)


async def test_every_operators_command_is_known_with_a_blank_or_a_comma(
    site, store, logon, tmp_path
):
    site.sections.append(Edinburgh(printer={"directory": tmp_path}))
    wire = await logon(1977)
    for word in site.commands:
        await wire.script(f"{word} LP => -0D:NO AUTHORITY\n{word},LP => -0D:NO AUTHORITY")
    await store.accounts.update("alice", privileges=Privilege.ADMIN)
    await wire.say(b"STOP LP\nSTATUS LP\n", b"\nLP I stopped, files: 0\n")
    await wire.say(b"START,LP\nSTOP TTY\n", b"\n-01:UNKNOWN DEVICE\n")
    assert "stopped" not in await site.console("STATUS LP")

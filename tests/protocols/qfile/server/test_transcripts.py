"""What real clients were seen to send, packet for packet, and the answers that each needs."""

import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from backends import Attributes, DataKind
from tests.protocols.qfile.server.conftest import DATA, EOF, MARK, WORDS, octets, text_of

THEN = int(datetime(1985, 1, 2, 3, 4, 5, tzinfo=UTC).timestamp()) * 10**9
NOTES = b"Hello from the probe.\x8d\x89Tabbed line.\x8d"
NOW = r"\d\d/\d\d/\d\d \d\d:\d\d:\d\d"


@pytest.fixture(autouse=True)
async def notes(store, alice):
    await store.accounts.update("alice", full_name="Liddell, Alice")
    dated = Attributes(modified=THEN, accessed=THEN)
    await alice.write_file(
        "/alice/notes.txt", b"Hello from the probe.\n\tTabbed line.\n", attributes=dated
    )


async def play(user, *steps):
    """Each step is a command and its reply, in which NOW stands for any date."""
    for command, reply in steps:
        pattern = re.escape(reply).replace("NOW", NOW).replace(r"\.\.\.", ".*")
        assert re.fullmatch(pattern, heard := await user.exchange(command)), heard


@pytest.fixture
async def cftp(connect):
    user = await connect("FILE", None)
    await play(
        user,
        ("T1  LOGIN alice wrong ", "T1  ERROR IP? C ..."),
        ("T2  LOGIN alice shrdlu ", "T2  LOGIN alice /alice/|Liddell, Alice|"),
    )
    await user.data_connection("T3  DATA-CONNECTION I3 O3")
    return user


async def test_its_lists_and_gets(cftp):
    await play(cftp, ("T4 I3 DIRECTORY|/alice/*|", "T4 I3 DIRECTORY"))
    heading, notes, end = text_of(await cftp.take()).split("||")
    assert heading.startswith("|BLOCK-SIZE 512|SETTABLE-PROPERTIES AUTHOR ")
    assert notes.startswith(
        "/alice/notes.txt|CREATION-DATE 01/02/85 03:04:05|MODIFICATION-DATE 01/02/85 03:04:05|"
        "REFERENCE-DATE 01/02/85 03:04:05|AUTHOR alice|LENGTH-IN-BYTES 36|BYTE-SIZE 8|"
        "LENGTH-IN-BLOCKS 1|BLOCK-SIZE 512|"
    )
    assert end == ""
    await play(cftp, ("T5 I3 CLOSE", "T5 I3 CLOSE"))
    assert await cftp.take(MARK) == b""
    facts = "-1 01/02/85 03:04:05 36"
    await play(
        cftp,
        (
            "T6 I3 OPEN READ CHARACTER|/alice/notes.txt|",
            f'T6 I3 OPEN {facts} NIL T "alice"|/alice/notes.txt|',
        ),
    )
    assert await cftp.take() == NOTES
    await play(cftp, ("T7 I3 CLOSE", f"T7 I3 CLOSE {facts}|/alice/notes.txt|"))
    assert await cftp.take(MARK) == b""
    await play(cftp, ("T12 I3 OPEN READ CHARACTER|/alice/none|", "T12 I3 ERROR FNF C ..."))


@pytest.mark.parametrize(
    ("options", "opcode", "data", "kind", "length", "stored"),
    [
        ("CHARACTER", DATA, NOTES, "T", 36, b"Hello from the probe.\n\tTabbed line.\n"),
        ("BINARY BYTE-SIZE 16", WORDS, bytes.fromhex("3412 7856 bc9a f0de"), "NIL", 4, None),
        ("BINARY BYTE-SIZE 12", WORDS, bytes.fromhex("1909 6607 de0c"), "NIL", 3, None),
    ],
)
async def test_its_sends_with_stale_data_in_its_eof_and_mark(
    cftp, alice, options, opcode, data, kind, length, stored
):
    opened = f'T8 O3 OPEN -1 NOW 0 NIL {kind} "alice"|/alice/back|'
    await play(cftp, (f"T8 O3 OPEN WRITE {options}|/alice/back|", opened))
    for each in opcode, EOF, MARK:
        cftp.data.send(each, data)
        await cftp.data.acknowledged()
    await play(cftp, ("T9 O3 CLOSE", f"T9 O3 CLOSE -1 NOW {length}|/alice/back|"))
    assert await alice.read_file("/alice/back") == (stored or data)
    opened = f'T18 I3 OPEN -1 NOW {length} NIL {kind} "alice"|/alice/back|'
    await play(cftp, (f"T18 I3 OPEN READ {options}|/alice/back|", opened))
    packet = await cftp.data.receive()
    assert (packet.opcode, packet.data) == (opcode, data)


async def test_its_probes_renames_and_deletes(cftp, alice):
    facts = '-1 01/02/85 03:04:05 36 NIL T "alice"'
    await alice.mkdir("/alice/d")
    await play(
        cftp,
        ("T13  OPEN PROBE|/alice/notes.txt|", f"T13  OPEN {facts}|/alice/notes.txt|"),
        ("T14  RENAME|/alice/notes.txt|/alice/b2.txt|", "T14  RENAME"),
        ("T15  OPEN PROBE BYTE-SIZE 12|/alice/b2.txt|", f"T15  OPEN {facts}|/alice/b2.txt|"),
        ("T17  DELETE|/alice/b2.txt|", "T17  DELETE"),
        ("T18  OPEN PROBE|/alice/d|", 'T18  OPEN -1 NOW 0 NIL T "alice"|/alice/d|'),
        ("T19  DELETE|/alice/d|", "T19  DELETE"),
    )
    assert [entry async for entry in alice.list("/alice")] == []


async def test_unix_cftp_has_one_tid_gives_no_direction_and_closes_before_its_mark(connect, alice):
    user = await connect("FILE", None)
    await play(user, ("TIDNO  LOGIN alice shrdlu ", "TIDNO  LOGIN alice /alice/|Liddell, Alice|"))
    await user.data_connection("TIDNO  DATA-CONNECTION I3A9E O3A9E")
    await play(
        user, ("TIDNO O3A9E OPEN CHARACTER|/alice/u|", "TIDNO O3A9E OPEN -1 NOW 0 NIL T ...")
    )
    user.put(b"From Unix.\x8d\x89Second line.\x8d", ending=[EOF])
    user.say("TIDNO O3A9E CLOSE")
    await user.control.acknowledged()
    assert await alice.versions("/alice/u") == []
    user.data.send(MARK)
    assert re.fullmatch(rf"TIDNO O3A9E CLOSE -1 {NOW} 25\|/alice/u\|", await user.hear())
    await play(
        user, ("TIDNO I3A9E OPEN CHARACTER|/alice/u|", "TIDNO I3A9E OPEN -1 NOW 25 NIL T ...")
    )
    assert await user.take() == b"From Unix.\x8d\x89Second line.\x8d"
    await play(
        user,
        ("TIDNO I3A9E CLOSE", "TIDNO I3A9E CLOSE -1 NOW 25|/alice/u|"),
        ("TIDNO  OPEN BINARY PROBE|/alice/u|", 'TIDNO  OPEN -1 NOW 25 NIL NIL "alice"|/alice/u|'),
        ("TIDNO  DELETE|/alice/u|", "TIDNO  DELETE"),
    )


async def test_version_1_as_a_lisp_machine_speaks_it(connect, alice, site):
    site.timezone = ZoneInfo("America/New_York")
    user = await connect("FILE 1", None)
    await play(
        user,
        ("T0100  LOGIN ALICE  ", "T0100  ERROR IP? C ..."),
        ("T0101  LOGIN ALICE shrdlu ", "T0101  LOGIN alice /alice/|Liddell, Alice|"),
    )
    await user.data_connection("T0102  DATA-CONNECTION I0001 O0002")
    opened = 'OPEN 01/01/85 22:04:05 36 NIL T "alice"|/alice/notes.txt|'
    await play(
        user,
        ("T0105  OPEN PROBE CHARACTER|/alice/notes.txt|", f"T0105  {opened}"),
        ("T0106 I0001 OPEN READ DEFAULT|/alice/notes.txt|", f"T0106 I0001 {opened}"),
    )
    assert await user.take() == NOTES
    await play(user, ("T0109 I0001 FILEPOS 2", "T0109 I0001 FILEPOS"))
    assert (await user.take(MARK), await user.take()) == (b"", NOTES[2:])
    await play(
        user, ("T0110 I0001 CLOSE", "T0110 I0001 CLOSE 01/01/85 22:04:05 36|/alice/notes.txt|")
    )
    await user.take(MARK)
    await play(
        user, ("T0115 O0002 OPEN WRITE BINARY BYTE-SIZE 8|/alice/o|", "T0115 O0002 OPEN NOW 0 ...")
    )
    user.put(bytes.fromhex("0100 0200 ff00"), WORDS)
    await play(
        user,
        ("T0116 O0002 CLOSE", "T0116 O0002 CLOSE NOW 3|/alice/o|"),
        ("T0122 I0001 DIRECTORY FAST|/alice/*|", "T0122 I0001 DIRECTORY"),
    )
    assert (await user.take()).endswith(octets("||/alice/notes.txt||/alice/o||"))
    await play(
        user,
        ("T0123 I0001 CLOSE", "T0123 I0001 CLOSE"),
        ("T0124  COMPLETE|/alice/x.lisp|/alice/no|", "T0124  COMPLETE OLD|/alice/notes.txt|"),
        (
            "T0125  CHANGE-PROPERTIES|/alice/o|CREATION-DATE 01/01/85 22:04:05|",
            "T0125  CHANGE-PROPERTIES",
        ),
        ("T0129  FROBNICATE", "T0129  ERROR UKC C ..."),
        ("T0130 I0001 UNDATA-CONNECTION", "T0130 I0001 UNDATA-CONNECTION"),
    )
    await user.data.wait_closed()
    header = (await alice.stat("/alice/o")).header
    assert (header.modified, header.data_kind, header.byte_size) == (THEN, DataKind.BINARY, 8)
    assert await alice.read_file("/alice/o") == b"\x01\x02\xff"

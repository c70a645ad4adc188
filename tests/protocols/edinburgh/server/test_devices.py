"""Named clients: as 1977's inlets, outlets and command pairs; their boot files; the console."""

import asyncio

import pytest
from pydantic import ValidationError
from structlog.testing import capture_logs

from backends import Access, Attributes, Privilege, Right
from protocols.edinburgh.configuration import Edinburgh
from protocols.site import ConsoleError, Limits
from tests.conftest import eventually
from tests.protocols.edinburgh.conftest import KINDS, pattern

FULL = pattern(512)
OPEN = {"protected": False}


@pytest.fixture(autouse=True)
def devices(site):
    clients = {"P15": OPEN, "TTY": OPEN, "pub": OPEN, "7502": OPEN, "ISYS": {"boot": "/bob/boot"}}
    site.sections.append(Edinburgh(clients=clients))


@pytest.fixture
def device(dial):
    async def device(name, year=1977):
        wire = await dial(year, client=name)
        wire.send(b"?\n")
        await wire.line()
        return wire

    return device


@pytest.fixture
async def wire(store, dial):
    """HENRY, who also has FRED's authority, is logged on as users 1 to 8."""
    fred = await store.accounts.add("fred")
    await store.accounts.add("henry", password="h", groups=(fred.id,))
    wire = await dial(1977)
    for uno in range(1, 9):
        await wire.say(b"L,HENRY,H\n", b"%d\n" % uno)
    return wire


async def test_another_command_pair_takes_the_whole_transaction(wire, device, admin):
    p15 = await device("P15")
    await admin.write_file("/henry/testdata", b"hi")
    await wire.script("""
        CREATE,4,DECTAPE1,,3
        OPENR,4,TESTDATA,P15 => 1
        OPENW,8,HENRY.TESTFILE,RNNA,C0,80,P15 => 2
        OPENDA,4,U,DECTAPE1,300,P15 => 3
        READSQ,1 => -03:INVALID XNO
        LOGOFF,8 => -06:BUSY
    """)
    await p15.say(b"X,1\nY,2,3\nnewK,2\n", b"2\nhi\n\n")
    await p15.say(b"W,3,1\n" + pattern(768) + b"R,3,1\n", b"\n\n" + pattern(768))
    await wire.script("LOGOFF,8")
    assert await admin.read_file("/henry/testfile") == b"new"


async def test_commands_come_from_one_device_and_data_from_another(wire, device, admin):
    tty, pub = await device("TTY"), await device("PUB")
    await wire.script("C,4,FRED.DATABASE,,1\nOPENDA,4,W,FRED.DATABASE,100,TTY,PUB => 1")
    await tty.say(b"WRITEDA,1,1\n")
    pub.send(FULL[:256])
    await tty.script("CLOSE,1")
    assert await admin.read_file("/fred/database") == bytes(256) + FULL[:256]
    await wire.script("T,1,F,,,,,PUB => 1\nY,1,2")
    pub.send(b"hi")
    await wire.script("U,1\nX,1 => 2\nX,1 => 0\nA,1,R,FRED.DATABASE,2,,PUB => 2\nR,2,81")
    await wire.script("R,2,100 => -1A:BLOCK NOT IN FILE")
    await pub.say(b"K,1\n", b"hi\x02\x03-03:INVALID XNO\n")


async def test_readfile_and_writefile_through_another_device(wire, device, admin):
    p15 = await device("P15")
    await wire.script("WRITEFILE,5,ABCD,,FF,FF,P15,,1")
    await p15.say(b"text\x04K,1\n", b"-03:INVALID XNO\n")
    assert await admin.read_file("/henry/abcd") == b"text"
    await wire.script("RENAME,5,ABCD,MYFILE:PDP\nREADFILE,6,MYFILE:PDP,P15,,2")
    assert await p15.rest() == b"text"


async def test_unknown_and_protected_devices(wire, device, admin):
    isys, _ = await device("ISYS"), await device("LEGO")
    await admin.write_file("/henry/f", b"")
    for name in ("ISYS", "LEGO", "P15", "NONE", "LP"):
        await wire.script(f"S,1,F,{name} => -01:UNKNOWN DEVICE\nZ,1,F,{name} => -01:UNKNOWN DEVICE")
    await wire.script("S,1,F,#1 => -04:INVALID PARAMETERS\nM,1")
    await isys.script("L,HENRY,H => 1\nS,1,F,ISYS,ISYS => 1")


async def test_a_device_may_be_named_by_its_address(site, logon):
    site.sections[:] = [Edinburgh(clients={"APM": {"address": "127.0.0.1"}})]
    await logon(1983)
    assert await site.console("USERS") == "ALICE at APM, transactions: 0"


@pytest.mark.parametrize(
    "section",
    [
        {"clients": {"LP": {}}},
        {"clients": {"FIVES": {}}},
        {"clients": {"A": {"boot": "boot"}}},
        {"printer": {"directory": "out", "command": ["lpr"]}},
        {"printer": {"command": "lpr -P x"}},
    ],
)
def test_bad_settings(section):
    with pytest.raises(ValidationError):
        Edinburgh(**section)


async def test_a_busy_device_is_tried_again_later(site, wire, device, store):
    await device("P15")
    await wire.script("N,1,F,,,,P15")
    site.limits = Limits(request_timeout=0.05)
    await wire.script("N,1,G,,,,P15 => -12:TRY AGAIN LATER")
    assert store.open_files == 1


async def test_a_transaction_ends_with_any_of_its_devices(site, wire, device, store):
    p15 = await device("P15")
    await wire.script("T,1,F,,,,,P15 => 1\nT,1,G,,,,P15 => 1")
    p15.writer.close()
    await eventually(lambda: len(site.clients) == 1)
    await wire.script("K,1 => -03:INVALID XNO\nM,1")
    tty = await device("TTY")
    await wire.script("T,2,H,,,,TTY => 1")
    wire.writer.close()
    await eventually(lambda: len(site.clients) == 1)
    await tty.script("K,1 => -03:INVALID XNO")
    assert store.open_files == 0


async def test_bit9(site, wire, device, admin):
    terminal, isys = await device("7502"), await device("ISYS")
    await wire.script("BIT9,7502 => -08:DEVICE NOT IN USE\nN,1,F,,,,7502")
    terminal.send(pattern(1000))
    await wire.script("BIT9,7502")
    assert await admin.read_file("/henry/f") == pattern(1000)
    await isys.script("L,HENRY,H => 1\nN,1,G")
    await wire.script("BIT9,ISYS => -0D:NO AUTHORITY")
    await site.console("bit9 isys")
    await isys.script("S,1,G => 1")


async def test_kill_ucloses_and_breaks_off_a_transfer(site, device, admin):
    p15 = await device("P15")
    await p15.script("L,ALICE,SHRDLU => 1\nT,1,F => 1\nN,1,G")
    assert (await site.console("STATUS,P15")).startswith("P15 R +")
    kill = asyncio.create_task(site.console("KILL,P15"))
    await asyncio.sleep(0)
    p15.send(b"the rest of the file\nM,1\n")
    assert await kill == ""
    assert [entry.transient async for entry in admin.list("/alice", transient=True)] == [True] * 2
    await p15.script("K,1 => -03:INVALID XNO\nM,1")


async def test_status_gives_the_command_bit_and_the_bytes_moved_and_left(site, device):
    p15 = await device("P15")
    (client,) = site.clients.values()
    rest = f"filestore-1977 from {client.peer}, users: 1, transactions: 1"
    await p15.script("L,BOB,QWERTY => 1\nT,1,F => 1")
    assert await site.console("STATUS,P15") == f"P15 I +21/24, 0 left, {rest}"
    for sent, shown in [(b"Y,", "C +23/24, 0"), (b"1\nabc", "R +28/25, 509")]:
        arrived = client.stream.received + len(sent)
        p15.send(sent)
        await eventually(lambda arrived=arrived: client.stream.received == arrived)
        await asyncio.sleep(0)
        assert await site.console("STATUS,P15") == f"P15 {shown} left, {rest}"


async def test_abort_logs_off_and_keeps_temporary_files(site, device):
    terminal = await device("7502")
    await terminal.script("L,ALICE,SHRDLU => 1\nT,1,$T => 1\nK,1\nS,1,$T => 1")
    assert await site.console("USERS") == "ALICE at 7502, transactions: 1"
    await site.console("ABORT,7502")
    assert await site.console("USERS") == "No users"
    await terminal.script("M,1 => -07:INVALID USER\nL,ALICE,SHRDLU => 1\nS,1,$T => 1")


@pytest.mark.parametrize("year", KINDS)
async def test_boot_gives_a_clean_slate_and_a_file_that_may_only_be_obeyed(
    site, device, admin, store, year
):
    obey = Attributes(access=Access(owner=Right.OBEY))
    await admin.write_file("/bob/boot", pattern(700), attributes=obey)
    isys = await device("ISYS", year)
    logon = b"L,BOB,QWERTY\nT,1,F\n" if year == 1977 else b"L0BOB,QWERTY\nT1F\n"
    await isys.say(logon, b"1\n1\n")
    await isys.say(b"\f" + logon, pattern(700) + b"1\n1\n")
    await site.console("BOOT ISYS")
    await isys.say(logon, pattern(700) + b"1\n1\n")
    assert store.open_files == 1


async def test_boot_without_a_usable_file(site, logon, device, admin):
    await (await logon(1983)).say(b"\fM1\n", b"-; File (boot) not found\n-7 Invalid user number\n")
    isys, _ = await device("ISYS", 1983), await device("P15", 1983)
    await isys.say(b"\f", b"-; File (boot) not found\n")
    await admin.write_file("/alice/secret", b"secret")
    await admin.symlink("/bob/boot", "/alice/secret")
    await isys.say(b"\f", b"-= No authority\n")
    with pytest.raises(ConsoleError, match="has no boot file"):
        await site.console("BOOT P15")


@pytest.mark.parametrize(("link", "target"), [("/sys/x/boot", "/alice/boot"), ("/sys/x", "/alice")])
async def test_a_link_on_the_way_to_a_boot_file_gives_only_public_authority(
    site, store, device, admin, link, target
):
    site.sections[:] = [Edinburgh(clients={"ISYS": {"boot": "/SYS//x/boot"}})]
    await admin.write_file("/alice/boot", b"secret")
    shared = Attributes(access=Access(world=Right.FREE), defaults=Access(world=Right.FREE))
    await admin.mkdir("/sys", shared)
    bob = store.session(store.accounts.get("bob"))
    await bob.mkdir(link.rpartition("/")[0], parents=True)
    await bob.symlink(link, target)
    isys = await device("ISYS", 1983)
    await isys.say(b"\f", b"-= No authority\n")
    await admin.set_attributes("/alice/boot", Attributes(access=Access(world=Right.OBEY)))
    await isys.say(b"\f", b"secret")
    await bob.remove(link)
    await admin.mkdir("/sys/x", parents=True)
    await admin.write_file("/sys/x/boot", b"own", attributes=Attributes(access=Access()))
    await isys.say(b"\f", b"own")


async def test_operator_commands_need_privilege_over_the_wire(store, logon, device):
    await store.accounts.update("alice", privileges=Privilege.ADMIN)
    await device("P15")
    await (await logon(1983, b"BOB,QWERTY", client="B")).script("]1USERS => -= No authority")
    await (await logon(1977, b"BOB,QWERTY", client="C")).script("USERS => -0D:NO AUTHORITY")
    late, early = await logon(1983, client="D"), await logon(1977, client="E")
    users = [
        f"{who}, transactions: 0" for who in ("BOB at B", "BOB at C", "ALICE at D", "ALICE at E")
    ]
    assert await late.text(b"]1USERS\n") == "\n".join(users)
    await late.script("""
        ]0USERS => -= No authority
        T1F => 1
        ]1KILL D => 0
        K1 => -3 Invalid transaction number
        ]1KILL NONE => -1 Unknown device
        ]1RETRY LP => -8 Device not in use
        ]1MON D,7 => -4 Invalid parameter MON D,7
        ]1FROB => -P Unknown command
    """)
    await early.script(f"""
        USERS => {"; ".join(users)}
        RETRY,P15 => -08:DEVICE NOT IN USE
        KILL => -04:INVALID PARAMETERS
        LPOFF
        ABORT,E
        USERS => -0D:NO AUTHORITY
    """)


@pytest.mark.parametrize(
    ("command", "logged"),
    [
        ("MON ISYS,1", ["LOGON ownername=BOB password=***", "READSQ xno=1", "-03:INVALID XNO"]),
        ("MON ISYS,2", ["LOGON ownername=BOB password=***", "-03:INVALID XNO"]),
        ("QUERYDEV,ISYS,1", ["-03:INVALID XNO"]),
        ("QUERYDEV,ISYS,2", ["LOGON ownername=BOB password=***", "READSQ xno=1"]),
        ("QUERYDEV,ISYS", []),
        ("QUERYDEV,7502,2", []),
        ("QUERYDEV,TTY", []),
    ],
)
async def test_monitoring(site, device, command, logged):
    isys = await device("ISYS")
    await site.console(command)
    with capture_logs() as events:
        await isys.script("L,BOB,QWERTY => 1\nX,1 => -03:INVALID XNO")
    assert [event.get("command") or event["error"] for event in events] == logged


async def test_the_trace_masks_a_password_that_is_out_of_place(site, dial):
    early, late, events = await dial(1977), await dial(1983), []
    with site.tracer.watch(events.append):
        for line in ("LOGON,ALICE SHRDLU", "QUOTE,SHRDLU", "PASS,SHRDLU,SHRDLU"):
            await early.script(f"{line} => -04:INVALID PARAMETERS")
        await late.script("L0ALICE SHRDLU => -4 Invalid parameter ***")
    assert [e for e in events if "SHRDLU" in e.text or b"SHRDLU" in e.raw] == []


@pytest.mark.parametrize("year", [1977, 1983, 1988])
async def test_no_mistyped_logon_shows_its_password_in_the_trace_or_the_log(site, dial, year):
    lead = "LOGON," if year == 1977 else "L0"
    lines = [f"{lead}ALICE{between}FACE" for between in (".", ":", ";", "\t", "", "  ", ",,", " ,")]
    lines += [f"{lead}FACE", f"{lead}FACE,ALICE", f"{lead}ALICE FACE,X", "LOGON,ALICE,FACE"]
    lines += ["QUOTE,FACE", "PASS,FACE,FACE", "FACE", "FACE1"] if year == 1977 else ["QFACE"]
    client, events = await dial(year), []
    await eventually(lambda: site.clients)
    await site.console(f"MON #{max(site.clients)},1")
    with site.tracer.watch(events.append), capture_logs() as logged:
        for line in lines:
            await client.say(f"{line}\n".encode(), b"")
        await eventually(lambda: len(events) == 2 * len(lines))
    assert len(logged) >= len(lines)
    shown = f"{[(event.text, event.raw) for event in events]} {logged}".upper()
    assert "FACE" not in shown
    assert str(0xFACE) not in shown


@pytest.mark.parametrize(
    ("year", "line", "shown"),
    [
        (1977, b"LOGON,ALICE,SECRET", b"LOGON,ALICE,***"),
        (1977, b"LOGON,ALICE SECRET", b"LOGON,ALICE,***"),
        (1977, b"LOGON,ERIN.ERIN1", b"LOGON,***"),
        (1977, b"p,zz,SECRET,SECRET", b"p***"),
        (1977, b"q,1f,SECRET", b"q,***"),
        (1977, b"LOGN,ALICE,SECRET", b"LOGN***"),
        (1977, b"Q1SECRET", b"***"),
        (1977, b"PASS,SHRDLU,P254", b"PASS***"),
        (1977, b"OPENR,1,A B", b"OPENR,1,A B"),
        (1983, b"L0ALICE,SECRET,SECRET", b"L0ALICE,***"),
        (1983, b"L0ALICE SECRET", b"L0ALICE,***"),
        (1983, b" L0ALICE,SECRET", b"***"),
        (1988, b"P1SECRET,SECRET", b"P1***"),
    ],
)
async def test_what_the_trace_keeps_of_a_line_with_a_password(site, dial, year, line, shown):
    client, events = await dial(year), []
    with site.tracer.watch(events.append):
        await client.say(line + b"\n", b"")
        await eventually(lambda: events)
    assert events[0].raw == shown + b"\n"


async def test_the_trace_shows_an_owner_who_logs_on_by_an_alias(site, dial):
    await site.store.accounts.add("bartholomew", password="pw")
    client, events = await dial(1977), []
    with site.tracer.watch(events.append):
        await client.script("LOGON,BARTHO,PW => 1")
    assert events[0].text == "LOGON ownername=BARTHO password=***"


async def test_the_trace_decodes_both_directions_and_masks_passwords(site, dial):
    early, late, events = await dial(1977), await dial(1988), []
    with site.tracer.watch(events.append):
        await late.say(
            b"L0alice,shrdlu\nP1newpw,shrdlu\nT1\x1b\n", b"1\n\n-4 Invalid parameter ?\n"
        )
        await late.say(b"T1f\nY12\nhiK1\nS1f\nX1\n", b"1\n\n\n1,1,O>\n2\nhi")
        await early.script("LOGN,ALICE,NEWPW => -20:UNKNOWN COMMAND")
    assert [event.text for event in events] == [
        *("Logon uno=0 ownername=alice password=***", "uno=1"),
        *("Pass uno=1 password=*** old-pass=***", "(null)"),
        *("Openw uno=1 filename=\\x1b", "-4 Invalid parameter ?"),
        *("Openw uno=1 filename=f", "xno=1"),
        *("Writesq xno=1 bytes=2", "(null)"),
        *("Close xno=1", "(null)"),
        *("Openr uno=1 filename=f", "xno=1 blocks=1 pad=510"),
        *("Readsq xno=1", "bytes=2"),
        *("(not understood) LOGN***", "-20:UNKNOWN COMMAND"),
    ]
    raw = b"".join(event.raw for event in events).lower()
    assert b"shrdlu" not in raw
    assert b"newpw" not in raw
    assert raw.startswith(b"l0alice,***\n1\n")

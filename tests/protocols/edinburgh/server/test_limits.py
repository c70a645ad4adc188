"""Bad input, the limits on a client, and clients that stall or vanish."""

import asyncio
import socket
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import Access, Attributes, Right, Session, Store
from protocols.edinburgh.codec.commands import COMMANDS_1977, COMMANDS_1988
from protocols.edinburgh.server import pseudo_file
from protocols.edinburgh.server.connection import ConnectionRegistry
from protocols.edinburgh.server.users import SharedState
from protocols.site import Limits, Site
from protocols.stream import Stream
from tests.conftest import eventually, store_options
from tests.protocols.edinburgh.conftest import KINDS, Wire, pattern

FULL = pattern(512)
YEARS = pytest.mark.parametrize("year", KINDS)
START_WRITING = {1977: b"T,1,F\nY,1\n", 1983: b"T1F\nY1P0\n", 1988: b"T1F\nY1P0\n"}


async def attend(site, year, **how):
    """A connection whose task is at hand."""
    front_end, tasks = KINDS[year](site, KINDS[year].options_model()), []
    await front_end.start()

    def connected(stream):
        tasks.append(asyncio.create_task(front_end.attend(stream, "peer", "peer", **how)))

    server = await asyncio.get_running_loop().create_server(lambda: Stream(connected), "127.0.0.1")
    wire = Wire(*await asyncio.open_connection(*server.sockets[0].getsockname()))
    await wire.say((b"L," if year == 1977 else b"L0") + b"ALICE,SHRDLU\n", b"1\n")
    server.close()
    return wire, tasks[0]


async def test_malformed_1977_commands(logon):
    wire = await logon(1977)
    await wire.say(b"\n\xff\xfe\n", b"-20:UNKNOWN COMMAND\n" * 2)
    await wire.say(b"S,1," + b"A" * 100_000 + b"\n", b"-04:INVALID PARAMETERS\n")
    await wire.script("""
        I,1 => -20:UNKNOWN COMMAND
        FROB,1 => -20:UNKNOWN COMMAND
        LOGOFF => -04:INVALID PARAMETERS
        LOGOFF,10000 => -04:INVALID PARAMETERS
        LOGOFF,1,MORE => -04:INVALID PARAMETERS
        LOGOFF,1,,,
    """)


@pytest.mark.parametrize("year", [1983, 1988])
async def test_malformed_later_commands(logon, year):
    wire = await logon(year)
    await wire.say(b"\n\xff\xfe\n", b"-P Unknown command\n" * 2)
    await wire.say(b"S1" + b"A" * 100_000 + b"\n", b"-4 Invalid parameter (line too long)\n")
    await wire.script("""
        M => -7 Invalid user number
        K => -3 Invalid transaction number
        S1A,B => -4 Invalid parameter B
        L0A,B,C => -4 Invalid parameter ***
        F1,! => -4 Invalid parameter !
        M1
    """)


async def test_1983_lacks_the_1988_commands(logon):
    wire = await logon(1983)
    for letter in "CNV":
        await wire.script(f"{letter}1X => -P Unknown command")


async def test_a_refused_write_still_consumes_its_data(logon, admin):
    await admin.write_file("/alice/kept", b"")
    wire, trap = await logon(1983), b"D1KEPT\n".ljust(512, b"\n")
    await wire.script("T1F => 1")
    for request, data, response in [
        (b"Y2P0\n", trap, b"-3 Invalid transaction number\n"),
        (b"Y P0\n", trap, b"-3 Invalid transaction number\n"),
        (b"Y1P1\n", trap + b"\n", b"-4 Invalid parameter P1\n"),
        (b"Y1P000\n", trap * 256, b"-4 Invalid parameter P000\n"),
        (b"Y1P0,1\n", trap, b"-4 Invalid parameter 1\n"),
        (b"W1!,P0\n", trap, b"-4 Invalid parameter !\n"),
        (b"W10,P0\n", trap, b"-F Not allowed\n"),
        (b"Y1\n", b"", b"-4 Invalid parameter\n"),
    ]:
        await wire.say(request + data, response)
    await wire.script("K1\nS1F => 1,0,0\nS1KEPT => 2,0,0")


async def test_one_connection_cannot_use_anothers_numbers(logon, dial):
    await (await logon(1977)).script("T,1,F => 1")
    await (await dial(1977)).script("S,1,F => -07:INVALID USER\nK,1 => -03:INVALID XNO")
    await (await logon(1983)).script("T1G => 1")
    await (await dial(1983)).script(
        "S1G => -7 Invalid user number\nK1 => -3 Invalid transaction number"
    )


async def test_an_account_with_no_filestore_password_is_closed(store, admin, logon):
    await store.accounts.add("carol", password="correct horse")
    await admin.write_file("/carol/f", b"")
    early, late = await logon(1977), await logon(1983)
    for guess in ("", "CORREC", "NULL"):
        await early.script(f"L,CAROL,{guess} => -0D:NO AUTHORITY\nQ,1,{guess}")
        await early.script("S,1,CAROL.F => -0D:NO AUTHORITY")
        await late.script(f"L0CAROL,{guess} => -= No authority\nQ1{guess}")
        await late.script("S1CAROL:F => -= No authority")
    await late.script("L0CAROL,correct horse => -= No authority")


async def test_too_many_users_and_transactions(dial, store):
    early, late = await dial(1977), await dial(1983)
    for number in range(1, 0x100):
        await early.say(b"L,ALICE,SHRDLU\nT,%X\n" % number, b"%X\n%X\n" % (number, number))
    await early.script("L => -19:TOO MANY USERS\nT,1,F => -05:TOO MANY TRANSACTIONS")
    for digit in range(ord("1"), ord("~") + 1):
        await late.say(b"L0ALICE,SHRDLU\nT%c\n" % digit, b"%c\n%c\n" % (digit, digit))
    await late.script("L0BOB,QWERTY => -I Too many users\nT1F => -5 Too many transactions")
    await late.script("F1,1\nK~\nT1F => ~")
    assert store.open_files == 255 + 78


async def test_open_directory_listings_share_a_memory_limit(logon, monkeypatch):
    monkeypatch.setattr(pseudo_file, "MAX_PSEUDO_FILE_BYTES", 10)
    await (await logon(1977)).script("""
        S,1,DIRECTORY:U => 1
        S,1,DIRECTORY => -12:TRY AGAIN LATER
        K,1
        S,1,DIRECTORY => 1
    """)


async def test_a_listing_is_charged_for_memory_while_it_is_being_made(
    site, logon, admin, monkeypatch
):
    for name in "ab":
        await admin.write_file(f"/alice/{name}", b"")
    begun, resume, unwatched = asyncio.Event(), asyncio.Event(), Session.list

    async def slow_at_first(*arguments, **options):
        async for entry in unwatched(*arguments, **options):
            yield entry
            if not begun.is_set():
                begun.set()
                await resume.wait()

    first, second = await logon(1977), await logon(1977)
    monkeypatch.setattr(pseudo_file, "MAX_PSEUDO_FILE_BYTES", 10)
    monkeypatch.setattr(Session, "list", slow_at_first)
    first.send(b"S,1,DIRECTORY:A\n")
    await begun.wait()
    await second.script("S,1,DIRECTORY:A => -12:TRY AGAIN LATER")
    resume.set()
    await first.say(b"K,1\n", b"1\n\n")
    assert site.services[SharedState].pseudo_file_bytes == 0


async def test_period_limits_on_files(logon, admin):
    for n in range(62):
        await admin.write_file(f"/alice/a{n}", b"x")
    await (await logon(1977, period_limits=True)).script("""
        T,1,F => 1
        T,1,G => -0F:NO SLOT FOR FILE
        K,1
        C,1,G,,1 => -0F:NO SLOT FOR FILE
        D,1,F
    """)
    for n in range(37):
        await admin.write_file(f"/alice/b{n}", b"x")
    late = await logon(1983, period_limits=True)
    await late.say(b"T1F\nT1G\nY1P0\n" + FULL, b"1\n-? No slot for G\n\n")
    await late.say(b"Y1P0\n" + FULL, b"-@ Too many extents\n")
    await late.say(b"D1A0\nY1P0\n" + FULL + b"K1\n", b"\n\n\n")
    await (await logon(1977)).script("T,1,G => 1")


async def test_period_limits_on_1977_extents(logon, admin):
    async with await admin.create("/alice/holes") as writer:
        while writer.entry.header.extents < 193:
            await writer.write_at(writer.size + 2**17, b"x")
            await admin.write_file(f"/bob/{writer.size}", b"x")
            await writer.checkpoint()
    wire = await logon(1977, period_limits=True)
    await wire.say(b"T,1,F,,2,1\n" + (b"Y,1\n" + FULL) * 2, b"1\n\n\n")
    await wire.script("Y,1 => -10:NO SLOT FOR EXTENT\nK,1")
    assert await admin.read_file("/alice/f") == FULL * 2


@YEARS
@pytest.mark.parametrize("ending", ["stall", "vanish", "shutdown"])
async def test_a_client_that_stops_in_mid_block_loses_nothing(site, store, admin, year, ending):
    await admin.write_file("/alice/f", b"old")
    if ending == "stall":
        site.limits = Limits(request_timeout=0.05)
    wire, task = await attend(site, year)
    first, _, write = START_WRITING[year].partition(b"\n")
    await wire.say(first + b"\n" + write + FULL, b"1\n\n")
    await wire.say(write + FULL[:100], b"\n" if year == 1977 else b"")
    if ending == "vanish":
        wire.writer.transport.abort()
    elif ending == "shutdown":
        task.cancel()
    await asyncio.wait([task])
    wire.writer.close()
    transient, old = await admin.versions("/alice/f")
    assert transient.transient
    assert [await admin.read_file(e.ref) for e in (transient, old)] == [FULL, b"old"]
    assert (store.open_files, site.clients) == (0, {})


async def test_a_serial_line_abandons_a_half_sent_request_and_keeps_its_users(site):
    site.limits = Limits(request_timeout=0.01)
    wire, task = await attend(site, 1983, permanent=True)
    (client,) = site.clients.values()
    before = client.stream.received
    wire.send(b"D1HALF")
    await eventually(lambda: client.stream.received > before and not client.stream.buffered)
    await wire.script("M1")
    wire.writer.close()
    await task
    client.stream.abort()


async def test_a_1977_block_that_never_came_down_a_serial_line_fails_the_close(site):
    site.limits = Limits(request_timeout=0.01)
    wire, task = await attend(site, 1977, permanent=True)
    (client,) = site.clients.values()
    await wire.say(b"T,1,F\nY,1\nhalf", b"1\n\n")
    await eventually(lambda: not client.stream.buffered)
    await wire.script("K,1 => -15:DISC TRANSFER ERROR")
    wire.writer.close()
    await task
    client.stream.abort()


async def test_only_a_client_that_is_not_logged_on_gives_way(site, logon, dial):
    known = await logon(1983)
    site.limits = Limits(logon_timeout=0.05)
    await known.script("J1")
    await dial(1983)
    await eventually(site.drop_idle_client)
    await eventually(lambda: len(site.clients) == 1)
    assert not site.drop_idle_client()
    await known.script("M1")


@pytest.mark.parametrize("request_", [b"Z1BIG\n", b"S1BIG\nX1~~~~~\n", b"S1BIG\nR10,~~~~~\n"])
async def test_a_client_that_never_reads_costs_little(site, admin, logon, request_):
    async with await admin.create("/alice/big") as writer:
        await writer.truncate(50 * 2**20)
    stuck = await logon(1983)
    (client,) = site.clients.values()
    stuck.send(request_)
    await eventually(client.stream.transport.get_write_buffer_size)
    other = await logon(1983)
    for _ in range(50):
        assert await other.text(b"G1\n")
    assert client.stream.transport.get_write_buffer_size() < 2 * 2**20


PARAMETERS = st.sampled_from(
    ["", "F", "G", "$T", "ALICE:", ":F", "F;-1", "..", "*", "LP:", "DIRECTORY:E", "ALICE.F", "BOB",
     "0", "1", "2", "P0", "200", "~~~~~~~~", "FF", "FRNV", "R", "U", "\xff"]
)  # fmt: skip
LETTERS = sorted({c.letter for c in (*COMMANDS_1977.values(), *COMMANDS_1988.values())} - {""})
REQUESTS = st.lists(
    st.tuples(st.sampled_from(LETTERS), st.sampled_from("0111"), st.lists(PARAMETERS, max_size=3)),
    min_size=5,
    max_size=25,
)


@YEARS
@given(requests=REQUESTS)
def test_fuzz_conversations(year, requests):
    comma = "," if year == 1977 else ""
    lines = [f"T{comma}1{comma}F\n"]
    lines += [f"{a}{comma}{n}{comma}{','.join(rest)}\n" for a, n, rest in requests]

    async def converse():
        async with await Store.open(store_options()) as store:
            await store.accounts.add("alice", password="shrdlu", quota=2**20)
            site, crashes = Site(store), []
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(
                    "protocols.frontend.log.exception", lambda *a, **k: crashes.append(lines)
                )
                wire, task = await attend(site, year)
                wire.send("".join(lines).encode("latin-1"))
                wire.writer.write_eof()
                await wire.rest()
                await task
            wire.writer.close()
            await site.stop()
            assert (crashes, store.open_files, (await store.check()).problems) == ([], 0, [])

    asyncio.run(converse())


async def test_a_repeated_request_means_the_same_however_it_is_cut_up(site, logon, admin):
    """Its data looks like a request that the connection has already seen."""
    wire, block = await logon(1983), b"Y1P0\n".ljust(512, b".")
    (client,) = site.clients.values()
    await wire.script("T1F => 1")
    request = b"Y1P0\n" + block
    for pieces in [[request]] * 2 + [
        [b"Y1P0", request[4:]],
        [b"Y1P0\n", block + request[:5], block],
    ]:
        for piece in pieces:
            arrived = client.stream.received + len(piece)
            wire.send(piece)
            await eventually(lambda arrived=arrived: client.stream.received == arrived)
    await wire.say(request * 2 + b"K1\n", b"\n" * 8)
    assert await admin.read_file("/alice/f") == block * 7
    await wire.script("S1F => 1,7,0")
    for reads, blocks in [(b"X1\n", 1), (b"X1\n", 1), (b"X1\nX1\n", 2), (b"X12\n", 2)]:
        await wire.say(reads, (b"P0\n" + block) * blocks)
    await wire.say(b"X12\n", b"P0\n" + block + b"0\n")


async def test_a_repeated_1977_write_means_the_same_however_it_is_cut_up(site, logon, admin):
    wire, block = await logon(1977), b"Y,1\n".ljust(512, b".")
    (client,) = site.clients.values()
    await wire.script("T,1,F => 1")
    cuts = [[block], [block], [block[:4], block[4:]], [block + b"Y,1\n", block + b"Y,1\n" + block]]
    for piece in [piece for pieces in cuts for piece in (b"Y,1\n", *pieces)]:
        arrived = client.stream.received + len(piece)
        wire.send(piece)
        await eventually(lambda arrived=arrived: client.stream.received == arrived)
    await wire.say(b"K,1\n", b"\n" * 7)
    assert await admin.read_file("/alice/f") == block * 6


async def await_a_block(site, blocks):
    """A 1977 client that has sent so many blocks, and has been told to send another."""
    wire, task = await attend(site, 1977)
    await wire.script("T,1,F => 1")
    (connection,) = site.services[ConnectionRegistry].connections
    for _ in range(blocks):
        await wire.say(b"Y,1\n")
        wire.send(FULL)
        await eventually(lambda: connection.line.activity == "I")
    await wire.say(b"Y,1\n")
    return wire, task


@pytest.mark.parametrize("blocks", [0, 3])
async def test_a_1977_block_that_never_begins_times_out(site, admin, blocks):
    site.limits = Limits(request_timeout=0.5)
    wire, task = await await_a_block(site, blocks)
    assert await wire.rest() == b""
    await task
    wire.writer.close()
    (transient,) = await admin.versions("/alice/f")
    assert (transient.transient, transient.header.size) == (True, blocks * 512)


async def test_a_1977_client_may_idle_between_blocks(site):
    site.limits = Limits(request_timeout=0.5)
    wire, task = await await_a_block(site, 2)
    wire.send(FULL)
    assert not (await asyncio.wait([task], timeout=0.7))[0]
    await wire.script("K,1")
    wire.writer.close()
    await task


@pytest.mark.parametrize("blocks", [0, 3])
@pytest.mark.parametrize("late", [b"", b"M,1\n" * 128], ids=["never", "late"])
async def test_kill_frees_a_client_whose_block_is_due(site, blocks, late):
    wire, task = await await_a_block(site, blocks)
    assert (await site.console("STATUS #1")).startswith("#1 R +")
    kill = asyncio.create_task(site.console("KILL #1"))
    await asyncio.sleep(0)
    wire.send(late)
    await kill
    await wire.script("K,1 => -03:INVALID XNO\nM,1")
    wire.writer.close()
    await task


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="only Linux can hurry an ACK")
@pytest.mark.parametrize(
    ("year", "part"), [(1977, b"T,1,F\nY,1\n" + FULL), (1983, b"T1F\nY1P0\n")], ids=["1977", "1983"]
)
async def test_a_part_that_gets_no_response_is_acknowledged_at_once(site, logon, year, part):
    wire = await logon(year)
    (connection,) = site.services[ConnectionRegistry].connections
    connection.line._socket = Mock(wraps=connection.line._socket)
    wire.send(part)
    await eventually(lambda: connection.line._socket.setsockopt.called)
    connection.line._socket.setsockopt.assert_called_with(
        socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1
    )


async def test_clients_share_a_limit_on_users_beyond_their_first(dial, monkeypatch):
    monkeypatch.setattr("protocols.edinburgh.server.connection.MAX_USERS", 2)
    first, second = await dial(1977), await dial(1977)
    await first.script("L => 1\nL => 2\nL => -19:TOO MANY USERS")
    await second.script("L,ALICE,SHRDLU => 1\nL => -19:TOO MANY USERS")


async def test_anonymous_users_cannot_take_all_the_open_files(logon, dial, admin, monkeypatch):
    monkeypatch.setattr("protocols.edinburgh.server.handlers.block_io._ANONYMOUS_OPEN_LIMIT", 2)
    alice, first, second = await logon(1977), await dial(1977), await dial(1977)
    refused = "S,0,ALICE.F => -05:TOO MANY TRANSACTIONS"
    await alice.script("T,1,F => 1\nK,1")
    await admin.set_attributes("/alice/f", Attributes(access=Access(world=Right.READ)))
    await first.script(f"S,0,ALICE.F => 1\nS,0,ALICE.F => 2\n{refused}")
    await second.script(f"S,0,ALICE.F => 1\n{refused}")
    await alice.script("S,1,F => 1\nS,1,F => 2")


@pytest.mark.parametrize("year", [1983, 1988])
async def test_a_disabled_user_on_a_shared_line_can_only_tidy_up(store, admin, logon, year):
    await admin.write_file("/alice/f", b"old")
    wire = await logon(year)
    await wire.script("""
        L0BOB,QWERTY => 2
        T1$T => 1
        K1
        T1F => 1
        T1LP: => 2
    """)
    wire.send(b"S1$:SPACE\n")
    assert (await wire.line()).startswith(b"3,")
    await store.accounts.update("alice", enabled=False)
    await store.accounts.update("alice", enabled=True)
    for request in ("F1,1", "F1LP,0", "G1", "Q1X", "J1", "S1F", "T1LP:", "Z1$:SPACE", "P1X"):
        await wire.script(f"{request} => -= No authority")
    await wire.say(b"Y11\nxY21\nxX3\nK1\nK2\nK3\nM1\nF2,1\n", b"-= No authority\n" * 5 + b"\n" * 3)
    assert await admin.read_file("/alice/f") == b"old"
    assert [entry async for entry in admin.list("/$Spool")] == []
    assert await admin.versions("/alice/$T")


async def test_a_disabled_1977_user_on_a_shared_line(store, logon):
    wire = await logon(1977)
    await wire.script("L => 2\nT,1,F => 1")
    await store.accounts.update("alice", enabled=False)
    for request in ("S,1,DIRECTORY", "F,1", "Y,1", "N,1,*", "K,1", "L,ALICE,SHRDLU"):
        await wire.script(f"{request} => -0D:NO AUTHORITY")
    await wire.script("M,1")

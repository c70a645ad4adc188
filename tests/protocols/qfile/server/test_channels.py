"""Transfers that go wrong: aborts, asynchronous errors, and users who stall or vanish."""

import asyncio
import random

import pytest

from backends import Attributes, Flag, Reader, Session
from backends.errors import Damaged, DeviceError
from protocols.qfile.server import output_channel
from protocols.site import Limits
from protocols.transports.chaosnet import connection
from tests.conftest import eventually
from tests.protocols.qfile.server.conftest import ASYNC_MARK, DATA, EOF, MARK, WORDS

BIG = bytes(random.Random(1).choices(b"abcdefgh", k=100_000))


@pytest.fixture(autouse=True)
async def old(alice):
    await alice.write_file("/alice/f", b"old")


@pytest.fixture
async def huge(alice):
    async with await alice.create("/alice/huge") as writer:
        await writer.truncate(2**24)


async def require_no_harm(user, store, alice):
    assert (store.open_files, await alice.read_file("/alice/f")) == (0, b"old")
    await user.write("/alice/g", b"next")
    assert await alice.read_file("/alice/g") == b"next"


async def reconnect(user):
    await user.data.wait_closed()
    assert await user.ask("O OPEN|/alice/g|") == "NET"
    await user.ok("O UNDATA-CONNECTION")
    await user.data_connection()


async def test_both_directions_at_once(user, alice):
    await user.write("/alice/big", BIG)
    await user.ok("I OPEN|/alice/big|")
    await user.write("/alice/f", BIG[::-1])
    assert (await user.take(), await alice.read_file("/alice/f")) == (BIG, BIG[::-1])


@pytest.mark.parametrize("action", ["SUPERSEDE", "APPEND", "TRUNCATE", "RENAME"])
@pytest.mark.parametrize("ending", [[EOF, MARK], [MARK]])
async def test_a_write_aborted_by_delete_leaves_the_old_content(user, store, alice, action, ending):
    await user.ok(f"O OPEN IF-EXISTS {action}|/alice/f|")
    user.put(b"half", ending=[])
    await user.ok("O DELETE")
    await user.ok("O CLOSE")
    user.put(b"late", ending=ending)
    await require_no_harm(user, store, alice)


async def test_late_data_of_a_refused_and_aborted_open_reaches_no_file(user, store, alice):
    for command, code in ("OPEN|/bob/f|", "ATD"), ("DELETE", "CNO"), ("CLOSE", "CNO"):
        assert await user.ask(f"O {command}") == code
    user.put(b"for bob")
    await reconnect(user)
    await require_no_harm(user, store, alice)


@pytest.mark.parametrize("doubt", ["aborted OPEN", "refused input CLOSE"])
async def test_a_handle_out_of_step_costs_no_other_open_file(user, store, alice, doubt):
    """A Lisp machine drops every open file when it finds any data connection closed."""
    doubtful = user.data
    await user.data_connection("T1  DATA-CONNECTION I2 O2")
    await user.ok("O2 OPEN|/alice/dribble|")
    if doubt == "aborted OPEN":
        handle, replies = (
            "O",
            [await user.ask(f"O {c}") for c in ("OPEN|/bob/f|", "DELETE", "CLOSE")],
        )
        assert replies == ["ATD", "CNO", "CNO"]
    else:
        handle = "I"
        await user.ok("I OPEN|/alice/f|")
        await user.ok("I DELETE")
        await alice.set_attributes("/alice/f", Attributes(flags=Flag.DONT_DELETE))
        assert await user.ask("I CLOSE") == "DND"
    assert await user.ask(f"{handle} OPEN|/alice/f|") == "NET"
    user.put(b"kept")
    await user.ok("O2 CLOSE")
    assert (doubtful.closed, await alice.read_file("/alice/dribble")) == (False, b"kept")
    assert await user.ask(f"{handle} OPEN|/alice/f|") == "NET"
    user.data = doubtful
    await reconnect(user)
    await require_no_harm(user, store, alice)


async def test_an_abort_with_no_mark_costs_the_data_connection(user, store, alice, monkeypatch):
    monkeypatch.setattr(output_channel, "_MARK_TIMEOUT", 0.01)
    for command in "OPEN|/alice/f|", "DELETE", "CLOSE":
        await user.ok(f"O {command}")
    assert await user.ask("O OPEN|/alice/g|") == "NET"
    await reconnect(user)
    await require_no_harm(user, store, alice)


@pytest.mark.parametrize(("ending", "code"), [([MARK], "MSC"), ([EOF], "NET")])
async def test_a_file_needs_both_its_eof_and_its_mark(user, site, store, alice, ending, code):
    await user.ok("O OPEN|/alice/f|")
    user.put(b"half", ending=ending)
    await user.data.acknowledged()
    site.limits = Limits(request_timeout=0.01)
    assert await user.ask("O CLOSE") == code
    site.limits = Limits()
    await reconnect(user)
    await require_no_harm(user, store, alice)


async def test_data_sent_ahead_for_a_refused_open_reaches_no_file(user, store, alice):
    user.put(b"for bob")
    assert (await user.ask("O OPEN|/bob/f|"), await user.ask("O CLOSE")) == ("ATD", "CNO")
    await reconnect(user)
    await require_no_harm(user, store, alice)


@pytest.mark.parametrize("then", [[], ["DELETE", "CLOSE"]])
async def test_nor_does_it_if_no_close_shows_that_it_was_sent(user, store, alice, then):
    assert await user.ask("O OPEN|/bob/f|") == "ATD"
    user.put(b"for bob")
    await eventually(lambda: not user.data.transport.get_write_buffer_size())
    for command in then:
        assert await user.ask(f"O {command}") == "CNO"
    assert await user.ask("O OPEN|/alice/f|") == "NET"
    await reconnect(user)
    await require_no_harm(user, store, alice)


async def test_a_file_that_lacks_its_mark_does_not_take_in_the_next(user, store, alice):
    await user.ok("O OPEN|/alice/f|")
    user.put(b"one", ending=[EOF])
    user.put(b"two")
    assert (await user.hear(ASYNC_MARK)).startswith("T1 O ERROR IDO F ")
    assert await user.ask("O CLOSE") == "IDO"
    await reconnect(user)
    await require_no_harm(user, store, alice)


async def test_the_mark_of_a_refused_set_byte_size_is_not_the_files(user, store, alice):
    await user.ok("O OPEN|/alice/f|")
    user.put(b"one", ending=[MARK])
    assert await user.ask("O SET-BYTE-SIZE 8 ") == "ISC"
    user.put(b"two")
    await user.ok("O DELETE")
    await user.ok("O CLOSE")
    await reconnect(user)
    await require_no_harm(user, store, alice)


async def test_data_of_the_wrong_kind_is_fatal(user, store, alice):
    await user.ok("O OPEN CHARACTER|/alice/f|")
    user.put(b"words!", WORDS)
    assert (await user.hear(ASYNC_MARK)).startswith("T1 O ERROR IDO F ")
    assert (await user.ask("O CONTINUE"), await user.ask("O CLOSE")) == ("CCC", "IDO")
    await require_no_harm(user, store, alice)


@pytest.mark.parametrize("contact", ["FILE", "FILE 1"])
async def test_a_write_out_of_quota_continues_once_there_is_room(connect, store, alice, contact):
    user = await connect(contact)
    await store.accounts.update("alice", quota=20_000)
    await user.ok("O OPEN|/alice/f|")
    user.put(BIG)
    for quota in 50_000, None:
        assert (await user.hear(ASYNC_MARK)).startswith("T1 O ERROR NMR R ")
        await store.accounts.update("alice", quota=quota)
        await user.ok("O CONTINUE")
    await user.ok("O CLOSE")
    assert await alice.read_file("/alice/f") == BIG


async def test_a_close_that_meets_the_error_gives_the_write_up(user, store, alice):
    await store.accounts.update("alice", quota=20_000)
    await user.ok("O OPEN|/alice/f|")
    user.put(BIG)
    user.say("T2 O CLOSE")
    await user.hear(ASYNC_MARK)
    assert (await user.hear()).startswith("T2 O ERROR NMR C ")
    await require_no_harm(user, store, alice)


async def test_cftp_hears_of_a_full_quota_only_when_it_closes(connect, store, alice, monkeypatch):
    monkeypatch.setattr(output_channel, "_ACK_TIMEOUT", 0.01)
    user = await connect("FILE")
    await store.accounts.update("alice", quota=20_000)
    await user.ok("O OPEN|/alice/f|")
    user.put(BIG)
    await user.data.acknowledged()
    user.say("T2 O CLOSE")
    await user.control.acknowledged()
    assert " ERROR NMR " in await user.hear(ASYNC_MARK)
    await require_no_harm(user, store, alice)


@pytest.mark.parametrize(("error", "severity"), [(DeviceError, "R"), (Damaged, "F")])
async def test_a_read_error_comes_on_the_data_connection(user, alice, monkeypatch, error, severity):
    await alice.write_file("/alice/big", BIG)

    async def failing(self, offset, count):
        yield memoryview(BIG[:1000])
        raise error("The disk failed.")

    with monkeypatch.context() as patch:
        patch.setattr(Reader, "chunks", failing)
        await user.ok("I OPEN|/alice/big|")
        start = b""
        while (packet := await user.data.receive()).opcode == DATA:
            start += packet.data
    assert packet.opcode == ASYNC_MARK
    assert packet.data == b"T1 I ERROR DAT %b The disk failed." % severity.encode()
    if severity == "R":
        await user.ok("I CONTINUE")
        assert start + await user.take() == BIG
    else:
        await user.ok("I DELETE")
        assert (await user.ask("I CONTINUE"), await user.ask("I CLOSE")) == ("CCC", "DAT")
        assert (await alice.stat("/alice/big")).header.size == len(BIG)


async def test_a_listing_that_fails_has_no_eof(user, alice, monkeypatch):
    entry = await alice.stat("/alice/f")

    async def failing(self, path, *, prefix, **_):
        for _ in range(0 if prefix else 1):
            yield entry
            raise Damaged("A page failed its checksum.")

    monkeypatch.setattr(Session, "list", failing)
    await user.ok("I DIRECTORY|/alice/*|")
    assert (await user.data.receive()).opcode == ASYNC_MARK
    await user.ok("I CLOSE")
    assert (await user.data.receive()).opcode == MARK


async def test_an_eof_never_follows_part_of_a_file(user, alice):
    await alice.write_file("/alice/big", BIG[:12_000])
    await user.ok("I OPEN|/alice/big|")
    await user.ok("I CLOSE")
    data = b""
    while (packet := await user.data.receive()).opcode == DATA:
        data += packet.data
    assert packet.opcode == MARK or data == BIG[:12_000]


async def test_a_user_who_reads_nothing_costs_little_and_still_gets_every_mark(user, site, huge):
    await user.ok("I OPEN|/alice/huge|")
    for _ in range(300):
        await user.ok("I FILEPOS 0")
    [dialogue] = next(iter(site.services.values())).dialogues
    link = await dialogue.channels["I"].connection.established()
    assert link.transport.get_write_buffer_size() < 64 * 1024
    await user.ok("I CLOSE")
    for _ in range(301):
        await user.take(MARK)
    assert await user.read("/alice/f") == b"old"


async def test_a_live_user_may_pause_in_both_transfers(connect, site, alice):
    await alice.write_file("/alice/big", BIG)
    site.limits = Limits(transfer_timeout=0.05)
    user = await connect()
    await user.ok("I OPEN|/alice/big|")
    await user.ok("O OPEN|/alice/f|")
    user.put(b"half", ending=[])
    await asyncio.sleep(0.3)
    user.put(b" and half")
    await user.ok("O CLOSE")
    assert (await user.take(), await alice.read_file("/alice/f")) == (BIG, b"half and half")


@pytest.mark.parametrize("how", ["EOF", "CLS", "silence"])
async def test_a_user_who_goes_away_frees_every_file(
    connect, site, store, alice, huge, how, monkeypatch
):
    user = await connect()
    await user.ok("I OPEN|/alice/huge|")
    await user.ok("O OPEN IF-EXISTS TRUNCATE|/alice/f|")
    user.put(b"whole, but never closed")
    await user.data.acknowledged()
    if how == "silence":
        monkeypatch.setattr(user.host.node, "receive", lambda *_: None)
        monkeypatch.setattr(connection, "GIVE_UP", 0.05)
        await site.console("NOTIFY Are you there?")
    elif how == "CLS":
        user.control.abort()
    else:
        user.control.send(EOF)
    await eventually(lambda: not site.clients)
    assert (store.open_files, await alice.read_file("/alice/f")) == (0, b"old")


async def test_a_broken_data_connection_loses_only_its_own_upload(user, store, alice):
    await user.ok("O OPEN|/alice/f|")
    user.put(b"half", ending=[])
    user.data.abort()
    assert (await user.hear(ASYNC_MARK)).startswith("T1 O ERROR NET F ")
    assert await user.ask("O CLOSE") == "NET"
    await reconnect(user)
    await require_no_harm(user, store, alice)


@pytest.mark.parametrize(("ending", "reply", "kept"), [([EOF], "", b"new"), ([], "MSC", b"old")])
async def test_undata_connection_closes_a_file_only_if_it_is_whole(
    user, store, alice, ending, reply, kept
):
    await user.ok("O OPEN|/alice/f|")
    user.put(b"new", ending=ending)
    await user.data.acknowledged()
    assert await user.ask("I UNDATA-CONNECTION") == reply
    assert (store.open_files, await alice.read_file("/alice/f")) == (0, kept)


@pytest.mark.parametrize("command", ["O CLOSE", "O UNDATA-CONNECTION"])
async def test_an_upload_of_an_ended_logon_is_not_reported_as_stored(user, store, command):
    await user.ok("O OPEN|/alice/f|")
    user.put(b"new")
    await user.data.acknowledged()
    await user.ok(" LOGIN bob qwerty ")
    await store.accounts.update("alice", enabled=False)
    assert await user.ask(command) == "NLI"
    assert await store.administrator().read_file("/alice/f") == b"old"


async def test_data_connections_are_limited_and_may_go_unanswered(connect):
    user = await connect(data_connections=2)
    await user.ok(" DATA-CONNECTION I2 NOBODY")
    assert await user.ask(" DATA-CONNECTION I3 O3") == "NER"
    async with asyncio.timeout(120):
        while (reply := await user.ask("I2 OPEN|/alice/none|")) == "FNF":
            await asyncio.sleep(0.005)
    assert reply == "NET"


async def test_a_waiting_close_blocks_nothing_else_and_commands_cannot_pile_up(user, store):
    await user.ok("O OPEN|/alice/g|")
    user.say("T2 O CLOSE")
    assert await user.read("/alice/f") == b"old"
    for _ in range(256):
        user.say("T3 O CLOSE")
    await user.control.wait_closed()
    await eventually(lambda: store.open_files == 0)


async def test_a_session_has_four_data_connections_while_the_server_has_many(connect, monkeypatch):
    monkeypatch.setattr("protocols.lispm.listener._BUSY_TOTAL", 6)
    greedy, late = await connect(), await connect()
    for user, allowed in (greedy, 5), (late, 4):
        for number in range(1, allowed):
            await user.ok(f" DATA-CONNECTION IN{number} OUT{number}")
        assert await user.ask(" DATA-CONNECTION IN9 OUT9") == "NER"
    assert await late.read("/alice/f") == b"old"
    greedy.control.abort()
    await eventually(lambda: len(late.front_end.site.clients) == 1)
    await late.ok(" DATA-CONNECTION IN9 OUT9")

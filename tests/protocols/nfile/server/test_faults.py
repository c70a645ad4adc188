"""Asynchronous errors (section 10.3), and what a failing device looks like from outside."""

import asyncio
import random

import pytest

from backends import Session, Store
from backends.errors import Damaged
from protocols.nfile.client import NfileError
from tests.conftest import eventually, store_options
from tests.faulty import FaultyDevice, Given
from tests.protocols.nfile.peer import EOF

BIG = random.Random(2).randbytes(3_000_000)
NO_ROOM = '(ASYNC-ERROR "o" "NMR" [RESTARTABLE T'


@pytest.fixture
def device():
    return FaultyDevice.formatted(size=8 * 2**20)


@pytest.fixture
async def store(device):
    async with await Store.open(store_options(Given(device))) as store:
        await store.accounts.add("alice", password="shrdlu")
        await store.administrator().write_file("/alice/f", b"old")
        yield store


async def after_power_cut(device, path):
    async with await Store.open(store_options(Given(device.after_power_cut()))) as store:
        return await store.administrator().read_file(path)


async def close_or_hear(user):
    """Send CLOSE, which must meet an asynchronous error; return that."""
    user.start('CLOSE "o"')
    description = await user.hear()
    assert await user.answer("CLOSE") == "EPC"
    return description


async def test_a_transfer_out_of_quota_finishes_once_there_is_room(user, store, alice):
    await store.accounts.update("alice", quota=1_000_000)
    await user.ok('OPEN "o" "/alice/f" OUTPUT T BYTE-SIZE 8')
    user.data.put(BIG)
    assert (await close_or_hear(user)).startswith(NO_ROOM)
    assert await user.ask('FINISH "o"') == "EPC"
    await user.ok('CONTINUE "o"')
    assert (await user.hear()).startswith(NO_ROOM)
    assert await alice.read_file("/alice/f") == b"old"
    await store.accounts.update("alice", quota=None)
    await user.ok('CONTINUE "o"')
    await user.ok('CLOSE "o"')
    assert await alice.read_file("/alice/f") == BIG


async def test_a_transfer_out_of_quota_can_be_given_up(user, store, alice):
    await store.accounts.update("alice", quota=1_000_000)
    await user.ok('OPEN "o" "/alice/f" OUTPUT T IF-EXISTS APPEND')
    user.data.put(BIG)
    assert (await user.hear()).startswith(NO_ROOM)
    await user.ok('CLOSE "o" T')
    await user.write("/alice/g", b"small")
    assert (await alice.read_file("/alice/f"), await alice.read_file("/alice/g")) == (
        b"old",
        b"small",
    )


async def test_two_uploads_cannot_pass_the_quota_together(user, store):
    await store.accounts.update("alice", quota=150_000)
    second = await user.data_connection("i2", "o2")
    await user.ok('OPEN "o2" "/alice/a" OUTPUT T')
    second.put(BIG[:100_000], eof=False)
    await eventually(lambda: store.usage(store.accounts.get("alice")).blocks > 190)
    await user.ok('OPEN "o" "/alice/b" OUTPUT T')
    user.data.put(BIG[:100_000])
    assert (await user.hear()).startswith(NO_ROOM)


async def test_a_full_store_is_restartable_wherever_it_is_found(user, store, alice):
    for spare in 1_500_000, 20_000:
        await alice.write_file("/alice/filler", bytes([1]) * (store.space().free - spare))
        await user.ok('OPEN "o" "/alice/g" OUTPUT T BYTE-SIZE 8')
        user.data.put(BIG[: 2 * spare])
        assert (await close_or_hear(user)).startswith(NO_ROOM)
        await user.ok('DELETE [] "/alice/filler"')
        await user.ok('CONTINUE "o"')
        await user.ok('CLOSE "o"')
        assert await alice.read_file("/alice/g") == BIG[: 2 * spare]
        await alice.remove("/alice/g")
        await user.resynchronize_output()


async def test_a_read_error_comes_on_the_data_channel_and_can_be_retried(user, device, alice):
    await alice.write_file("/alice/g", BIG)
    device.broken = {"read"}
    await user.ok('OPEN "i" "/alice/g" INPUT T BYTE-SIZE 8')
    assert (await user.data.hear()).startswith('(ASYNC-ERROR "i" "DAT" [RESTARTABLE T')
    assert await user.ask('CLOSE "i"') == "EPC"
    device.broken = set()
    await user.ok('CONTINUE "i"')
    assert await user.data.get() == BIG
    await user.ok('CLOSE "i"')


async def test_damaged_data_is_never_served(dial, device, alice):
    await alice.write_file("/alice/g", BIG)
    device.flip(device.find(BIG[2**21 : 2**21 + 64]))
    client, received = await dial(), b""
    with pytest.raises(NfileError, match="DAT") as caught:
        async with await client.open_input("/alice/g") as file:
            async for data in file:
                received += data
    assert not caught.value.restartable
    assert BIG[: 2**21].startswith(received)
    assert await client.read_file("/alice/f") == b"old"


async def test_a_listing_that_fails_is_not_taken_for_a_whole_one(dial, alice, monkeypatch):
    entry = await alice.stat("/alice/f")

    async def failing(self, path, *, prefix, **_):
        for _ in range(0 if prefix else 1):
            yield entry
            raise Damaged("A page failed its checksum.")

    client = await dial()
    monkeypatch.setattr(Session, "list", failing)
    with pytest.raises(NfileError, match="DAT"):
        [file async for file in client.directory("/alice/")]
    assert await client.read_file("/alice/f") == b"old"


async def test_a_failed_flush_is_reported_and_the_store_turns_read_only(user, device):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.data.put(b"new")
    device.fail("flush")
    assert await user.ask('CLOSE "o"') == "DAT"
    assert await user.ask('OPEN "o" "/alice/f" OUTPUT []') == "NAV"
    assert await user.read("/alice/f") == await after_power_cut(device, "/alice/f") == b"old"


async def test_a_failed_write_is_not_restartable(user, device, alice):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    device.fail("write")
    user.data.put(BIG)
    assert (await user.hear()).startswith('(ASYNC-ERROR "o" "DAT" [')
    assert await user.ask('CONTINUE "o"') == "BUG"
    await user.ok('CLOSE "o" T')
    assert await user.read("/alice/f") == b"old"


async def test_finish_is_a_durable_checkpoint(user, device):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.data.put(b"so far")
    await user.ok('FINISH "o"')
    user.data.put(b" and more")
    assert await after_power_cut(device, "/alice/f") == b"so far"
    await user.ok('CLOSE "o" T')
    assert await user.read("/alice/f") == b"so far"


async def test_a_slow_flush_holds_up_only_its_own_close(user, device, alice):
    await alice.write_file("/alice/g", b"other")
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.data.put(b"new")
    with device.stalled("flush"):
        user.start('CLOSE "o"', "slow")
        await asyncio.to_thread(device.waiting.wait)
        user.start('CLOSE "o" T', "late")
        assert await user.read("/alice/g") == b"other"
    assert (await user.answer("CLOSE", "slow")).startswith('"/alice/f"')
    assert await user.answer("CLOSE", "late") == "BUG"
    assert await after_power_cut(device, "/alice/f") == b"new"


@pytest.mark.parametrize(("again", "following"), [(EOF, b"next"), (EOF, b""), (b"", b"")])
async def test_an_eof_repeated_with_its_close_is_not_the_next_files(
    user, store, alice, again, following
):
    await store.accounts.update("alice", quota=512)
    await user.ok('OPEN "o" "/alice/g" OUTPUT T')
    user.data.put(b"gg")
    await close_or_hear(user)
    await store.accounts.update("alice", quota=None)
    user.data.send(again)
    await user.ok('CONTINUE "o"')
    await user.ok('CLOSE "o"')
    assert await user.ask('OPEN "o" "/alice/f" OUTPUT T') == "BUG"
    await user.resynchronize_output()
    await user.write("/alice/f", following)
    await user.write("/alice/h", b"last")
    stored = [await alice.read_file(f"/alice/{name}") for name in "gfh"]
    assert stored == [b"gg", following, b"last"]


async def test_data_may_go_on_after_a_finish_that_was_refused(user, store, alice):
    await store.accounts.update("alice", quota=512)
    await user.ok('OPEN "o" "/alice/g" OUTPUT []')
    user.data.put(b"first")
    assert (await user.hear()).startswith(NO_ROOM)
    assert await user.ask('FINISH "o"') == "EPC"
    await store.accounts.update("alice", quota=None)
    user.data.put(b", second")
    await user.ok('CONTINUE "o"')
    await user.ok('CLOSE "o"')
    await user.write("/alice/h", b"last")
    assert await alice.read_file("/alice/g") == b"first, second"
    assert await alice.read_file("/alice/h") == b"last"


@pytest.fixture
async def suspended(user, store):
    """A transfer to /alice/g that has stopped for want of quota, which has since been lifted."""
    await store.accounts.update("alice", quota=512)
    await user.ok('OPEN "o" "/alice/g" OUTPUT []')
    user.data.put(b"first")
    assert (await user.hear()).startswith(NO_ROOM)
    await store.accounts.update("alice", quota=None)


async def require_next_files_intact(user, alice):
    for name in "fh":
        await user.write(f"/alice/{name}", name.encode())
    assert [await alice.read_file(f"/alice/{name}") for name in "fh"] == [b"f", b"h"]


async def test_data_may_go_on_after_each_of_several_refusals(user, alice, suspended):
    for more in b", second", b"", b", third":
        assert await user.ask('FINISH "o"') == "EPC"
        user.data.put(more)
    await user.ok('CONTINUE "o"')
    await user.ok('CLOSE "o"')
    assert await alice.read_file("/alice/g") == b"first, second, third"
    await require_next_files_intact(user, alice)


@pytest.mark.parametrize(
    ("command", "more"), [('CLOSE "o"', b""), ('FINISH "o"', b"more"), ('FILEPOS "o" 9', b"more")]
)
async def test_what_followed_a_refusal_is_aborted_too(user, alice, suspended, command, more):
    assert await user.ask(command) == "EPC"
    user.data.put(more)
    assert await user.ask('CLOSE "o"') == "EPC"
    await user.ok('CLOSE "o" T')
    await user.resynchronize_output()
    await require_next_files_intact(user, alice)


async def test_a_repeated_eof_that_comes_late_is_not_the_next_files(user, alice, suspended):
    assert await user.ask('CLOSE "o"') == "EPC"
    await user.ok('CONTINUE "o"')
    await user.ok('CLOSE "o"')
    assert await user.ask('OPEN "o" "/alice/f" OUTPUT T') == "BUG"
    user.data.send(EOF)
    await user.resynchronize_output()
    await require_next_files_intact(user, alice)


async def test_a_channel_is_free_once_its_last_octet_is_sent(user, device, alice):
    await alice.write_file("/alice/g", BIG)
    await user.ok('OPEN [] "/alice/g" IO T BYTE-SIZE 8 DIRECT-FILE-ID "d" IF-EXISTS OVERWRITE')
    await user.ok('CHANGE-PROPERTIES "d" [] [AUTHOR "max"]')
    with device.stalled("read"):
        await user.ok('READ "d" "i" 3')
        user.start('FINISH "d"', "slow")
        await user.ok('HOME-DIRECTORY "alice"')
    assert await user.data.get(3) == BIG[:3]
    user.start('MULTIPLE-FILE-PLISTS "i" []')
    assert '(MULTIPLE-FILE-PLISTS "t")' in [await user.hear(), await user.hear()]

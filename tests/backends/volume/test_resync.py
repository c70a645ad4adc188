"""While a stale member of a mirror has a good copy, it is not overwritten."""

import errno
from random import Random

import pytest

from backends.errors import DeviceError
from backends.maintenance.backup import init
from backends.volume.page import BLOCK
from backends.volume.resync import Resync
from tests.backends.faults.workload import contents, open_on, put
from tests.faulty import EVERYTHING, FaultyDevice, Given

SIZE = 4 * 2**20
OLD = {f"/{n}": Random(n).randbytes(9000) for n in range(30)}
NEW = Random(99).randbytes(100_000)

pytestmark = pytest.mark.usefixtures("no_threads")


@pytest.fixture
async def apart():
    """The newer member, on which one file has been replaced, and the stale one."""
    await init(Given(*(pair := [FaultyDevice(SIZE, name=name) for name in ("newer", "stale")])))
    async with await open_on(*pair) as store:
        for path, data in OLD.items():
            await put(store, path, data)
    async with await open_on(pair[0]) as store:
        await put(store, "/0", NEW)
    pair[1].calls.clear()
    return pair


@pytest.fixture(params=["at the start", "while running"])
def joined(request):
    async def join(newer, stale):
        if request.param == "while running":
            stale.unplug()
        store = await open_on(newer, stale)
        if request.param == "while running":
            stale.plug_in()
            await store.reconnect()
        return store

    return join


async def alone(device):
    async with await open_on(device.after_power_cut()) as store:
        assert (await store.check()).problems == []
        return await contents(store)


async def test_the_newer_member_is_healed_from_the_stale_one_first(apart, joined):
    newer, stale = apart
    for data in list(OLD.values())[1:]:
        newer.flip(newer.find(data[:32]))
    async with await joined(newer, stale) as store:
        assert store.health == "ok"
        assert await alone(newer) == await alone(stale) == OLD | {"/0": NEW}


@pytest.mark.parametrize("damage", ["new data", "everything"])
async def test_if_that_is_not_enough_the_stale_one_is_kept_and_both_are_described(
    apart, joined, damage
):
    newer, stale = apart
    for at in [newer.find(NEW[:32])] if damage == "new data" else range(4 * BLOCK, SIZE, BLOCK):
        newer.write(at - at % BLOCK, bytes(BLOCK))
    async with await joined(newer, stale) as store:
        _, state, cause = store.devices[1]
        assert state == "behind" and store.health != "ok"
        assert "On newer is the later commit" in cause and "damage in one place" in cause
        assert "stale has the store as it was" in cause and "360 KiB of sound data and no" in cause
        assert cause in (await store.check(repair=True)).problems[0]
    await (await joined(newer, stale)).close()
    assert not stale.calls["write"] and await alone(stale) == OLD


async def test_it_is_kept_after_a_repair_that_it_missed_until_it_is_formatted(apart, joined):
    newer, stale = apart
    newer.flip(newer.find(OLD["/7"][:32]))
    async with await open_on(newer) as store:
        assert (await store.check(repair=True)).damaged == ["/7"]
    async with await joined(newer, stale) as store:
        assert "has been repaired" in store.devices[1].cause
    assert await alone(stale) == OLD
    await init(Given(stale), force=True)
    await (await joined(newer, stale)).close()
    assert await alone(stale) == await alone(newer)


async def test_it_rejoins_once_the_damaged_file_has_been_deleted(apart):
    newer, stale = apart
    newer.flip(newer.find(NEW[:32]))
    async with await open_on(newer, stale) as store:
        await store.administrator().remove("/0")
        await store.reconnect()
        assert await alone(stale) == await contents(store)


async def test_only_what_differs_is_written(apart, joined):
    written = []
    apart[1].watcher = lambda _: written.extend(at for at, _ in apart[1].unflushed)
    await (await joined(*apart)).close()
    assert len(NEW) // BLOCK < len(set(written)) < len(NEW) // BLOCK + 20


async def test_if_the_newer_member_dies_during_the_resync_the_stale_one_is_still_a_store(apart):
    newer, stale = apart
    stale.watcher = lambda _: setattr(newer, "broken", EVERYTHING)
    with pytest.raises(DeviceError, match="newer could not be read"):
        await open_on(newer, stale)
    assert await alone(stale) == OLD


async def test_a_member_that_does_not_keep_what_it_is_given_is_not_admitted(apart, joined):
    newer, stale = apart
    write = stale.write
    stale.write = lambda offset, data: NEW[:32] in bytes(data) or write(offset, data)
    async with await joined(newer, stale) as store:
        assert "does not give back" in store.devices[1].cause
    assert await alone(stale) == OLD


async def test_a_member_that_stops_answering_is_not_called_damaged(apart):
    def read(*span):
        if stale.calls["read"] > 8:
            newer.unplug()
        return FaultyDevice.read(stale, *span)

    newer, stale = apart
    stale.unplug()
    async with await open_on(newer, stale) as store:
        await put(store, "/0", NEW)
        stale.plug_in()
        stale.calls.clear()
        stale.read = read
        await store.reconnect()
        cause = store.devices[1].cause
        del stale.read
        newer.plug_in()
        await store.reconnect()
        assert "newer could not be read" in cause and store.health == "ok"
    assert await alone(stale) == OLD | {"/0": NEW}


@pytest.mark.parametrize("room", [0, 5, 20])
async def test_a_member_whose_host_is_full_stays_a_whole_store(apart, joined, room):
    newer, stale = apart
    async with await open_on(newer) as store:  # New data goes into blocks that the stale one uses.
        for path in list(OLD)[1:20]:
            await store.administrator().remove(path)
        await put(store, "/large", NEW * 10)
    limit = len(stale.blocks) + room
    store_blocks = stale._store

    def store_what_fits(offset, data):
        if len(stale.blocks.keys() | range(offset, offset + len(data), BLOCK)) > limit:
            raise OSError(errno.ENOSPC, "No space left on device")
        store_blocks(offset, data)

    stale._store = store_what_fits
    async with await joined(newer, stale) as store:
        assert store.health == "degraded" and "No space left" in store.devices[1].cause
    assert await alone(stale) == OLD
    limit = SIZE
    await (await joined(newer, stale)).close()
    assert await alone(stale) == await alone(newer)


async def test_no_room_is_needed_once_the_roots_are_erased(apart, joined):
    def fill_the_host(_):
        stale.full |= stale.blocks[0].startswith(b"fsgate: being filled")

    newer, stale = apart
    stale.watcher, admit = fill_the_host, stale.write

    def write(offset, data):
        stale.full &= bool(offset)  # Its new root ends the resync.
        admit(offset, data)

    stale.write = write
    async with await joined(newer, stale) as store:
        assert store.health == "ok"
    assert await alone(stale) == OLD | {"/0": NEW}


async def test_a_member_gets_its_root_back_if_the_store_closes_once_that_is_erased(apart):
    def close_the_store(_):
        store._volume.closing |= stale.blocks[0].startswith(b"fsgate: being filled")

    newer, stale = apart
    stale.unplug()
    async with await open_on(newer, stale) as store:
        stale.plug_in()
        stale.watcher = close_the_store
        with pytest.raises(DeviceError, match="closed"):
            await store.reconnect()
    assert await alone(stale) == OLD


@pytest.mark.parametrize("commits", [0, 1, 3])
async def test_a_member_whose_host_clients_fill_after_its_roots_are_erased_is_a_whole_store(
    apart, commits, monkeypatch
):
    newer, stale = apart
    stale.unplug()
    async with await open_on(newer, stale) as store:
        for _ in range(2):  # New data goes into blocks that the stale one uses.
            for path in OLD:
                await put(store, path, OLD[path][::-1])
        files, disks = await contents(store), store._volume.disks
        compare = Resync.compare

        def compare_while_clients_commit(resync):
            compare(resync)
            for _ in range(commits):
                disks.save_root(root := disks.root._replace(epoch=disks.root.epoch + 1))
                store._volume.root = root

        def fill_the_host(_):
            if not stale.full and stale.blocks[0].startswith(b"fsgate: being filled"):
                stale.full = True
                disks.write(disks.blocks - 1, NEW[:BLOCK])  # As a client's upload would.

        monkeypatch.setattr(Resync, "compare", compare_while_clients_commit)
        stale.watcher = fill_the_host
        stale.plug_in()
        await store.reconnect()
        monkeypatch.undo()
        assert (store.health, store.devices[1].state) == ("degraded", "lost")
        assert await alone(stale) == files
        crashed = [member.after_power_cut() for member in apart]
    async with await open_on(*crashed) as store:
        assert "has been brought up to date" in store.notices[0]
        assert (await store.check()).problems == []

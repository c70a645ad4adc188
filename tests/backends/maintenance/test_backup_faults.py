"""A backup or a restore whose source is damaged, or whose destination fails or lies."""

import asyncio
import errno
import os
import threading
from itertools import count

import pytest

from backends.devices.image import ImageDevice
from backends.errors import Damaged, DeviceError, NotAStore, StoreFull
from backends.maintenance import backup
from backends.maintenance.backup import init, restore
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK
from backends.volume.threads import Progress
from tests.backends.faults.workload import contents, open_on
from tests.backends.maintenance.test_backup_stream import store_together, streamed
from tests.faulty import FaultyDevice, Given

FILES = 12


class CachedDevice(FaultyDevice):
    """A device that can be read without waiting, so that adjacent files are read together."""

    def read_now(self, offset, length):
        return self.read(offset, length)


@pytest.fixture
async def source(monkeypatch):
    """A store whose copy is written a block at a time, and so in more pieces than may wait."""
    monkeypatch.setattr(backup, "_PIECE", BLOCK)
    monkeypatch.setattr("backends.devices.image._fsync", lambda descriptor: None)
    async with await open_on(FaultyDevice.formatted()) as store:
        await store_together(store, FILES)
        yield store


def intercept_writes(monkeypatch, alter):
    """Make images store what `alter(offset, data)` returns."""

    def write(image, offset, data):
        os.pwrite(image._descriptor, alter(offset, data), offset)

    monkeypatch.setattr(ImageDevice, "write", write)


def copying_threads():
    names = (thread.name for thread in threading.enumerate())
    return [name for name in names if name.startswith(("store-copy", "store-scan"))]


@pytest.mark.parametrize(("code", "error"), [(errno.EIO, DeviceError), (errno.ENOSPC, StoreFull)])
async def test_any_one_failed_write_is_reported_and_leaves_no_file(
    source, tmp_path, monkeypatch, code, error
):
    def fail_once(offset, data):
        if next(writes) == doomed:
            raise OSError(code, os.strerror(code))
        return data

    intercept_writes(monkeypatch, fail_once)
    writes, doomed = count(), None
    await source.backup(file := tmp_path / "file")
    file.unlink()
    all_writes = next(writes)
    assert all_writes > FILES
    for doomed in range(all_writes):
        writes = count()
        with pytest.raises(error, match=r"could not be written|is full"):
            await source.backup(file)
        assert list(tmp_path.iterdir()) == copying_threads() == [], doomed


async def test_any_block_that_is_stored_wrongly_is_found_and_leaves_no_file(
    source, tmp_path, monkeypatch
):
    def flip_a_bit(offset, data):
        data = bytearray(data)
        if 0 <= (at := spoilt * BLOCK + 100 - offset) < len(data):
            data[at] ^= 1
        return data

    blocks = await source.backup(file := tmp_path / "file") // BLOCK
    file.unlink()
    intercept_writes(monkeypatch, flip_a_bit)
    lease = FIRST_BLOCK - 1  # It is not written.
    for spoilt in set(range(blocks)) - {lease}:
        with pytest.raises(DeviceError, match=r"fails its checksum|does not read back"):
            await source.backup(file)
        assert list(tmp_path.iterdir()) == copying_threads() == [], spoilt


async def test_a_restore_whose_root_does_not_reach_the_device_fails(source, tmp_path):
    await source.backup(file := tmp_path / "file")
    write = (device := FaultyDevice()).write
    device.write = lambda offset, data: write(offset, data) if offset or not device.blocks else None
    with pytest.raises(DeviceError, match="does not read back"):
        await restore(file, Given(device))
    with pytest.raises(NotAStore, match="restore it again"):
        await open_on(device)


async def test_a_file_whose_free_list_has_since_been_damaged_still_restores(source, tmp_path):
    await source.backup(file := tmp_path / "file")
    file.write_bytes(file.read_bytes()[:-1] + b"!")
    await restore(file, Given(device := FaultyDevice()))
    async with await open_on(device) as copy:
        assert await contents(copy) == await contents(source)


@pytest.mark.parametrize("stage", ["Writing", "Verifying"])
async def test_a_cancelled_backup_leaves_no_file_and_no_thread(
    source, tmp_path, monkeypatch, stage
):
    loop, advance = asyncio.get_running_loop(), Progress.advance

    async def cancel():
        backing_up.cancel()
        await asyncio.sleep(0)

    def interrupted(progress, size):
        if size and progress.state[0] == stage:
            asyncio.run_coroutine_threadsafe(cancel(), loop).result()
        advance(progress, size)

    monkeypatch.setattr(Progress, "advance", interrupted)
    backing_up = asyncio.create_task(source.backup(tmp_path / "file"))
    with pytest.raises(asyncio.CancelledError):
        await backing_up
    assert list(tmp_path.iterdir()) == copying_threads() == []


async def test_gaps_do_not_take_the_progress_past_its_total(source, tmp_path, monkeypatch):
    advance, states = Progress.advance, []

    def noted(progress, size):
        advance(progress, size)
        states.append(progress.state)

    async with await open_on(FaultyDevice.formatted()) as store:
        files = list(await store_together(store, 64))
        await asyncio.gather(*map(store.administrator().remove, files[5::6]))
        monkeypatch.setattr(Progress, "advance", noted)
        await store.backup(tmp_path / "file")
    assert max(done / total for stage, done, total in states if stage == "Writing") == 1


async def test_a_damaged_file_among_adjacent_ones_is_not_sent():
    async with await open_on(device := CachedDevice.formatted()) as store:
        files = await store_together(store, FILES)
        device.flip(device.find(files["/0006"]))
        with pytest.raises(Damaged):
            await streamed(store)


async def test_a_bad_copy_among_adjacent_files_is_taken_from_the_mirror():
    await init(Given(*(devices := [CachedDevice(2**21, name=name) for name in "ab"])))
    async with await open_on(*devices) as store:
        files = await store_together(store, FILES)
        devices[0].flip(devices[0].find(files["/0006"]))
        assert b"".join(files.values()) in await streamed(store)

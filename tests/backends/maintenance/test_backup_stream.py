"""A backup as a stream, and the layout that lets it be deduplicated."""

import asyncio
import gzip
import os
from io import BytesIO
from pathlib import Path
from random import Random

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.devices.mirror import MirrorBackend
from backends.errors import AlreadyExists, Damaged, DeviceError, NotAStore, StoreFull
from backends.maintenance import backup, jobs
from backends.maintenance.backup import restore
from tests.backends.faults.workload import contents, open_on, put
from tests.backends.volume.test_full import fill
from tests.conftest import eventually, store_options
from tests.faulty import FaultyDevice, Given

BLOCK, HEAD = 4096, 5 * 4096
FILES = {f"/{n:0100}": Random(n).randbytes(BLOCK) for n in range(16)}


async def streamed(store, pieces=None):
    pieces = [] if pieces is None else pieces

    async def send(piece):
        pieces.append(piece)

    assert await store.backup(send) == sum(map(len, pieces))
    return b"".join(pieces)


@pytest.fixture
async def small():
    async with await open_on(FaultyDevice.formatted()) as store:
        for path, data in FILES.items():
            await put(store, path, data)
        yield store


async def store_together(store, count):
    """Write one-block files in batches, as `copy -r` does. Return their data, by path."""
    files = {f"/{n:04}": n.to_bytes(2) * 2048 for n in range(1, count + 1)}
    new = [(path, data, None) for path, data in files.items()]
    for at in range(0, count, 64):
        await store.administrator().write_files(new[at : at + 64])
    return files


async def test_data_comes_first_and_a_small_change_moves_none_of_it(tmp_path):
    async with await open_on(FaultyDevice.formatted()) as store:
        data = list((await store_together(store, 40)).values())
        assert (await streamed(store))[HEAD:].startswith(b"".join(data))
        await store.administrator().remove("/0011")
        await put(store, "/!first by name", added := b"a" * BLOCK)
        await put(store, "/0031", rewritten := b"r" * BLOCK)
        stream = await streamed(store)
        await store.backup(tmp_path / "file")
    data[10] = data[30] = bytes(BLOCK)
    assert stream[HEAD:].startswith(b"".join(data))
    assert 0 <= stream.index(added) - HEAD - 40 * BLOCK < stream.index(rewritten)
    assert (tmp_path / "file").read_bytes()[HEAD:] == stream[HEAD:]


@pytest.mark.parametrize(("count", "step", "fewest"), [(1792, 6, 255), (128, 2, 0)])
async def test_gaps_are_few_and_free_and_a_restore_from_a_file_closes_them(
    tmp_path, count, step, fewest
):
    async with await open_on(FaultyDevice.formatted(2**24)) as store:
        files = await store_together(store, count)
        removed = list(files)[step - 1 :: step]
        await asyncio.gather(*map(store.administrator().remove, removed))
        await store.backup(path := tmp_path / "file")
    async with await Store.open(store_options(ImageBackend(path=path)), read_only=True) as copy:
        report, free = await copy.check(), copy.free_extents()[1][:-1]
        assert (report.problems, report.files) == ([], count - len(removed))
        assert fewest <= sum(run.length for run in free) <= report.files // 4
    await restore(path, target := ImageBackend(path=tmp_path / "restored"))
    async with await Store.open(store_options(target), read_only=True) as copy:
        assert len(copy.free_extents()[1]) == 1


async def test_gaps_that_would_not_fit_are_left_out(tmp_path):
    async with await open_on(FaultyDevice.formatted(2**22)) as store:
        files = list(await store_together(store, 768))
        await asyncio.gather(*map(store.administrator().remove, files[5::6]))
        await fill(store)
        await restore(BytesIO(stream := await streamed(store)), Given(twin := FaultyDevice(2**22)))
        await store.backup(file := tmp_path / "file")
        assert file.read_bytes()[HEAD:] == stream[HEAD:] and list(tmp_path.iterdir()) == [file]
        async with await open_on(twin) as copy:
            assert await copy.check() == await store.check()


@pytest.mark.parametrize("streaming", [False, True])
async def test_a_backup_that_an_earlier_release_made_restores(tmp_path, streaming):
    """Releases 0.1.0 and 0.2.0 both make this one, of format-1.img, with pages among its data."""
    here = Path(__file__).parent
    made = gzip.decompress((here / "released-backup.img.gz").read_bytes())
    (file := tmp_path / "backup").write_bytes(made)
    (old := tmp_path / "old").write_bytes(
        gzip.decompress((here.parent / "faults/format-1.img.gz").read_bytes())
    )
    await restore(BytesIO(made) if streaming else file, Given(device := FaultyDevice()))
    async with (
        await open_on(device) as copy,
        await Store.open(store_options(ImageBackend(path=old)), read_only=True) as original,
    ):
        assert await contents(copy) == await contents(original) != {}
        assert (await copy.check()).problems == []


async def test_a_stream_restores_onto_a_device_of_another_size(small):
    stream = await streamed(small)
    with pytest.raises(StoreFull, match="raise `size`"):
        await restore(BytesIO(stream), Given(FaultyDevice(2**18)))
    await restore(BytesIO(stream), Given(device := FaultyDevice(2**20)))
    async with await open_on(device) as copy:
        assert (await contents(copy), (await copy.check()).problems) == (FILES, [])


def spoilt(stream):
    """The stream cut at each block and within each, changed in each block, and lengthened."""
    for at in range(0, len(stream), BLOCK):
        yield stream[:at], "is cut short"
        yield stream[: at + 4095], "is cut short"
        yield stream[: at + 4000] + bytes([stream[at + 4000] ^ 1]) + stream[at + 4001 :], "nothing"
    yield stream + b"\n", "nothing was restored"
    yield b"Dear Sir", "does not start as a backup"


async def test_a_stream_that_is_cut_or_damaged_anywhere_leaves_no_store(small):
    for stream, message in spoilt(await streamed(small)):
        with pytest.raises(Damaged, match=message):
            await restore(BytesIO(stream), Given(device := FaultyDevice(2**20)))
        with pytest.raises(NotAStore):
            await open_on(device)


@pytest.mark.parametrize("members", [1, 2])
async def test_only_a_whole_stream_replaces_a_store(small, tmp_path, members):
    images = [ImageBackend(path=tmp_path / f"{n}.img", size=2**20) for n in range(members)]
    backend = MirrorBackend(devices=images) if members > 1 else images[0]
    async with await Store.open(store_options(backend)) as old:
        await put(old, "/precious", b"the only copy")
    images[0].path.rename(real := tmp_path / "real")
    images[0].path.symlink_to(real)
    real.chmod(0o640)
    before, stream = {path: path.read_bytes() for path in tmp_path.iterdir()}, await streamed(small)
    with pytest.raises(AlreadyExists, match="--force"):
        await restore(BytesIO(stream), backend)
    for bad, message in list(spoilt(stream))[::7]:
        with pytest.raises(Damaged, match=message):
            await restore(BytesIO(bad), backend, force=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    await restore(BytesIO(stream), backend, force=True)
    assert set(tmp_path.iterdir()) == set(before) and images[0].path.is_symlink()
    assert os.stat(real).st_mode & 0o777 == 0o640
    async with await Store.open(store_options(backend)) as copy:
        assert (await contents(copy), (await copy.check()).problems) == (FILES, [])


async def test_a_restore_that_is_cancelled_before_it_writes_leaves_the_old_store(small, tmp_path):
    await small.backup(file := tmp_path / "file")
    async with await open_on(device := FaultyDevice.formatted()) as old:
        await put(old, "/precious", b"the only copy")
    before = dict(device.blocks)
    with device.stalled("flush"):
        restoring = asyncio.create_task(restore(file, Given(device), force=True))
        await asyncio.to_thread(device.waiting.wait)
        restoring.cancel()
        assert not (await asyncio.wait([restoring], timeout=0.01))[0]
    with pytest.raises(asyncio.CancelledError) as cancelled:
        await restoring
    assert device.blocks == before and not hasattr(cancelled.value, "__notes__")


@pytest.mark.parametrize(
    ("step", "note"),
    [
        ("erase_roots", "The store on the faulty device is partly overwritten; restore again."),
        ("write_root", "It was too late to stop: the backup has been restored."),
    ],
)
async def test_a_restore_that_is_cancelled_later_says_that_the_old_store_is_gone(
    small, tmp_path, monkeypatch, step, note
):
    await small.backup(file := tmp_path / "file")
    async with await open_on(device := FaultyDevice.formatted()) as old:
        await put(old, "/precious", b"the only copy")
    loop, do_step = asyncio.get_running_loop(), getattr(backup, step)

    async def cancel():
        restoring.cancel()
        await asyncio.sleep(0)

    def interrupted(*given, **options):
        asyncio.run_coroutine_threadsafe(cancel(), loop).result()
        do_step(*given, **options)

    monkeypatch.setattr(backup, step, interrupted)
    restoring = asyncio.create_task(restore(file, Given(device), force=True))
    with pytest.raises(asyncio.CancelledError) as cancelled:
        await restoring
    assert cancelled.value.__notes__ == [note]


async def test_a_stream_does_not_overwrite_a_store_that_is_in_no_file(small):
    async with await open_on(device := FaultyDevice.formatted()) as old:
        await put(old, "/precious", b"the only copy")
    before = dict(device.blocks)
    with pytest.raises(AlreadyExists, match="restore from a file"):
        await restore(BytesIO(await streamed(small)), Given(device), force=True)
    assert device.blocks == before


async def test_no_damaged_block_is_sent_and_what_was_sent_is_no_backup():
    async with await open_on(device := FaultyDevice.formatted()) as store:
        await put(store, "/sound", bytes(2**20))
        await put(store, "/damaged", data := Random(1).randbytes(100_000))
        device.flip(device.find(data[:16]))
        with pytest.raises(Damaged):
            await streamed(store, pieces := [])
    sent = b"".join(pieces)
    assert sent and data[100:200] not in sent
    with pytest.raises(Damaged, match="cut short"):
        await restore(BytesIO(sent), Given(FaultyDevice()))


async def test_a_stalled_reader_is_given_up_once_a_deletion_waits_for_it(monkeypatch):
    monkeypatch.setattr(jobs, "_STALL_BEFORE_A_DELETION", 0)
    async with await open_on(FaultyDevice.formatted(2**21)) as store:
        names, sent = [f"/{n:0200}" for n in range(300)], []
        await asyncio.gather(*(put(store, name, b"") for name in names))
        await fill(store)

        async def stall(piece):
            sent.append(piece)
            await asyncio.Event().wait()

        backing_up = asyncio.create_task(store.backup(stall))
        await eventually(lambda: sent)
        assert not (await asyncio.wait([backing_up], timeout=0.25))[0]
        for name in names[::3]:
            await store.administrator().remove(name)
        with pytest.raises(DeviceError, match="given up"):
            await backing_up


async def test_a_backup_and_a_check_report_their_progress(small, tmp_path):
    size = await small.backup(tmp_path / "file")
    assert await small.progress() == ("Verifying", size - HEAD - BLOCK, size)
    await small.check()
    stage, done, total = await small.progress()
    assert stage == "Checking" and len(FILES) * BLOCK < done <= total < 2 * size

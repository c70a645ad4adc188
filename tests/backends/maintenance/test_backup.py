import asyncio
import errno
import os
import re
from contextlib import suppress
from itertools import count
from random import Random

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.devices.mirror import MirrorBackend
from backends.errors import AlreadyExists, Damaged, DeviceError, NotAStore, NotFound, StoreFull
from backends.maintenance.backup import init, restore
from tests.backends.faults.workload import Client, contents, fingerprint, open_on, put
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given

DATA = Random(1).randbytes(600_000)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "backup.img"


@pytest.fixture
async def backup(store, path):
    await put(store, "/alice/file", DATA)
    assert await store.backup(path) == path.stat().st_size < len(DATA) + 50_000
    return path


async def test_a_backup_is_itself_a_store_and_checking_it_changes_nothing(backup):
    before = backup.read_bytes()
    async with await Store.open(store_options(ImageBackend(path=backup))) as copy:
        assert await contents(copy) == {"/alice/file": DATA}
        assert (await copy.check()).problems == []
    assert backup.read_bytes() == before


async def test_a_backup_is_of_one_moment_though_clients_replace_everything_meanwhile(path):
    async with await open_on(device := FaultyDevice.formatted()) as store:
        await put(store, "/file", DATA)
        with device.stalled("read"):
            backing_up = asyncio.create_task(store.backup(path))
            await asyncio.to_thread(device.waiting.wait)
            for n in range(6):
                await put(store, "/file", bytes([n]) * len(DATA))
        await backing_up
    await restore(path, Given(target := FaultyDevice()))
    async with await open_on(target) as copy:
        assert await contents(copy) == {"/file": DATA}


async def test_backups_beside_busy_clients_hold_all_that_was_acknowledged(store, tmp_path):
    clients, taken = [Client(name, Random(name)) for name in "xyz"], []
    work = asyncio.gather(*(client.work(store, 25) for client in clients))
    while not work.done() and len(taken) < 6:
        taken.append((tmp_path / str(len(taken)), [client.acknowledged for client in clients]))
        await store.backup(taken[-1][0])
    await work
    for image, acknowledged in taken:
        async with await Store.open(store_options(ImageBackend(path=image))) as copy:
            assert (await copy.check()).problems == []
            for client, first in zip(clients, acknowledged, strict=True):
                runs_aside = [without_runs(state) for state in client.states[first:]]
                assert without_runs(await fingerprint(copy, client.name)) in runs_aside


def without_runs(state):
    """A backup puts each file's data in one run, so that count alone may differ."""
    account, *files = state
    return account, [(e.ref, e.serial, vars(e.header) | {"extents": 0}, data) for e, data in files]


async def test_a_backup_overwrites_nothing(store, path):
    path.write_text("last week's")
    with pytest.raises(AlreadyExists):
        await store.backup(path)
    assert path.read_text() == "last week's"


@pytest.mark.parametrize("fault", ["damaged store", "full disk", "lying disk", "no directory"])
async def test_a_backup_that_fails_leaves_no_file(tmp_path, path, monkeypatch, fault):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    async with await open_on(device := FaultyDevice.formatted()) as store:
        await put(store, "/file", DATA)
        if fault == "damaged store":
            device.flip(device.find(DATA[:16]))
        elif fault == "no directory":
            path = tmp_path / "absent" / "backup.img"
        else:
            lie = lambda _, data, __: len(data)  # noqa: E731
            monkeypatch.setattr(os, "pwrite", full if fault == "full disk" else lie)
        with pytest.raises(StoreFull if fault == "full disk" else DeviceError):
            await store.backup(path)
    assert list(tmp_path.iterdir()) == []


async def test_a_backup_restores_onto_a_smaller_device_if_it_fits(backup):
    with pytest.raises(StoreFull, match="raise `size`"):
        await restore(backup, Given(tiny := FaultyDevice(2**19)))
    assert tiny.blocks == {}
    await restore(backup, Given(small := FaultyDevice(2**20)))
    async with await open_on(small) as copy:
        assert await contents(copy) == {"/alice/file": DATA}
        assert (await copy.check()).problems == []


async def test_only_force_overwrites_a_store_and_never_from_a_bad_backup(backup, tmp_path):
    async with await open_on(device := FaultyDevice.formatted()) as store:
        await put(store, "/precious", b"the only copy")
    before, target = dict(device.blocks), Given(device)
    for refused in (init(target), restore(backup, target)):
        with pytest.raises(AlreadyExists, match="--force"):
            await refused
    (tmp_path / "short").write_bytes(backup.read_bytes()[:-50_000])
    (tmp_path / "letter").write_text("Dear Sir")
    for name, error in [("short", Damaged), ("letter", NotAStore), ("absent", NotFound)]:
        with pytest.raises(error):
            await restore(tmp_path / name, target, force=True)
    assert device.blocks == before
    await restore(backup, target, force=True)
    async with await open_on(device) as store:
        assert await contents(store) == {"/alice/file": DATA}
    await init(target, force=True)
    async with await open_on(device) as store:
        assert await contents(store) == {}


@pytest.mark.parametrize("members", [1, 2])
async def test_a_refused_restore_names_a_size_that_will_do_and_makes_nothing(
    backup, tmp_path, members
):
    def target(size):
        images = [ImageBackend(path=tmp_path / f"{n}.img", size=size) for n in range(members)]
        return MirrorBackend(devices=images) if members > 1 else images[0]

    with pytest.raises(StoreFull, match="raise `size` to 1MiB") as refusal:
        await restore(backup, target(4096))
    size = int(re.search(r"needs (\d+) bytes", str(refusal.value))[1])
    with pytest.raises(StoreFull, match=f"needs {size} bytes"):
        await restore(backup, target(size - 4096))
    assert list(tmp_path.iterdir()) == [backup]
    await restore(backup, target(size))
    async with await Store.open(store_options(target(size))) as copy:
        await copy.accounts.update("alice", enabled=False)
        await copy.administrator().remove("/alice/file")
        await put(copy, "/alice/again", DATA[:500_000])


async def test_a_refused_restore_leaves_no_empty_store_where_a_plug_in_made_one(backup):
    with pytest.raises(StoreFull):
        await restore(backup, Given(made := FaultyDevice.formatted(2**19)))
    with pytest.raises(NotAStore, match="restore it again"):
        await open_on(made)


async def test_a_backup_of_a_full_store_fits_a_device_of_the_same_size(path):
    async with await open_on(FaultyDevice.formatted(2**20)) as store:
        for data in (DATA[:50_000], DATA[:4096], b""):
            with suppress(StoreFull):
                for n in count():
                    await put(store, f"/{'long ' * 40}{len(data)} {n}", data)
        await store.backup(path)
        await restore(path, Given(twin := FaultyDevice(2**20)))
        async with await open_on(twin) as copy:
            assert await contents(copy) == await contents(store)

"""An image on a real file system that is full. These tests need the right to mount one."""

import asyncio
import os
import subprocess
from contextlib import suppress

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.errors import StoreFull
from tests.backends.faults.workload import contents, put
from tests.conftest import store_options


@pytest.fixture(params=["tmpfs", "ext4"])
def host(request, tmp_path):
    (place := tmp_path / "host").mkdir()
    mount = {
        "tmpfs": "mount -t tmpfs -o size=6m tmpfs host",
        "ext4": "mkfs.ext4 -q -b 4096 -m 0 disk 12M && mount -o loop disk host",
    }[request.param]
    if subprocess.run(mount, shell=True, cwd=tmp_path, capture_output=True).returncode:
        pytest.skip(f"{request.param} cannot be mounted")
    yield place
    subprocess.run(["umount", "-l", place], check=True)


def fill(host):
    with open(host / "other", "ab", buffering=0) as other:
        for _ in range(2):  # ext4 finds a little more room once it has placed what was written.
            with suppress(OSError):
                while other.write(bytes(4096)):
                    pass
            os.fsync(other.fileno())


@pytest.mark.parametrize("restart", [False, True])
async def test_files_and_snapshots_can_be_removed_and_health_is_true(host, restart):
    options = store_options(ImageBackend(path=host / "store.img", size="64MiB"))
    store = await Store.open(options)
    for n in range(10):
        await put(store, f"/{n}", bytes([n]) * 100_000)
    await store.snapshots.take("kept")
    await store.trim()  # No free block of the image has room on the host now.
    fill(host)
    with pytest.raises(StoreFull, match="disk beneath"):
        await put(store, "/more", b"x" * 500_000)
    if restart:
        await store.close()
        fill(host)
        store = await Store.open(options)
    async with store:
        assert store.health == "degraded"
        assert f"The disk beneath {host / 'store.img'} is full." in store.notices
        for n in range(9):
            await store.administrator().remove(f"/{n}")
            fill(host)
        await store.snapshots.remove("kept")
        await store.trim()
        await store.reconnect()
        assert (store.health, (await store.check()).problems) == ("ok", [])
        assert await store.administrator().read_file("/9") == bytes([9]) * 100_000


async def test_with_a_sync_interval_a_change_is_refused_before_it_is_acknowledged(host):
    options = store_options(ImageBackend(path=host / "store.img", size="64MiB"), sync=60)
    async with await Store.open(options) as store:
        await put(store, "/old", b"old" * 10_000)
        fill(host)
        await store.reconnect()
        with pytest.raises(StoreFull, match="disk beneath"):
            await put(store, "/new", b"new")
        await store.administrator().remove("/old")
    async with await Store.open(options) as store:
        assert (await contents(store), store.read_only) == ({}, None)


async def test_writers_at_work_beside_removals_do_not_take_the_reserve(host):
    async def keep_writing(n):
        for attempt in range(20):
            with suppress(StoreFull):
                await put(store, f"/new {n} {attempt}", b"x" * [300_000, 30_000][n % 2])

    async def keep_removing():
        for n in range(5):
            with suppress(StoreFull):  # It may share a commit with a small file.
                await store.administrator().remove(f"/{n}")

    options = store_options(ImageBackend(path=host / "store.img", size="64MiB"))
    async with await Store.open(options) as store:
        for n in range(6):
            await put(store, f"/{n}", b"old")
        await store.trim()
        fill(host)
        await asyncio.gather(keep_removing(), *map(keep_writing, range(4)))
        assert sum(map(len, (await contents(store)).values())) < 200_000
        await store.administrator().remove("/5")

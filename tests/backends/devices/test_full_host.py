"""An image on a real file system that is full. These tests need the right to mount a tmpfs."""

import subprocess
from contextlib import suppress

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.errors import StoreFull
from tests.backends.faults.workload import contents, put
from tests.conftest import store_options


@pytest.fixture
def host(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=6m", "tmpfs", tmp_path]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a tmpfs cannot be mounted")
    yield tmp_path
    subprocess.run(["umount", "-l", tmp_path], check=True)


def fill(host):
    with suppress(OSError), open(host / "other", "ab", buffering=0) as other:
        while other.write(bytes(4096)):
            pass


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

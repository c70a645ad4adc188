"""Each reason for being read-only is cleared by its own cure, and by no other."""

import pytest

from backends.errors import ReadOnly
from backends.volume.page import BLOCK
from tests.backends.faults.workload import contents, open_on, put
from tests.backends.maintenance.test_device_monitor import DATA, after_a_cut, pair  # noqa: F401


async def with_a_newer_member_back(devices):
    """Open the first member, which has a damaged file, and then let the newer second return."""
    async with await open_on(devices[1]) as store:
        await put(store, "/newer", b"")
        [extent] = await store.administrator().extents("/file")
    devices[0].write(extent.start * BLOCK, bytes(BLOCK))
    devices[1].unplug()
    store = await open_on(*devices)
    devices[1].plug_in()
    await store.reconnect()
    return store


async def test_a_repair_does_not_lift_the_guard_against_diverging(pair):  # noqa: F811
    async with await with_a_newer_member_back(pair) as store:
        with pytest.raises(ReadOnly, match="is newer than the rest"):
            await store.check(repair=True)
        with pytest.raises(ReadOnly, match="is newer than the rest"):
            await put(store, "/refused", b"")
    assert await after_a_cut(*pair) == {"/file": DATA, "/newer": b""}


async def test_a_device_that_returns_does_not_lift_it_either(pair):  # noqa: F811
    async with await with_a_newer_member_back(pair) as store:
        pair[0].unplug()
        await store.reconnect()
        assert store.health == "unavailable"
        pair[0].plug_in()
        await store.reconnect()
        assert store.health == "read-only" and "is newer than the rest" in store.read_only
    async with await open_on(*pair) as store:
        assert await contents(store) == {"/file": DATA, "/newer": b""}

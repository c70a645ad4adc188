"""A store that is opened to be read is not written to, whatever state it is found in."""

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.devices.mirror import MirrorBackend
from backends.errors import DeviceError, ReadOnly, StoreLocked
from backends.maintenance.backup import init
from backends.volume.page import BLOCK
from tests.backends.faults.specimen import WORLDS
from tests.backends.faults.workload import contents, open_on, put
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given

SIZE = 2 * 2**20
FILES = {"/a name that few worlds can spell": b"precious" * 1000}


def open_to_read(backend):
    return Store.open(store_options(backend), read_only=True)


@pytest.fixture
async def states():
    """Devices in each state that a start would put right."""
    await init(Given(*(pair := [FaultyDevice(SIZE, name=name) for name in "ab"])))
    async with await open_on(*pair) as store:
        stale = pair[0].copy()
        await put(store, *next(iter(FILES.items())))
        killed = pair[1].copy()
    bad_root, bad_data = pair[0].copy(), pair[0].copy()
    bad_root.flip(BLOCK + 40)
    bad_data.flip(bad_data.find(b"precious"))
    return {
        "stopped": [pair[0].copy()],
        "killed": [killed],
        "bad root": [bad_root],
        "bad copy": [bad_data, pair[1].copy()],
        "stale member": [stale, pair[1].copy()],
        "blank member": [FaultyDevice(SIZE), pair[1].copy()],
    }


@pytest.mark.parametrize(
    "state", ["stopped", "killed", "bad root", "bad copy", "stale member", "blank member"]
)
async def test_nothing_is_written_and_check_says_what_a_start_would_mend(states, state, tmp_path):
    async with await open_to_read(Given(*states[state])) as store:
        admin = store.administrator()
        assert await contents(store) == FILES
        assert await admin.shown_name(await admin.stat(next(iter(FILES))), WORLDS[0])
        report = await store.check()
        assert (bool(report.problems), report.repairs) == (state not in ("stopped", "killed"), [])
        await store.backup(tmp_path / "backup.img")
        for change in (put(store, "/new", b""), store.check(repair=True)):
            with pytest.raises(ReadOnly, match="opened to be read"):
                await change
    assert all(device.calls.keys() == {"read"} for device in states[state])


async def test_a_store_that_was_only_formatted_is_empty():
    async with await open_to_read(Given(device := FaultyDevice.formatted())) as store:
        assert (await contents(store), (await store.check()).problems) == ({}, [])
    assert device.calls.keys() == {"read"}


async def test_no_image_is_made(tmp_path):
    images = [ImageBackend(path=tmp_path / name, size=SIZE) for name in "ab"]
    with pytest.raises(DeviceError, match="There is no store at"):
        await open_to_read(images[0])
    await (await Store.open(store_options(images[0]))).close()
    async with await open_to_read(MirrorBackend(devices=images)) as store:
        assert [device.state for device in store.devices] == ["ok", "lost"]
    assert list(tmp_path.iterdir()) == [images[0].path]


async def test_readers_share_an_image_and_exclude_a_writer(tmp_path):
    await init(image := ImageBackend(path=tmp_path / "store.img", size=SIZE))
    async with await open_to_read(image), await open_to_read(image):
        with pytest.raises(StoreLocked):
            await Store.open(store_options(image))
    async with await Store.open(store_options(image)):
        with pytest.raises(StoreLocked):
            await open_to_read(image)

"""What every backend must do. A new one joins by adding a line to `backend`."""

import random
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.devices.memory import MemoryBackend
from backends.devices.mirror import MirrorBackend
from backends.errors import StoreLocked
from backends.maintenance.backup import init, restore
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK
from tests.backends.devices.conftest import SIZE
from tests.backends.faults.workload import contents, put
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given

START = FIRST_BLOCK * BLOCK
LASTING = ["image", "disk", "mirror", "nbdkit", "nbdkit-unix", "nbdkit-strict", "qemu-nbd"]
lasting = pytest.mark.parametrize("backend", LASTING, indirect=True)


@pytest.fixture(params=["memory", "faulty", *LASTING])
def backend(request, tmp_path, disk, nbd_server):
    image = ImageBackend(path=tmp_path / "store.img", size=SIZE)
    nbdkit = ("nbdkit", "file", disk)
    strict = (
        *("nbdkit", "--filter=blocksize-policy", "file", disk, "blocksize-error-policy=error"),
        *("blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-maximum=12288"),
    )
    qemu = ("qemu-nbd", "--format=raw", "--persistent", "--shared=2", "--export-name=a b", disk)
    with tempfile.TemporaryDirectory() as short:
        yield {
            "memory": lambda: MemoryBackend(size=SIZE),
            "faulty": lambda: Given(FaultyDevice(SIZE)),
            "image": lambda: image,
            "disk": lambda: ImageBackend(path=request.getfixturevalue("loop_device")),
            "mirror": lambda: MirrorBackend(devices=[image, ImageBackend(path=disk, size=SIZE)]),
            "nbdkit": lambda: nbd_server(*nbdkit).backend(lease=2),
            "nbdkit-unix": lambda: nbd_server(*nbdkit, unix=Path(short, "s")).backend(lease=2),
            "nbdkit-strict": lambda: nbd_server(*strict).backend(lease=2),
            "qemu-nbd": lambda: nbd_server(*qemu, export="a%20b").backend(lease=2),
        }[request.param]()


@pytest.fixture
def device(backend):
    devices = backend.open()
    yield devices[-1]
    for device in devices:
        device.close()


def test_a_device_reads_back_what_was_last_written_and_zeros_elsewhere(device):
    assert device.size == SIZE and str(device)
    rng, model = random.Random(1), bytearray(SIZE)
    for kind in [bytes, bytearray, memoryview] * 8:
        data = rng.randbytes(rng.choice([1, 2, 17, 300]) * BLOCK)
        at = rng.choice([START, SIZE - len(data), rng.randrange(START, SIZE - len(data), BLOCK)])
        device.write(at, kind(data))
        model[at : at + len(data)] = data
        assert device.read(at, len(data)) == device.read_medium(at, len(data)) == data
        assert device.read_now(at, len(data)) in (data, None)
    device.flush()
    assert device.read(START, SIZE - START) == model[START:]


def test_a_discard_changes_no_other_byte_and_its_own_can_be_written_again(device):
    device.write(START, b"a" * 40 * BLOCK)
    device.discard(START + BLOCK, 38 * BLOCK)
    device.write(START + 2 * BLOCK, b"b" * BLOCK)
    device.flush()
    found = [device.read_medium(START + n * BLOCK, BLOCK) for n in (0, 2, 39)]
    assert found == [b"a" * BLOCK, b"b" * BLOCK, b"a" * BLOCK]


def test_a_device_keeps_no_hold_on_the_callers_buffer(device):
    buffer = bytearray(b"a" * BLOCK)
    device.write(START, buffer)
    buffer[:] = b"b" * 2 * BLOCK
    found = device.read(START, BLOCK)
    assert (type(found), found) == (bytes, b"a" * BLOCK)


def test_a_device_refuses_what_lies_beyond_its_end_and_goes_on(device):
    with pytest.raises(OSError):
        device.read(SIZE - BLOCK, 2 * BLOCK)
    with pytest.raises(OSError):
        device.write(SIZE - BLOCK, b"x" * 2 * BLOCK)
    assert device.read(SIZE - BLOCK, BLOCK) == bytes(BLOCK)


def test_a_device_serves_several_threads_at_once(device):
    def work(n):
        at, data = START + n * 4 * BLOCK, bytes([n + 1]) * 4 * BLOCK
        device.write(at, data)
        device.flush()
        return device.read(at, len(data)) == data

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(work, range(40)))


@lasting
async def test_a_store_has_one_writer_and_outlasts_it(backend):
    data = random.Random(2).randbytes(1_000_000)
    await init(backend)
    async with await Store.open(store_options(backend)) as store:
        await put(store, "/first", data)
        with pytest.raises(StoreLocked, match="in use by another process"):
            await Store.open(store_options(backend))
        with pytest.raises(StoreLocked):
            await Store.open(store_options(backend), read_only=True)
        await put(store, "/second", b"after the intruder")
    async with await Store.open(store_options(backend)) as store:
        assert await contents(store) == {"/first": data, "/second": b"after the intruder"}
        assert (await store.check()).problems == []


@lasting
async def test_a_backup_restores_onto_it(backend, store, tmp_path):
    await put(store, "/alice/big", random.Random(3).randbytes(700_000))
    await store.backup(tmp_path / "backup.img")
    await restore(tmp_path / "backup.img", backend)
    async with await Store.open(store_options(backend)) as restored:
        assert await contents(restored) == await contents(store)
        await restored.logon("alice", "shrdlu")
        await put(restored, "/alice/more", b"and it takes changes")
        assert (await restored.check()).problems == []

import errno
import fcntl
import os
import stat
from pathlib import Path
from types import SimpleNamespace

import pytest

from backends import Store
from backends.devices.image import ImageBackend, new_image
from backends.errors import DeviceError, NotAStore, StoreFull, StoreLocked
from backends.maintenance.backup import init
from tests.backends.faults.workload import contents, put
from tests.conftest import store_options

MIB = 2**20


async def open_image(path, size=None):
    return await Store.open(store_options(ImageBackend(path=path, size=size)))


async def test_a_missing_image_is_made_small_private_and_with_nothing_left_beside_it(tmp_path):
    path = tmp_path / "store.img"
    async with await open_image(path, "4GiB") as store:
        assert store.space().total > 3.9 * 2**30
    assert list(tmp_path.iterdir()) == [path]
    assert path.stat().st_size < MIB and path.stat().st_mode & 0o777 == 0o600


async def test_an_image_that_could_not_be_made_whole_is_not_there(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(DeviceError, match="No space left"):
        await open_image(tmp_path / "store.img")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("links", [True, False])
def test_a_new_image_does_not_replace_a_file_that_appeared_meanwhile(tmp_path, monkeypatch, links):
    def no_links(*_):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    if not links:
        monkeypatch.setattr(os, "link", no_links)
    with pytest.raises(FileExistsError), new_image(tmp_path / "taken", MIB):
        (tmp_path / "taken").write_text("first")
    with new_image(tmp_path / "free", MIB):
        pass
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {"taken": "first", "free": ""}


@pytest.mark.parametrize("data", [b"", b"a letter\n", bytes(MIB), b"\xa5" * MIB], ids=len)
async def test_what_is_not_a_store_is_left_untouched_until_init(tmp_path, data):
    (path := tmp_path / "other").write_bytes(data)
    with pytest.raises(NotAStore, match="fsgate init"):
        await open_image(path)
    assert path.read_bytes() == data
    assert await init(ImageBackend(path=path)) == [str(path)]
    async with await open_image(path) as store:
        assert await contents(store) == {}


async def test_paths_that_cannot_hold_a_store_get_a_sentence_and_stay_as_they_are(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "dangling").symlink_to(tmp_path / "unmounted")
    for name, size, said in [
        (".", None, "neither a file nor a disk"),
        ("pipe", None, "neither a file nor a disk"),
        ("dangling", None, "is it attached"),
        ("no/such.img", None, "make its directory"),
        ("tiny.img", "4KiB", "at least 512 KiB"),
    ]:
        with pytest.raises(DeviceError, match=said):
            await open_image(tmp_path / name, size)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dangling", "pipe"]


async def test_a_disk_that_is_unplugged_is_not_made_as_a_file(monkeypatch):
    monkeypatch.setattr("backends.devices.image.new_image", lambda *_: pytest.fail("it was made"))
    with pytest.raises(DeviceError, match="is it attached"):
        await open_image(Path("/dev/fsgate-no-such-disk"))


async def test_size_can_be_raised_or_left_out_but_not_lowered(tmp_path):
    path, data = tmp_path / "store.img", b"x" * MIB
    async with await open_image(path, "2MiB") as store:
        await put(store, "/one", data)
        with pytest.raises(StoreFull, match="size"):
            await put(store, "/two", data)
    async with await open_image(path, "4MiB") as store:
        await put(store, "/two", data)
        total = store.space().total
    with pytest.raises(DeviceError, match="4194304 bytes; raise `size`"):
        await open_image(path, "3MiB")
    async with await open_image(path) as store:
        assert store.space().total == total
        assert await contents(store) == {"/one": data, "/two": data}
        assert (await store.check()).problems == []


async def test_size_cannot_pass_the_end_of_a_disk(loop_device):
    with pytest.raises(DeviceError, match="holds only 8388608 bytes"):
        await open_image(loop_device, "9MiB")


async def test_readers_share_a_disk_with_each_other_and_not_with_a_writer(loop_device):
    await init(backend := ImageBackend(path=loop_device))
    async with await open_image(loop_device) as store:
        await put(store, "/file", b"x")
        with pytest.raises(StoreLocked):
            backend.open_to_read()
    async with (
        await Store.open(store_options(backend), read_only=True) as first,
        await Store.open(store_options(backend), read_only=True) as second,
    ):
        assert await contents(first) == await contents(second) == {"/file": b"x"}
        with pytest.raises(StoreLocked):
            backend.open()


async def test_a_disk_that_is_claimed_as_a_mount_would_is_not_written(loop_device):
    claim = os.open(loop_device, os.O_RDONLY | os.O_EXCL)
    try:
        with pytest.raises(StoreLocked):
            await init(ImageBackend(path=loop_device))
    finally:
        os.close(claim)


async def test_short_reads_and_writes_are_completed(tmp_path, monkeypatch):
    pread, pwrite = os.pread, os.pwrite
    [device] = ImageBackend(path=tmp_path / "store.img").open()
    monkeypatch.setattr(os, "pread", lambda file, count, at: pread(file, min(count, 1000), at))
    monkeypatch.setattr(os, "pwrite", lambda file, data, at: pwrite(file, data[:1000], at))
    device.write(MIB, bytes(range(256)) * 16)
    assert device.read(MIB, 8192) == bytes(range(256)) * 16 + bytes(4096)
    device.close()


async def test_an_image_cut_short_is_reported_and_never_served_as_zeros(tmp_path):
    async with await open_image(path := tmp_path / "store.img") as store:
        await put(store, "/file", b"x" * MIB)
    os.truncate(path, MIB // 2)
    async with await open_image(path) as store:
        with pytest.raises(DeviceError):
            await contents(store)
        assert (await store.check()).problems


@pytest.fixture
def macos(monkeypatch):
    """`macos(code)` makes F_FULLFSYNC and a directory's fsync fail so. It returns the fsyncs."""

    def refuse_with(code):
        def refuse(*_):
            raise OSError(code, os.strerror(code))

        def fsync(descriptor):
            refuse() if stat.S_ISDIR(os.fstat(descriptor).st_mode) else synced.append(descriptor)

        monkeypatch.setattr("backends.devices.image.sys", SimpleNamespace(platform="darwin"))
        monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        monkeypatch.setattr(fcntl, "fcntl", refuse)
        monkeypatch.setattr(os, "fsync", fsync)
        return synced

    synced = []
    return refuse_with


@pytest.mark.parametrize("code", [errno.ENOTSUP, errno.ENOTTY, errno.EINVAL])
async def test_where_a_full_flush_is_refused_a_plain_one_is_made(store, tmp_path, macos, code):
    synced = macos(code)
    assert await store.backup(tmp_path / "on a share.img") and synced


async def test_a_full_flush_that_fails_is_not_hidden_by_a_plain_one(store, tmp_path, macos):
    macos(errno.EIO)
    with pytest.raises(DeviceError):
        await store.backup(tmp_path / "backup.img")


def test_an_image_whose_file_system_was_mounted_again_is_opened_anew_and_locked(tmp_path):
    [device] = (backend := ImageBackend(path=tmp_path / "store.img", size=MIB)).open()
    backend.path.rename(tmp_path / "before")
    backend.path.write_bytes(b"x" * 8192)
    device.reconnect()
    assert device.read(0, 4096) == device.read_medium(4096, 4096) == b"x" * 4096
    with pytest.raises(StoreLocked):
        backend.open()
    device.close()

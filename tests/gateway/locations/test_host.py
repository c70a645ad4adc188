"""Small files are written to the host in batches, and each keeps its own fate."""

import asyncio
import errno
import os
import sys
import threading

import pytest

from backends import IfExists
from gateway.locations import batcher, host_draft
from gateway.locations.host import Host, host_path
from gateway.locations.model import Item
from tests.gateway.samples import read_tree

FILES = {f"f{n}": b"%d" % n for n in range(12)}


async def write_all(directory):
    """Return the error of each name that failed."""

    async def content(data):
        yield data

    host, top = Host(), host_path(str(directory))
    writes = (host.write(Item((*top, n)), content(d), IfExists.ERROR) for n, d in FILES.items())
    results = zip(FILES, await asyncio.gather(*writes, return_exceptions=True), strict=True)
    return {name: result for name, result in results if not isinstance(result, Item)}


@pytest.mark.parametrize("together", [True, False])
async def test_no_file_has_its_name_until_it_is_flushed(tmp_path, monkeypatch, together):
    flushed, flushes, link = set(), [], os.link

    def flush_file_system(device, descriptor):
        flushed.update(read_tree(tmp_path).values() if together else ())
        return together

    def fsync(descriptor):
        flushes.append(status := os.fstat(descriptor))
        flushed.update(
            f.read_bytes() for f in tmp_path.iterdir() if f.stat().st_ino == status.st_ino
        )

    def checked_link(draft, name):
        assert FILES[os.path.basename(name)] in flushed
        link(draft, name)

    monkeypatch.setattr(host_draft, "_flush_file_system", flush_file_system)
    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "link", checked_link)
    assert await write_all(tmp_path) == {}
    assert read_tree(tmp_path) == FILES
    assert len(flushes) == (1 if together else len(FILES))


async def test_a_name_that_is_taken_fails_alone(tmp_path):
    (tmp_path / "f5").write_bytes(b"theirs")
    errors = await write_all(tmp_path)
    assert {name: type(error) for name, error in errors.items()} == {"f5": FileExistsError}
    assert read_tree(tmp_path) == FILES | {"f5": b"theirs"}


@pytest.mark.parametrize("together", [True, False])
async def test_a_file_that_cannot_be_flushed_fails_alone(tmp_path, monkeypatch, together):
    flushes = []

    def fsync(descriptor):
        flushes.append(descriptor)
        if len(flushes) == 1:
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(host_draft, "_flush_file_system", lambda *_: together)
    monkeypatch.setattr(os, "fsync", fsync)
    errors = await write_all(tmp_path)
    assert {name: error.errno for name, error in errors.items()} == {"f0": errno.EIO}
    assert read_tree(tmp_path) == {name: data for name, data in FILES.items() if name != "f0"}
    assert len(flushes) == len(FILES)


async def test_a_python_without_ctypes_flushes_each_file(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ctypes", None)
    assert await write_all(tmp_path) == {}
    assert read_tree(tmp_path) == FILES


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_an_unknown_kind_of_file_system_is_not_flushed_whole():
    with open("/proc/version") as file:
        assert not host_draft._flush_file_system(os.fstat(file.fileno()).st_dev, file.fileno())


@pytest.mark.parametrize(("slow", "order"), [(60, ["first", "second"]), (0, ["second", "first"])])
async def test_batches_of_calls_overlap_only_if_one_is_slow(monkeypatch, slow, order):
    begun, overtaken, ended = threading.Event(), threading.Event(), []

    def first():
        begun.set()
        overtaken.wait(0.02 if slow else 60)
        ended.append("first")

    monkeypatch.setattr(batcher, "_SLOW_BATCH", slow)
    calling = asyncio.create_task(batcher.call_in_thread([first]))
    await asyncio.to_thread(begun.wait)
    await batcher.call_in_thread([lambda: ended.append("second"), overtaken.set])
    await calling
    assert ended == order

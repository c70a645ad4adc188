"""Formatting a backend, and copying a store to an image and from an image to any backend."""

import asyncio
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import count, groupby
from math import ceil
from pathlib import Path

from backends.catalog import keys, records
from backends.catalog.records import extent_of, is_header, join_values, split_value
from backends.devices import Backend, Device
from backends.devices.image import new_image, open_image
from backends.errors import AlreadyExists, Damaged, DeviceError, NotFound, StoreError, StoreFull
from backends.volume.device import as_store_errors
from backends.volume.mirror.disks import Disks, Validator
from backends.volume.mirror.members import MemberRoots, erase_roots
from backends.volume.page import BLOCK, NOWHERE, pointer_to
from backends.volume.root import FIRST_BLOCK, SMALLEST_STORE, Root, first_root, write_root
from backends.volume.scan.freelist import encode_free_list
from backends.volume.scan.scanner import ReadStats, read_root
from backends.volume.space.allocator import blocks_for
from backends.volume.space.runs import Run
from backends.volume.tree.btree import Record
from backends.volume.tree.builder import build
from backends.volume.tree.walk import sound_pages

__all__ = ["init", "restore"]


async def init(backend: Backend, force: bool = False) -> list[str]:
    """Format an empty store, and return the devices' names. Only `force` overwrites a store.

    If a mirror already holds a store, prepare its other devices for a resync at the next start.
    """
    return await asyncio.to_thread(_init, backend, force)


async def restore(image: Path, backend: Backend, force: bool = False) -> None:
    """Copy the store in an image to a backend of any size that holds it.

    The image is verified before anything is written. Only `force` overwrites a store.
    """
    await asyncio.to_thread(_restore, image, backend, force)


def write_backup(disks: Disks, root: Root, path: Path, check_cancelled: Callable[[], None]) -> int:
    """Copy a pinned root to a new image at `path`, and return the image's length in bytes."""
    try:
        if os.path.lexists(path):
            raise FileExistsError
        with new_image(path, disks.blocks * BLOCK) as image:
            _StoreCopy([image], check_cancelled).copy_from(disks, root)
        return path.stat().st_size
    except FileExistsError:
        raise AlreadyExists(f"{path} already exists; choose another name.") from None
    except OSError as error:
        raise DeviceError(f"{path} could not be written: {error.strerror}.") from error


def _init(backend: Backend, force: bool) -> list[str]:
    with _opened(backend) as devices:
        stores = [] if force else _with_a_store(devices)
        others = [device for device in devices if device not in stores]
        if not others:
            raise _already_holds_store(stores[0])
        prepare = erase_roots if stores else partial(write_root, root=first_root(devices))
        for device in others:
            with as_store_errors(device, "written"):
                prepare(device)
        return list(map(str, others))


def _restore(image: Path, backend: Backend, force: bool) -> None:
    try:
        source = Disks([open_image(image, writable=False)], read_only=True)
    except FileNotFoundError:
        raise NotFound(f"There is no backup at {image}.") from None
    except OSError as error:
        raise DeviceError(f"{image} could not be opened: {error.strerror}.") from error
    with closing(source):
        root = source.load_root()
        try:
            used = _blocks_in_a_copy(source, root)
        except Damaged as error:
            raise Damaged(f"{image} is damaged, so nothing was restored. {error}") from error
        # A store that was full may have had less than its whole reserve, and must still fit itself.
        needed = max(
            min(blocks_for(used), max(root.blocks, FIRST_BLOCK + used)) * BLOCK, SMALLEST_STORE
        )

        def require_room(size: int | None) -> None:
            if size is not None and size < needed:
                enough = f"{ceil(needed / 2**20)}MiB"
                raise StoreFull(f"{image} needs {needed} bytes; raise `size` to {enough} or more.")

        require_room(backend.new_size())
        with _opened(backend, erase_if_unused=True) as devices:
            if not force and (stores := _with_a_store(devices)):
                raise _already_holds_store(stores[0])
            require_room(min(device.size for device in devices))
            _StoreCopy(devices, lambda: None).copy_from(source, root)


class _StoreCopy:
    """Writes a copy of a store from the first block on, with no gaps. The root is written last."""

    def __init__(self, devices: Sequence[Device], check_cancelled: Callable[[], None]) -> None:
        self.root = first_root(devices)
        self._devices = devices
        self._check_cancelled = check_cancelled
        self._end = FIRST_BLOCK

    def copy_from(self, source: Disks, old: Root) -> None:
        self._on_each(erase_roots)
        pages = sound_pages(source, old.tree)
        found = (record for page in pages for record in page.records)
        tree = build(self._moved(source, found), lambda page: pointer_to(self._append(page), page))
        free = [Run(self._end + 1, self.root.blocks - self._end - 1)]
        free_list, [(_, page)] = encode_free_list(free, [self._end])
        self._append(page)
        root = self.root._replace(next_id=old.next_id, tree=tree, free_list=free_list)
        self._on_each(lambda device: device.flush())
        for device in self._devices:
            _verify(device, root, self._check_cancelled)
        self._on_each(partial(write_root, root=root))

    def _moved(self, source: Disks, found: Iterable[Record]) -> Iterator[Record]:
        """Copy each file's data into one run, and yield the records updated to point there."""
        for _, group in groupby(join_values(found), lambda record: record[0][:10]):
            # A list, so that no page is placed in the middle of a file.
            yield from [part for key, value in group for part in self._move(source, key, value)]

    def _move(self, source: Disks, key: bytes, value: bytes | None) -> list[Record]:
        if value is None:
            raise Damaged("A record in the store is incomplete; run `fsgate check`.")
        if key[:1] == keys.NAME_HINTS:  # A copy has no snapshots, and so is in the first format.
            return []
        if extent := extent_of(key, value):
            start = self._append(source.read_extent(extent))
            value = records.encode_extent(extent._replace(start=start))
        elif is_header(key) and (header := records.decode_header(value)).extents > 1:
            value = records.encode_header(replace(header, extents=1))
        return split_value(key, value)

    def _append(self, data: bytes) -> int:
        self._check_cancelled()
        start, self._end = self._end, self._end + len(data) // BLOCK
        if self._end >= self.root.blocks:
            raise StoreFull(f"The store does not fit {self._devices[0]}; raise `size`.")
        self._on_each(lambda device: device.write(start * BLOCK, data))
        return start

    def _on_each(self, action: Callable[[Device], None]) -> None:
        for device in self._devices:
            with as_store_errors(device, "written"):
                action(device)


def _verify(device: Device, root: Root, check_cancelled: Callable[[], None]) -> ReadStats:
    """Read the current tree and its data from the medium, not the cache. Raise if any is bad."""

    def fetch(block: int, length: int, sound: Validator) -> bytes:
        check_cancelled()
        with as_store_errors(device, "read"):
            data = device.read_medium(block * BLOCK, length * BLOCK)
        if not sound(data):
            raise Damaged(f"Block {block} of {device} does not hold what was written to it.")
        return data

    tally = read_root(fetch, root._replace(snapshots=NOWHERE), extent_of)
    if tally.error:
        raise tally.error
    return tally


def _blocks_in_a_copy(source: Disks, root: Root) -> int:
    """Verify a store, and return a copy's size in blocks: data, packed pages and free list."""
    data, pages = _verify(source.mirror.devices[0], root, lambda: None).data, count()
    found = (record for page in sound_pages(source, root.tree) for record in page.records)
    build(found, lambda page: pointer_to(next(pages), page))
    return data + next(pages) + 1


@contextmanager
def _opened(backend: Backend, erase_if_unused: bool = False) -> Iterator[Sequence[Device]]:
    """Open the backend's devices for the length of the context. Raise if any is missing."""
    devices = backend.open()
    with ExitStack() as stack:
        for device in devices:
            stack.callback(device.close)
        try:
            for device in devices:
                with as_store_errors(device, "used"):
                    device.flush()
            yield devices
        except StoreError:
            # Opening may have made an empty store, which could be taken for the restored one.
            for device in devices if erase_if_unused else ():
                with suppress(OSError):
                    if (root := MemberRoots.of(device).root) and root.unused:
                        erase_roots(device)
            raise


def _with_a_store(devices: Sequence[Device]) -> list[Device]:
    found = []
    for device in devices:
        with as_store_errors(device, "read"):
            roots = MemberRoots.of(device)
        if roots.has_magic and not (roots.root and roots.root.unused):
            found.append(device)
    return found


def _already_holds_store(device: Device) -> AlreadyExists:
    return AlreadyExists(f"{device} already holds a store; give --force to destroy it.")

"""Formatting a backend, writing a backup to a file or a stream, and restoring one.

A backup is its roots, its data, its pages and its free list, in that order. The data is in the
order of its keys, which a change to one file does not disturb, so that restic can deduplicate it.
"""

import asyncio
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import count, starmap
from math import ceil
from pathlib import Path
from typing import BinaryIO, NamedTuple

from backends.catalog import keys
from backends.catalog.records import encode_extent, extent_of, in_one_run, is_header
from backends.devices import Backend, Device
from backends.devices.image import ImageDevice, new_image, open_image
from backends.errors import AlreadyExists, Damaged, DeviceError, NotAStore, NotFound, StoreFull
from backends.volume.device import as_store_errors
from backends.volume.mirror.disks import Disks, Validator
from backends.volume.mirror.members import MemberRoots, erase_roots
from backends.volume.page import BLOCK, NOWHERE, block_of, matches, pointer_to
from backends.volume.root import FIRST_BLOCK, MAGIC, SMALLEST_STORE, Root, first_root, write_root
from backends.volume.scan.freelist import encode_free_list
from backends.volume.scan.scanner import read_root
from backends.volume.space.allocator import blocks_for
from backends.volume.space.runs import Run
from backends.volume.threads import Progress
from backends.volume.tree.btree import Record
from backends.volume.tree.builder import build
from backends.volume.tree.walk import sound_pages

__all__ = ["init", "restore"]

Send = Callable[[bytes], None]

_HEAD = FIRST_BLOCK * BLOCK
_PIECE = 2**20
_STREAM = "The backup on standard input"


async def init(backend: Backend, force: bool = False) -> list[str]:
    """Format an empty store, and return the devices' names. Only `force` overwrites a store.

    If a mirror already holds a store, prepare its other devices for a resync at the next start.
    """
    return await asyncio.to_thread(_init, backend, force)


async def restore(
    backup: Path | BinaryIO, backend: Backend, force: bool = False, progress: Progress | None = None
) -> None:
    """Copy the store in a file or a stream to a backend of any size that holds it.

    Only `force` overwrites a store, and only once the whole backup has been verified.
    """
    if isinstance(backup, Path):
        await asyncio.to_thread(_restore_file, backup, backend, force, progress or Progress())
    else:
        await asyncio.to_thread(_restore_stream, backup, backend, force, progress or Progress())


def write_backup(disks: Disks, root: Root, to: Path | Send, progress: Progress) -> int:
    """Copy a pinned root to a new file or to a stream, and return the backup's length in bytes."""
    if not isinstance(to, Path):
        copy, empty = _compact_copy(disks, root, progress), first_root(disks.mirror.serving[:1])
        root = copy.root_in(empty._replace(blocks=disks.blocks))
        to(_head(root))
        copy.send(root, to, progress)
        to(b"")
        return copy.blocks * BLOCK
    try:
        if os.path.lexists(to):
            raise FileExistsError
        with new_image(to, disks.blocks * BLOCK) as image:
            _compact_copy(disks, root, progress).write([image], progress)
        return to.stat().st_size
    except FileExistsError:
        raise AlreadyExists(f"{to} already exists; choose another name.") from None
    except OSError as error:
        raise DeviceError(f"{to} could not be written: {error.strerror}.") from error


def require_whole(file: Path) -> None:
    """Raise unless the file is a backup or another image, and is as long as its root says."""
    try:
        with closing(open_image(file, writable=False)) as image:
            found, length = MemberRoots.of(image), file.stat().st_size
    except FileNotFoundError:
        raise NotFound(f"There is no backup at {file}.") from None
    except OSError as error:
        raise DeviceError(f"{file} could not be opened: {error.strerror}.") from error
    if not found.has_magic:
        raise NotAStore(f"{file} is not a backup that `fsgate backup` made.")
    if file.is_file() and length < (_length(found.root) if found.root else _HEAD):
        raise _cut_short(file, length, found.root)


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


def _restore_file(file: Path, backend: Backend, force: bool, progress: Progress) -> None:
    require_whole(file)
    with closing(Disks([image := open_image(file, writable=False)], read_only=True)) as source:
        root = source.load_root()
        try:
            copy = _compact_copy(source, root, progress)
            copy.verify(image, root, progress)
        except Damaged as error:
            advice = f"`fsgate check backup:{file}` says where"
            raise Damaged(f"{file} is damaged, so nothing was restored; {advice}.") from error
        with _opened_for(copy, file, backend, force) as devices:
            copy.write(devices, progress)


def _restore_stream(stream: BinaryIO, backend: Backend, force: bool, progress: Progress) -> None:
    """A stream is verified only once it is written, so a store that is there is not written to."""
    copy = _copy_of_stream(stream)
    with _opened_for(copy, _STREAM, backend, force) as devices, ExitStack() as replacements:
        stores = _with_a_store(devices)

        def replacement(device: Device) -> Device:
            if not (isinstance(device, ImageDevice) and (path := Path(str(device))).is_file()):
                raise AlreadyExists(
                    f"{device} holds a store, which a bad stream would destroy; restore from a "
                    "file, or destroy it first with `fsgate init --force`."
                )
            return replacements.enter_context(new_image(path.resolve(), device.size, replace=True))

        try:
            copy.write([replacement(d) if d in stores else d for d in devices], progress)
        except _NotAsWritten as error:
            raise Damaged(f"{_STREAM} is damaged, so nothing was restored. {error}") from error


class _NotAsWritten(Damaged):
    """A block of a copy does not match its checksum."""


class _Copy(NamedTuple):
    """A store whose blocks have no gaps between them, and are sent from first to last."""

    source: Root
    tree: bytes
    blocks: int
    """The copy's length, which includes its roots and its last block, the free list."""
    send_body: Callable[[Send], None]
    """Sends the blocks between those two."""

    def root_in(self, empty: Root) -> Root:
        """Return the copy's root, given that of an empty store of the wanted size."""
        free_list, _ = self._free_list(empty)
        return empty._replace(next_id=self.source.next_id, tree=self.tree, free_list=free_list)

    def send(self, root: Root, send: Send, progress: Progress) -> None:
        """Send every block from `FIRST_BLOCK` on, in large pieces."""
        piece = bytearray()

        def add(data: bytes) -> None:
            piece.extend(data)
            if len(piece) >= _PIECE:
                send(bytes(piece))
                progress.advance(len(piece))
                piece.clear()

        progress.begin("Writing", self.blocks * BLOCK)
        self.send_body(add)
        _, [(_, free_list)] = self._free_list(root)
        send(bytes(piece) + free_list)

    def write(self, devices: Sequence[Device], progress: Progress) -> None:
        """Write the copy over whatever the devices hold. They get its root once it is verified."""
        root, end = self.root_in(first_root(devices)), _HEAD

        def on_each(action: Callable[[Device], None]) -> None:
            for device in devices:
                with as_store_errors(device, "written"):
                    action(device)

        def append(piece: bytes) -> None:
            nonlocal end
            on_each(lambda device: device.write(end, piece))
            end += len(piece)

        on_each(erase_roots)
        self.send(root, append, progress)
        on_each(lambda device: device.flush())
        on_each(lambda device: self.verify(device, root, progress))
        on_each(partial(write_root, root=root))

    def verify(self, device: Device, root: Root, progress: Progress) -> None:
        """Read the root's tree and its data from the medium, not the cache. Raise if any is bad."""

        def fetch(block: int, length: int, sound: Validator) -> bytes:
            progress.advance(length * BLOCK)
            with as_store_errors(device, "read"):
                data = device.read_medium(block * BLOCK, length * BLOCK)
            if not sound(data):
                raise _NotAsWritten(f"Block {block} of {device} does not match its checksum.")
            return data

        progress.begin("Verifying", self.blocks * BLOCK)
        if error := read_root(fetch, root._replace(snapshots=NOWHERE), extent_of).error:
            raise error

    def _free_list(self, root: Root) -> tuple[bytes, list[tuple[int, bytes]]]:
        if self.blocks >= root.blocks:
            raise StoreFull("The store is too full for a copy of it to fit; raise `size`.")
        return encode_free_list([Run(self.blocks, root.blocks - self.blocks)], [self.blocks - 1])


def _compact_copy(source: Disks, root: Root, progress: Progress) -> _Copy:
    """Plan a copy of the root, without its snapshots. Sending it raises at a damaged block.

    The copy's root comes first, and has its tree's checksum. So the tree is built twice: now, which
    reads no data, and when it is sent.
    """

    def records() -> Iterator[Record]:
        for page in sound_pages(source, root.tree):
            progress.advance(0)
            yield from page.records

    def moved_records() -> Iterator[Record]:
        start = FIRST_BLOCK
        for key, value in records():
            if extent := extent_of(key, value):
                value, start = encode_extent(extent._replace(start=start)), start + extent.length
            elif is_header(key) and key.endswith(b"\0\0"):
                value = in_one_run(value)
            if key[:1] != keys.NAME_HINTS:  # A copy has no snapshots, so is in the first format.
                yield key, value

    def send_pages(send: Send) -> bytes:
        def place(page: bytes) -> bytes:
            send(page)
            return pointer_to(next(blocks), page)

        blocks = count(FIRST_BLOCK + data)
        return build(moved_records(), place)

    def send_body(send: Send) -> None:
        for extent in filter(None, starmap(extent_of, records())):
            send(source.read_extent(extent))
        send_pages(send)

    progress.begin("Planning")
    data = sum(extent.length for extent in filter(None, starmap(extent_of, records())))
    tree = send_pages(lambda page: None)
    return _Copy(root, tree, max(block_of(tree) + 1, FIRST_BLOCK) + 1, send_body)


def _copy_of_stream(stream: BinaryIO) -> _Copy:
    """Read a stream's roots. Sending the copy reads the rest, and raises unless all is there."""
    head = stream.read(_HEAD)
    if len(head) < _HEAD and MAGIC.startswith(head[: len(MAGIC)]):
        raise _cut_short(_STREAM, len(head), None)
    root = Root.decode(head[:BLOCK].ljust(BLOCK))
    if not root or head != _head(root) or root.epoch > 1 or root.free_list == NOWHERE:
        raise Damaged("Standard input does not start as a backup does, so nothing was restored.")
    last = _length(root) - BLOCK

    def read(at: int, length: int) -> bytes:
        if len(piece := stream.read(length)) < length:
            raise _cut_short(_STREAM, at + len(piece), root)
        return piece

    def send_body(send: Send) -> None:
        for at in range(_HEAD, last, _PIECE):
            send(read(at, min(_PIECE, last - at)))
        if not matches(root.free_list, read(last, BLOCK)) or stream.read(1):
            raise _NotAsWritten("It does not end as its root says.")

    return _Copy(root, root.tree, last // BLOCK + 1, send_body)


def _head(root: Root) -> bytes:
    """Return a backup's first blocks: four copies of its root, and an empty lease."""
    return (root.encode() * (FIRST_BLOCK - 1)).ljust(_HEAD, b"\0")


def _length(root: Root) -> int:
    """Return the length of a backup that has this root. Any other image is at least as long."""
    return max(block_of(root.tree) + 1, block_of(root.free_list) + 1) * BLOCK


def _cut_short(name: Path | str, length: int, root: Root | None) -> Damaged:
    whole = f" of {_length(root):,}" if root else ""
    return Damaged(f"{name} is cut short: it ends after {length:,}{whole} bytes.")


@contextmanager
def _opened_for(
    copy: _Copy, name: Path | str, backend: Backend, force: bool
) -> Iterator[Sequence[Device]]:
    """Open the devices to restore to. Raise if they are too small, or hold a store unforced."""
    # A store that was full may have had less than its whole reserve, and must still fit itself.
    blocks = min(blocks_for(copy.blocks - FIRST_BLOCK), max(copy.source.blocks, copy.blocks))
    needed = max(blocks * BLOCK, SMALLEST_STORE)

    def require_room(size: int | None) -> None:
        if size is not None and size < needed:
            enough = f"{ceil(needed / 2**20)}MiB"
            raise StoreFull(f"{name} needs {needed} bytes; raise `size` to {enough} or more.")

    require_room(backend.new_size())
    with _opened(backend, erase_if_unused=True) as devices:
        if not force and (stores := _with_a_store(devices)):
            raise _already_holds_store(stores[0])
        require_room(min(device.size for device in devices))
        yield devices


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
        except Exception:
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

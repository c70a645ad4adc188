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
from select import select
from typing import BinaryIO, NamedTuple

import structlog

from backends.catalog import keys
from backends.catalog.records import encode_extent, extent_of, in_one_run
from backends.devices import Backend, Device
from backends.devices.image import ImageDevice, new_image, open_image
from backends.errors import AlreadyExists, Damaged, DeviceError, NotAStore, NotFound, StoreFull
from backends.volume.device import as_store_errors
from backends.volume.mirror.disks import Disks, Validator
from backends.volume.mirror.members import MemberRoots, erase_roots
from backends.volume.page import BLOCK, NOWHERE, block_of, matches, pointer_to
from backends.volume.root import FIRST_BLOCK, MAGIC, SMALLEST_STORE, Root, first_root, write_root
from backends.volume.scan.freelist import RUNS_PER_BLOCK, encode_free_list
from backends.volume.scan.scanner import read_root
from backends.volume.space.allocator import blocks_for
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run
from backends.volume.threads import Progress, Stopped
from backends.volume.tree.btree import Record
from backends.volume.tree.builder import build
from backends.volume.tree.walk import sound_pages

__all__ = ["init", "restore"]

Send = Callable[[bytes], None]

_HEAD = FIRST_BLOCK * BLOCK
_PIECE = 2**20
_STREAM = "The backup on standard input"
_LONGEST_GAP = 16


async def init(backend: Backend, force: bool = False) -> list[str]:
    """Format an empty store, and return the devices' names. Only `force` overwrites a store.

    If a mirror already holds a store, prepare its other devices for a resync at the next start.
    """
    return await asyncio.to_thread(_init, backend, force)


async def restore(
    backup: Path | BinaryIO, backend: Backend, force: bool = False, progress: Progress | None = None
) -> None:
    """Copy the store in a file or a stream to a backend of any size that holds it.

    Only `force` overwrites a store, and only once the whole backup has been verified. If it is
    cancelled too late to leave the devices as they were, the error has a note that says so.
    """
    progress = progress or Progress()
    if isinstance(backup, Path):
        work = asyncio.to_thread(_restore_file, backup, backend, force, progress)
    else:
        work = asyncio.to_thread(_restore_stream, backup, backend, force, progress)
    try:
        await progress.wait_for(running := asyncio.ensure_future(work))
    except asyncio.CancelledError as error:
        if not running.cancelled():
            for note in getattr(running.exception(), "__notes__", ()):
                error.add_note(note)
            if not running.exception():
                error.add_note("It was too late to stop: the backup has been restored.")
        raise


def write_backup(disks: Disks, root: Root, to: Path | Send, progress: Progress) -> int:
    """Copy a pinned root to a new file or to a stream, and return the backup's length in bytes."""
    if not isinstance(to, Path):
        copy = _plan(disks, root, progress, _LONGEST_GAP)
        root = copy.root_in(first_root(disks.mirror.serving[:1])._replace(blocks=disks.blocks))
        to(_head(root))
        copy.send(root, to, progress)
        to(b"")
        return copy.blocks * BLOCK
    try:
        if os.path.lexists(to):
            raise FileExistsError
        with new_image(to, disks.blocks * BLOCK) as image:
            _plan(disks, root, progress, _LONGEST_GAP).write([image], progress)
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
            copy = _plan(source, root, progress, 0)
            copy.verify(image, root, progress)
        except Damaged as error:
            advice = f"`fsgate check backup:{file}` says where"
            raise Damaged(f"{file} is damaged, so nothing was restored; {advice}.") from error
        with _opened_for(copy, file, backend, force) as devices:
            stores = _with_a_store(devices)
            progress.check_cancelled()
            try:
                copy.write(devices, progress)
            except Stopped as stop:
                for device in stores:
                    stop.add_note(f"The store on {device} is partly overwritten; restore again.")
                raise
        left = f"{file} has snapshots, which are not restored; a mirror would copy them."
        for notice in source.notices + [left] * (root.snapshots != NOWHERE):
            structlog.get_logger().warning(notice)


def _restore_stream(stream: BinaryIO, backend: Backend, force: bool, progress: Progress) -> None:
    """A stream can be verified only once it is written, so it replaces a store by a new file."""

    def replacement(device: Device) -> Device:
        if not (isinstance(device, ImageDevice) and (path := Path(str(device))).is_file()):
            raise AlreadyExists(
                f"{device} holds a store, which a bad stream would destroy; restore from a file, "
                "or destroy it first with `fsgate init --force`."
            )
        return new_files.enter_context(new_image(path.resolve(), device.size, replace=True))

    try:
        copy = _copy_of_stream(partial(_read, stream, progress))
        with _opened_for(copy, _STREAM, backend, force) as devices, ExitStack() as new_files:
            stores = _with_a_store(devices)
            progress.check_cancelled()
            copy.write([replacement(d) if d in stores else d for d in devices], progress)
    except Damaged as error:
        raise Damaged(f"{_STREAM} is damaged, so nothing was restored. {error}") from error


class _Copy(NamedTuple):
    """A copy of a store, whose blocks are sent from first to last."""

    source: Root
    blocks: int
    """The copy's length, with its roots."""
    root_in: Callable[[Root], Root]
    """Returns the copy's root, given that of an empty store of the wanted size."""
    send_blocks: Callable[[Root, Send], None]
    """Sends every block from `FIRST_BLOCK` on, given the copy's root."""

    def send(self, root: Root, send: Send, progress: Progress) -> None:
        """Like `send_blocks`, but in large pieces, none of them empty."""
        parts, size = list[bytes](), 0

        def add(data: bytes) -> None:
            nonlocal size
            if size >= _PIECE:
                send(b"".join(parts))
                progress.advance(size)
                parts[:], size = [], 0
            parts.append(data)
            size += len(data)

        progress.begin("Writing", self.blocks * BLOCK)
        self.send_blocks(root, add)
        send(b"".join(parts))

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
                raise Damaged(f"Block {block} of the copy on {device} fails its checksum.")
            return data

        progress.begin("Verifying", self.blocks * BLOCK)
        if error := read_root(fetch, root._replace(snapshots=NOWHERE), extent_of).error:
            raise error


def _plan(source: Disks, old: Root, progress: Progress, longest_gap: int) -> _Copy:
    """Plan a compact copy of a root, without its snapshots. Sending it raises at a damaged block.

    The copy's root comes first, and has its tree's checksum. So the tree is built twice: now, which
    reads no data, and when it is sent.
    """

    def records() -> Iterator[Record]:
        for page in sound_pages(source, old.tree):
            progress.advance(0)
            yield from page.records

    def send_pages(send: Send) -> bytes:
        def place(page: bytes) -> bytes:
            send(page)
            return pointer_to(next(blocks), page)

        blocks = count(data.end)
        return build(_Layout(longest_gap).moved(records()), place)

    def free_list(root: Root) -> tuple[bytes, list[tuple[int, bytes]]]:
        if end >= root.blocks:
            raise StoreFull("The store is too full for a copy of it to fit; raise `size`.")
        free = [*data.gaps, Run(end, root.blocks - end)]
        return encode_free_list(free, list(range(list_start, end)))

    def root_in(empty: Root) -> Root:
        return empty._replace(next_id=old.next_id, tree=tree, free_list=free_list(empty)[0])

    def send_blocks(root: Root, send: Send) -> None:
        layout = _Layout(longest_gap)
        for extent in filter(None, starmap(extent_of, records())):
            send(bytes(layout.place(extent) * BLOCK) + source.read_extent(extent))
        send_pages(send)
        send(b"".join(page for _, page in free_list(root)[1]))

    progress.begin("Planning")
    data = _Layout(longest_gap)
    for extent in filter(None, starmap(extent_of, records())):
        data.place(extent)
    tree = send_pages(lambda page: None)
    list_start = max(block_of(tree) + 1, FIRST_BLOCK)
    end = list_start + len(data.gaps) // RUNS_PER_BLOCK + 1
    if data.gaps and end >= source.blocks:
        return _plan(source, old, progress, 0)
    return _Copy(old, end, root_in, send_blocks)


class _Layout:
    """Where a copy puts its data: each extent after the last, or after a short gap.

    Among small files restic cuts by offset, at the zeros that end them, so closing up a removed
    file's place would move every later cut. A copy therefore keeps the short gaps that the store
    has between consecutive files. Four blocks of data earn one of gap; disorder halves the credit.
    """

    def __init__(self, longest_gap: int) -> None:
        self.end, self.gaps = FIRST_BLOCK, list[Run]()
        self._longest_gap, self._source_end, self._credit = longest_gap, FIRST_BLOCK, 0

    def place(self, extent: Extent) -> int:
        """Place the next extent, and return the length of the gap before it."""
        gap = 0 if extent.first else extent.start - self._source_end
        if not 0 <= gap <= min(self._longest_gap, self._credit // 4):
            gap, self._credit = 0, self._credit // 2
        self.gaps += [Run(self.end, gap)] if gap else []
        self.end, self._source_end = self.end + gap + extent.length, extent.start + extent.length
        self._credit += extent.length - 4 * gap
        return gap

    def moved(self, records: Iterator[Record]) -> Iterator[Record]:
        """Place the records' extents, and yield the records as the copy has them."""
        for key, value in records:
            if extent := extent_of(key, value):
                self.place(extent)
                yield key, encode_extent(extent._replace(start=self.end - extent.length))
            elif key[:1] != keys.NAME_HINTS:  # A copy has no snapshots, so is in the first format.
                yield key, in_one_run(key, value)


def _read(stream: BinaryIO, progress: Progress, size: int) -> bytes:
    """Read `size` bytes, or all that are left. The wait for a stalled stream can be cancelled."""
    data = bytearray()
    while len(data) < size:
        with suppress(ValueError):  # A stream in memory has no descriptor.
            while not select([stream], [], [], 0.1)[0]:
                progress.check_cancelled()
        if not (more := stream.read(size - len(data))):
            break
        data += more
    return bytes(data)


def _copy_of_stream(read: Callable[[int], bytes]) -> _Copy:
    """Read a stream's roots. Sending the copy reads the rest, and raises unless all is there."""
    head = read(_HEAD)
    if len(head) < _HEAD and MAGIC.startswith(head[: len(MAGIC)]):
        raise _cut_short("It", len(head), None)
    old = Root.decode(head[:BLOCK].ljust(BLOCK))
    if not old or head != _head(old) or old.epoch > 1 or old.free_list == NOWHERE:
        raise Damaged("It does not start as a backup does.")
    length = _length(old)

    def send_blocks(_: Root, send: Send) -> None:
        for at in range(_HEAD, length, _PIECE):
            if len(piece := read(wanted := min(_PIECE, length - at))) < wanted:
                raise _cut_short("It", at + len(piece), old)
            send(piece)
        if not matches(old.free_list, piece[-BLOCK:]) or read(1):
            raise Damaged("It does not end as its root says.")

    def root_in(empty: Root) -> Root:  # The free list is for another size, and is left out.
        return empty._replace(next_id=old.next_id, tree=old.tree)

    return _Copy(old, length // BLOCK, root_in, send_blocks)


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

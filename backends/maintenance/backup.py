"""Formatting a backend, writing a backup to a file or a stream, and restoring one."""

import asyncio
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import chain
from math import ceil
from operator import methodcaller
from pathlib import Path
from select import select
from typing import BinaryIO, NamedTuple

import structlog

from backends.catalog.records import extent_of
from backends.devices import Backend, Device
from backends.devices.image import ImageDevice, new_image, open_image
from backends.errors import AlreadyExists, Damaged, DeviceError, NotAStore, NotFound, StoreFull
from backends.maintenance.compact import LONGEST_GAP, Compaction, TooLong
from backends.volume.device import Buffer, as_store_errors
from backends.volume.mirror.disks import Disks, Validator
from backends.volume.mirror.members import MemberRoots, erase_roots
from backends.volume.page import BLOCK, NOWHERE, block_of, matches
from backends.volume.reserve import PinnedRoot
from backends.volume.root import FIRST_BLOCK, MAGIC, SMALLEST_STORE, Root, first_root, write_root
from backends.volume.scan.freelist import read_free_list
from backends.volume.scan.medium import MediumScanner
from backends.volume.space.allocator import blocks_for
from backends.volume.space.extents import Extent
from backends.volume.space.runs import total
from backends.volume.threads import Progress, Stopped
from backends.volume.tree.walk import Page

__all__ = ["init", "restore"]

Send = Callable[[bytes], None]

_HEAD = FIRST_BLOCK * BLOCK
_PIECE = 2**20
_PIECES_AHEAD = 4
"""How many pieces may wait for the thread that writes them."""
_MOST_BLOCKS = 2**63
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


def write_backup(disks: Disks, pinned: PinnedRoot, to: Path | Send, progress: Progress) -> int:
    """Copy a pinned root to a new file or to a stream, and return the backup's length in bytes.

    A copy that is too long with its gaps is begun again without them. A stream has then been sent
    nothing, since it is planned first.
    """

    def write(longest_gap: int) -> int:
        compaction = Compaction(disks, pinned.root, progress, longest_gap)
        if not isinstance(to, Path):
            return _send_backup(compaction, to)
        in_use = disks.blocks - total(chain(pinned.free or (), pinned.retired)) - pinned.lent
        return _save_backup(_Copy(pinned.root, in_use, compaction.send), to, disks.blocks, progress)

    with suppress(TooLong):
        return write(LONGEST_GAP)
    return write(0)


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


def _send_backup(compaction: Compaction, send: Send) -> int:
    """Send a backup as a stream, and return its length in bytes.

    A stream starts with its root, which has the tree's checksum. So the tree is built twice.
    """
    disks = compaction.source
    empty = first_root(disks.mirror.serving[:1])._replace(blocks=disks.blocks)
    copy, root = _planned(compaction, empty)
    send(_head(root))
    copy.send(empty, send, compaction.progress)
    send(b"")
    return copy.blocks * BLOCK


def _save_backup(copy: "_Copy", file: Path, blocks: int, progress: Progress) -> int:
    try:
        if os.path.lexists(file):
            raise FileExistsError
        with new_image(file, blocks * BLOCK) as image:
            copy.write([image], progress)
        return file.stat().st_size
    except FileExistsError:
        raise AlreadyExists(f"{file} already exists; choose another name.") from None
    except OSError as error:
        raise DeviceError(f"{file} could not be written: {error.strerror}.") from error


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
            boundless = root._replace(blocks=_MOST_BLOCKS)
            copy, _ = _planned(Compaction(source, root, progress, 0), boundless)
            needed = root._replace(free_list=NOWHERE)  # The copy gets a free list of its own.
            _Verifier(image, needed, progress).run(copy.blocks * BLOCK)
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
    """The copy's length, with its roots. For a backup to a file it is an estimate."""
    send_blocks: Callable[[Root, Callable[[Buffer], None]], Root]
    """Sends every block from `FIRST_BLOCK` on, and returns the copy's root. Its first argument is
    the root of an empty store of the wanted size."""

    def send(self, empty: Root, send: Send, progress: Progress) -> Root:
        """Like `send_blocks`, but in large pieces, none of them empty."""
        parts, size = list[Buffer](), 0

        def add(data: Buffer) -> None:
            nonlocal size
            if size >= _PIECE:
                send(b"".join(parts))
                _, done, estimate = progress.state
                progress.advance(min(size, estimate - done))
                parts[:], size = [], 0
            parts.append(data)
            size += len(data)

        progress.begin("Writing", self.blocks * BLOCK)
        root = self.send_blocks(empty, add)
        send(b"".join(parts))
        return root

    def write(self, devices: Sequence[Device], progress: Progress) -> None:
        """Write the copy over whatever the devices hold. They get its root once it is verified."""
        empty, end, writes = first_root(devices), _HEAD, deque[Future[None]]()

        def on_each(action: Callable[[Device], None]) -> None:
            for device in devices:
                with as_store_errors(device, "written"):
                    action(device)

        def append(piece: bytes) -> None:
            nonlocal end
            writes.append(writer.submit(on_each, methodcaller("write", end, piece)))
            end += len(piece)
            if len(writes) > _PIECES_AHEAD:
                writes.popleft().result()

        on_each(erase_roots)
        with ThreadPoolExecutor(1, "store-copy") as writer:
            root = self.send(empty, append, progress)
        for write in writes:
            write.result()
        on_each(lambda device: device.flush())
        on_each(lambda device: _Verifier(device, root, progress).run(end))
        on_each(partial(_write_verified_root, root=root))


class _Verifier(MediumScanner):
    """Reads a root's tree, data and free list from one device's medium, not its cache."""

    longest_read = 512  # The first fault ends it, so little is ever read twice.

    def __init__(self, device: Device, root: Root, progress: Progress) -> None:
        disks = Disks([device], read_only=True)
        disks.blocks = device.size // BLOCK
        root = root._replace(snapshots=NOWHERE)
        super().__init__(disks, root, extent_of, progress.check_cancelled)
        self._device, self._progress = device, progress

    def run(self, length: int) -> None:
        """Raise `DeviceError` if anything is bad. `length` is only for showing progress."""
        self._progress.begin("Verifying", length)
        with closing(self.steps()) as steps:
            for step in steps:
                self._progress.advance(step.blocks * BLOCK)
        read_free_list(self.read_page, self._root)

    def fetch(self, block: int, count: int, is_valid: Validator) -> bytes:
        with as_store_errors(self._device, "read"):
            data = self._device.read_medium(block * BLOCK, count * BLOCK)
        if not is_valid(data):
            raise Damaged(f"Block {block} of the copy on {self._device} fails its checksum.")
        return data

    def note_fault(self, error: DeviceError, part: Page | Extent | None = None) -> None:
        raise error


def _write_verified_root(device: Device, root: Root) -> None:
    """Write the root, and raise `DeviceError` unless the medium then has every copy of it."""
    write_root(device, root)
    if set(MemberRoots.of(device).copies) != {root.encode()}:
        raise DeviceError(f"The root that was written to {device} does not read back correctly.")


def _planned(compaction: Compaction, empty: Root) -> tuple[_Copy, Root]:
    """Return a copy whose length is known, and its root. This builds the tree and reads no data."""
    compaction.progress.begin("Planning")
    root = compaction.send(empty, lambda page: None, with_data=False)
    return _Copy(compaction.old, _length(root) // BLOCK, compaction.send), root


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

    def send_blocks(empty: Root, send: Callable[[Buffer], None]) -> Root:
        for at in range(_HEAD, length, _PIECE):
            if len(piece := read(wanted := min(_PIECE, length - at))) < wanted:
                raise _cut_short("It", at + len(piece), old)
            send(piece)
        if not matches(old.free_list, piece[-BLOCK:]) or read(1):
            raise Damaged("It does not end as its root says.")
        # The free list is for another size, and is left out.
        return empty._replace(next_id=old.next_id, tree=old.tree)

    return _Copy(old, length // BLOCK, send_blocks)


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
    blocks = min(blocks_for(copy.blocks - FIRST_BLOCK), max(copy.source.blocks, copy.blocks + 1))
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

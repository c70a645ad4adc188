"""Reads or writes many small files in one operation, with one commit and one call to a thread."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import groupby

from backends.accounts.caller import OBEY, READ
from backends.errors import BadValue
from backends.model import MOST_IN_BATCH, Attributes, Ref
from backends.namespace.directories import require_file
from backends.namespace.new_entries import add_files
from backends.namespace.paths import Found, Paths, as_ref
from backends.volume.commit import Write
from backends.volume.contents import Contents
from backends.volume.eviction import Demand
from backends.volume.page import BLOCK
from backends.volume.space.extents import WINDOW, Extent, checksums
from backends.volume.space.runs import Run

LARGEST = WINDOW

NewFile = tuple[str, bytes, Attributes | None]
"""A path, the data, and any attributes."""


async def write_files(paths: Paths, files: Sequence[NewFile]) -> list[tuple[int, str]]:
    """Make new files, all or none. Return each one's version number and fingerprint."""
    catalog, volume = paths.catalog, paths.catalog.volume
    _require_within_limits(len(files), max((len(data) for _, data, _ in files), default=0))
    padded = [bytes(data) + bytes(-len(data) % BLOCK) for _, data, _ in files]
    blocks = sum(map(len, padded)) // BLOCK
    async with AsyncExitStack() as stack:
        if blocks > volume.lendable:  # No snapshot may be evicted for files that would be refused.
            volume.require_writable()
            unplaced = [(path, given, 8 * len(data), list[Extent]()) for path, data, given in files]
            await stack.enter_async_context(catalog.rehearsed(partial(add_files, paths, unplaced)))
        borrowed = await volume.borrow(blocks, Demand(paths.caller.user)) if blocks else []
    placed, writes = _assign_runs(padded, borrowed)
    new = [
        (path, attributes, 8 * len(data), extents)
        for (path, data, attributes), extents in zip(files, placed, strict=True)
    ]

    def adopt() -> None:
        volume.adopt(borrowed.copy(), writes)
        borrowed.clear()

    def operation() -> list[tuple[int, str]]:
        catalog.effects.callbacks.append(adopt)
        return add_files(paths, new)

    try:
        return await catalog.change(operation, account=paths.caller.user)
    finally:
        volume.blocks.give_back(borrowed)


async def read_files(
    paths: Paths, contents: Contents, refs: Sequence[str | Ref], allow: int
) -> list[bytes]:
    catalog = paths.catalog

    def look_up(found: Found) -> tuple[list[Extent], int]:
        require_file(found)
        _require_within_limits(len(refs), size := found.header.size)
        catalog.sharing.require(found.header.id, READ, allow, found.path)
        return catalog.extents(found.header.content), size

    files = await catalog.read(lambda: list(map(look_up, _find_each(paths, map(as_ref, refs)))))
    return await contents.fetch_small(files)


def _find_each(paths: Paths, refs: Iterable[Ref]) -> Iterator[Found]:
    """Find files to read. Neighbours with fingerprints share their directory's look-up."""
    for parent, neighbours in groupby(refs, lambda ref: ref.path.rpartition("/")[0]):
        directory = None
        for index, ref in enumerate(neighbours):
            if not index or ref.follow or ref.expect_newest is not None or not ref.expect:
                yield paths.find(ref, READ)
            else:
                directory = directory or paths.directory(parent, OBEY)
                yield paths.find_in(directory, ref.path.rpartition("/")[2], ref, READ)


def _require_within_limits(count: int, size: int) -> None:
    if count > MOST_IN_BATCH or size > LARGEST:
        raise BadValue(f"A batch is up to {MOST_IN_BATCH} files, of up to {LARGEST} bytes each.")


def _assign_runs(files: list[bytes], runs: list[Run]) -> tuple[list[list[Extent]], list[Write]]:
    """Divide `runs` among files padded to whole blocks. Return their extents, and the writes."""
    placed: list[list[Extent]] = []
    writes: list[Write] = []
    left = runs[::-1]
    for data in files:
        placed.append([])
        first = 0
        while data:
            start, room = left.pop()
            length = min(room, len(data) // BLOCK)
            piece, data = data[: length * BLOCK], data[length * BLOCK :]
            placed[-1].append(Extent(first, start, length, checksums(first, piece)))
            writes.append((start, piece))
            first += length
            if length < room:
                left.append(Run(start + length, room - length))
    return placed, writes

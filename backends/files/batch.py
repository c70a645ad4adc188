"""Reads or writes many small files in one operation, with one commit and one call to a thread."""

from collections.abc import Sequence

from backends.accounts.caller import READ
from backends.errors import BadValue
from backends.files.contents import Contents
from backends.model import MOST_IN_BATCH, Attributes, Ref
from backends.namespace.directories import Directories, require_file
from backends.namespace.paths import Paths, as_ref
from backends.volume.commit import Write
from backends.volume.eviction import Demand
from backends.volume.page import BLOCK
from backends.volume.space.extents import WINDOW, Extent, checksums
from backends.volume.space.runs import Run

LARGEST = WINDOW

NewFile = tuple[str, bytes, Attributes | None]
"""A path, the data, and any attributes."""


async def write_files(paths: Paths, files: Sequence[NewFile]) -> list[tuple[int, str]]:
    """Make new files, all or none. Return each one's version number and fingerprint."""
    catalog, volume, directories = paths.catalog, paths.catalog.volume, Directories(paths)
    _require_within_limits(len(files), max((len(data) for _, data, _ in files), default=0))
    padded = [bytes(data) + bytes(-len(data) % BLOCK) for _, data, _ in files]
    blocks = sum(map(len, padded)) // BLOCK
    borrowed = await volume.borrow(blocks, Demand(paths.caller.user)) if blocks else []
    placed, writes = _assign_runs(padded, borrowed)

    def adopt() -> None:
        volume.adopt(borrowed.copy(), writes)
        borrowed.clear()

    def operation() -> list[tuple[int, str]]:
        catalog.effects.callbacks.append(adopt)
        return [
            directories.add_file(path, attributes, 8 * len(data), extents)
            for (path, data, attributes), extents in zip(files, placed, strict=True)
        ]

    try:
        return await catalog.change(operation, account=paths.caller.user)
    finally:
        volume.blocks.give_back(borrowed)


async def read_files(
    paths: Paths, contents: Contents, refs: Sequence[str | Ref], allow: int
) -> list[bytes]:
    def look_up(ref: str | Ref) -> tuple[list[Extent], int]:
        found = paths.find(as_ref(ref), READ)
        require_file(found)
        _require_within_limits(len(refs), found.header.size)
        paths.catalog.sharing.require(found.header.id, READ, allow, found.path)
        return paths.catalog.extents(found.header.content), found.header.size

    return await contents.fetch_small(await paths.catalog.read(lambda: list(map(look_up, refs))))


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

"""The table of snapshots, and the blocks that each one keeps. docs/format.md gives the bytes.

The table and each block list are stored as a chain: a linked list of blocks. Functions that take
`read` block; `read` returns the block that a pointer names, or raises `DeviceError`.
"""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from itertools import starmap
from operator import lt
from typing import NamedTuple

from backends.access import SYSTEM
from backends.errors import Damaged, DeviceError, NotFound
from backends.volume.page import BLOCK, NOWHERE, block_of, pointer_to
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.space.runs import RunSet, runs_of
from backends.volume.tree.walk import ExtentFinder, walk

Read = Callable[[bytes], bytes]

MOST_SNAPSHOTS = 512
"""Low enough that even the smallest reserve has the blocks to rewrite the table."""
LONGEST_NAME = 64
OWNER_MARK = "-u"
"""Precedes the token of a precautionary snapshot's owner, at the end of its name."""

_LINK = struct.Struct(">16sI")
_PAYLOAD = BLOCK - _LINK.size
_RECORD = struct.Struct(">QQq16s16sBB")


class SnapshotKind(IntEnum):
    """Why a snapshot was taken. All but `NAMED` ones are automatic, and may be evicted."""

    NAMED = 0
    PERIODIC = 1
    PRECAUTION = 2
    """Taken before something was removed or replaced."""


class SnapshotRecord(NamedTuple):
    """A snapshot's record in the table."""

    epoch: int
    next_id: int
    taken: int
    tree: bytes
    used: bytes
    """The pointer to its block list: the runs that its tree and its data occupy."""
    kind: SnapshotKind
    name: str

    @property
    def automatic(self) -> bool:
        return self.kind is not SnapshotKind.NAMED

    @property
    def owner(self) -> int | None:
        """The token of the account whose undo this is. None for a named or periodic snapshot."""
        if self.kind is not SnapshotKind.PRECAUTION:
            return None
        token = self.name.partition(OWNER_MARK)[2]
        return int(token) if token.isdigit() else SYSTEM

    def as_root(self, present: Root) -> Root:
        return Root(present.identity, self.epoch, present.blocks, self.next_id, self.tree)


@dataclass(frozen=True, eq=False)
class SnapshotTable:
    """The snapshots of one root, and the blocks that they keep from reuse."""

    records: tuple[SnapshotRecord, ...] = ()
    """Oldest first."""
    table: RunSet = field(default_factory=RunSet)
    """The blocks that the table is written in."""
    held: RunSet = field(default_factory=RunSet)
    """The blocks that any snapshot keeps, including those that store its block list."""
    named: RunSet = field(default_factory=RunSet)
    """The part of `held` that named snapshots keep, which eviction cannot free."""

    def has(self, record: SnapshotRecord) -> bool:
        return record in self._set

    def require(self, record: SnapshotRecord) -> None:
        if not self.has(record):
            raise NotFound(f"The snapshot {record.name} has been removed, or has given way.")

    @cached_property
    def _set(self) -> frozenset[SnapshotRecord]:
        return frozenset(self.records)


def load_table(
    read: Read,
    records: Sequence[SnapshotRecord],
    table: RunSet,
    root: Root,
    extent_of: ExtentFinder,
) -> SnapshotTable:
    lists = ((record, kept_by(read, record, root, extent_of)) for record in records)
    named, held = set[tuple[int, int]](), set[tuple[int, int]]()
    for record, runs in lists:  # Most runs are the same in one snapshot as in the next.
        (held if record.automatic else named).update(runs.pairs())
    return SnapshotTable(tuple(records), table, RunSet(held | named), RunSet(named))


def read_table(read: Read, root: Root) -> tuple[tuple[SnapshotRecord, ...], RunSet]:
    """Return the table's records, and the blocks that store the table."""
    data, blocks = _read_chain(read, root.snapshots)
    records, at = [], 0
    try:
        while at < len(data):
            epoch, next_id, taken, tree, used, why, length = _RECORD.unpack_from(data, at)
            at += _RECORD.size + length
            name = data[at - length : at].decode("ascii")
            records.append(
                SnapshotRecord(epoch, next_id, taken, tree, used, SnapshotKind(why), name)
            )
    except (struct.error, ValueError):
        at = -1
    if at != len(data) or any(max(r.epoch, r.next_id) >= 2**62 for r in records):
        raise Damaged("The store's table of snapshots makes no sense.")
    return tuple(records), RunSet(runs_of(blocks))


def read_used(read: Read, record: SnapshotRecord, root: Root) -> tuple[RunSet, list[int]]:
    """Return the runs that a snapshot uses, and the blocks that store that list."""
    data, blocks = _read_chain(read, record.used)
    used = RunSet()
    used.edges = list(struct.unpack_from(f">{len(data) // 16 * 2}Q", data))
    edges = [FIRST_BLOCK - 1, *used.edges, root.blocks + 1]
    if len(data) % 16 or not used or not all(map(lt, edges, edges[1:])):
        raise Damaged(f"The list of the blocks of the snapshot {record.name} is impossible.")
    return used, blocks


def kept_by(read: Read, record: SnapshotRecord, root: Root, extent_of: ExtentFinder) -> RunSet:
    """Return every block that a snapshot keeps, walking its tree if its block list is damaged."""
    try:
        used, blocks = read_used(read, record, root)
    except Damaged:
        used, error = used_by(read, record.tree, extent_of)
        if error:
            raise error from None
        blocks = list(_readable_chain_blocks(read, record.used))
    for run in runs_of(block for block in blocks if FIRST_BLOCK <= block < root.blocks):
        used.add(run)
    return used


def used_by(read: Read, tree: bytes, extent_of: ExtentFinder) -> tuple[RunSet, DeviceError | None]:
    """Return the blocks of a tree and its data, and an error if some could not be found."""
    used, error = RunSet(), None
    for page in walk(read, tree):
        used.add(page.run)
        try:
            if isinstance(page.node, DeviceError):
                raise page.node
            for extent in filter(None, starmap(extent_of, page.records)):
                used.add(extent.run)
        except DeviceError as cause:
            error = cause
    return used, error


def encode_table(records: Iterable[SnapshotRecord]) -> bytes:
    return b"".join(_RECORD.pack(*r[:-1], len(r.name)) + r.name.encode() for r in records)


def encode_used(used: RunSet) -> bytes:
    return struct.pack(f">{len(used.edges)}Q", *used.edges)


def chain_length(data: bytes) -> int:
    return -(-len(data) // _PAYLOAD)


def chain(data: bytes, place: Callable[[bytes], int]) -> bytes:
    """Store `data` as a chain, calling `place` for each page, last first. Return its pointer."""
    pointer = NOWHERE
    for at in reversed(range(0, len(data), _PAYLOAD)):
        part = data[at : at + _PAYLOAD]
        page = (_LINK.pack(pointer, len(part)) + part).ljust(BLOCK, b"\0")
        pointer = pointer_to(place(page), page)
    return pointer


def _read_chain(read: Read, pointer: bytes) -> tuple[bytes, list[int]]:
    parts, blocks = [], []
    while pointer != NOWHERE:
        blocks.append(block_of(pointer))
        page = read(pointer)
        pointer, length = _LINK.unpack_from(page)
        parts.append(page[_LINK.size :][:length])
    return b"".join(parts), blocks


def _readable_chain_blocks(read: Read, pointer: bytes) -> Iterator[int]:
    """Yield the blocks of a chain, up to and including the first damaged one."""
    with suppress(Damaged):
        while pointer != NOWHERE:
            yield block_of(pointer)
            pointer, _ = _LINK.unpack_from(read(pointer))

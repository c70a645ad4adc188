"""A B+tree node, and the 4 KiB page that holds it. docs/format.md gives the layout."""

import struct
from collections.abc import Sequence
from io import BytesIO
from typing import Any

from xxhash import xxh3_64_digest

from backends.errors import Damaged
from backends.volume.device import Buffer

BLOCK = 4096
NOWHERE = bytes(16)
"""The null pointer, which also stands for an empty tree."""

_HEAD = struct.Struct(">BxH")
_LEAF, _BRANCH = b"LB"

CAPACITY = BLOCK - _HEAD.size
OVERHEAD = 4
"""The bytes that a record takes beyond its key and value: their two lengths."""
LARGEST_RECORD = CAPACITY // 3 - OVERHEAD


def pointer_to(block: int, page: bytes) -> bytes:
    """Return a pointer: the block's number, followed by the checksum of its page."""
    return block.to_bytes(8) + xxh3_64_digest(page)


def block_of(pointer: bytes) -> int:
    return int.from_bytes(pointer[:8])


def matches(pointer: bytes, page: Buffer) -> bool:
    return xxh3_64_digest(page) == pointer[8:]


class Node:
    """A tree node: sorted keys, each with a value (in a leaf) or the child that starts at that key.

    A child is a pointer, or the `Node` itself while it has changes that are not yet written.
    A branch's first key is empty.
    """

    __slots__ = ("keys", "leaf", "size", "values")

    def __init__(self, leaf: bool, keys: list[bytes], values: list[Any], size: int = -1) -> None:
        self.leaf = leaf
        self.keys = keys
        self.values = values
        self.size = size if size >= 0 else self.measure()

    def measure(self) -> int:
        values = sum(map(len, self.values)) if self.leaf else len(NOWHERE) * len(self.keys)
        return OVERHEAD * len(self.keys) + sum(map(len, self.keys)) + values

    def copy(self) -> "Node":
        return Node(self.leaf, self.keys.copy(), self.values.copy(), self.size)

    def encode(self) -> bytes:
        parts = self.keys + self.values
        head = _HEAD.pack(_LEAF if self.leaf else _BRANCH, len(self.keys))
        lengths = struct.pack(f">{len(parts)}H", *map(len, parts))
        return b"".join([head, lengths, *parts]).ljust(BLOCK, b"\0")

    @classmethod
    def decode(cls, page: Buffer) -> "Node":
        kind, count = _HEAD.unpack_from(page)
        start = _HEAD.size + OVERHEAD * count
        if kind not in (_LEAF, _BRANCH) or start > BLOCK:
            raise Damaged("A page of the store's tree is not a page.")
        lengths: Sequence[int] = struct.unpack_from(f">{2 * count}H", page, _HEAD.size)
        end = start + sum(lengths)
        if end > BLOCK or (kind == _BRANCH and set(lengths[count:]) != {len(NOWHERE)}):
            raise Damaged("A page of the store's tree has impossible lengths.")
        parts = list(map(BytesIO(page[start:end]).read, lengths))
        return cls(kind == _LEAF, parts[:count], parts[count:], end - _HEAD.size)

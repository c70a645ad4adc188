"""Limits on listings, trees and file sizes, against a server or an archive that lies."""

import os
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import TypeVar

from gateway.locations.base import Location
from gateway.locations.errors import BadRequest, Excessive, LocationError
from gateway.locations.model import Content, Item, Path

T = TypeVar("T")

MAX_DEPTH = 256
MAX_LISTED = 100_000
"""Entries in one directory of a server."""
MAX_IN_TREE = 1_000_000
"""Entries in one tree of a server, or members of an archive."""
MAX_GROWTH = 64 * 2**20
"""Bytes by which a server's file may exceed twice its listed size."""
MAX_EXPANDED, MAX_RATIO = 2**30, 100
"""An archive may expand to `MAX_EXPANDED` bytes, plus `MAX_RATIO` times its own size."""

_TEXT_PER_ENTRY = 512


class Budget:
    """A limit, times $FSGATE_LIMIT_FACTOR. `spend` raises `Excessive` once it is exceeded."""

    def __init__(self, most: int, subject: str, unit: str) -> None:
        factor = os.environ.get("FSGATE_LIMIT_FACTOR", "").strip() or "1"
        if not (factor.isascii() and factor.isdecimal() and int(factor)):
            raise BadRequest("$FSGATE_LIMIT_FACTOR must be a whole number, from 1.")
        self._most = self._left = most * int(factor)
        self._subject, self._unit = subject, unit

    def spend(self, amount: int) -> None:
        self._left -= amount
        if self._left < 0:
            raise Excessive(
                f"{self._subject} has more than {self._most:,} {self._unit}. If that is as it "
                "should be, FSGATE_LIMIT_FACTOR=10 allows ten times as many."
            )


def require_shallow(path: Path) -> None:
    """Raise `LocationError` if a path is too deep for an archive or a bag."""
    if len(path) > MAX_DEPTH:
        raise LocationError(f"It is more than {MAX_DEPTH} directories deep.")


def entry_weight(item: Item) -> int:
    """Return how many entries an item counts as. Long text counts extra, to bound memory."""
    return (
        1 + (len(item.name) + len(item.target) + len(item.metadata.author or "")) // _TEXT_PER_ENTRY
    )


async def collect_listing(
    infos: AsyncGenerator[T, None], item_of: Callable[[T], Item], directory: str
) -> list[Item]:
    """Return a server's listing as items. Raise `Excessive` if it is too long, or endless."""
    budget, items = Budget(MAX_LISTED, directory, "entries"), []
    async with aclosing(infos):
        async for info in infos:
            items.append(item := item_of(info))
            budget.spend(entry_weight(item))
    return items


def read_bounded(location: Location, item: Item) -> Content:
    """Read a file. Raise `Excessive` if a server sends far more than the size that it listed."""

    async def limited() -> Content:
        subject = f"{location.show(item.path)}, which was listed with {item.rough_size:,} bytes,"
        budget = Budget(2 * item.rough_size + MAX_GROWTH, subject, "bytes")
        async with aclosing(location.read(item)) as chunks:
            async for chunk in chunks:
                budget.spend(len(chunk))
                yield chunk

    unknown = item.bits is None and item.blocks is None
    return location.read(item) if location.features.local or unknown else limited()

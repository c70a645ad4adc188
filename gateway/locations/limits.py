"""How much a server or an archive may present, since it need not be telling the truth."""

import os
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import TypeVar

from gateway.locations.base import Location
from gateway.locations.errors import BadRequest, Excessive, LocationError
from gateway.locations.model import Content, Item, Path

T = TypeVar("T")

DEEPEST = 256
MOST_LISTED = 100_000
"""Entries in one directory of a server."""
MOST_IN_TREE = 1_000_000
"""Entries in one tree of a server, or members of an archive."""
MOST_GROWTH = 64 * 2**20
"""Bytes by which a server's file may pass twice its listed size."""
MOST_EXPANDED, MOST_RATIO = 2**30, 100
"""An archive may expand to the first, and the second times its own size besides."""

_TEXT_OF_ENTRY = 512


class Allowance:
    """A limit, which $FSGATE_LIMIT_FACTOR multiplies."""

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


def weight(item: Item) -> int:
    """An entry with much text counts as several, so that a count of entries bounds memory."""
    return 1 + (len(item.name) + len(item.target) + len(item.traits.author or "")) // _TEXT_OF_ENTRY


async def listed(
    infos: AsyncGenerator[T, None], item_of: Callable[[T], Item], directory: str
) -> list[Item]:
    """A server's listing, which might never end."""
    allowance, items = Allowance(MOST_LISTED, directory, "entries"), []
    async with aclosing(infos):
        async for info in infos:
            items.append(item := item_of(info))
            allowance.spend(weight(item))
    return items


def bounded(location: Location, item: Item) -> Content:
    """A file's octets. One on a server cannot go on for ever, if its length has been told."""

    async def watched() -> Content:
        subject = f"{location.show(item.path)}, which was listed with {item.rough_size:,} bytes,"
        allowance = Allowance(2 * item.rough_size + MOST_GROWTH, subject, "bytes")
        async with aclosing(location.read(item)) as chunks:
            async for chunk in chunks:
                allowance.spend(len(chunk))
                yield chunk

    unknown = item.bits is None and item.blocks is None
    return location.read(item) if location.finite or unknown else watched()


class Walk:
    """One pass over a tree, which might have no bottom."""

    def __init__(self, location: Location, top: Path) -> None:
        self.location = location
        self._top = location.show(top)
        self._allowance = Allowance(MOST_IN_TREE, self._top, "entries")

    async def entries(self, directory: Path) -> list[Item]:
        location = self.location
        if len(directory) > DEEPEST:
            if location.finite:
                raise LocationError(f"It is more than {DEEPEST} directories deep.")
            raise Excessive(f"{self._top} is more than {DEEPEST} directories deep.")
        items = await location.entries(directory)
        if not location.finite:
            self._allowance.spend(sum(map(weight, items)))
        return items

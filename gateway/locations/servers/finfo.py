"""A listing that can be trusted, from a filestore that gives it one numbered line at a time.

Others may change the directory between two lines. A file that arrives makes Finfo show another
twice, which would pass for a transient file, and to delete that would be to delete the real one.
A file that leaves makes it pass over another, which would then go uncopied, or be overwritten.
"""

from collections.abc import Awaitable, Callable

from gateway.locations.errors import LocationError
from gateway.locations.model import Item

_MOST_LISTINGS = 5


async def steady(listing: Callable[[], Awaitable[list[Item]]], directory: str) -> list[Item]:
    """What two listings in a row agree on. Of a directory that only grows, the last of several."""
    items = await listing()
    for _ in range(_MOST_LISTINGS - 1):
        before, items = items, await listing()
        if items == before:
            return items
    if _versions(before) - _versions(items):
        raise LocationError(f"{directory} kept changing while it was listed; try again.")
    distinct = {
        (item.name, item.version, item.blocks, item.traits.modified): item for item in items
    }
    return list(distinct.values())


def _versions(items: list[Item]) -> set[tuple[str, int]]:
    return {(item.name, item.version) for item in items}

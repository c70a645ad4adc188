"""Gets a consistent listing from an Edinburgh filestore, whose Finfo gives a line per request.

Other clients may change the directory between two requests. A new file makes Finfo show another
file twice. The duplicate looks like a transient file, and deleting it would delete the real one.
A removed file makes Finfo skip another file, which would then go uncopied, or be overwritten.
"""

from collections.abc import Awaitable, Callable

from gateway.locations.errors import LocationError
from gateway.locations.model import Item

_MAX_LISTINGS = 5


async def stable_listing(
    listing: Callable[[], Awaitable[list[Item]]], directory: str
) -> list[Item]:
    """List until two listings in a row agree, and return that listing.

    If they never do, return the last without duplicates, or raise if it lacks an earlier file.
    """
    items = await listing()
    for _ in range(_MAX_LISTINGS - 1):
        before, items = items, await listing()
        if items == before:
            return items
    if _versions(before) - _versions(items):
        raise LocationError(f"{directory} kept changing while it was listed; try again.")
    distinct = {
        (item.name, item.version, item.blocks, item.metadata.modified): item for item in items
    }
    return list(distinct.values())


def _versions(items: list[Item]) -> set[tuple[str, int]]:
    return {(item.name, item.version) for item in items}

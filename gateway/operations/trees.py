"""Recursive listing and removal of a directory tree at any location."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

from backends.model import Kind
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, BadRequest, Fatal, explain
from gateway.locations.limits import BoundedWalk
from gateway.locations.model import Item, Path, by_name, newest

T = TypeVar("T")
Complain = Callable[[str], object]


async def listing(
    location: Location,
    directory: Path,
    every: bool,
    recursive: bool,
    walk: BoundedWalk | None = None,
) -> AsyncIterator[Item]:
    """A directory in order: each name's newest version, or `every` one from the newest."""
    walk = walk or BoundedWalk(location, directory)
    names = by_name(await walk.entries(directory))
    for name in sorted(names, key=str.casefold):
        current = newest(names[name])
        for item in reversed(names[name]):
            if every or item is current:
                yield item
        if recursive and current and current.kind is Kind.DIRECTORY:
            async for item in listing(location, current.path, every, recursive, walk):
                yield item


async def remove_tree(
    location: Location, directory: Item, complain: Complain, walk: BoundedWalk | None = None
) -> bool:
    """Remove all that a directory holds, for good, and then itself. Say whether that worked."""
    if not directory.path:
        raise BadRequest(f"{location.show(())} is the root, and cannot be removed.")
    whole, walk = True, walk or BoundedWalk(location, directory.path)

    async def remove(versions: list[Item]) -> None:
        nonlocal whole
        try:
            # A transient goes first, and then the oldest, which changes no relative number.
            for item in sorted(versions, key=lambda item: not item.transient):
                if item.kind is Kind.DIRECTORY and item.live:
                    whole = await remove_tree(location, item, complain, walk) and whole
                else:
                    await location.remove(item)
        except Fatal:
            raise
        except FAILURES as error:
            whole = False
            complain(f"{location.show(versions[-1].path)}: {explain(error)}")

    files = []
    for versions in by_name(await walk.entries(directory.path)).values():
        if (item := newest(versions)) and item.kind is Kind.DIRECTORY:
            await remove(versions)
        else:
            files.append(versions)
    await in_batches(location, remove, files)
    if whole:
        await remove_emptied(location, directory)
    return whole


async def remove_emptied(location: Location, directory: Item) -> None:
    if "directory" in location.features.holds:
        if location.features.deletes_softly:
            await location.expunge(directory.path)
        await location.remove(directory)


async def in_batches(
    location: Location, work: Callable[[T], Awaitable[None]], subjects: Sequence[T]
) -> None:
    width = location.features.concurrency
    for start in range(0, len(subjects), width):
        await asyncio.gather(*map(work, subjects[start : start + width]))

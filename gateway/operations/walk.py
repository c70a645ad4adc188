"""The one walk of a tree, at any location."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import chain

from backends.model import Kind
from backends.turns import take_turn
from gateway.locations import limits
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, Excessive, Fatal
from gateway.locations.model import Item, Names, Path, by_name, latest

Children = Callable[[Path], Awaitable[Names]]
"""Returns the names in a directory that a walk is to visit, in order."""


class Step(Enum):
    FILE = auto()
    """Any name that is not a live directory, such as a link or a soft-deleted file."""
    ENTER = auto()
    LEAVE = auto()


@dataclass(slots=True)
class Visit:
    """One name that a walk has reached. A directory is visited before its contents, and after."""

    step: Step
    versions: list[Item]
    """Every version of the name, oldest first."""
    names: Names = field(default_factory=list)
    """On entering a directory, what it holds."""
    error: Exception | None = None
    """On entering a directory, why it could not be listed."""

    @property
    def item(self) -> Item:
        return latest(self.versions)

    def prune(self) -> None:
        """Go straight from entering this directory to leaving it."""
        self.names = []


async def names_in(location: Location, directory: Path) -> Names:
    found = by_name(await location.entries(directory))
    return [found[name] for name in sorted(found, key=str.casefold)]


async def walk(
    location: Location,
    top: list[Item],
    children: Children | None = None,
    *,
    strict: bool = False,
    files: bool = True,
) -> AsyncGenerator[Visit, None]:
    """Visit the name whose versions are `top` and all below it, depth first, through no link.

    Only the listings of the directories that are entered and not yet left are in memory. A
    directory that cannot be listed has an `error`, which is raised instead if it is `Fatal` or the
    walk is `strict`. Without `files`, only directories are visited.
    """
    subject = location.show(top[-1].path)
    budget = limits.Budget(limits.MAX_IN_TREE, subject, "entries")

    async def listing(directory: Path) -> Names:
        if len(directory) > limits.MAX_DEPTH and not location.features.local:
            raise Excessive(f"{subject} is more than {limits.MAX_DEPTH} directories deep.")
        names = await (children(directory) if children else names_in(location, directory))
        if not location.features.local:
            budget.spend(sum(map(limits.entry_weight, chain(*names))))
        return names

    entered: list[tuple[list[Item], Iterator[list[Item]]]] = [([], iter([top]))]
    while True:
        directory, rest = entered[-1]
        if (versions := next(rest, None)) is None:
            if not directory:
                return
            entered.pop()
            yield Visit(Step.LEAVE, directory)
        elif not is_directory(versions):
            yield Visit(Step.FILE, versions)
        else:
            await take_turn()
            visit = Visit(Step.ENTER, versions)
            try:
                visit.names = await listing(visit.item.path)
            except FAILURES as error:
                if strict or isinstance(error, Fatal):
                    raise
                visit.error = error
            yield visit
            entered.append(
                (versions, iter(visit.names) if files else filter(is_directory, visit.names))
            )


async def below(
    location: Location, top: Item, recursive: bool = True
) -> AsyncGenerator[list[Item], None]:
    """Yield the versions of each name in or below a directory. Raise if one cannot be listed."""
    async for visit in walk(location, [top], strict=True):
        if not recursive:
            for versions in visit.names:
                yield versions
            return
        if visit.step is not Step.LEAVE and visit.item is not top:
            yield visit.versions


def is_directory(versions: list[Item]) -> bool:
    item = latest(versions)
    return item.kind is Kind.DIRECTORY and item.live

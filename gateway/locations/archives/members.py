"""What tar and zip share: a `Member`, the `Format` interface, and members seen as a tree."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Protocol

from backends.model import Kind
from gateway.locations.base import Location
from gateway.locations.errors import LocationError, Missing
from gateway.locations.features import Features
from gateway.locations.model import Content, Item, Path, newest, resolve

CHUNK = 256 * 1024
_MAX_LINKS = 16

Opener = Callable[[], IO[bytes]]


class Damaged(LocationError):
    """The archive cannot be read from some point on."""


@dataclass(slots=True)
class Member:
    """One entry of an archive, in a form that is the same for tar and zip."""

    name: str
    kind: Kind | None
    size: int = 0
    modified: int | None = None
    mode: int | None = None
    target: str = ""
    """For a symbolic link, its target. For a hard link, the name of the earlier member."""
    open: Opener | None = None
    weight: int = 1
    """How many members it counts as against the limit, according to the memory that it takes."""


class Format(Protocol):
    """Reads and writes one kind of archive."""

    name: str
    features: Features
    errors: tuple[type[Exception], ...]
    """The exceptions that the format's library raises for a damaged archive."""

    def members(
        self, file: IO[bytes], stack: ExitStack, spend: Callable[[int], None]
    ) -> Iterator[Member]:
        """Yield each member. Pass `spend` the size of expanded data that is not content."""

    def check_file_name(self, file: str) -> None:
        """Raise `BadRequest` if a new archive's file name implies another format."""

    def holds_date(self, modified: int) -> bool: ...

    async def pack(self, file: IO[bytes], name: str, members: Iterable[Member]) -> None:
        """Write an archive to `file`. Its `name` may choose the compression."""


class MemberTree(Location):
    """An archive's index in memory, as a location. A repeated name becomes another version."""

    def __init__(self, format: Format, file: str) -> None:
        self.features = format.features
        self._format, self._file = format, file
        self._stack = ExitStack()
        self._names: dict[Path, list[Item]] = {(): [Item((), Kind.DIRECTORY, version=1)]}
        self._children: dict[Path, list[Path]] = defaultdict(list)
        self._openers: dict[tuple[Path, int], Opener] = {}

    def show(self, path: Path) -> str:
        return f"{self._format.name}:{self._file}:/{'/'.join(path)}"

    async def true_path(self, path: Path) -> Path:
        """Follow the links in a path, never leaving the archive."""
        for _ in range(_MAX_LINKS):
            along = (newest(self._names.get(path[: at + 1], [])) for at in range(len(path)))
            if not (link := next((item for item in along if item and item.target), None)):
                return path
            path = (*resolve(link.path[:-1], link.target), *path[len(link.path) :])
        raise LocationError(f"{self.show(path)} leads round in a circle of links.")

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        return list(self._names.get(await self.true_path(path) if follow else path, ()))

    async def entries(self, directory: Path) -> list[Item]:
        if directory not in self._names:
            raise Missing(f"{self.show(directory)} does not exist.")
        return [item for path in self._children[directory] for item in self._names[path]]

    async def read(self, item: Item) -> Content:
        try:
            with self._openers[item.path, item.version]() as member:
                size = 0
                while chunk := member.read(CHUNK):
                    size += len(chunk)
                    yield chunk
                    await asyncio.sleep(0)
        except self._format.errors as error:
            raise LocationError(f"It cannot be read from the archive: {error}") from None
        if size != item.size:
            raise LocationError(f"The archive has {size:,} of its {item.size:,} bytes.")

    async def close(self) -> None:
        self._stack.close()

    def _add(self, item: Item, opener: Opener | None = None) -> Item:
        if item.path not in self._names:
            self._children[item.path[:-1]].append(item.path)
        versions = self._names.setdefault(item.path, [])
        versions.append(item)
        item.version = len(versions)
        if opener:
            self._openers[item.path, item.version] = opener
        return item

"""What tar and zip share: a `Member`, the `Format` interface, and members seen as a tree."""

import asyncio
import lzma
import os
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import IO, Protocol

from backends.model import Kind
from gateway.locations.base import Location
from gateway.locations.errors import LocationError, Missing
from gateway.locations.features import Features
from gateway.locations.model import Content, Item, Path, newest, resolve

CHUNK = 256 * 1024
_MAX_LINKS = 16

Opener = Callable[[], Iterator[bytes]]
"""Returns a member's content in chunks, from its start."""
DAMAGE = (OSError, EOFError, ValueError, ArithmeticError, zlib.error, lzma.LZMAError)
"""What reading, parsing or expanding a damaged archive raises."""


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


@dataclass
class Scan:
    """One pass over an existing archive to list its members, and the faults that it finds."""

    file: IO[bytes]
    length: int
    stack: ExitStack
    spend: Callable[[int], None]
    """Counts expanded bytes that are no member's content against the limit."""
    charset: str | None
    faults: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """What was passed over, but is no sign that anything is lost."""

    def damaged(self, offset: int, cause: str) -> None:
        self.faults.append(f"The archive is damaged at byte {offset:,}: {cause}.")

    def decode(self, name: bytes, otherwise: str = "utf-8") -> str:
        """Decode a name as UTF-8, or else in the user's character set, or else in `otherwise`."""
        for charset in filter(None, ("utf-8", self.charset)):
            with suppress(UnicodeError):
                return name.decode(charset)
        if self.charset:
            self.faults.append(f"The name {name[:300]!r} is neither UTF-8 nor {self.charset}.")
        return name.decode(otherwise, "surrogateescape")


class Format(Protocol):
    """Reads and writes one kind of archive."""

    name: str
    features: Features
    dates: range
    """The seconds since 1970 that a member's date can be."""

    def members(self, scan: Scan) -> Iterator[Member]:
        """Yield each member that can be found, and tell `scan` of any damage."""

    def check_file_name(self, file: str) -> None:
        """Raise `BadRequest` if a new archive's file name implies another format."""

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
        size = 0
        try:
            for chunk in self._openers[item.path, item.version]():
                size += len(chunk)
                yield chunk
                await asyncio.sleep(0)
        except DAMAGE as error:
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


def read_range(file: IO[bytes], start: int, size: int) -> Iterator[bytes]:
    """Yield `size` bytes from `start`, or as many as the file has. Its position does not move."""
    while size > 0 and (chunk := os.pread(file.fileno(), min(size, CHUNK), start)):
        start, size = start + len(chunk), size - len(chunk)
        yield chunk

"""An opening (section 5): a file in the store, seen in one byte size or as characters."""

import itertools
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import dataclass

from backends import Entry, Reader, Ref, Removal, Right, Writer
from backends.devices import Buffer
from backends.errors import NotFound, StoreError
from backends.names import LONGEST_NAME, fold
from protocols.lispm.characters import FROM_UNIX, TO_UNIX
from protocols.lispm.errors import Refusal
from protocols.lispm.view import View

_PIECE = 256 * 1024


@dataclass(eq=False)
class Opening:
    view: View
    file: Reader | Writer
    direction: str
    byte_size: int | None
    """None for characters."""
    translated: bool
    direct: bool
    position: int = 0
    """In octets."""
    created: bool = False
    """Whether it made a file that close-abort must unmake, or that no one has seen yet."""
    supersedes: bool = False
    keep_old: str = ""
    """RENAME or RENAME-AND-DELETE, if that is still to be done to the file being replaced."""
    delete_at_close: bool = False
    rename_at_close: Ref | None = None
    hidden: bool = False
    """Whether it was opened by its `View.hidden_name`."""
    doomed: bool = False
    """Set once a close-abort is on its way, so that nothing waits for the rest of its data."""
    latest: Entry | None = None
    """The entry, if it has changed in ways that `file` does not know of."""

    @property
    def entry(self) -> Entry:
        return self.latest or self.file.entry

    @property
    def width(self) -> int:
        """The octets to a byte."""
        return 2 if self.byte_size and self.byte_size > 8 else 1

    @property
    def size(self) -> int:
        return self.file.size

    @property
    def end(self) -> int:
        """The length in octets, rounded up to whole bytes."""
        return self.size + -self.size % self.width

    def offset_of(self, position: int) -> int:
        if position * self.width > self.end:
            raise Refusal("FOR", f"The file ends at {self.end // self.width}", self.entry.path)
        return position * self.width

    async def chunks(self, start: int, end: int) -> AsyncGenerator[Buffer, None]:
        """The data between two offsets, as it travels."""
        file = self.file
        if isinstance(file, Reader):
            async for chunk in file.chunks(start, end - start):
                start += len(chunk)
                yield chunk.tobytes().translate(FROM_UNIX) if self.translated else chunk
        else:
            while start < end and (data := await file.read(start, min(end - start, _PIECE))):
                start += len(data)
                yield data.translate(FROM_UNIX) if self.translated else data
        if start < end:
            yield bytes(end - start)  # The high half of a last byte.

    async def write(self, data: Buffer) -> None:
        """Write at the position. If this fails, nothing has changed."""
        assert isinstance(self.file, Writer)
        if self.translated:
            data = bytes(data).translate(TO_UNIX)
        if self.position == self.file.size:
            await self.file.write(data)
        else:
            await self.file.write_at(self.position, data)
        self.position += len(data)

    async def current(self) -> Entry:
        """The open file's entry as it is now, unless its name has passed to another file."""
        by_number = self.view.syntax.versions or self.hidden
        ref = self.entry.ref if by_number else Ref(self.entry.path, follow=False)
        entry = await self.view.find(ref)
        if not entry or entry.header.id != self.entry.header.id:
            raise Refusal("FNF", "The open file has been deleted or replaced", self.entry.path)
        return entry

    async def rights(self) -> Right:
        """The user's rights in the file. One who is writing it may describe it in any case."""
        rights = Right.NONE
        with suppress(StoreError):
            rights = await self.view.session.rights(self.entry.ref)
        if isinstance(self.file, Reader):
            return rights
        return rights | (Right.CONTROL if self.created and not rights else Right.MODIFY)

    async def finish(self) -> None:
        """Leave the file as `close` would, but for a deletion, and keep it open."""
        file = self.file
        if isinstance(file, Reader) or (self.delete_at_close and await self._displaces()):
            return
        if self.rename_at_close and not self.delete_at_close:
            await self.close()
            self.file = await self.view.session.modify(self.entry.ref, file.mode)
            self.latest = self.rename_at_close = None
        else:
            aside = await self._name_for_old() if self.keep_old else None
            await file.checkpoint(keep_old_as=aside)
            await self._published(aside)

    async def close(self) -> None:
        """If this fails, `file.closed` says whether it may be tried again."""
        file, to = self.file, self.rename_at_close
        if isinstance(file, Reader):
            await file.close()
        elif self.delete_at_close and await self._displaces():
            await self.abort()  # The file to delete is the new one, so the old one stays.
            return
        elif to and not self.is_called(to) and await self._displaces():
            await self._close_elsewhere(file, to)
            return
        else:
            aside = await self._name_for_old() if self.keep_old else None
            await file.close(keep_old_as=aside)
            await self._published(aside)
        if self.delete_at_close:
            await self.view.delete((await self.current()).ref)
        elif to:
            self.latest = await self.view.rename(await self.current(), to)

    def is_called(self, ref: Ref) -> bool:
        """Whether `ref` is the file's own name, in any case."""
        return fold(ref.path) == fold(self.entry.path) and ref.version in (0, self.entry.version)

    async def abort(self) -> None:
        made_empty = self.created and isinstance(self.file, Reader) and not self.file.closed
        await self.file.abort()
        if made_empty:
            with suppress(StoreError, Refusal):
                if not (entry := await self.current()).header.size:
                    await self.view.session.remove(entry.ref, Removal.VERSION)

    async def _displaces(self) -> bool:
        """Whether closing the file under the name it was opened by might remove another."""
        if not self.created or self.supersedes:
            return self.supersedes
        directory = await self.view.session.stat(self.entry.path.rpartition("/")[0] or "/")
        return directory.header.keep_versions > 0

    async def _close_elsewhere(self, file: Writer, to: Ref) -> None:
        """A writer closes only under its own name, so the file there steps aside meanwhile."""
        session, path = self.view.session, self.entry.path
        numbers = {each.header.id: each.version for each in await session.versions(path)}
        aside = await self._name_for_old()
        await file.close(keep_old_as=aside)
        self.created, self.supersedes, self.keep_old = False, False, ""
        new = await self.current()
        if self.view.syntax.versions:
            self.latest = await self.view.rename(new, to)
        else:
            self.latest = await session.rename(new.ref, to)  # Older versions stay behind.
        if old := await self.view.find(f"{path.rpartition('/')[0]}/{aside}"):
            await session.rename(old.ref, Ref(path, numbers.get(old.header.id, 0)))

    async def _name_for_old(self) -> str:
        """A free name for the file being replaced: its own, with `~` or `~2~` and so on."""
        directory, _, name = self.entry.path.rpartition("/")
        name = name.encode()[: LONGEST_NAME - 12].decode(errors="ignore")
        for number in itertools.count(1):
            aside = name + ("~" if number == 1 else f"~{number}~")
            if not await self.view.session.versions(f"{directory}/{aside}"):
                break
        return aside

    async def _published(self, aside: str | None) -> None:
        delete_old = self.keep_old == "RENAME-AND-DELETE"
        self.created, self.supersedes, self.keep_old = False, False, ""
        if delete_old:
            with suppress(NotFound):
                await self.view.delete(Ref(f"{self.entry.path.rpartition('/')[0]}/{aside}"))

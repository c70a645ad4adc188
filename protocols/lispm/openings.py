"""An opening (RFC 1037, section 5): a file that is open, as characters or in one byte size."""

import itertools
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import dataclass

from backends import Directories, Entry, Flag, Reader, Ref, Removal, Right, Writer
from backends.devices import Buffer
from backends.errors import NotFound, StoreError
from backends.names import LONGEST_NAME, fold
from protocols.lispm.characters import FROM_UNIX, TO_UNIX
from protocols.lispm.errors import Refusal
from protocols.lispm.properties import require_supersedable
from protocols.lispm.view import View

_CHUNK_SIZE = 256 * 1024


@dataclass(eq=False)
class Opening:
    """A store reader or writer, its position, and the changes that are deferred to its close."""

    view: View
    file: Reader | Writer
    direction: str
    byte_size: int | None
    """The bits in a byte, or None for characters."""
    translated: bool
    direct: bool
    handle: bytes = b""
    """In NFILE, the one channel of a data stream opening."""
    position: int = 0
    """The current offset, in octets."""
    created: bool = False
    """Whether OPEN created the file, so that an aborting CLOSE must leave no file behind."""
    supersedes: bool = False
    """Whether publishing the file takes the pathname of any older one, in the user's syntax."""
    replaces_content: bool = False
    """Whether the unpublished data is to replace or follow the old file's, and not add to it."""
    keep_old: str = ""
    """RENAME or RENAME-AND-DELETE, if that action is still due on the file being replaced."""
    delete_at_close: bool = False
    rename_at_close: Ref | None = None
    by_number: bool = False
    """Whether the file is known by a version number or a hidden name, and not as the newest."""
    aborting: bool = False
    """Set once a close-abort has been received, so that nothing waits for the remaining data."""
    latest: Entry | None = None
    """The file's entry after a rename or property change that `file` does not know of."""

    @property
    def entry(self) -> Entry:
        return self.latest or self.file.entry

    @property
    def truename(self) -> str:
        return self.view.truename(self.entry, by_number=self.by_number)

    @property
    def width(self) -> int:
        """The number of octets in one byte: 1 or 2."""
        return 2 if self.byte_size and self.byte_size > 8 else 1

    @property
    def size(self) -> int:
        return self.file.size

    @property
    def end(self) -> int:
        """The length in octets, rounded up to whole bytes."""
        return self.size + -self.size % self.width

    def offset_of(self, position: int) -> int:
        """Convert a position in bytes to octets. Raise `Refusal` if it is past the end."""
        if position * self.width > self.end:
            raise Refusal("FOR", f"The file ends at {self.end // self.width}", self.entry.path)
        return position * self.width

    async def chunks(self, start: int, end: int) -> AsyncGenerator[Buffer, None]:
        """Yield the data between two octet offsets, in its wire form."""
        file = self.file
        if isinstance(file, Reader):
            async for chunk in file.chunks(start, end - start):
                start += len(chunk)
                yield chunk.tobytes().translate(FROM_UNIX) if self.translated else chunk
        else:
            while start < end and (data := await file.read(start, min(end - start, _CHUNK_SIZE))):
                start += len(data)
                yield data.translate(FROM_UNIX) if self.translated else data
        if start < end:
            yield bytes(end - start)  # The high half of a last byte.

    async def write(self, data: Buffer) -> None:
        """Write at the current position. If this raises, nothing has changed."""
        assert isinstance(self.file, Writer)
        if self.translated:
            data = bytes(data).translate(TO_UNIX)
        if self.position == self.file.size:
            await self.file.write(data)
        else:
            await self.file.write_at(self.position, data)
        self.position += len(data)

    async def current(self) -> Entry:
        """Return the file's up-to-date entry. Raise `Refusal` if it was deleted or replaced."""
        by_number = self.view.syntax.versions or self.by_number
        ref = self.entry.ref if by_number else Ref(self.entry.path, follow=False)
        entry = await self.view.find(ref)
        if not entry or entry.header.id != self.entry.header.id:
            raise Refusal("FNF", "The open file has been deleted or replaced", self.entry.path)
        return entry

    async def rights(self) -> Right:
        """Return the user's rights in the file. A writer may always set its properties."""
        rights = Right.NONE
        with suppress(StoreError):
            rights = await self.view.session.rights(self.entry.ref)
        if isinstance(self.file, Reader):
            return rights
        return rights | (Right.CONTROL if self.created and not rights else Right.MODIFY)

    async def require_deletable(self) -> None:
        """Raise now if a deletion at close would be refused, while the user can still act on it."""
        entry = await self.current() if isinstance(self.file, Reader) else self.entry
        if Flag.DONT_DELETE in entry.header.flags:
            raise Refusal("DND", f"{entry.path} is marked as not to be deleted", entry.path)
        if isinstance(self.file, Writer) and self.created:
            return
        session, directory = self.view.session, entry.path.rpartition("/")[0] or "/"
        if Right.LINK not in await self.rights():
            raise Refusal("ATF", f"You may not delete {entry.path}", entry.path)
        if Right.MODIFY not in await session.rights(directory):
            raise Refusal("ATD", f"You may not remove names from {directory}", directory)

    async def finish(self) -> None:
        """Save the file as `close` would, except for a pending deletion, and keep it open."""
        file = self.file
        if isinstance(file, Reader) or (self.delete_at_close and await self._may_displace()):
            return
        if self.rename_at_close and not self.delete_at_close:
            if file.mode & ~await file.rights():
                raise Refusal("ATF", "You may not write the finished file", self.entry.path)
            await self.close()
            self.file = await self.view.session.modify(self.entry.ref, file.mode)
            self.latest = self.rename_at_close = None
        else:
            await self._publish(file, stay_open=True)

    async def close(self) -> None:
        """Close the file, and apply any pending deletion or rename: all of that, or none.

        If this raises, it may be retried as long as `file.closed` is false.
        """
        file = self.file
        if isinstance(file, Reader):
            await file.close()
            if self.delete_at_close:
                await self.view.delete((await self.current()).ref)
        elif self.delete_at_close and await self._may_displace():
            await self.abort()  # The file to delete is the new one, so the old one stays.
        else:
            await self._publish(file, stay_open=False)

    def has_name(self, ref: Ref) -> bool:
        """Return True if `ref` names this file, ignoring case."""
        return fold(ref.path) == fold(self.entry.path) and ref.version in (0, self.entry.version)

    async def abort(self) -> None:
        made_empty = self.created and isinstance(self.file, Reader) and not self.file.closed
        await self.file.abort()
        if made_empty:
            with suppress(StoreError, Refusal):
                if not (entry := await self.current()).header.size:
                    await self.view.session.remove(entry.ref, Removal.VERSION)

    async def _may_displace(self) -> bool:
        """Return True if closing the file under its original name might remove another file."""
        if not self.created or self.supersedes:
            return self.supersedes
        directory = await self.view.session.stat(self.entry.path.rpartition("/")[0] or "/")
        return directory.header.keep_versions > 0

    async def _publish(self, file: Writer, stay_open: bool) -> None:
        """Publish the file, in one step with the deletions and the rename that are due.

        A writer can publish only under its own name. So if it is to be renamed, a file that it
        would have displaced is moved aside, and then back.
        """
        view, path = self.view, self.entry.path
        to = None if self.delete_at_close else self.rename_at_close
        spare_old = to and not self.has_name(to) and await self._may_displace()
        if self.replaces_content and not spare_old and (old := await file.predecessor()):
            require_supersedable(old)  # It may have been marked since OPEN.
        delete_old = self.keep_old == "RENAME-AND-DELETE" and not spare_old
        delete_new = self.delete_at_close and not stay_open
        backup = await self._backup_name() if self.keep_old or spare_old else None
        aside = f"{path.rpartition('/')[0]}/{backup}"
        before = await view.session.versions(path) if spare_old else []
        numbers = {each.header.id: each.version for each in before}

        def changes(directories: Directories, new: Entry) -> Entry:
            if all(each.header.id != new.header.id for each in directories.versions(new.path)):
                raise Refusal("FNF", "The open file has been moved or deleted", path)
            if delete_old:
                with suppress(NotFound):
                    directories.remove(Ref(aside), Removal.SOFT)
            if delete_new:
                directories.remove(new.ref, Removal.SOFT if view.syntax.versions else Removal.NAME)
            elif to and spare_old and not view.syntax.versions:
                new = directories.rename(new.ref, to)  # Older versions stay behind.
            elif to:
                new = view.rename(directories, new, to)
            for old in directories.versions(aside) if spare_old else ():
                directories.rename(old.ref, Ref(path, numbers.get(old.header.id, 0)))
            return new

        if delete_old or delete_new or to:
            new = await file.publish_and(changes, stay_open=stay_open, keep_old_as=backup)
            self.latest = new if to else None
        else:
            await (file.checkpoint if stay_open else file.close)(keep_old_as=backup)
        self.created = self.supersedes = self.replaces_content = False
        self.keep_old = ""

    async def _backup_name(self) -> str:
        """Return a free name for the file being replaced: its own, with `~`, `~2~` and so on."""
        directory, _, name = self.entry.path.rpartition("/")
        name = name.encode()[: LONGEST_NAME - 12].decode(errors="ignore")
        for number in itertools.count(1):
            backup = name + ("~" if number == 1 else f"~{number}~")
            if not await self.view.session.versions(f"{directory}/{backup}"):
                break
        return backup

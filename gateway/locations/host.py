"""The local file system as a location."""

import asyncio
import errno
import os
import stat
from asyncio import to_thread
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any

from backends.errors import Changed
from backends.model import MOST_IN_BATCH, IfExists, Kind, Removal
from gateway.locations.base import Location, Verify
from gateway.locations.batcher import Batcher, call_each, call_in_thread, result_or_error
from gateway.locations.features import HOST
from gateway.locations.host_draft import Draft, flush_directory, require_vacant
from gateway.locations.model import SMALL_FILE_SIZE, Content, Item, Metadata, Path, read_head
from gateway.locations.permissions import Permissions

_CHUNK = 1024 * 1024
_BATCHES_WRITTEN = 4
_KINDS = {stat.S_IFREG: Kind.FILE, stat.S_IFDIR: Kind.DIRECTORY, stat.S_IFLNK: Kind.LINK}
_fingerprint = attrgetter("st_ino", "st_size", "st_mtime_ns", "st_ctime_ns")
"""Returns the parts of a file's status that show a change.

The last, the inode's change time, cannot be set back, but any hard link to the file moves it.
"""


def host_path(text: str) -> Path:
    """Return the absolute path. The OS resolves each `..`, since a link may come before it."""
    whole = text if text.startswith("/") else f"{os.getcwd()}/{text}"
    names = tuple(name for name in whole.split("/") if name not in ("", "."))
    if ".." not in names:
        return names
    after = len(names) - names[::-1].index("..")
    return host_path(os.path.realpath("/" + "/".join(names[:after]))) + names[after:]


class Host(Location):
    """The local file system. All its I/O is done in threads, and small files share a trip there."""

    features = HOST

    def __init__(self) -> None:
        self.umask = os.umask(0o077)
        os.umask(self.umask)
        self._unflushed: set[Path] = set()
        self._quick = Batcher[Callable[[], Any], Any](call_in_thread, 256)
        # Each file of a batch is open until all are flushed. They may have a quarter of the limit.
        most = os.sysconf("SC_OPEN_MAX") // (4 * _BATCHES_WRITTEN)
        self._most_drafts = min(max(most, 1), MOST_IN_BATCH)
        self._writes = Batcher(self._write_small, self._most_drafts)
        self._writing = asyncio.Semaphore(_BATCHES_WRITTEN)

    def show(self, path: Path) -> str:
        return "/" + "/".join(path)

    async def true_path(self, path: Path) -> Path:
        return host_path(await to_thread(os.path.realpath, self.show(path)))

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        return await to_thread(self._find, await self.true_path(path) if follow else path)

    async def entries(self, directory: Path) -> list[Item]:
        def listing() -> list[Item]:
            names = os.listdir(self.show(directory))
            return [item for name in names for item in self._find((*directory, name))]

        items: list[Item] = await self._quick.do(listing)
        return items

    async def read(self, item: Item) -> Content:
        if item.small:
            yield await self._quick.do(partial(self._read_small, item))
            return
        with await to_thread(open, self.show(item.path), "rb", opener=_open_to_read) as file:
            while chunk := await to_thread(file.read, _CHUNK):
                yield chunk
            self._require_seen(item, await to_thread(os.fstat, file.fileno()))

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        old = Item(item.path) if if_exists is IfExists.SUPERSEDE else None
        return await self._write(item, content, old, None)

    async def read_each(self, items: list[Item]) -> Sequence[bytes]:
        contents: list[bytes] = await self._quick.do(lambda: list(map(self._read_small, items)))
        return contents

    async def write_each(self, files: list[tuple[Item, bytes]]) -> Sequence[Item | Exception]:
        new, made = [(item, data, None) for item, data in files], []
        for at in range(0, len(new), self._most_drafts):
            made += await self._write_small(new[at : at + self._most_drafts])
        return made

    async def write_verified(
        self, item: Item, content: Content, old: Item | None, verify: Verify
    ) -> Item:
        return await self._write(item, content, old, verify)

    async def make(self, item: Item) -> Item:
        name = self.show(item.path)
        if item.kind is Kind.DIRECTORY:
            mode = self.mode_for(item.kind, item.metadata) or 0o777
            await to_thread(os.mkdir, name, mode | 0o700)
        elif item.kind is Kind.LINK:
            await to_thread(os.symlink, item.target, name)
            await self.describe(item, item.metadata)
        else:
            self.refuse("external redirectors")
        self._unflushed.add(item.path[:-1])
        return item

    async def link(self, existing: Item, item: Item) -> Item:
        def link() -> None:
            self._require_seen(replace(existing, identity=existing.path))
            os.link(self.show(existing.path), self.show(item.path), follow_symlinks=False)

        await to_thread(link)
        self._unflushed.add(item.path[:-1])
        return item

    async def describe(self, item: Item, metadata: Metadata) -> None:
        def describe(name: str, mode: int | None) -> None:
            self._require_seen(item)
            if mode is not None and not os.path.islink(name):
                os.chmod(name, mode)
            if metadata.modified is not None:
                os.utime(name, ns=(metadata.modified, metadata.modified), follow_symlinks=False)

        mode = self.mode_for(item.kind, metadata)
        await self._quick.do(partial(describe, self.show(item.path), mode))

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        def remove() -> None:
            self._require_seen(item)
            (os.rmdir if item.kind is Kind.DIRECTORY else os.unlink)(self.show(item.path))

        if how is Removal.SOFT:
            self.refuse("soft deletion")
        await self._quick.do(remove)

    async def rename(self, item: Item, path: Path, overwrite: bool = False) -> None:
        def rename() -> None:
            self._require_seen(item)
            if not overwrite and not self.same(item.path, path):
                require_vacant(self.show(path))
            os.rename(self.show(item.path), self.show(path))

        await to_thread(rename)
        self._unflushed.add(path[:-1])

    def can_rename(self, old: Path, new: Path) -> bool:
        return os.stat(self.show(old[:-1])).st_dev == os.stat(self.show(new[:-1])).st_dev

    async def settle(self) -> None:
        directories, self._unflushed = self._unflushed, set()
        await asyncio.gather(*(to_thread(flush_directory, self.show(path)) for path in directories))

    def cannot_hold(self, item: Item) -> list[str]:
        lost, access = super().cannot_hold(item), item.metadata.access
        if access and not _is_a_mode(access):
            lost.append("access")
        return lost

    def is_crowding(self, error: BaseException) -> bool:
        return isinstance(error, OSError) and error.errno == errno.EMFILE

    def mode_for(self, kind: Kind | None, metadata: Metadata) -> int | None:
        if metadata.mode is not None:
            return metadata.mode & 0o777
        if not metadata.access:
            return None
        mode = metadata.access.mode
        if kind is Kind.DIRECTORY:
            mode |= 0o700 | (mode & 0o044) >> 2
        return (mode | 0o400) & ~self.umask  # An owner can always grant itself read.

    def _find(self, path: Path) -> list[Item]:
        try:
            status = os.lstat(name := self.show(path))
            kind = _KINDS.get(stat.S_IFMT(status.st_mode))
            target = os.readlink(name) if kind is Kind.LINK else ""
        except FileNotFoundError:
            return []
        mode = None if kind is Kind.LINK else status.st_mode & 0o777
        item = Item(path, kind, None, Metadata(status.st_mtime_ns, mode), target=target)
        if kind is Kind.FILE:
            item.bits, item.fingerprint = 8 * status.st_size, _fingerprint(status)
            item.identity = (status.st_dev, status.st_ino) if status.st_nlink > 1 else None
        elif kind is Kind.LINK and status.st_nlink == 1:
            item.fingerprint = _fingerprint(status)
        return [item]

    def _require_seen(self, item: Item, status: os.stat_result | None = None) -> None:
        """Raise `Changed` unless the file still has the item's fingerprint, if that has one."""
        if isinstance(seen := item.fingerprint, tuple):
            now = _fingerprint(status or os.lstat(self.show(item.path)))
            if seen != now and not (item.identity and seen[:-1] == now[:-1]):
                raise Changed(f"{self.show(item.path)} has changed meanwhile.")

    def _read_small(self, item: Item) -> bytes:
        descriptor, size = _open_to_read(self.show(item.path)), item.size or 0
        try:
            data = os.read(descriptor, size + 1)
            self._require_seen(item, os.fstat(descriptor))
            if len(data) != size:  # It has not changed, and so is like those of /proc.
                data += b"".join(iter(partial(os.read, descriptor, _CHUNK), b""))
        finally:
            os.close(descriptor)
        return data

    async def _write(
        self, item: Item, content: Content, old: Item | None, verify: Verify | None
    ) -> Item:
        head = await read_head(content)
        if len(head) <= SMALL_FILE_SIZE and not verify:
            return await self._writes.do((item, head, old))  # It waits with no descriptor open.
        async with Draft.in_threads(self.show(item.path)) as draft:
            await to_thread(draft.file.write, head)
            async for chunk in content:
                await to_thread(draft.file.write, chunk)
            if verify:
                await to_thread(draft.file.flush)
                await verify(self.read(Item(host_path(draft.name), bits=8 * draft.file.tell())))
            await to_thread(self._finish, draft, item, old)
            await to_thread(draft.flush)
            return await to_thread(self._publish, draft, item, old)

    async def _write_small(
        self, files: Sequence[tuple[Item, bytes, Item | None]]
    ) -> list[Item | Exception]:
        """Write every file's draft, flush them together, and only then give each its name."""
        unflushed: dict[Draft, Exception | None] = {}

        def begin(item: Item, data: bytes, old: Item | None) -> Draft:
            with ExitStack() as unfinished:
                draft = unfinished.enter_context(Draft(self.show(item.path)))
                draft.file.write(data)
                self._finish(draft, item, old)
                unfinished.pop_all()
            return draft

        def end(draft: Draft | Exception, item: Item, old: Item | None) -> Item:
            if isinstance(draft, Exception):
                raise draft
            with draft:
                if error := unflushed[draft]:
                    raise error
                return self._publish(draft, item, old)

        def write() -> list[Item | Exception]:
            drafts = call_each([partial(begin, *file) for file in files])
            Draft.flush_together(made := [draft for draft in drafts if isinstance(draft, Draft)])
            unflushed.update((draft, result_or_error(draft.flush)) for draft in made)
            pairs = zip(drafts, files, strict=True)
            return call_each([partial(end, draft, item, old) for draft, (item, _, old) in pairs])

        async with self._writing:
            return await to_thread(write)

    def _finish(self, draft: Draft, item: Item, old: Item | None) -> None:
        """Give a draft the last of its data, its mode and its date."""
        mode, modified = self.mode_for(Kind.FILE, item.metadata), item.metadata.modified
        if mode is None:
            before = os.lstat(draft.final).st_mode if old else 0
            mode = before & 0o777 if stat.S_ISREG(before) else 0o666 & ~self.umask
        draft.file.flush()
        with suppress(PermissionError):  # FAT has no modes.
            os.chmod(draft.file.fileno(), mode)
        if modified is not None:
            os.utime(draft.file.fileno(), ns=(modified, modified))

    def _publish(self, draft: Draft, item: Item, old: Item | None) -> Item:
        """Give a draft that has been flushed its name."""
        descriptor = draft.file.fileno()
        written = os.fstat(descriptor)  # Once it has its name, others can write.
        if old:
            self._require_seen(old)
        draft.publish(supersede=old is not None)
        self._unflushed.add(item.path[:-1])
        item.bits = 8 * written.st_size
        item.fingerprint = *_fingerprint(written)[:-1], os.fstat(descriptor).st_ctime_ns
        return item


@lru_cache(256)
def _is_a_mode(access: Permissions) -> bool:
    return access.is_equivalent(Permissions.of_mode(access.mode))


def _open_to_read(name: str, _: int = 0) -> int:
    """Open without following a link, or waiting for a pipe, that has taken a file's place."""
    return os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)

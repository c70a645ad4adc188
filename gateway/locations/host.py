"""The local file system as a location."""

import asyncio
import errno
import hashlib
import os
import stat
from contextlib import suppress

from backends.model import IfExists, Kind, Removal
from gateway.locations.base import Location
from gateway.locations.features import HOST
from gateway.locations.model import SMALL_FILE_SIZE, Content, Item, Metadata, Path, read_head
from gateway.locations.permissions import Permissions

_CHUNK = 1024 * 1024
_KINDS = {stat.S_IFREG: Kind.FILE, stat.S_IFDIR: Kind.DIRECTORY, stat.S_IFLNK: Kind.LINK}
_NO_HARD_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)


def host_path(text: str) -> Path:
    """Return the absolute path. The OS resolves each `..`, since a link may come before it."""
    whole = text if text.startswith("/") else f"{os.getcwd()}/{text}"
    names = tuple(name for name in whole.split("/") if name not in ("", "."))
    if ".." not in names:
        return names
    after = len(names) - names[::-1].index("..")
    return host_path(os.path.realpath("/" + "/".join(names[:after]))) + names[after:]


class Host(Location):
    """The local file system. Only flushes use a thread, since this event loop serves no clients."""

    features = HOST
    finite = True

    def __init__(self) -> None:
        self.umask = os.umask(0o077)
        os.umask(self.umask)
        self._unflushed: set[Path] = set()

    def show(self, path: Path) -> str:
        return "/" + "/".join(path)

    async def true_path(self, path: Path) -> Path:
        return host_path(os.path.realpath(self.show(path)))

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        try:
            path = await self.true_path(path) if follow else path
            return [self._item(path, os.lstat(self.show(path)))]
        except FileNotFoundError:
            return []

    async def entries(self, directory: Path) -> list[Item]:
        items = []
        with os.scandir(self.show(directory)) as entries:
            for entry in entries:
                try:
                    status = entry.stat(follow_symlinks=False)
                except FileNotFoundError:
                    continue
                items.append(self._item((*directory, entry.name), status))
        return items

    async def read(self, item: Item) -> Content:
        file = os.open(self.show(item.path), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            size = min((item.size or 0) + 1, _CHUNK)
            while chunk := os.read(file, size):
                yield chunk
                if len(chunk) == size:
                    size = _CHUNK
                    await asyncio.sleep(0)
        finally:
            os.close(file)

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        supersede = if_exists is IfExists.SUPERSEDE
        data = await read_head(content)
        if (
            len(data) <= SMALL_FILE_SIZE
        ):  # One trip to a thread, and no descriptor held while waiting for it.
            await asyncio.to_thread(self._write_small, item, data, supersede)
            return item
        with Draft(self.show(item.path)) as draft:
            draft.file.write(data)
            async for chunk in content:
                draft.file.write(chunk)
            await asyncio.to_thread(self._publish, draft, item, supersede)
        return item

    async def make(self, item: Item) -> Item:
        name = self.show(item.path)
        if item.kind is Kind.DIRECTORY:
            os.mkdir(name, (self.mode_for(item.kind, item.metadata) or 0o777) | 0o700)
        elif item.kind is Kind.LINK:
            os.symlink(item.target, name)
            await self.describe(item, item.metadata)
        else:
            self.refuse("external redirectors")
        self._unflushed.add(item.path[:-1])
        return item

    async def link(self, existing: Item, item: Item) -> Item:
        os.link(self.show(existing.path), self.show(item.path), follow_symlinks=False)
        self._unflushed.add(item.path[:-1])
        return item

    async def describe(self, item: Item, metadata: Metadata) -> None:
        name = self.show(item.path)
        if (mode := self.mode_for(item.kind, metadata)) is not None and not os.path.islink(name):
            os.chmod(name, mode)
        if metadata.modified is not None:
            os.utime(name, ns=(metadata.modified, metadata.modified), follow_symlinks=False)

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        if how is Removal.SOFT:
            self.refuse("soft deletion")
        (os.rmdir if item.kind is Kind.DIRECTORY else os.unlink)(self.show(item.path))

    async def rename(self, item: Item, path: Path, overwrite: bool = False) -> None:
        old, new = self.show(item.path), self.show(path)
        if not overwrite and not self.same(item.path, path):
            _require_vacant(new)
        os.rename(old, new)

    def can_rename(self, old: Path, new: Path) -> bool:
        return os.stat(self.show(old[:-1])).st_dev == os.stat(self.show(new[:-1])).st_dev

    async def settle(self) -> None:
        directories, self._unflushed = self._unflushed, set()
        await asyncio.gather(
            *(asyncio.to_thread(flush_directory, self.show(path)) for path in directories)
        )

    def cannot_hold(self, item: Item) -> list[str]:
        lost, access = super().cannot_hold(item), item.metadata.access
        if access and not access.is_equivalent(Permissions.of_mode(access.mode)):
            lost.append("access")
        return lost

    def _item(self, path: Path, status: os.stat_result) -> Item:
        kind = _KINDS.get(stat.S_IFMT(status.st_mode))
        if kind is Kind.LINK:
            target = os.readlink(self.show(path))
            return Item(path, kind, None, Metadata(status.st_mtime_ns), target=target)
        item = Item(path, kind, None, Metadata(status.st_mtime_ns, status.st_mode & 0o777))
        if kind is Kind.FILE:
            item.bits = 8 * status.st_size
            item.identity = (status.st_dev, status.st_ino) if status.st_nlink > 1 else None
        return item

    def mode_for(self, kind: Kind | None, metadata: Metadata) -> int | None:
        if metadata.mode is not None:
            return metadata.mode & 0o777
        if not metadata.access:
            return None
        mode = metadata.access.mode
        if kind is Kind.DIRECTORY:
            mode |= 0o700 | (mode & 0o044) >> 2
        return (mode | 0o400) & ~self.umask  # An owner can always grant itself read.

    def _write_small(self, item: Item, data: bytes, supersede: bool) -> None:
        with Draft(self.show(item.path)) as draft:
            draft.file.write(data)
            self._publish(draft, item, supersede)

    def _publish(self, draft: "Draft", item: Item, supersede: bool) -> None:
        mode, modified = self.mode_for(Kind.FILE, item.metadata), item.metadata.modified
        if mode is None:
            old = os.lstat(draft.final).st_mode if supersede else 0
            mode = old & 0o777 if stat.S_ISREG(old) else 0o666 & ~self.umask
        draft.file.flush()
        with suppress(PermissionError):  # FAT has no modes.
            os.chmod(draft.file.fileno(), mode)
        if modified is not None:
            os.utime(draft.file.fileno(), ns=(modified, modified))
        os.fsync(draft.file.fileno())
        draft.publish(supersede)
        self._unflushed.add(item.path[:-1])


class Draft:
    """A temporary file that `publish` moves to its final name.

    Its hidden name is derived from the final one, so a rerun removes a leftover draft.
    """

    def __init__(self, final: str) -> None:
        directory, name = os.path.split(final)
        self.final = final
        self.name = f"{directory}/.fsgate-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}"
        self._discard()
        try:
            self.file = open(os.open(self.name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")  # noqa: SIM115
        except OSError as error:
            raise OSError(error.errno, error.strerror, directory) from None

    def publish(self, supersede: bool) -> None:
        if not supersede:
            try:
                return os.link(self.name, self.final)
            except OSError as error:
                if error.errno not in _NO_HARD_LINKS:
                    raise
                _require_vacant(self.final)
        return os.replace(self.name, self.final)

    def __enter__(self) -> "Draft":
        return self

    def __exit__(self, *_: object) -> None:
        self._discard()
        self.file.close()

    def _discard(self) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.name)


def _require_vacant(name: str) -> None:
    if os.path.lexists(name):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), name)


def flush_directory(directory: str) -> None:
    with suppress(FileNotFoundError, PermissionError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

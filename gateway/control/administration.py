"""The operations that a command may call on the store and its gateway."""

import asyncio
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from backends import Account, Entry, Group, Session, Store, Usage
from backends.devices.mirror import device_places
from gateway.control.backup_record import BackupRecord
from gateway.status import NamesGetter, Status, StatusGetter
from protocols.site import Site
from protocols.trace import TraceEvent

if TYPE_CHECKING:
    from backends.maintenance.check_report import CheckReport
    from backends.maintenance.trim import Trimmed

_TRACE_BACKLOG = 4096


@dataclass(frozen=True)
class TraceFilter:
    """Selects the events to trace. An empty field matches everything."""

    protocols: tuple[str, ...] = ()
    clients: tuple[str, ...] = ()
    """Each is a client's number, its host:port, or its host."""

    def matches(self, event: TraceEvent) -> bool:
        known_as = {str(event.client), event.peer, event.peer.rpartition(":")[0].strip("[]")}
        return (not self.protocols or event.protocol in self.protocols) and (
            not self.clients or not known_as.isdisjoint(self.clients)
        )


class Administration:
    """One command's access to the store, as its administrator.

    `proxies` declares which of its members work over the socket too.
    """

    def __init__(
        self, site: Site, status: StatusGetter, names: NamesGetter, record: BackupRecord
    ) -> None:
        self.session = site.store.administrator()
        self.accounts = site.store.accounts
        self.snapshots = site.store.snapshots
        self._status, self._names, self._record = status, names, record
        self._site = site
        self._backup: asyncio.Queue[bytes] = asyncio.Queue()
        self._opened: dict[str, Store] = {}
        self._tracing = ExitStack()
        self._events: list[TraceEvent] = []
        self._missed = 0
        self._more = asyncio.Event()

    async def status(self) -> Status:
        return await self._status()

    async def names(self, entry: Entry) -> dict[str, str | None]:
        return await self._names(entry)

    async def store_devices(self) -> list[str]:
        """Return where the open store is, which an edited configuration may no longer say."""
        return device_places(self._site.store.options.backend)

    async def usage(self, name: str) -> Usage:
        return self._site.store.usage(self.accounts.get(name))

    async def remove_account(self, name: str, heir: str | None) -> None:
        await self._site.store.remove_account(name, heir)

    async def users_and_groups(self) -> list[Account | Group]:
        return [*self.accounts, *self.accounts.groups()]

    async def check(self, repair: bool = False) -> "CheckReport":
        return await self._site.store.check(repair)

    async def backup(self, path: Path | None) -> int:
        """Write a backup to an absolute path, or else for `read_backup`. Return its size."""

        async def hand_over(piece: bytes) -> None:
            self._backup.put_nowait(piece)
            await self._backup.join()

        size = await self._site.store.backup(path or hand_over)
        await asyncio.to_thread(self._record.note, path)
        return size

    async def sees_directory(self, path: Path, device: int, inode: int) -> bool:
        """Return True if the path means this directory here too. A service has its own /tmp."""
        with suppress(OSError):
            found = await asyncio.to_thread(path.stat)
            return (found.st_dev, found.st_ino) == (device, inode)
        return False

    async def confirm_backup(self) -> None:
        await asyncio.to_thread(self._record.confirm)

    async def read_backup(self) -> bytes:
        """Return a backup's next piece. It succeeds only once the last, which is empty, is read."""
        piece = await self._backup.get()
        self._backup.task_done()
        return piece

    async def progress(self) -> tuple[str, int, int]:
        return await self._site.store.progress()

    async def trim(self) -> list["Trimmed"]:
        return await self._site.store.trim()

    async def open_snapshot(self, name: str) -> Session:
        """Return an administrator's session in a snapshot, which stays open until `close`."""
        if name not in self._opened:
            self._opened[name] = await self.snapshots.open(name)
        return self._opened[name].administrator()

    async def console(self, line: str) -> str:
        return await self._site.console(line)

    async def console_commands(self) -> list[str]:
        return [command.usage for command in self._site.commands.values()]

    async def start_tracing(self, wanted: TraceFilter) -> None:
        def watcher(event: TraceEvent) -> None:
            if not wanted.matches(event):
                return
            if len(self._events) < _TRACE_BACKLOG:
                self._events.append(event)
            else:
                self._missed += 1
            self._more.set()

        self._tracing.enter_context(self._site.tracer.watch(watcher))

    async def traced(self) -> tuple[list[TraceEvent], int]:
        """Wait for trace events. Return them, and how many later ones overflowed the backlog."""
        await self._more.wait()
        self._more.clear()
        found, self._events, self._missed = (self._events, self._missed), [], 0
        return found

    def stop_tracing(self) -> None:
        self._tracing.close()

    async def close(self) -> None:
        """Stop tracing, and abort whatever is open."""
        self.stop_tracing()
        await self.session.close()
        while self._opened:
            await self._opened.popitem()[1].close()

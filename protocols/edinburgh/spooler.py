"""The printer spooler. Its queue is a directory in the store, so it outlasts a restart."""

import asyncio
import os
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

import structlog

from backends import Access, Attributes, Entry, IfExists, Kind, Reader, Removal, Writer
from backends.audit import ORIGIN
from backends.errors import NotFound, QuotaExceeded, StoreError
from protocols.edinburgh.configuration import Edinburgh, Printer
from protocols.site import Service, Site

__all__ = ["PrintJob", "Spooler"]

log = structlog.get_logger()

QUEUE = "/$Spool"

_STOPPED = "edinburgh.printer-stopped"
_FORM_FEED = b"\f"
_MAX_OVERTAKEN = 8
_MIN_JOB_BYTES = 4096
_RETRY_AFTER = 60


@dataclass(slots=True)
class PrintJob:
    """A file in the print queue."""

    name: str
    """The file's name in the queue's directory, and in the printer's directory."""
    owner: str
    """The name of the user who sent the file, or "" for user zero."""
    size: int
    queued: float
    """When the file was queued, in seconds since 1970."""
    printing: bool = False
    overtaken: int = 0


class Spooler(Service):
    """The print queue. The shortest file goes first, but none is overtaken over eight times."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.fault: str | None = None
        """Why the current file could not be printed."""
        self._session = site.store.administrator()
        self._jobs: list[PrintJob] = []
        self._incoming: dict[Writer, int] = {}
        """The bytes reserved for each file that is still being written."""
        self._queued_bytes = 0
        self._stopped = False
        self._current: PrintJob | None = None
        self._stamp = datetime.fromtimestamp(0, UTC)
        self._wakeup = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._restart_lock = asyncio.Lock()

    @property
    def state(self) -> Literal["no printer", "fault", "printing", "stopped", "idle"]:
        if not (self._printer.directory or self._printer.command):
            return "no printer"
        if self._current:
            return "fault" if self.fault else "printing"
        return "stopped" if self._stopped else "idle"

    def jobs(self) -> list[PrintJob]:
        """Return the queued jobs, in the order in which they would be printed now."""
        return sorted(self._jobs, key=_print_order)

    async def drop_removed(self) -> None:
        """Forget the waiting jobs whose files someone has removed from the queue's directory."""
        known, present = self.jobs(), set[str]()
        with suppress(NotFound):
            present = {entry.name async for entry in self._session.list(QUEUE)}
        self._forget({job.name for job in known if not job.printing} - present)

    async def cancel(self, name: str) -> None:
        """Delete a job, even one that is being printed. Raise `NotFound` if it has gone."""
        if name not in (job.name for job in self._jobs):
            raise NotFound("That file is no longer waiting to be printed.")
        await self._session.remove(f"{QUEUE}/{name}", Removal.VERSION)
        is_printing = self._current and self._current.name == name
        await (self.restart() if is_printing else self.drop_removed())

    async def start(self) -> None:
        try:
            self._stopped = bool(await self.site.store.setting(_STOPPED))
            with suppress(NotFound):
                async for entry in self._session.list(QUEUE):
                    self._enqueue(entry)
        except StoreError as error:
            log.warning("the print queue cannot be read", cause=str(error))
        self._task = asyncio.create_task(self._work())

    async def stop(self) -> None:
        await self._cancel_worker()
        await self._session.close()

    async def submit(self, owner: str) -> Writer:
        """Return a writer for a new print file. Call `withdraw` after closing or aborting it."""
        self._require_space(_MIN_JOB_BYTES)
        closed = Attributes(access=Access(), defaults=Access())
        try:
            await self._session.stat(QUEUE)
        except NotFound:
            await self._session.mkdir(QUEUE, closed, parents=True)
        self._stamp = max(datetime.now(UTC), self._stamp + timedelta(microseconds=1))
        path = f"{QUEUE}/{self._stamp:%Y%m%d-%H%M%S-%f}.txt"
        writer = await self._session.create(path, IfExists.ERROR, Attributes(author=owner))
        self._incoming[writer] = _MIN_JOB_BYTES
        return writer

    def withdraw(self, writer: Writer, *, queue: bool) -> None:
        del self._incoming[writer]
        if queue:
            self._enqueue(writer.entry)

    def reserve(self, writer: Writer, size: int) -> None:
        """Reserve queue space for an incoming file to reach `size`, or raise `QuotaExceeded`."""
        if (more := size - self._incoming.get(writer, size)) > 0:
            self._require_space(more)
            self._incoming[writer] = size

    async def switch(self, on: bool) -> None:
        """Start printing (START), or stop after the current file (STOP)."""
        await self.site.store.set_setting(_STOPPED, None if on else b"1")
        self._stopped = not on
        self._wakeup.set()

    async def restart(self, *, kill: bool = False) -> None:
        """Print the current file again from its beginning, or `kill` it and go on to the next."""
        async with self._restart_lock:
            await self._cancel_worker()
            try:
                if kill and self._current:
                    await self._finish(self._current)
            finally:
                self.fault = None
                self._task = asyncio.create_task(self._work())

    @property
    def _printer(self) -> Printer:
        return self.site.section(Edinburgh).printer

    def _require_space(self, more: int) -> None:
        if self._queued_bytes + sum(self._incoming.values()) + more > self._printer.queue_size:
            raise QuotaExceeded("The print queue is full.", QUEUE)

    def _enqueue(self, entry: Entry) -> None:
        header = entry.header
        if header.kind is Kind.FILE:
            self._jobs.append(
                PrintJob(entry.name, header.author, header.size, header.created / 1e9)
            )
            self._queued_bytes += max(header.size, _MIN_JOB_BYTES)
            self._wakeup.set()

    async def _cancel_worker(self) -> None:
        if self._task and self._task.cancel():
            await asyncio.wait([self._task])

    async def _work(self) -> None:
        ORIGIN.set(("$System", "command", "local"))  # Not whoever happened to start this task.
        while True:
            self._wakeup.clear()
            if self.state == "idle" and self._jobs:
                self._current = self._choose()
            if not self._current or self.state == "no printer":
                with suppress(TimeoutError):  # A reload may bring a printer.
                    async with asyncio.timeout(_RETRY_AFTER if self._jobs else None):
                        await self._wakeup.wait()
                continue
            try:
                self.fault = None
                await self._print(self._current)
                await self._finish(self._current)
            except (OSError, StoreError) as error:
                self.fault = str(error)
                log.warning("LP not ready", cause=self.fault)
                await asyncio.sleep(_RETRY_AFTER)

    def _choose(self) -> PrintJob:
        chosen = min(self._jobs, key=_print_order)
        for job in self._jobs[: self._jobs.index(chosen)]:
            job.overtaken += 1
        chosen.printing = True
        return chosen

    async def _print(self, job: PrintJob) -> None:
        printer = self._printer
        with suppress(NotFound):  # The administrator has removed it.
            async with await self._session.open(f"{QUEUE}/{job.name}") as reader:
                if printer.directory:
                    await _to_directory(printer.directory / job.name, reader)
                elif printer.command:
                    await _to_command(printer.command, reader)

    async def _finish(self, job: PrintJob) -> None:
        with suppress(NotFound):
            await self._session.remove(f"{QUEUE}/{job.name}", Removal.VERSION)
        self._forget({job.name})
        self._current = None

    def _forget(self, names: set[str]) -> None:
        self._jobs = [job for job in self._jobs if job.name not in names]
        self._queued_bytes = sum(max(job.size, _MIN_JOB_BYTES) for job in self._jobs)


def _print_order(job: PrintJob) -> tuple[bool, int]:
    return not job.printing, job.size if job.overtaken < _MAX_OVERTAKEN else -1


async def _with_form_feed(reader: Reader) -> AsyncGenerator[bytes, None]:
    """Yield the file's data, and then a form feed unless the data ends with one."""
    last = b""
    async with aclosing(reader.chunks()) as chunks:
        async for chunk in chunks:
            yield (last := bytes(chunk))
    if not last.endswith(_FORM_FEED):
        yield _FORM_FEED


async def _to_directory(path: Path, reader: Reader) -> None:
    """Copy a file to `path` atomically, and fsync it, so that the store's copy can be deleted."""
    partial = path.with_name(f".{path.name}.part")

    def sync_and_rename() -> None:
        file.flush()
        os.fsync(file.fileno())
        partial.replace(path)
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)

    await asyncio.to_thread(path.parent.mkdir, parents=True, exist_ok=True)
    try:
        with await asyncio.to_thread(partial.open, "wb") as file:
            async with aclosing(_with_form_feed(reader)) as pages:
                async for page in pages:
                    await asyncio.to_thread(file.write, page)
            await asyncio.to_thread(sync_and_rename)
    finally:
        await asyncio.to_thread(partial.unlink, missing_ok=True)


async def _to_command(command: tuple[str, ...], reader: Reader) -> None:
    """Pipe a file to the print command. No argument of the command comes from a client."""
    process = await asyncio.create_subprocess_exec(
        *command, stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.DEVNULL
    )
    assert process.stdin
    try:
        async with aclosing(_with_form_feed(reader)) as pages:
            async for page in pages:
                if process.stdin.is_closing():
                    raise BrokenPipeError(f"{command[0]} did not read the whole file")
                process.stdin.write(page)
                await process.stdin.drain()
        process.stdin.close()
        if status := await process.wait():
            raise ChildProcessError(f"{command[0]} ended with status {status}")
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
        process.stdin.close()
        await process.wait()

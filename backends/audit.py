"""The audit log: a line of JSON for each logon and each committed change."""

import asyncio
import json
import logging
import os
from collections import Counter
from contextvars import ContextVar
from datetime import UTC, datetime
from pathlib import Path

ORIGIN = ContextVar[tuple[str | None, str, str]]("origin", default=("$System", "command", "local"))
"""The user, protocol and client of the running task. Whatever accepts a request sets it."""

_Record = tuple[datetime, tuple[str | None, ...], dict[str, object]]
_BACKLOG = 100_000  # Records that may wait in memory for the disk.
_GATHER = 0.25  # Seconds between writes, so that a busy store seldom wakes a thread.
_PATIENCE = 2.0  # Seconds until a write counts as stalled, or a failed one is tried again.
_FLOOD_PERIOD, _FLOOD_LINES = 10.0, 20


class AuditLog:
    """Appends records in the background, and keeps those that the disk has yet to take."""

    def __init__(self) -> None:
        self.path: Path | None = None
        self.fault = ""  # Why the log cannot be written, as a sentence.
        self._records: list[_Record] = []
        self._lost = self._refusals = 0
        self._flood = Counter[str]()
        self._write_due = False
        self._closing = asyncio.Future[None]()
        self._later = asyncio.get_running_loop().call_later
        self._writer: asyncio.Task[None] | None = None

    def use(self, path: Path | None) -> None:
        """Log to this file from now on, creating it if need be, or with None to no file."""
        self.path = path
        self._write_due |= bool(path)
        if path and (not self._writer or self._writer.done()):
            self._writer = asyncio.create_task(self._write_lines(path))

    def record(self, event: str, *origin: str | None, **fields: object) -> None:
        """Log an event that has happened, leaving out empty fields. `origin` overrides `ORIGIN`."""
        if len(self._records) >= _BACKLOG:
            self._lost += 1
        elif self.path:
            self._records.append((datetime.now(UTC), (*(origin or ORIGIN.get()), event), fields))
            self.use(self.path)

    def logon(self, user: str | None, *, accepted: bool) -> None:
        """Log a logon, or count it in a flood of refusals. `user` is never the name as typed."""
        _, protocol, client = ORIGIN.get()
        if not accepted and not self._refusals:
            self._later(_FLOOD_PERIOD, self._end_flood)
        self._refusals += not accepted
        if not accepted and self._refusals > _FLOOD_LINES:
            self._flood[protocol] += 1
        elif protocol != "command":  # A command only tests a password.
            self.record("logon" if accepted else "logon-refused", user, protocol, client)

    async def close(self) -> None:
        """Write what is waiting, unless the disk fails or stalls."""
        self._end_flood()
        self._closing.cancel()  # From now on the writer does not pause.
        while self._writer and not self._writer.done() and not self.fault:
            await asyncio.wait([self._writer], timeout=0.01)
        if self._writer and self._writer.cancel():
            logging.error("%s Records lost: %d.", self.fault, len(self._records) + self._lost)

    def _end_flood(self) -> None:
        for protocol, count in self._flood.items():
            self.record("logon-refused", None, protocol, None, count=count)
        self._flood, self._refusals = Counter(), 0

    async def _write_lines(self, path: Path) -> None:
        while self._write_due or (self.fault and self.path):
            path, self._write_due = self.path or path, False
            count, cannot = len(self._records), f"The audit log {path} cannot be written"
            stall = self._later(_PATIENCE, setattr, self, "fault", f"{cannot}: its disk stalls.")
            try:
                await asyncio.to_thread(_append, path, self._records[:])
            except OSError as error:
                self.fault = f"{cannot}: {error.strerror}."
            else:
                self._records, self.fault = self._records[count:], ""
                lost, self._lost = self._lost, 0
                if lost:
                    self.record("lost", None, "audit", None, count=lost)
            stall.cancel()
            await asyncio.wait([self._closing], timeout=_PATIENCE if self.fault else _GATHER)
        self._records, self.fault = [], ""


def _append(path: Path, records: list[_Record]) -> None:
    """Append all the records or none. The file is opened each time, so it can be rotated freely."""
    with open(os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600), "a+b", 0) as file:
        torn = (size := file.tell()) and os.pread(file.fileno(), 1, size - 1) != b"\n"
        lines = "\n" if torn else ""
        for when, (user, protocol, client, event), fields in records:
            always = {"time": when.isoformat("T", "milliseconds"), "user": user}
            always |= {"protocol": protocol, "client": client, "event": event}
            lines += json.dumps(always | {k: v for k, v in fields.items() if v}) + "\n"
        if file.write(lines.encode()) < len(lines):
            file.truncate(size)
            raise OSError(0, "No space left on device")

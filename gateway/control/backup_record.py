"""The record of a store's last backup, in a file beside the control socket.

It is not in the store, which a backup must not write to: that may be one disk of a mirror.
"""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import structlog
from pydantic import TypeAdapter

from gateway.errors import GatewayError
from gateway.status import BackupStatus


@dataclass(frozen=True)
class BackupRecord:
    """Keeps a `BackupStatus` under the store's identity, so that no other store inherits it."""

    path: Path | None
    store: str

    def read(self) -> BackupStatus:
        """Return the last success, and any later stream that is not confirmed."""
        found = self._load()
        # A success that seems to be in the future, by a clock that was wrong, outdates nothing.
        outdated = (found.unconfirmed or 0) < (found.succeeded or 0) <= time.time()
        return replace(found, unconfirmed=None) if outdated else found

    def note(self, file: Path | None) -> None:
        """Record a backup that has just been written to a file, or else to a stream."""
        now, old = time.time(), self._load()
        if file:  # An earlier stream's job may be about to confirm it.
            self._write(replace(old, succeeded=now, file=str(file)))
        else:
            self._write(replace(old, unconfirmed=now))

    def confirm(self) -> None:
        """Record that the receiver of the last stream has stored it."""
        if not (sent := self._load().unconfirmed):
            raise GatewayError("There is no stream to confirm; `fsgate backup -` sends one.")
        shown = self.read()
        self._write(BackupStatus(sent) if shown.unconfirmed else shown)

    def _load(self) -> BackupStatus:
        """Return what is recorded, which is nothing if the file is missing or unreadable."""
        with suppress(OSError, ValueError, KeyError):
            found = json.loads(self.path.read_bytes()) if self.path else {}
            return TypeAdapter(dict[str, BackupStatus]).validate_python(found)[self.store]
        return BackupStatus()

    def _write(self, status: BackupStatus) -> None:
        try:
            if self.path:
                new = Path(f"{self.path}.new")
                new.write_text(json.dumps({self.store: asdict(status)}))
                new.replace(self.path)
        except OSError as error:
            structlog.get_logger().warning("`status` will not show this backup", cause=str(error))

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
        """Return what is recorded, which is nothing if the file is missing or unreadable."""
        with suppress(OSError, ValueError, KeyError):
            found = json.loads(self.path.read_bytes()) if self.path else {}
            return TypeAdapter(dict[str, BackupStatus]).validate_python(found)[self.store]
        return BackupStatus()

    def note(self, file: Path | None) -> None:
        """Record a backup that has just been written to a file, or else to a stream."""
        now = time.time()
        self._write(BackupStatus(now, str(file)) if file else replace(self.read(), unconfirmed=now))

    def confirm(self) -> None:
        """Record that the receiver of the last stream has stored it."""
        if not (sent := self.read().unconfirmed):
            raise GatewayError("There is no stream to confirm; `fsgate backup -` sends one.")
        self._write(BackupStatus(sent))

    def _write(self, status: BackupStatus) -> None:
        try:
            if self.path:
                new = Path(f"{self.path}.new")
                new.write_text(json.dumps({self.store: asdict(status)}))
                new.replace(self.path)
        except OSError as error:
            structlog.get_logger().warning("`status` will not show this backup", cause=str(error))

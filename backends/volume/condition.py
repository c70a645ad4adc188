"""Why a volume refuses changes: a set of reasons, each cleared only by its own cure."""

from collections.abc import Collection
from enum import Enum, auto

from backends.errors import ReadOnly


class Reason(Enum):
    """A reason for being read-only. Of several, the operator is told the one listed first."""

    NEWER_MEMBER = auto()
    """A mirror member has come back with commits that the others lack. Cure: a restart."""
    WORK_LOST = auto()
    """A commit failed with changes that `sync` had let be acknowledged. Cure: a restart."""
    REPAIR_CUT_SHORT = auto()
    """A repair failed while it was writing its roots. Cure: a restart."""
    DEVICE_LOST = auto()
    """No device answers. Cure: one comes back unchanged."""
    COMMIT_FAILED = auto()
    """A commit failed, and may have left its root. Cure: a reconnected device takes a new root."""
    REPAIRING = auto()
    """Cure: the repair ends."""
    ACCOUNTS_DAMAGED = auto()
    """The accounts or their usage cannot all be read. Cure: they are read again, whole."""
    UNRECOVERED = auto()
    """Free space or the snapshot table could not be loaded. Cure: a repair writes a new root."""
    SNAPSHOT = auto()
    OPENED_TO_READ = auto()
    CLOSED = auto()


REPAIRABLE = frozenset({Reason.ACCOUNTS_DAMAGED, Reason.UNRECOVERED})
"""The reasons that do not stop a repair, since it is their cure."""
ROOT_IN_DOUBT = frozenset(
    {Reason.WORK_LOST, Reason.REPAIR_CUT_SHORT, Reason.DEVICE_LOST, Reason.COMMIT_FAILED}
)
"""The reasons under which the devices may not hold the root that the volume has in memory."""


class Condition:
    """The reasons for which a volume is read-only, each with a message. Any thread may use it."""

    def __init__(self) -> None:
        self._messages: dict[Reason, str] = {}

    @property
    def reasons(self) -> frozenset[Reason]:
        return frozenset(self._messages)

    def add(self, reason: Reason, message: str) -> None:
        """Refuse changes for this reason. `message` completes "The store is read-only: "."""
        self._messages[reason] = message

    def clear(self, reason: Reason) -> None:
        self._messages.pop(reason, None)

    def message(self, ignoring: Collection[Reason] = ()) -> str | None:
        """Return the message of the foremost reason that is not ignored, or None."""
        messages = self._messages.copy()
        return next((messages[r] for r in Reason if r in messages and r not in ignoring), None)

    def require_writable(self, ignoring: Collection[Reason] = ()) -> None:
        """Raise `ReadOnly` if there is any reason but those ignored."""
        if self._messages and (message := self.message(ignoring)):
            raise ReadOnly(f"The store is read-only: {message}")

"""The store: one tree of files, with versions, access and quotas, on devices of any kind.

Its errors are in `backends.errors`, and the interface for new devices in `backends.devices`.
"""

from typing import TYPE_CHECKING

from backends.access import NOBODY, SYSTEM, Access, Authority, Grant, Privilege, Right
from backends.lazy import on_demand
from backends.model import (
    OLDEST,
    SECTOR,
    TRANSIENT,
    Attributes,
    DataKind,
    Entry,
    Flag,
    Header,
    IfExists,
    Kind,
    Order,
    Ref,
    Removal,
    Space,
    Usage,
)
from backends.names import Spelling

if TYPE_CHECKING:
    from backends.accounts.users import Account, Accounts, Group
    from backends.files.opening import Opening
    from backends.files.reader import Reader
    from backends.files.writer import Writer
    from backends.maintenance.snapshots.diff import Change
    from backends.maintenance.snapshots.restore import Restored
    from backends.namespace.directories import Directories as Directories  # Not public.
    from backends.session import Session
    from backends.snapshots import Snapshot, Snapshots
    from backends.store import Store, StoreOptions
else:  # A command that goes through a running gateway needs only the light modules above.
    __getattr__ = on_demand(
        __name__,
        {
            "backends.accounts.users": "Account Accounts Group",
            "backends.files.opening": "Opening",
            "backends.files.reader": "Reader",
            "backends.files.writer": "Writer",
            "backends.namespace.directories": "Directories",
            "backends.session": "Session",
            "backends.snapshots": "Snapshot Snapshots",
            "backends.store": "Store StoreOptions",
            "backends.maintenance.snapshots.diff": "Change",
            "backends.maintenance.snapshots.restore": "Restored",
        },
    )

__all__ = [
    "NOBODY",
    "OLDEST",
    "SECTOR",
    "SYSTEM",
    "TRANSIENT",
    "Access",
    "Account",
    "Accounts",
    "Attributes",
    "Authority",
    "Change",
    "DataKind",
    "Entry",
    "Flag",
    "Grant",
    "Group",
    "Header",
    "IfExists",
    "Kind",
    "Opening",
    "Order",
    "Privilege",
    "Reader",
    "Ref",
    "Removal",
    "Restored",
    "Right",
    "Session",
    "Snapshot",
    "Snapshots",
    "Space",
    "Spelling",
    "Store",
    "StoreOptions",
    "Usage",
    "Writer",
]

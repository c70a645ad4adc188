"""The store: one tree of files, with versions, access and quotas, on devices of any kind.

Its errors are in `backends.errors`, and the interface for new devices in `backends.devices`.
"""

from backends.access import NOBODY, SYSTEM, Access, Authority, Grant, Privilege, Right
from backends.accounts.users import Account, Accounts, Group
from backends.files.opening import Opening
from backends.files.reader import Reader
from backends.files.writer import Writer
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
from backends.session import Session
from backends.snapshots import Snapshot, Snapshots
from backends.store import Store, StoreOptions
from backends.upkeep.snapshots.difference import Change
from backends.upkeep.snapshots.restoring import Restored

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

"""A backup or a snapshot of the store, as a read-only location."""

from __future__ import annotations

from contextlib import AsyncExitStack
from pathlib import Path as HostPath
from typing import TYPE_CHECKING

from gateway.locations.errors import BadRequest, LocationError
from gateway.locations.model import Item, Path
from gateway.locations.store import StoreLocation

if TYPE_CHECKING:
    from backends import Accounts, Store
    from gateway.control.proxies import AnySession


class ReadOnlyStoreLocation(StoreLocation):
    """A read-only store, whose paths are shown with a `backup:` or `snapshot:` prefix."""

    def __init__(self, session: AnySession, accounts: Accounts, prefix: str) -> None:
        """`prefix` is what comes before a path, such as `backup:monday.img:`."""
        super().__init__(session, accounts)
        self._prefix = prefix

    def show(self, path: Path) -> str:
        return self._prefix + "/" + "/".join(path)

    async def require_removable(self, item: Item, thoroughly: bool = False) -> None:
        raise LocationError(f"{self.show(item.path)} can only be read.")


async def open_backup(file: str, resources: AsyncExitStack) -> ReadOnlyStoreLocation:
    store = await resources.enter_async_context(await backup_store(file))
    return ReadOnlyStoreLocation(store.administrator(), store.accounts, f"backup:{file}:")


async def backup_store(file: str) -> Store:
    """Open a backup to be read. Raise if it is missing, cut short, or no backup."""
    from backends import Store, StoreOptions
    from backends.devices.image import ImageBackend
    from backends.maintenance.backup import require_whole

    if not file:
        raise BadRequest("Write backup:FILE:/PATH, where FILE is what `fsgate backup` made.")
    require_whole(path := HostPath(file))
    return await Store.open(StoreOptions(backend=ImageBackend(path=path)), read_only=True)

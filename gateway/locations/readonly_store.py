"""A backup or a snapshot of the store, as a read-only location."""

from __future__ import annotations

from contextlib import AsyncExitStack
from pathlib import Path as HostPath
from typing import TYPE_CHECKING

from backends.errors import NotAStore
from gateway.locations.errors import BadRequest, LocationError, Unreachable
from gateway.locations.model import Item, Path
from gateway.locations.store import StoreLocation

if TYPE_CHECKING:
    from backends import Accounts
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
    from backends import Store, StoreOptions
    from backends.devices.image import ImageBackend

    if not file:
        raise BadRequest("Write backup:FILE:/PATH, where FILE is what `fsgate backup` made.")
    if (image := ImageBackend(path=HostPath(file))).vacancy():
        raise Unreachable(f"There is no backup at {file}; write backup:FILE:/PATH.")
    try:
        store = await Store.open(StoreOptions(backend=image), read_only=True)
    except NotAStore as error:
        if "fsgate init" not in str(error):  # That advice would destroy the file.
            raise
        raise Unreachable(f"{file} is not a backup that `fsgate backup` made.") from None
    await resources.enter_async_context(store)
    return ReadOnlyStoreLocation(store.administrator(), store.accounts, f"backup:{file}:")

"""The administrator's operations for copying a directory's aliases and creation order.

A `directory` of None means the hidden directory of users' names (`keys.REGISTER`).
"""

from collections.abc import Mapping, Sequence
from functools import partial

from backends.access import SYSTEM
from backends.accounts.caller import READ
from backends.catalog import keys
from backends.catalog.aliases import Aliases, stored_aliases
from backends.errors import AccessDenied
from backends.model import Entry
from backends.names import Spelling
from backends.namespace.paths import Paths


async def aliases(paths: Paths, directory: str | None) -> dict[str, dict[str, str]]:
    return await stored_aliases(paths.catalog, await _directory_id(paths, directory))


async def adopt_aliases(
    paths: Paths, directory: str | None, wanted: Mapping[str, str], spelling: Spelling
) -> list[str]:
    return await Aliases(paths.catalog, await _directory_id(paths, directory), spelling).adopt(
        wanted
    )


async def reorder(paths: Paths, entries: Sequence[Entry]) -> None:
    _require_administrator(paths)
    catalog = paths.catalog

    def make_newest(entry: Entry) -> None:
        order = keys.order(entry.directory) + keys.number(entry.serial)
        if place := catalog.tree.get(order):
            slot = catalog.slot_at(keys.slots(entry.directory) + place)
            if slot.serial == entry.serial:
                serial = catalog.new_id()
                catalog.remove_slot(slot)
                catalog.put_slot(slot._replace(serial=serial, named=serial))

    async with catalog.volume.durable_changes():
        for entry in entries:
            await catalog.change(partial(make_newest, entry), wait=False)


async def _directory_id(paths: Paths, directory: str | None) -> int:
    _require_administrator(paths)
    if directory is None:
        return keys.REGISTER
    return await paths.catalog.read(lambda: paths.directory(directory, READ).header.id)


def _require_administrator(paths: Paths) -> None:
    if paths.caller.user != SYSTEM:
        raise AccessDenied("Only the administrator may do that.")

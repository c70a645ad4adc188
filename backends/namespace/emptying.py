"""Empties a directory of its plain files, a few hundred in each operation.

A *plain* file is the only version of its name, has no other name, and is not large, protected or
open. Most of a large tree is such files. They need no listing, and no look-up of their own.
"""

from functools import partial

from backends.accounts.caller import LINK, MODIFY, OBEY, READ
from backends.catalog import keys
from backends.catalog.bulk import StoredFile, remove_all
from backends.catalog.catalog import Catalog
from backends.catalog.records import Slot, decode_header
from backends.catalog.sharing import content_subject
from backends.errors import AccessDenied
from backends.model import Flag, Header, Ref
from backends.namespace.directories import Directories, require_unprotected
from backends.namespace.paths import Found, Paths
from backends.volume.reserve import FREEING
from backends.volume.tree.btree import prefix_end

_AT_ONCE = 256
_LARGEST = 4 * 2**20
"""The extents of so many larger files could hold up other clients."""


async def remove_plain_files(
    paths: Paths, path: str, after: str, snapshot: Catalog | None
) -> tuple[list[str], str]:
    """See `Session.remove_plain_files`."""
    catalog, directories = paths.catalog, Directories(paths)

    def find() -> Found:
        directory = directories.find_removable(Ref(path), LINK)
        require_unprotected(directory.header, path)
        for right in READ, OBEY, MODIFY:
            paths.require(directory, right)
        return directory

    def operation() -> list[str]:
        directory = find()
        lone = _lone_files(catalog, directory.header.id, after)[0]
        stored = _with_headers(catalog, lone)
        files: list[StoredFile] = []
        for slot, value in filter(kept.__contains__, stored) if snapshot else stored:
            header, where = decode_header(value), f"{directory.path}/{slot.name}"
            if _is_plain(catalog, slot, header):
                try:
                    paths.caller.require(header, LINK, where)
                except AccessDenied:
                    continue
                catalog.note("remove", where, slot.version, detail="")
                files.append((slot, header, value))
        remove_all(catalog, directory.header, files)
        directories.require_room_for_many()
        return [slot.name for slot, _, _ in files]

    number, seen_in = (await catalog.read(find)).header.id, snapshot or catalog
    seen, last = await seen_in.read(partial(_lone_files, seen_in, number, after))
    if not seen:
        return [], last
    kept = set(await snapshot.read(partial(_with_headers, snapshot, seen)) if snapshot else ())
    return await catalog.change(operation, FREEING, account=paths.caller.user), last


def _lone_files(catalog: Catalog, directory: int, after: str) -> tuple[list[Slot], str]:
    """Return the next files that are the only versions of their names.

    Also return the last name that was examined, or "" if the directory has no more.
    """
    low, high = prefix_end(keys.name(directory, keys.folded(after))), keys.slots(directory + 1)
    names, more = catalog.versions.names(low, high, _AT_ONCE, limit=2)
    lone = [slot for slot, *others in names if slot.live and not slot.kind and not others]
    return lone, names[-1][0].name if more else ""


def _with_headers(catalog: Catalog, slots: list[Slot]) -> list[tuple[Slot, bytes]]:
    return [(slot, value) for slot in slots if (value := catalog.get_long(keys.header(slot.file)))]


def _is_plain(catalog: Catalog, slot: Slot, header: Header) -> bool:
    holds = catalog.sharing.holds
    in_use = holds(header.id) or holds(content_subject(header.content))
    special = header.kind or header.references > 1 or catalog.spare_names.former_name(slot)
    return not (in_use or special or header.size > _LARGEST or Flag.DONT_DELETE in header.flags)

"""Lists a directory, and reads the small files in it that are as the caller expects.

When a tree is copied again, most of its files are there already. Each then needs no entry and no
look-up of its own, only its content, for the caller to compare.
"""

from collections.abc import Mapping

from backends.accounts.caller import OBEY, READ
from backends.catalog import keys
from backends.catalog.catalog import Catalog
from backends.catalog.records import Slot
from backends.errors import BadValue
from backends.model import MOST_IN_BATCH, Entry, Header, Kind
from backends.namespace.paths import Found, Paths, entry_of
from backends.volume.contents import Contents
from backends.volume.space.extents import WINDOW, Extent
from backends.volume.tree.btree import prefix_end

Expected = Mapping[str, tuple[int, int, Mapping[str, str]]]
"""By name, a file's length in octets, the date when it was modified, and all its properties."""
Matches = tuple[dict[str, bytes], list[Entry], str]
"""Contents by name, the other entries, and the name to go on after, or "" at the end."""


async def list_matching(
    paths: Paths, contents: Contents, path: str, after: str, expected: Expected, allow: int
) -> Matches:
    """See `Session.list_matching`."""
    catalog = paths.catalog
    if len(expected) > MOST_IN_BATCH:
        raise BadValue(f"A batch is up to {MOST_IN_BATCH} files.")

    def operation() -> tuple[dict[str, tuple[list[Extent], int]], list[Entry], str]:
        directory = paths.directory(path, READ)
        paths.require(directory, OBEY)
        names, last = _next_names(catalog, directory.header.id, after, expected)
        base, matching, others = directory.prefix, {}, []
        for versions in names:
            for slot in versions:
                header = catalog.header(slot.file)
                if len(versions) == 1 and _is_as_expected(slot, header, expected):
                    paths.require(found := Found(directory.header, base, slot, header), READ)
                    catalog.sharing.require(header.id, READ, allow, found.path)
                    matching[slot.name] = catalog.extents(header.content), header.size
                elif paths.caller.may(header, paths.rights_now(slot)):
                    others.append(entry_of(base, slot, header))
        return matching, others, last

    matching, others, last = await catalog.read(operation)
    data = await contents.fetch_small(list(matching.values()))
    return dict(zip(matching, data, strict=True)), others, last


def _next_names(
    catalog: Catalog, directory: int, after: str, expected: Expected
) -> tuple[list[list[Slot]], str]:
    """Return the versions of the next names, and the name to go on after, or "" at the end.

    It stops at the last expected name, since the caller has yet to say what it expects beyond that.
    """

    def end_of(name: str) -> bytes:
        return prefix_end(keys.name(directory, keys.folded(name)))

    last = max(expected, key=keys.folded, default="")
    high = end_of(last) if last else keys.slots(directory + 1)
    names, more = catalog.versions.names(end_of(after), high, MOST_IN_BATCH)
    return names, names[-1][0].name if more else last


def _is_as_expected(slot: Slot, header: Header, expected: Expected) -> bool:
    if not (wanted := expected.get(slot.name)):
        return False
    size, modified, properties = wanted
    plain = slot.live and header.kind is Kind.FILE and header.references == 1 and size <= WINDOW
    alike = header.bits == 8 * size and header.modified == modified
    return plain and alike and header.properties == properties

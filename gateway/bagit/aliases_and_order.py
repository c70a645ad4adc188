"""Saves and restores what old machines see of a directory: aliases, and order of creation."""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from contextlib import suppress

from backends import Entry, Kind
from backends.errors import NotFound
from backends.names import fold
from gateway.bagit.bag_location import Bag
from gateway.bagit.catalog import Record
from gateway.control.proxies import AnySession
from gateway.locations.model import Item, Path
from gateway.name_rules import NAME_RULES

_BATCH = 256


async def add_to_records(session: AnySession, bag: Bag, origin: Path) -> None:
    """Add aliases and order of creation to the records of a bag that was copied from `origin`."""
    for path in [path for path, children in bag.children.items() if children]:
        directory = "/" + "/".join((*origin, *path))
        with suppress(NotFound):  # It has gone since it was copied.
            aliases = await session.aliases(directory)
            for child in bag.children[path]:
                bag.names[child][-1].aliases = aliases.get(fold(child[-1]), {})
            for order, (_, record) in enumerate(
                await _pair_with_records(session, directory, bag, path), 1
            ):
                record.order = order


class AliasRestorer:
    """Restores a bag's aliases and order in the store. A refused alias is reported to `notice`."""

    def __init__(self, session: AnySession, notice: Callable[[str], object]) -> None:
        self._session, self._notice = session, notice

    async def tree(self, bag: Bag, destination: Path, failed: Container[Path]) -> None:
        pending: list[Path] = [()]
        for path in pending:
            directory = "/" + "/".join((*destination, *path))
            pairs = await _pair_with_records(self._session, directory, bag, path)
            pairs = [(entry, record) for entry, record in pairs if record.item.path not in failed]
            here = dict.fromkeys(record.item.path for _, record in pairs)
            aliases = {
                name[-1]: record.aliases
                for name in here
                for record in bag.names[name]
                if record.aliases
            }
            await self.adopt(directory, aliases)
            await self._reorder([pair for pair in pairs if pair[1].order])
            pending += [
                record.item.path
                for entry, record in pairs
                if entry.header.kind is Kind.DIRECTORY and not entry.deleted
            ]

    async def adopt(self, directory: str | None, aliases: Mapping[str, Mapping[str, str]]) -> None:
        """Adopt each name's alias in each world. With no directory, the names are user names."""
        worlds: dict[str, dict[str, str]] = defaultdict(dict)
        for name, shown_in in aliases.items():
            for world, shown in shown_in.items():
                worlds[world][name] = shown
        for world, wanted in worlds.items():
            refused: Iterable[str] = wanted
            why = "that world is unknown here"
            if spelling := NAME_RULES.get(world):
                refused = await self._session.adopt_aliases(directory, wanted, spelling)
                why = "the alias is illegal or taken, or that world has another name for it"
            for name in refused:
                whose = name if directory is None else f"{directory.rstrip('/')}/{name}"
                self._notice(f"{whose!r} does not get {wanted[name]!r} in {world!r}: {why}.")

    async def _reorder(self, pairs: list[tuple[Entry, Record]]) -> None:
        """Restore the order of creation, moving entries only from the first misplaced one on."""
        wanted = [entry for entry, _ in sorted(pairs, key=lambda pair: pair[1].order)]
        settled = 1
        while settled < len(wanted) and wanted[settled - 1].serial < wanted[settled].serial:
            settled += 1
        for start in range(settled, len(wanted), _BATCH):
            await self._session.reorder(wanted[start : start + _BATCH])


async def _pair_with_records(
    session: AnySession, directory: str, bag: Bag, path: Path
) -> list[tuple[Entry, Record]]:
    """Pair a directory's entries with the bag's records under `path`, oldest entry first."""
    records = {
        _key(record.item, record.item.kind): record
        for child in bag.children[path]
        for record in bag.names[child]
    }
    pairs = [
        (entry, record)
        async for entry in session.list(directory, versions=True, deleted=True, transient=True)
        if (record := records.get(_key(entry, entry.header.kind)))
    ]
    return sorted(pairs, key=lambda pair: pair[0].serial)


def _key(entry: Entry | Item, kind: Kind | None) -> Hashable:
    """Return the key that matches an entry to its record.

    A name has at most one transient, and one live directory or link, so their version is ignored.
    """
    numbered = not entry.transient and (kind is Kind.FILE or entry.deleted)
    return fold(entry.name), kind, entry.version if numbered else None

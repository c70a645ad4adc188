"""Reading a bag: one of ours with all that its catalog says, or anyone's as plain files."""

import os
from collections.abc import Callable, Collection
from dataclasses import replace

from backends.model import Kind
from gateway.migrate.bag import catalog
from gateway.migrate.bag.appearance import Restoration
from gateway.migrate.bag.catalog import CATALOG, Preface, Record
from gateway.migrate.bag.contents import Bag
from gateway.migrate.bag.validation import damaged, validate
from gateway.migrate.copying import Copy
from gateway.migrate.delivery import Options
from gateway.migrate.locations.base import Place
from gateway.migrate.locations.host import Host, host_path
from gateway.migrate.locations.store import StoreLocation
from gateway.migrate.model import Item, Path, newest, resolve
from gateway.migrate.naming import is_storable
from gateway.migrate.report import Outcome, Report
from gateway.migrate.source import selection_of


class Import:
    """Nothing is written until the whole bag has been found sound."""

    def __init__(self, store: StoreLocation, path: Path, options: Options, report: Report) -> None:
        self.notice: Callable[[str], object] = lambda _: None
        """Told of what is done beyond the files themselves."""
        self._store, self._path = store, path
        self._options, self._report = options, report
        self._failed: set[Path] = set()

    async def run(self, directory: str, partitions: Collection[str]) -> None:
        directory = os.path.realpath(directory)
        vouched, only = validate(directory), None
        self._path = await self._store.true_path(self._path)
        destination = Place(self._store, self._path)
        if os.path.exists(f"{directory}/{CATALOG}"):
            preface, bag = _load(directory, vouched)
            records = [record for versions in bag.names.values() for record in versions]
            origin = resolve((), preface.origin)
            restoring = self._store.same(origin, self._path)
            given_away = None if restoring else await self._hand_over(bag, records)
            self._drop_partitions(records, partitions)
            homes = await self._add_accounts(preface, given_away)
            copy = Copy(
                Place(bag, ()), destination, replace(self._options, exact=True), self._report
            )
            copy.arrived = self._note_failure
            await copy.tree(await bag.get(()), adopt=restoring)
            await self._settle_homes(homes, origin)
            if not self._options.dry_run:
                await self._restore_appearance(preface, bag)
            added = sorted(vouched - {record.content for record in records})
            only = selection_of(name[5:] for name in added if name.startswith("data/"))
            if not only:
                return
        host, payload = Host(), host_path(f"{directory}/data")
        copy = Copy(Place(host, payload), destination, self._options, self._report)
        await copy.tree(await host.get(payload), only)

    def _note_failure(self, versions: list[Item], outcomes: list[Outcome]) -> None:
        if any(outcome.error for outcome in outcomes):
            self._failed.add(versions[-1].path)

    async def _restore_appearance(self, preface: Preface, bag: Bag) -> None:
        self._report.finished = False
        restoration, accounts = Restoration(self._store.session, self.notice), self._store.accounts
        users = {name: shown for name, shown in preface.aliases.items() if accounts.find(name)}
        await restoration.adopt(None, users)
        await restoration.tree(bag, self._path, self._failed)
        self._report.finished = True

    async def _hand_over(self, bag: Bag, records: list[Record]) -> str | None:
        """In another user's directory, what was the exported directory's owner's is that user's."""
        path = self._path
        while not (directory := newest(await self._store.find(path))):
            path = path[:-1]
        old, new = (await bag.get(())).traits.owner, directory.traits.owner
        if old == new or not (old and new and new.startswith("user:")):
            return None
        for traits in (record.item.traits for record in records):
            for role in ("owner", "creator"):
                if getattr(traits, role) == old:
                    setattr(traits, role, new)
        self.notice(f"What belonged to {old} now belongs to {new}, who owns the destination.")
        return old

    def _drop_partitions(self, records: list[Record], partitions: Collection[str]) -> None:
        lacking = set()
        for traits in (record.item.traits for record in records):
            if traits.partition is not None and traits.partition not in partitions:
                lacking.add(traits.partition)
                traits.partition = None
        for name in sorted(lacking):
            self.notice(f"There is no partition {name}, so its files go in their directory's.")

    async def _add_accounts(self, preface: Preface, given_away: str | None) -> dict[str, str]:
        """Add whoever is missing, with no password and as yet no home. Return their old homes."""
        accounts, really = self._store.accounts, not self._options.dry_run
        for name in preface.groups:
            if not accounts.find_group(name):
                self.notice(f"The group {name} is new here, and has no members.")
                if really:
                    await accounts.add_group(name)
        homes = {}
        for name, home in preface.users.items():
            if not accounts.find(name) and f"user:{name}" != given_away:
                self.notice(f"The user {name} is new here, and has no password to log on with.")
                if really:
                    await accounts.add(name, home="/")
                    homes[name] = home
        return homes

    async def _settle_homes(self, homes: dict[str, str], origin: Path) -> None:
        """A new user whose home was in the bag has it where it has been put."""
        for name, text in homes.items():
            home = resolve((), text)
            if self._store.same(home[: len(origin)], origin):
                home = (*self._path, *home[len(origin) :])
                found = newest(await self._store.find(home))
                if found and found.kind is Kind.DIRECTORY and found.traits.owner == f"user:{name}":
                    await self._store.accounts.update(
                        name,
                        home="/" + "/".join(found.path),
                        partition=found.traits.partition or "A",
                        supervisor=(await self._store.entry(found)).header.supervisor,
                    )


def _load(directory: str, vouched: set[str]) -> tuple[Preface, Bag]:
    if CATALOG not in vouched:
        raise damaged(directory, f"no tag manifest lists {CATALOG}")
    with open(f"{directory}/{CATALOG}", "rb") as file:
        preface, records = catalog.decode(file)
    bag = Bag(directory, directory)
    for number, record in enumerate(records, 2):
        if fault := _fault(record, bag, vouched):
            raise damaged(directory, f"line {number} of {CATALOG} {fault}")
        item = record.item
        if item.kind is Kind.FILE and item.size != (
            size := os.path.getsize(f"{directory}/{record.content}")
        ):
            item.bits, item.identity = 8 * size, None  # It was edited, and the manifests made anew.
        bag.add(record)
    if not records:
        raise damaged(directory, f"{CATALOG} lists nothing")
    return preface, bag


def _fault(record: Record, bag: Bag, vouched: set[str]) -> str | None:
    item = record.item
    if not all(map(is_storable, item.path)):
        return "has a path that leads elsewhere, or that the store cannot hold"
    if item.kind is Kind.FILE and record.content not in vouched:
        return "has content that no manifest lists"
    parent = (
        newest([each.item for each in bag.names.get(item.path[:-1], ())]) if item.path else item
    )
    if not parent or parent.kind is not Kind.DIRECTORY or not parent.live:
        return "is not within a directory of the bag"
    for other in (each.item for each in bag.names.get(item.path, ())):
        if item.live and other.live and (item.kind, other.kind) != (Kind.FILE, Kind.FILE):
            return "repeats a name"
    return None

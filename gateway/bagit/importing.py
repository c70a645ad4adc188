"""Reading a bag: one of ours with all that its catalog says, or anyone's as plain files."""

import os
import re
from collections.abc import Collection
from contextlib import AsyncExitStack
from dataclasses import replace

from backends.errors import StoreError
from backends.model import Kind
from gateway.bagit import catalog, description
from gateway.bagit.aliases_and_order import Restoration
from gateway.bagit.catalog import CATALOG, Preface, Record
from gateway.bagit.contents import Bag
from gateway.bagit.validation import SoundBag, validate
from gateway.locations.base import Place
from gateway.locations.errors import LocationError
from gateway.locations.host import Host, host_path
from gateway.locations.model import Item, Path, Traits, newest, resolve
from gateway.locations.naming import is_storable
from gateway.locations.store import StoreLocation
from gateway.operations.copy import Copy
from gateway.operations.options import Options
from gateway.operations.report import Outcome, Report, Status
from gateway.operations.source import selection_of

_OWN_TAGS = re.compile(
    r"(bagit|bag-info|package-info|fetch|(tag)?manifest-[^/]*)\.txt|data/.*", re.DOTALL
)


class Import:
    """Nothing is written until the whole bag has been found sound."""

    def __init__(self, store: StoreLocation, path: Path, options: Options, report: Report) -> None:
        self._store, self._path = store, path
        self._options, self._report = options, report
        self._failed: set[Path] = set()

    async def run(self, name: str, partitions: Collection[str]) -> None:
        """`name` is a directory, or a file in which one is packed."""
        async with AsyncExitStack() as stack:
            sound = await validate(await _opened(os.path.realpath(name), stack))
            taken = await self._copy(sound, partitions)
        await self._keep_description(description.elements(sound.info))
        others = sorted(
            name for name in sound.files.keys() - taken if not _OWN_TAGS.fullmatch(name)
        )
        for other in others:
            self._report.not_carried["tag_file"] += 1
            self._report.notice(f"{other} is outside the payload, and is left for `copy`.")

    async def _keep_description(self, text: str) -> None:
        top = newest(await self._store.find(self._path))
        if not text or not top or self._options.dry_run:
            return
        old = description.recall(top.traits.properties)
        if text in old:
            return
        try:
            whole = text if self._options.overwrite else old + text
            properties = description.as_properties(whole, top.traits.properties)
            await self._store.describe(top, Traits(properties=properties))
        except StoreError as error:
            failure = Outcome("bag-info.txt", self._store.show(top.path), status=Status.FAILED)
            failure.error = f"The bag's description cannot be kept. {error}"
            self._report.add(failure)
        else:
            self._report.notice(f"The bag's description is kept with {self._store.show(top.path)}.")

    async def _copy(self, sound: SoundBag, partitions: Collection[str]) -> set[str]:
        """Return the files that a catalog accounts for."""
        only, taken = None, set()
        self._path = await self._store.true_path(self._path)
        destination = Place(self._store, self._path)
        if CATALOG in sound.files:
            preface, bag = await _load(sound)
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
            taken = {CATALOG, *(record.content for record in records)}
            added = sorted(sound.vouched - taken)
            only = selection_of(name[5:] for name in added if name.startswith("data/"))
            if not only:
                return taken
        payload = await sound.place.location.get((*sound.place.path, "data"))
        source = Place(sound.place.location, payload.path)
        await Copy(source, destination, self._options, self._report).tree(payload, only)
        return taken

    def _note_failure(self, versions: list[Item], outcomes: list[Outcome]) -> None:
        if any(outcome.error for outcome in outcomes):
            self._failed.add(versions[-1].path)

    async def _restore_appearance(self, preface: Preface, bag: Bag) -> None:
        self._report.finished = False
        restoration, accounts = (
            Restoration(self._store.session, self._report.notice),
            self._store.accounts,
        )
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
        self._report.notice(
            f"What belonged to {old} now belongs to {new}, who owns the destination."
        )
        return old

    def _drop_partitions(self, records: list[Record], partitions: Collection[str]) -> None:
        lacking = set()
        for traits in (record.item.traits for record in records):
            if traits.partition is not None and traits.partition not in partitions:
                lacking.add(traits.partition)
                traits.partition = None
        for name in sorted(lacking):
            self._report.notice(
                f"There is no partition {name}, so its files go in their directory's."
            )

    async def _add_accounts(self, preface: Preface, given_away: str | None) -> dict[str, str]:
        """Add whoever is missing, with no password and as yet no home. Return their old homes."""
        accounts, really = self._store.accounts, not self._options.dry_run
        for name in preface.groups:
            if not accounts.find_group(name):
                self._report.notice(f"The group {name} is new here, and has no members.")
                if really:
                    await accounts.add_group(name)
        homes = {}
        for name, home in preface.users.items():
            if not accounts.find(name) and f"user:{name}" != given_away:
                self._report.notice(
                    f"The user {name} is new here, and has no password to log on with."
                )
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


async def _opened(name: str, stack: AsyncExitStack) -> Place:
    """A packed bag is the one directory in its archive, or else the whole of it."""
    if not os.path.isfile(name):
        os.stat(name)
        return Place(Host(), host_path(name))
    from gateway.locations.archives import kind_of, open_archive

    archive = await open_archive(kind_of(name), name, new=False)
    stack.push_async_callback(archive.close)
    tops = [item.path for item in await archive.entries(()) if item.kind is Kind.DIRECTORY]
    bags = [path for path in ((), *tops) if await archive.find((*path, "bagit.txt"))]
    if len(bags) > 1 and bags[0]:
        raise LocationError(f"{name} holds {len(bags)} bags; unpack it, and import each.")
    return Place(archive, bags[0] if bags else ())


async def _load(sound: SoundBag) -> tuple[Preface, Bag]:
    if CATALOG not in sound.vouched:
        sound.refuse(f"no tag manifest lists {CATALOG}")
    preface, records = catalog.decode((await sound.read(CATALOG)).splitlines())
    bag = Bag(sound.place, str(sound.place).rstrip("/"))
    bag.files = sound.files
    for number, record in enumerate(records, 2):
        record.content = sound.named(record.content) or record.content
        if fault := _fault(record, bag, sound.vouched):
            sound.refuse(f"line {number} of {CATALOG} {fault}")
        item = record.item
        if item.kind is Kind.FILE and item.size != (file := sound.files[record.content]).size:
            item.bits, item.identity = (
                file.bits,
                None,
            )  # It was edited, and the manifests made anew.
        bag.add(record)
    if not records:
        sound.refuse(f"{CATALOG} lists nothing")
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

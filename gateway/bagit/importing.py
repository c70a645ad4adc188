"""`fsgate import`: copies a bag into the store, with all that any catalog in it records."""

import os
import re
from collections.abc import Collection
from contextlib import AsyncExitStack
from dataclasses import replace

from backends.errors import StoreError
from backends.model import Kind
from backends.names import is_storable
from gateway.bagit import bag_info, catalog
from gateway.bagit.aliases_and_order import AliasRestorer
from gateway.bagit.bag_location import Bag
from gateway.bagit.catalog import CATALOG, CatalogHeader, Record
from gateway.bagit.validation import ValidBag, validate
from gateway.locations.base import Place
from gateway.locations.errors import LocationError
from gateway.locations.host import Host, host_path
from gateway.locations.model import Item, Metadata, Path, newest, resolve
from gateway.locations.store import StoreLocation
from gateway.operations.copy import Copy
from gateway.operations.policy import Carry, Clash, Policy
from gateway.operations.report import Outcome, Report, Status
from gateway.operations.source import selection_of

_STANDARD_FILES = re.compile(
    r"(?i:(tag)?manifest-[^/]*\.txt)|(bagit|bag-info|package-info|fetch)\.txt|data/.*", re.DOTALL
)


class Import:
    """One import of a bag to `path`. Nothing is written until the whole bag is validated."""

    def __init__(self, store: StoreLocation, path: Path, policy: Policy, report: Report) -> None:
        self._store, self._path = store, path
        self._policy, self._report = policy, report
        self._failed: set[Path] = set()

    async def run(self, name: str, partitions: Collection[str], charset: str | None = None) -> None:
        """Import the bag at `name`, which is a directory, or a tar or zip file."""
        async with AsyncExitStack() as stack:
            valid = await validate(await _open_bag(os.path.realpath(name), charset, stack))
            for notice in valid.place.location.notices:
                self._report.notice(notice)
            taken = await self._copy(valid, partitions)
        await self._keep_description(bag_info.collection_elements(valid.info))
        others = sorted(
            name for name in valid.files.keys() - taken if not _STANDARD_FILES.fullmatch(name)
        )
        for other in others:
            self._report.not_carried["tag_file"] += 1
            self._report.notice(f"{other} is outside the payload, and is left for `copy`.")

    async def _keep_description(self, text: str) -> None:
        top = newest(await self._store.find(self._path))
        if not text or not top or self._policy.dry_run:
            return
        old = bag_info.from_properties(top.metadata.properties)
        if text in old:
            return
        try:
            whole = text if self._policy.clash is Clash.OVERWRITE else old + text
            properties = bag_info.to_properties(whole, top.metadata.properties)
            await self._store.describe(top, Metadata(properties=properties))
        except StoreError as error:
            failure = Outcome("bag-info.txt", self._store.show(top.path), status=Status.FAILED)
            failure.error = f"The bag's description cannot be kept. {error}"
            self._report.add(failure)
        else:
            self._report.notice(f"The bag's description is kept with {self._store.show(top.path)}.")

    async def _copy(self, valid: ValidBag, partitions: Collection[str]) -> set[str]:
        """Copy the bag's files. Return the paths of those that its catalog accounts for."""
        only, taken = None, set()
        self._path = await self._store.true_path(self._path)
        destination = Place(self._store, self._path)
        if CATALOG in valid.files:
            header, bag = await _load(valid)
            records = [record for versions in bag.names.values() for record in versions]
            origin = resolve((), header.origin)
            restoring = self._store.same(origin, self._path)
            given_away = None if restoring else await self._transfer_ownership(bag, records)
            self._drop_partitions(records, partitions)
            homes = await self._add_accounts(header, given_away)
            exact = replace(self._policy, carry=Carry.EVERYTHING)
            copy = Copy(
                Place(bag, ()), destination, exact, self._report, arrived=self._note_failure
            )
            await copy.tree(await bag.get(()), adopt=restoring)
            await self._set_homes(homes, origin)
            if not self._policy.dry_run:
                await self._restore_aliases_and_order(header, bag)
            taken = {CATALOG, *(record.content for record in records)}
            added = sorted(valid.in_manifests - taken)
            only = selection_of(name[5:] for name in added if name.startswith("data/"))
            if not only:
                return taken
        payload = await valid.place.location.get((*valid.place.path, "data"))
        source = Place(valid.place.location, payload.path)
        await Copy(source, destination, self._policy, self._report).tree(payload, only)
        return taken

    def _note_failure(self, versions: list[Item], outcomes: list[Outcome]) -> None:
        if any(outcome.error or outcome.renamed for outcome in outcomes):
            self._failed.add(versions[-1].path)

    async def _restore_aliases_and_order(self, header: CatalogHeader, bag: Bag) -> None:
        self._report.finished = False
        restorer = AliasRestorer(self._store.session, self._report.notice)
        accounts = self._store.accounts
        users = {name: shown for name, shown in header.aliases.items() if accounts.find(name)}
        await restorer.adopt(None, users)
        await restorer.tree(bag, self._path, self._failed)
        self._report.finished = True

    async def _transfer_ownership(self, bag: Bag, records: list[Record]) -> str | None:
        """Give the exported directory's owner's files to the user who owns the destination.

        Return the old owner, or None if nothing changed hands.
        """
        path = self._path
        while not (directory := newest(await self._store.find(path))):
            path = path[:-1]
        old, new = (await bag.get(())).metadata.owner, directory.metadata.owner
        if old == new or not (old and new and new.startswith("user:")):
            return None
        for metadata in (record.item.metadata for record in records):
            for role in ("owner", "creator"):
                if getattr(metadata, role) == old:
                    setattr(metadata, role, new)
        self._report.notice(
            f"What belonged to {old} now belongs to {new}, who owns the destination."
        )
        return old

    def _drop_partitions(self, records: list[Record], partitions: Collection[str]) -> None:
        lacking = set()
        for metadata in (record.item.metadata for record in records):
            if metadata.partition is not None and metadata.partition not in partitions:
                lacking.add(metadata.partition)
                metadata.partition = None
        for name in sorted(lacking):
            self._report.notice(
                f"There is no partition {name}, so its files go in their directory's."
            )

    async def _add_accounts(self, header: CatalogHeader, given_away: str | None) -> dict[str, str]:
        """Add missing groups and users, with no password or home. Return the users' old homes."""
        accounts, really = self._store.accounts, not self._policy.dry_run
        for name in header.groups:
            if not accounts.find_group(name):
                self._report.notice(f"The group {name} is new here, and has no members.")
                if really:
                    await accounts.add_group(name)
        homes = {}
        for name, home in header.users.items():
            if not accounts.find(name) and f"user:{name}" != given_away:
                self._report.notice(
                    f"The user {name} is new here, and has no password to log on with."
                )
                if really:
                    await accounts.add(name, home="/")
                    homes[name] = home
        return homes

    async def _set_homes(self, homes: dict[str, str], origin: Path) -> None:
        """Give each new user whose home was in the bag that directory, at its new path."""
        for name, text in homes.items():
            home = resolve((), text)
            if self._store.same(home[: len(origin)], origin):
                home = (*self._path, *home[len(origin) :])
                found = newest(await self._store.find(home))
                if (
                    found
                    and found.kind is Kind.DIRECTORY
                    and found.metadata.owner == f"user:{name}"
                ):
                    await self._store.accounts.update(
                        name,
                        home="/" + "/".join(found.path),
                        partition=found.metadata.partition or "A",
                        supervisor=(await self._store.entry(found)).header.supervisor,
                    )


async def _open_bag(name: str, charset: str | None, stack: AsyncExitStack) -> Place:
    """Return the bag's top. In an archive, that is the root or the one directory with a bag."""
    if not os.path.isfile(name):
        os.stat(name)
        return Place(Host(), host_path(name))
    from gateway.locations.archives import detect_format, open_archive

    archive = await open_archive(detect_format(name), name, new=False, charset=charset)
    stack.push_async_callback(archive.close)
    tops = [item.path for item in await archive.entries(()) if item.kind is Kind.DIRECTORY]
    bags = [path for path in ((), *tops) if await archive.find((*path, "bagit.txt"))]
    if len(bags) > 1 and bags[0]:
        raise LocationError(f"{name} holds {len(bags)} bags; unpack it, and import each.")
    return Place(archive, bags[0] if bags else ())


async def _load(valid: ValidBag) -> tuple[CatalogHeader, Bag]:
    if CATALOG not in valid.in_manifests:
        valid.refuse(f"no tag manifest lists {CATALOG}")
    header, records = catalog.decode((await valid.read(CATALOG)).splitlines())
    bag = Bag(valid.place, str(valid.place).rstrip("/"))
    bag.files = valid.files
    for number, record in enumerate(records, 2):
        record.content = valid.find_file(record.content) or record.content
        if fault := _fault(record, bag, valid.in_manifests):
            valid.refuse(f"line {number} of {CATALOG} {fault}")
        item = record.item
        if item.kind is Kind.FILE and item.size != (file := valid.files[record.content]).size:
            # The file was edited, and the manifests were made anew.
            item.bits, item.identity = file.bits, None
        bag.add(record)
    if not records:
        valid.refuse(f"{CATALOG} lists nothing")
    return header, bag


def _fault(record: Record, bag: Bag, in_manifests: set[str]) -> str | None:
    """Return what is wrong with a catalog record, or None."""
    item = record.item
    if not all(map(is_storable, item.path)):
        return "has a path that leads elsewhere, or that the store cannot hold"
    if item.kind is Kind.FILE and record.content not in in_manifests:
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

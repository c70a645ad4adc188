"""Writing a bag."""

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import count

from backends.model import Kind
from backends.names import fold
from gateway.migrate.bag import appearance, catalog
from gateway.migrate.bag.catalog import CATALOG, Preface, Record
from gateway.migrate.bag.contents import VERSIONS, Bag
from gateway.migrate.bag.validation import validate
from gateway.migrate.copying import Copy
from gateway.migrate.delivery import Options
from gateway.migrate.errors import LocationError
from gateway.migrate.locations.base import Place
from gateway.migrate.locations.host import flush_directory
from gateway.migrate.locations.store import StoreLocation
from gateway.migrate.model import Path
from gateway.migrate.naming import LongNames, is_storable, plan_names
from gateway.migrate.report import Report
from gateway.migrate.source import Selection


def _suits_a_manifest(name: str) -> bool:
    """BagIt's readers disagree on `%`, line breaks and final blanks, so the payload has none."""
    return is_storable(name) and name.isprintable() and "%" not in name and name == name.rstrip()


_DRAFT = ".fsgate-export"
_PAYLOAD_NAMES = LongNames(_suits_a_manifest)


async def export(store: StoreLocation, path: Path, directory: str, report: Report) -> None:
    """Make a bag out of sight, validate it, and only then move it into `directory`."""
    directory = os.path.realpath(directory)
    if os.path.exists(directory) and (
        not os.path.isdir(directory) or set(os.listdir(directory)) - {_DRAFT}
    ):
        raise LocationError(f"{directory} is in the way; give a new or empty directory.")
    top = await store.get(path, follow=True)
    only: Selection | None = None
    if top.kind is not Kind.DIRECTORY:
        top, only = await store.get(top.path[:-1]), {top.name: {}}
    draft = f"{directory}/{_DRAFT}"
    shutil.rmtree(draft, ignore_errors=True)  # Left by an export that was killed.
    try:
        os.makedirs(f"{draft}/{VERSIONS}")
        bag = Bag(draft, directory)
        copy = Copy(Place(store, top.path), Place(bag, ()), Options(exact=True), report)
        await copy.tree(top, only)
        report.finished = False
        await appearance.note(store.session, bag, top.path)
        _seal(bag, draft, await _preface(store, top.path, bag), report)
        validate(draft)
        for name in sorted(os.listdir(draft), key="bagit.txt".__eq__):
            os.rename(f"{draft}/{name}", f"{directory}/{name}")
        flush_directory(directory)
        report.finished = True
    finally:
        shutil.rmtree(draft, ignore_errors=True)


async def _preface(store: StoreLocation, origin: Path, bag: Bag) -> Preface:
    named: set[str | None] = set()
    for records in bag.names.values():
        for traits in (record.item.traits for record in records):
            named.update((traits.owner, traits.supervisor, traits.creator))
            for permissions in filter(None, (traits.access, traits.defaults)):
                named.update(who for who, _ in permissions.grants)
    users = {user.name: user.home for user in store.accounts if f"user:{user.name}" in named}
    groups = [group.name for group in store.accounts.groups() if f"group:{group.name}" in named]
    stored = await store.session.aliases(None)
    aliases = {name: stored[fold(name)] for name in users if fold(name) in stored}
    return Preface(catalog.FORMAT, "/" + "/".join(origin), users, groups, aliases)


def _seal(bag: Bag, draft: str, preface: Preface, report: Report) -> None:
    """Move each name's newest version to the payload, and write the tag files."""
    payload: dict[str, str] = {}
    tags: dict[str, str] = {}
    records, numbers = [], count(1)
    for record, place in _arranged(bag, (), "data"):
        records.append(record)
        if record.item.kind is Kind.DIRECTORY and place:
            os.mkdir(f"{draft}/{place}")
        elif record.item.kind is Kind.FILE:
            written, record.content = record.content, place or f"{VERSIONS}/v{next(numbers)}"
            os.rename(f"{draft}/{written}", f"{draft}/{record.content}")
            (payload if place else tags)[record.content] = bag.digests[written]
    _tell_where(report, bag, records)
    size = sum(record.item.size or 0 for record in records if record.content in payload)
    files: dict[str, Iterable[str]] = {
        "bagit.txt": ["BagIt-Version: 1.0\n", "Tag-File-Character-Encoding: UTF-8\n"],
        "bag-info.txt": [
            "Bag-Software-Agent: fsgate\n",
            f"Bagging-Date: {date.today()}\n",
            f"Payload-Oxum: {size}.{len(payload)}\n",
        ],
        "manifest-sha256.txt": _manifest(payload),
        CATALOG: catalog.encode(preface, records),
    }
    for name, lines in files.items():
        tags[name] = _write(f"{draft}/{name}", lines)
    _write(f"{draft}/tagmanifest-sha256.txt", _manifest(tags))
    for parent, _, _ in os.walk(draft):
        flush_directory(parent)


def _arranged(bag: Bag, path: Path, place: str) -> Iterator[tuple[Record, str]]:
    """A name's records and all below them, each with its place in the payload if it has one."""
    records = bag.names[path]
    current = next((record for record in reversed(records) if record.item.live), None)
    for record in records:
        yield record, place if record is current else ""
    children = sorted(bag.children[path])
    names = plan_names([child[-1] for child in children], _PAYLOAD_NAMES)
    for child, name in zip(children, names, strict=True):
        yield from _arranged(bag, child, f"{place}/{name}")


def _tell_where(report: Report, bag: Bag, records: list[Record]) -> None:
    """Only now is it known where in the bag each file is."""
    contents = {(bag.show(r.item.path), r.item.version): r.content for r in records if r.content}
    for outcome in report.outcomes:
        if content := contents.get((outcome.destination or "", outcome.version or 0)):
            outcome.destination = f"{bag.shown_as}/{content}"


def _manifest(digests: dict[str, str]) -> Iterator[str]:
    return (f"{digest}  {name}\n" for name, digest in digests.items())


def _write(name: str, lines: Iterable[str]) -> str:
    """Write a tag file, and return its SHA-256."""
    digest = hashlib.sha256()
    with open(name, "xb") as file:
        for line in map(str.encode, lines):
            digest.update(line)
            file.write(line)
        file.flush()
        os.fsync(file.fileno())
    return digest.hexdigest()

"""`fsgate export`: writes a part of the store as a bag, in a directory or an archive."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import count

from backends.model import Kind
from backends.names import fold
from gateway.bagit import aliases_and_order, bag_info, catalog
from gateway.bagit.bag_location import VERSIONS, Bag
from gateway.bagit.catalog import CATALOG, CatalogHeader, Record
from gateway.bagit.validation import locale_error, validate
from gateway.convert.versions import versions_to_names
from gateway.locations.base import Place
from gateway.locations.errors import BadRequest, Fatal, LocationError
from gateway.locations.features import is_zip_name
from gateway.locations.host import Host, host_path
from gateway.locations.host_draft import flush_directory
from gateway.locations.model import Path
from gateway.locations.naming import LongNames, plan_names
from gateway.locations.store import StoreLocation
from gateway.operations.copy import Copy
from gateway.operations.policy import Carry, Policy
from gateway.operations.report import Outcome, Report
from gateway.operations.source import Selection


def _suits_a_manifest(name: str) -> bool:
    """Refuse `%`, line breaks and trailing blanks in a name: BagIt's readers disagree on them."""
    plain = name.isprintable() and "%" not in name
    return is_zip_name(name) and plain and name == name.rstrip()


_DRAFT = ".fsgate-export"
_ENDINGS = {"tar": (".tar",), "tar.gz": (".tar.gz", ".tgz")}
_PAYLOAD_NAMES = LongNames(_suits_a_manifest)


async def export(
    store: StoreLocation,
    path: Path,
    directory: str,
    report: Report,
    style: str | None = None,
    shown_as: str = "",
) -> None:
    """Build a bag in a hidden directory, validate it, and only then move it into `directory`.

    The payload has each name's newest version; or with a `style` of numbering, every live one.
    """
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
        bag = Bag(Place(Host(), host_path(draft)), shown_as or directory)
        copy = Copy(Place(store, top.path), Place(bag, ()), Policy(carry=Carry.EVERYTHING), report)
        await copy.tree(top, only)
        report.finished = False
        await aliases_and_order.add_to_records(store.session, bag, top.path)
        info = "" if only else bag_info.from_properties(top.metadata.properties)
        _finish_bag(bag, draft, await _catalog_header(store, top.path, bag), info, report, style)
        await validate(Place(Host(), host_path(draft)))
        for name in sorted(os.listdir(draft), key="bagit.txt".__eq__):
            os.rename(f"{draft}/{name}", f"{directory}/{name}")
        flush_directory(directory)
        report.finished = True
    except UnicodeEncodeError as error:
        name = error.object.removeprefix(f"{draft}/")
        raise locale_error(f"{name} cannot be made in the bag") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


async def export_packed(
    store: StoreLocation, path: Path, file: str, form: str, report: Report, style: str | None = None
) -> None:
    """Make a bag beside `file`, and pack it as one directory with the file's own name."""
    from gateway.locations.archives import open_archive

    file = os.path.abspath(file)
    parent, name = os.path.split(file)
    if form != "zip" and not name.lower().endswith(_ENDINGS[form]):
        raise BadRequest(f"The name of a {form} file ends in .{form}, and {name} does not.")
    archive = await open_archive("zip" if form == "zip" else "tar", file, new=True)
    stem = re.sub(r"(?i)(?<=.)\.(zip|tgz|tar|tar\.gz)$", "", name)
    top = tuple(plan_names([stem], archive.features.names))
    try:
        with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=parent) as scratch:
            await export(store, path, f"{scratch}/bag", report, style, archive.show(top))
            report.finished, host = False, Host()
            bag = await host.get(host_path(f"{scratch}/bag"))
            packing = Report(keep=False, tell=_require_packed)
            await Copy(Place(host, bag.path), Place(archive, top), Policy(), packing).tree(bag)
            report.finished = True
    finally:
        await archive.close()


def _require_packed(outcome: Outcome) -> None:
    if outcome.error or outcome.renamed:
        raise Fatal(f"{outcome.destination} cannot be packed. {outcome.error or ''}".strip())


async def _catalog_header(store: StoreLocation, origin: Path, bag: Bag) -> CatalogHeader:
    named: set[str | None] = set()
    for records in bag.names.values():
        for metadata in (record.item.metadata for record in records):
            named.update((metadata.owner, metadata.supervisor, metadata.creator))
            for permissions in filter(None, (metadata.access, metadata.defaults)):
                named.update(who for who, _ in permissions.grants)
    users = {user.name: user.home for user in store.accounts if f"user:{user.name}" in named}
    groups = [group.name for group in store.accounts.groups() if f"group:{group.name}" in named]
    stored = await store.session.aliases(None)
    aliases = {name: stored[fold(name)] for name in users if fold(name) in stored}
    return CatalogHeader(catalog.FORMAT, "/" + "/".join(origin), users, groups, aliases)


def _finish_bag(
    bag: Bag, draft: str, header: CatalogHeader, info: str, report: Report, style: str | None
) -> None:
    """Move the payload's files to their places, and write the tag files."""
    payload: dict[str, str] = {}
    tags: dict[str, str] = {}
    records, numbers = [], count(1)
    for record, place in [(bag.names[()][-1], "data"), *_payload_layout(bag, (), "data", style)]:
        records.append(record)
        if record.item.kind is Kind.DIRECTORY and place:
            os.mkdir(f"{draft}/{place}")
        elif record.item.kind is Kind.FILE:
            written, record.content = record.content, place or f"{VERSIONS}/v{next(numbers)}"
            os.rename(f"{draft}/{written}", f"{draft}/{record.content}")
            (payload if place else tags)[record.content] = bag.digests[written]
    _update_destinations(report, bag, records)
    size = sum(record.item.size or 0 for record in records if record.content in payload)
    files: dict[str, Iterable[str]] = {
        "bagit.txt": ["BagIt-Version: 1.0\n", "Tag-File-Character-Encoding: UTF-8\n"],
        "bag-info.txt": [
            info,
            "Bag-Software-Agent: fsgate\n",
            f"Bagging-Date: {date.today()}\n",
            f"Payload-Oxum: {size}.{len(payload)}\n",
        ],
        "manifest-sha256.txt": _manifest(payload),
        CATALOG: catalog.encode(header, records),
    }
    for name, lines in files.items():
        tags[name] = _write(f"{draft}/{name}", lines)
    _write(f"{draft}/tagmanifest-sha256.txt", _manifest(tags))
    for parent, _, _ in os.walk(draft):
        flush_directory(parent)


def _payload_layout(
    bag: Bag, directory: Path, place: str, style: str | None
) -> Iterator[tuple[Record, str]]:
    """Yield the records below `directory`, each with its path in the payload, or ""."""
    children = sorted(bag.children[directory])
    wanted = [pair for child in children for pair in _wanted_names(bag.names[child], style)]
    wanted.sort(key=lambda pair: pair[1] != pair[0].item.name)  # A real name outranks a version's.
    names = plan_names([name for _, name in wanted], _PAYLOAD_NAMES)
    places = {
        id(record): f"{place}/{name}" for (record, _), name in zip(wanted, names, strict=True)
    }
    for child in children:
        for record in bag.names[child]:
            yield record, places.get(id(record), "") if record.item.live else ""
        for record in bag.names[child]:
            if record.item.kind is Kind.DIRECTORY and id(record) in places:
                yield from _payload_layout(bag, child, places[id(record)], style)


def _wanted_names(records: list[Record], style: str | None) -> list[tuple[Record, str]]:
    """Return those of a name's records that claim a name in the payload, each with that name."""
    live = [record for record in records if record.item.live]
    if not (style and live):
        newest = (live or records)[-1]
        return [(newest, newest.item.name)]
    named = versions_to_names([[record.item for record in live]], style, lambda v: v[-1].name)
    # A version that is also unnumbered has a second name, which is left over: it is stored once.
    return [(record, versions[-1].name) for record, versions in zip(live, named, strict=False)]


def _update_destinations(report: Report, bag: Bag, records: list[Record]) -> None:
    """Set each outcome's destination to the file's final path in the bag."""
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

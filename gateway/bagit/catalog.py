"""A bag's catalog: a tag file with a line of JSON for each entry's version and attributes."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from pydantic import TypeAdapter

from backends.model import DataKind, Kind
from gateway.locations.errors import BadRequest, LocationError
from gateway.locations.model import Item, Metadata
from gateway.locations.permissions import Permissions
from gateway.operations.report import KINDS

CATALOG = "fsgate/catalog.jsonl"
FORMAT = 1

_KIND_OF = {name: kind for kind, name in KINDS.items() if kind is not None}


@dataclass
class CatalogHeader:
    """The catalog's first line. Its field names are the JSON keys."""

    format: int
    origin: str
    """The directory that was exported."""
    users: dict[str, str] = field(default_factory=dict)
    """The home of each user whom the entries mention."""
    groups: list[str] = field(default_factory=list)
    aliases: dict[str, dict[str, str]] = field(default_factory=dict)
    """The users' aliases, by name and then by world."""


@dataclass
class Record:
    """One entry of the catalog: an item, and what the bag knows of it besides."""

    item: Item
    content: str = ""
    """For a file, the path of its content within the bag."""
    order: int = 0
    """Its position, from 1, in the order in which its directory's entries were created."""
    aliases: dict[str, str] = field(default_factory=dict)
    """The aliases of its name, by world. Only a name's last record has them."""


@dataclass
class _CatalogLine:
    path: str
    kind: str
    version: int
    attributes: dict[str, Any]
    content: str = ""
    bits: int = 0
    target: str = ""
    deleted: bool = False
    transient: bool = False
    hard_link: int = 0
    """The same number in each name of one file."""
    former_name: str | None = None
    numbered: bool = False
    order: int = 0
    aliases: dict[str, str] = field(default_factory=dict)


def encode(header: CatalogHeader, records: Iterable[Record]) -> Iterator[str]:
    yield json.dumps(asdict(header)) + "\n"
    for record in records:
        item, attributes = record.item, record.item.metadata.known()
        for name, value in attributes.items():
            if isinstance(value, Permissions):
                attributes[name] = value.clauses()
            elif isinstance(value, DataKind):
                attributes[name] = value.name.lower()
        line = {"path": "/".join(item.path), "kind": KINDS[item.kind], "version": item.version}
        optional = {
            "content": record.content,
            "bits": item.bits if item.kind is Kind.FILE else 0,
            "target": item.target,
            "deleted": item.deleted,
            "transient": item.transient,
            "hard_link": item.identity,
            "former_name": item.former_name,
            "numbered": item.numbered,
            "order": record.order,
            "aliases": record.aliases,
        }
        line |= {key: value for key, value in optional.items() if value}
        yield json.dumps(line | {"attributes": attributes}) + "\n"


def decode(lines: Iterable[bytes]) -> tuple[CatalogHeader, list[Record]]:
    header, records, number = None, [], 1
    line_type, metadata_type = TypeAdapter(_CatalogLine), TypeAdapter(Metadata)
    try:
        for number, text in enumerate(lines, 1):  # noqa: B007
            if header:
                records.append(_record(line_type.validate_python(json.loads(text)), metadata_type))
            elif (first := json.loads(text))["format"] > FORMAT:
                raise LocationError("A newer fsgate made this bag; upgrade to import it.")
            else:
                header = TypeAdapter(CatalogHeader).validate_python(first)
        if header:
            return header, records
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, BadRequest):
        pass
    raise LocationError(f"Line {number} of {CATALOG} makes no sense.")


def _record(line: _CatalogLine, metadata_type: TypeAdapter[Metadata]) -> Record:
    attributes, kind = line.attributes, _KIND_OF[line.kind]
    for name in attributes.keys() & {"access", "defaults"}:
        attributes[name] = Permissions.parse(attributes[name])
    if "data_kind" in attributes:
        attributes["data_kind"] = DataKind[attributes["data_kind"].upper()]
    item = Item(
        tuple(line.path.split("/")) if line.path else (),
        kind,
        line.bits if kind is Kind.FILE else None,
        metadata_type.validate_python(attributes),
        line.version,
        line.target,
        line.deleted,
        line.transient,
        identity=(line.hard_link or None) if kind is Kind.FILE else None,
        former_name=line.former_name,
        numbered=line.numbered,
    )
    return Record(item, line.content, line.order, line.aliases)

"""A temporary SQLite database of a tree's records, which check and repair query and correct.

The database spills to a file once it outgrows a few MiB, so memory does not grow with the store.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import fields
from typing import Any

from backends.accounts.users import Account, Group, decode_accounts
from backends.catalog import keys, records
from backends.catalog.catalog import records_of
from backends.catalog.ledger import Payer
from backends.catalog.records import (
    ALIAS_MARK,
    USAGE,
    Slot,
    decoder,
    is_header,
    join_values,
    split_value,
)
from backends.errors import Damaged, DeviceError
from backends.model import Header
from backends.volume.page import BLOCK
from backends.volume.space.extents import Extent
from backends.volume.tree.btree import Record

_DERIVED = (keys.ALIAS_NAMES, keys.ORDER, keys.TEMPORARIES, keys.USAGE)
_NUMBER_LIMIT = 2**57
"""Beyond any file's length, and far enough from 2**63 for counts and totals to stay in range."""
_BATCH = 2000

_PRAGMAS = "PRAGMA journal_mode = OFF; PRAGMA temp_store = FILE; PRAGMA cache_size = -12000;"
_SCHEMA = """
-- A removed slot is only marked as gone, so that a finding can say where its file was.
CREATE TABLE slots (
    directory INT, key BLOB, value BLOB, file INT, kind INT, made INT, gone INT,
    PRIMARY KEY (directory, key)
) WITHOUT ROWID;
CREATE VIEW names AS SELECT * FROM slots WHERE directory != 0 AND NOT gone;
CREATE TABLE headers (
    id INTEGER PRIMARY KEY, kind INT, content INT, refs INT, runs INT, size INT, value BLOB
);
CREATE TABLE extents (
    content INT, first INT, start INT, length INT, sums BLOB, PRIMARY KEY (content, first)
) WITHOUT ROWID;
CREATE TABLE aliases (key BLOB PRIMARY KEY, shown TEXT) WITHOUT ROWID;
CREATE TABLE marks (key BLOB, value BLOB);

-- The indexes and totals, which derive from the other records: as found, and as expected (due).
CREATE TABLE derived (key BLOB, found BLOB, due BLOB);
CREATE TABLE output (key BLOB, value BLOB);
"""
_WIDTHS = {"slots": 7, "headers": 7, "extents": 5, "aliases": 2, "marks": 2, "derived": 3}


class FsckDb:
    """The records of one tree, in SQL tables. Make one with `empty`, and fill it with `load`."""

    def __init__(self, database: sqlite3.Connection, next_id: int) -> None:
        self.next_id = next_id
        self.accounts: dict[int, Account | Group] = {}
        self.settings: dict[bytes, bytes] = {}
        self.invalid_keys: list[bytes] = []
        """The keys of records that could not be decoded."""
        self.highest_id = keys.ROOT
        """The highest file, content or serial number that any record uses."""
        self._database = database
        self._rows: defaultdict[str, list[tuple[object, ...]]] = defaultdict(list)
        self._usage: defaultdict[bytes, list[int]] = defaultdict(lambda: [0, 0, 0])

    @classmethod
    @contextmanager
    def empty(cls, next_id: int) -> Iterator["FsckDb"]:
        with temporary_database(_SCHEMA) as database:
            yield cls(database, next_id)

    def load(self, found: Iterable[Record]) -> None:
        for count, (key, value) in enumerate(join_values(found)):
            try:
                self._add(key, value)
            except Damaged:
                self.invalid_keys.append(key)
            if not count % _BATCH:
                self._insert()
        self._rows["derived"] += [(key, None, USAGE.pack(*n)) for key, n in self._usage.items()]
        self._insert()
        self.execute("CREATE INDEX by_file ON slots (file, directory, gone, kind)")

    def execute(self, query: str, *values: object) -> sqlite3.Cursor:
        return self._database.execute(query, values)

    def query_ints(self, query: str, *values: object) -> list[int]:
        return [number for (number,) in self.execute(query, *values)]

    def new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def slots(self, where: str, *values: object) -> list[Slot]:
        found = self.execute(f"SELECT key, value FROM slots WHERE {where} ORDER BY +key", *values)
        return [records.decode_slot(*record) for record in found]

    def names_of(self, file: int) -> list[Slot]:
        return self.slots("file = ? AND directory != 0 AND NOT gone", file)

    def versions(self, directory: int, folded: bytes) -> list[Slot]:
        """Return every slot that a name has had, including removed ones."""
        low = keys.name(directory, folded)
        return self.slots(
            "directory = ? AND key >= ? AND key < ?", directory, low, low[:-1] + b"\1"
        )

    def has_slot(self, directory: int, key: bytes) -> bool:
        return bool(self.slots("directory = ? AND key = ? AND NOT gone", directory, key))

    def put_slot(self, slot: Slot) -> None:
        self.execute(
            "INSERT INTO slots VALUES (?, ?, ?, ?, ?, 1, 0) ON CONFLICT (directory, key) "
            "DO UPDATE SET value = excluded.value, kind = excluded.kind, gone = 0",
            *(slot.directory, slot.key, slot.encode(), slot.file, int(slot.kind)),
        )

    def remove_slot(self, slot: Slot) -> None:
        self.execute(
            "UPDATE slots SET gone = 1 WHERE directory = ? AND key = ?", slot.directory, slot.key
        )

    def header(self, id: int) -> Header | None:
        found = self.execute("SELECT value FROM headers WHERE id = ?", id).fetchone()
        return records.decode_header(found[0]) if found else None

    def headers(self, ids: Iterable[int]) -> Iterator[Header]:
        """Yield the headers that exist, reading each lazily so that corrections show."""
        return filter(None, map(self.header, ids))

    def put_header(self, header: Header) -> None:
        row = _header_row(header, records.encode_header(header))
        self.execute("REPLACE INTO headers VALUES (?, ?, ?, ?, ?, ?, ?)", *row)

    def extents(self, content: int) -> list[Extent]:
        found = self.execute("SELECT * FROM extents WHERE content = ? ORDER BY first", content)
        return [Extent(*row[1:]) for row in found]

    def all_extents(self) -> Iterator[tuple[int, Extent]]:
        """Yield (content number, extent) for every extent, in key order."""
        found = self.execute("SELECT * FROM extents ORDER BY content, first")
        return ((row[0], Extent(*row[1:])) for row in found)

    def put_extents(self, content: int, extents: list[Extent]) -> None:
        self.execute("DELETE FROM extents WHERE content = ?", content)
        self._rows["extents"] += [(content, *extent[:4]) for extent in extents]
        self._insert()

    def encode(self) -> Iterator[Record]:
        """Return the records for a new tree with the database's contents, in key order."""
        parts = (part for record in self._records() for part in split_value(*record))
        self._database.executemany("INSERT INTO output VALUES (?, ?)", parts)
        return self.execute("SELECT key, max(value) FROM output GROUP BY key ORDER BY key")

    def _records(self) -> Iterator[Record]:
        for token, account in self.accounts.items():
            stored = {f.name: getattr(account, f.name) for f in fields(account)}
            yield keys.account(token), records.encode_json(stored)
        for record in self.execute("SELECT key, value FROM slots WHERE NOT gone"):
            yield from records_of(records.decode_slot(*record))
        self._usage.clear()
        for id, value in self.execute("SELECT id, value FROM headers"):
            self._count(records.decode_header(value))
            yield keys.header(id), value
        for content, extent in self.all_extents():
            yield keys.extents(content) + keys.number(extent.first), records.encode_extent(extent)
        for key, shown in self.execute("SELECT key, shown FROM aliases"):
            yield from [(key, shown.encode()), _alias_index(key, shown)]
        yield from self.execute("SELECT key, value FROM marks")
        yield from self.settings.items()
        yield from ((key, USAGE.pack(*counts)) for key, counts in self._usage.items())

    def _insert(self) -> None:
        for table, rows in self._rows.items():
            blanks = ", ".join("?" * _WIDTHS[table])
            self._database.executemany(f"REPLACE INTO {table} VALUES ({blanks})", rows)
        self._rows.clear()

    def _count(self, header: Header) -> None:
        counts = self._usage[keys.usage(header.owner, header.partition)]
        counts[Payer.of(header).temporary] += header.blocks
        counts[2] += 1

    @decoder
    def _add(self, key: bytes, value: bytes | None) -> None:
        kind, number, rows = key[:1], int.from_bytes(key[1:9], signed=True), self._rows
        if value is None:
            raise ValueError("a part is missing")
        if kind in _DERIVED:
            rows["derived"].append((key, value, None))
        elif kind == keys.SLOTS:
            slot = records.decode_slot(key, value)
            _require(slot.key == key and slot.folded == keys.folded(slot.name) and slot.version > 0)
            _require_numbers(slot.directory, slot.file, slot.serial, slot.named)
            file = slot.file if slot.directory != keys.REGISTER else 0
            self.highest_id = max(self.highest_id, slot.directory, file, slot.serial, slot.named)
            rows["slots"].append((slot.directory, key, value, slot.file, int(slot.kind), 0, 0))
            rows["derived"] += [(index, None, due) for index, due in records_of(slot)[1:]]
        elif is_header(key):
            header = records.decode_header(value)
            _require(key == keys.header(header.id))
            _require_numbers(header.id, header.content, header.reserved, header.size)
            self.highest_id = max(self.highest_id, header.id, header.content)
            rows["headers"].append(_header_row(header, value))
            self._count(header)
        elif records.is_extent(key):
            extent = records.decode_extent(key, value)
            _require(key[10:] == keys.number(extent.first))
            _require_numbers(number, extent.start, extent.end * BLOCK)
            self.highest_id = max(self.highest_id, number)
            rows["extents"].append((number, *extent[:4]))
        elif kind == keys.ACCOUNTS:
            [account] = decode_accounts([(key, value)])
            _require(key == keys.account(account.id))
            self.accounts[number] = account
        elif kind == keys.NAME_ALIASES:
            index, due = _alias_index(key, value.decode())
            rows["aliases"].append((key, value.decode()))
            rows["derived"].append((index, None, due))
        elif kind == keys.NAME_HINTS:
            pass  # A name hint may be stale, so it is not checked, and a repair drops it.
        elif kind == keys.ALIAS_MARKS:
            _require(len(value) == ALIAS_MARK.size)
            rows["marks"].append((key, value))
        else:
            _require(kind == keys.SETTINGS)
            self.settings[key] = value


@contextmanager
def temporary_database(schema: str) -> Iterator[sqlite3.Connection]:
    """Yield a new database that is deleted on exit. Raise `DeviceError` if its file is refused."""
    try:
        with closing(sqlite3.connect("")) as database:
            database.executescript(_PRAGMAS + schema)
            yield database
    except sqlite3.OperationalError as error:
        raise DeviceError(
            "A check needs about 400 bytes of temporary space for each file, or twice that with "
            f"snapshots, and met this: {error}. Set TMPDIR to a directory that has the room."
        ) from error


def split_alias(key: bytes) -> tuple[int, bytes, bytes]:
    """Return the directory, folded name and world in the key of a name's alias."""
    folded, world = key[9:].split(b"\0", 1)
    return int.from_bytes(key[1:9], signed=True), folded, world


def _alias_index(key: bytes, shown: str) -> Record:
    directory, folded, world = split_alias(key)
    return keys.alias(directory, world, shown), folded


def _header_row(h: Header, value: bytes) -> tuple[Any, ...]:
    return h.id, int(h.kind), h.content, h.references, h.extents, h.size, value


def _require_numbers(*numbers: int) -> None:
    _require(min(numbers) >= 0 and max(numbers) < _NUMBER_LIMIT)


def _require(sound: bool) -> None:
    if not sound:
        raise ValueError("the record is impossible")

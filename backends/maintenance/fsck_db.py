"""A temporary SQLite database of a tree's records, which check and repair query and correct.

The database spills to a file once it outgrows a few MiB, so memory does not grow with the store.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import fields
from itertools import chain, compress, groupby, islice, starmap
from operator import add, attrgetter, not_
from typing import Any

from backends.accounts.users import Account, Group, decode_accounts
from backends.catalog import keys, records
from backends.catalog.catalog import indexes_of, records_of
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
_NUMBER_BITS = 57
"""More than any file's length needs, and few enough for counts and totals to stay in range."""
_NUMBERS = attrgetter("id", "content", "reserved", "size")
_decode_slot, _decode_header = records.decode_slot.__wrapped__, records.decode_header.__wrapped__
"""The decoders without their caches, in which a check would evict what clients are using."""
_BATCH = 256
"""How many records are checked together, a column at a time."""
_MOST_VALUES = 900
"""The values in one INSERT. Older versions of SQLite allow only 999."""

_PRAGMAS = """
PRAGMA page_size = 32768; PRAGMA cache_size = -12000;
PRAGMA journal_mode = OFF; PRAGMA temp_store = FILE;
"""
_SCHEMA = """
-- A removed slot is only marked as gone, so that a finding can say where its file was.
CREATE TABLE slots (
    directory INT, key BLOB, value BLOB, file INT, kind INT,
    made INT DEFAULT 0, gone INT DEFAULT 0, PRIMARY KEY (directory, key)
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


class _Inserter:
    """Inserts rows into a table many at a time, which takes a third as long as one by one."""

    def __init__(self, database: sqlite3.Connection, table: str, columns: str) -> None:
        self._database, self._into = database, f"{table} ({columns})"
        self._width = len(columns.split(","))
        self._most = _MOST_VALUES - _MOST_VALUES % self._width
        self._values: list[Any] = []

    def add(self, rows: Iterable[Iterable[object]]) -> None:
        self._values += chain.from_iterable(rows)
        while len(self._values) >= self._most:
            self._insert()

    def flush(self) -> None:
        if self._values:
            self._insert()

    def _insert(self) -> None:
        values, width = self._values[: self._most], self._width
        del self._values[: self._most]
        for column, value in enumerate(values[:width]):
            if isinstance(value, bytes):  # `sqlite3` seeks an adapter for bytes, which is slow.
                values[column::width] = map(bytearray, values[column::width])
        rows = [f"({', '.join('?' * width)})"] * (len(values) // width)
        self._database.execute(f"REPLACE INTO {self._into} VALUES {', '.join(rows)}", values)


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
        self._slots = _Inserter(database, "slots", "directory, key, value, file, kind")
        self._headers = _Inserter(database, "headers", "id, kind, content, refs, runs, size, value")
        self._extents = _Inserter(database, "extents", "content, first, start, length, sums")
        self._found = _Inserter(database, "derived", "key, found")
        self._due = _Inserter(database, "derived", "key, due")
        self._usage: defaultdict[tuple[int, str], list[int]] = defaultdict(lambda: [0, 0, 0])

    @classmethod
    @contextmanager
    def empty(cls, next_id: int) -> Iterator["FsckDb"]:
        with temporary_database(_SCHEMA) as database:
            yield cls(database, next_id)

    def load(self, found: Iterable[Record]) -> None:
        """Fill the tables from a tree's records, which must be in key order."""
        for kind, group in groupby(found, lambda record: record[0][:1]):
            if kind == keys.SLOTS:
                for batch in _batches(group):
                    self._add_valid(self._add_slots, batch)
            elif kind == keys.FILES:
                for batch in _batches(self._whole(group)):
                    headers = [is_header(key) for key, _ in batch]
                    self._add_valid(self._add_headers, list(compress(batch, headers)))
                    self._add_valid(self._add_extents, list(compress(batch, map(not_, headers))))
            elif kind in _DERIVED:
                for batch in _batches(group):
                    self._found.add(batch)
            elif kind != keys.NAME_HINTS:  # A hint may be stale, so a repair just drops it.
                for record in self._whole(group):
                    self._add_valid(self._add_rare, [record])
        self.invalid_keys.sort()
        self._due.add(self._usage_records())
        for table in self._slots, self._headers, self._extents, self._found, self._due:
            table.flush()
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
        self._headers.add([_header_row(header, records.encode_header(header))])
        self._headers.flush()

    def extents(self, content: int) -> list[Extent]:
        found = self.execute("SELECT * FROM extents WHERE content = ? ORDER BY first", content)
        return [Extent(*row[1:]) for row in found]

    def all_extents(self) -> Iterator[tuple[int, Extent]]:
        """Yield (content number, extent) for every extent, in key order."""
        found = self.execute("SELECT * FROM extents ORDER BY content, first")
        return ((row[0], Extent(*row[1:])) for row in found)

    def put_extents(self, content: int, extents: list[Extent]) -> None:
        self.execute("DELETE FROM extents WHERE content = ?", content)
        self._extents.add((content, *extent) for extent in extents)
        self._extents.flush()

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
        yield from self._usage_records()

    def _count(self, header: Header) -> None:
        owner, partition, temporary = Payer.of(header)
        counts = self._usage[owner, partition]
        counts[temporary] += header.blocks
        counts[2] += 1

    def _usage_records(self) -> Iterator[Record]:
        return ((keys.usage(*payer), USAGE.pack(*n)) for payer, n in self._usage.items())

    def _whole(self, found: Iterable[Record]) -> Iterator[Record]:
        """Join the parts of long values, and note as invalid any that lacks one."""
        for key, value in join_values(found):
            if value is None:
                self.invalid_keys.append(key)
            else:
                yield key, value

    def _add_valid(self, adder: Callable[[list[Record]], None], batch: list[Record]) -> None:
        """Add the valid records and note the rest. `adder` adds all, or raises and adds none."""
        try:
            if batch:
                adder(batch)
        except Damaged:
            if len(batch) == 1:
                self.invalid_keys.append(batch[0][0])
            else:
                for record in batch:
                    self._add_valid(adder, [record])

    def _add_slots(self, batch: list[Record]) -> None:
        slots, stored = list(starmap(_decode_slot, batch)), [key for key, _ in batch]
        directories, _, versions, names, files, serials, named, _, kinds, _ = zip(
            *slots, strict=True
        )
        _require(min(versions) > 0)
        _require_in_range(*directories, *files, *serials, *named)
        _require(stored == list(map(keys.slot, directories, map(keys.folded, names), versions)))
        numbered = (slot.file for slot in slots if slot.directory != keys.REGISTER)
        self.highest_id = max(self.highest_id, *directories, *numbered, *serials, *named)
        values = (value for _, value in batch)
        self._slots.add(zip(directories, stored, values, files, map(int, kinds), strict=True))
        self._due.add(chain.from_iterable(map(indexes_of, slots, stored)))

    def _add_headers(self, batch: list[Record]) -> None:
        stored, values = zip(*batch, strict=True)
        headers = list(map(_decode_header, values))
        ids, contents, reserved, sizes = zip(*map(_NUMBERS, headers), strict=True)
        _require(stored == tuple(map(keys.header, ids)))
        _require_in_range(*ids, *contents, *reserved, *sizes)
        self.highest_id = max(self.highest_id, *ids, *contents)
        self._headers.add(map(_header_row, headers, values))
        for header in headers:
            self._count(header)

    def _add_extents(self, batch: list[Record]) -> None:
        extents, stored = starmap(records.decode_extent, batch), [key for key, _ in batch]
        firsts, starts, lengths, sums = zip(*extents, strict=True)
        contents = [int.from_bytes(key[1:9]) for key in stored]
        _require_in_range(*contents, *starts, max(map(add, firsts, lengths)) * BLOCK)
        _require(stored == list(map(add, map(keys.extents, contents), map(keys.number, firsts))))
        self.highest_id = max(self.highest_id, *contents)
        self._extents.add(zip(contents, firsts, starts, lengths, sums, strict=True))

    @decoder
    def _add_rare(self, batch: list[Record]) -> None:
        [(key, value)] = batch
        kind = key[:1]
        if kind == keys.ACCOUNTS:
            [account] = decode_accounts([(key, value)])
            _require(key == keys.account(account.id))
            self.accounts[account.id] = account
        elif kind == keys.NAME_ALIASES:
            self._due.add([_alias_index(key, value.decode())])
            self.execute("REPLACE INTO aliases VALUES (?, ?)", key, value.decode())
        elif kind == keys.ALIAS_MARKS:
            _require(len(value) == ALIAS_MARK.size)
            self.execute("INSERT INTO marks VALUES (?, ?)", key, value)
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
            "A check needs about 400 bytes of temporary space for each file, or 900 with "
            f"snapshots, and met this: {error}. Set TMPDIR to a directory that has the room."
        ) from error


def split_alias(key: bytes) -> tuple[int, bytes, bytes]:
    """Return the directory, folded name and world in the key of a name's alias."""
    folded, world = key[9:].split(b"\0", 1)
    return int.from_bytes(key[1:9], signed=True), folded, world


def _alias_index(key: bytes, shown: str) -> Record:
    directory, folded, world = split_alias(key)
    return keys.alias(directory, world, shown), folded


def _batches(found: Iterator[Record]) -> Iterator[list[Record]]:
    return iter(lambda: list(islice(found, _BATCH)), [])


def _header_row(h: Header, value: bytes) -> tuple[object, ...]:
    return h.id, int(h.kind), h.content, h.references, h.extents, h.size, value


def _require(sound: bool) -> None:
    if not sound:
        raise Damaged("The record is impossible.")


def _require_in_range(*numbers: int) -> None:
    _require(min(numbers) >= 0 and not max(numbers) >> _NUMBER_BITS)

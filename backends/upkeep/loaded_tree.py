"""Every record of a committed tree, decoded and in memory, for `check` and `repair` to work on."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields

from backends.accounts.users import Account, Group, decode_accounts
from backends.catalog import keys, records
from backends.catalog.catalog import records_of
from backends.catalog.ledger import Payer
from backends.catalog.records import ALIAS_MARK, USAGE, Slot, decoder, is_header, joined, parted
from backends.errors import Damaged
from backends.model import Header
from backends.volume.btree import Record
from backends.volume.extents import Extent
from backends.volume.page import BLOCK

_DERIVED = (keys.ALIAS_NAMES, keys.ORDER, keys.TEMPORARIES, keys.USAGE)
_IMPLAUSIBLE = 2**57
"""Beyond any file's length, and far enough from 2**63 for counts and totals to stay in range."""


@dataclass
class LoadedTree:
    next_id: int
    accounts: dict[int, Account | Group] = field(default_factory=dict)
    slots: dict[bytes, Slot] = field(default_factory=dict)
    headers: dict[int, Header] = field(default_factory=dict)
    extents: defaultdict[int, list[Extent]] = field(default_factory=lambda: defaultdict(list))
    """By content number."""
    aliases: dict[bytes, str] = field(default_factory=dict)
    marks: dict[bytes, bytes] = field(default_factory=dict)
    settings: dict[bytes, bytes] = field(default_factory=dict)
    derived: dict[bytes, bytes] = field(default_factory=dict)
    """The indexes and totals as they were found. All can be worked out from the rest."""
    nonsense: list[bytes] = field(default_factory=list)
    """The keys of records that could not be decoded."""

    def load(self, found: Iterable[Record]) -> None:
        for key, value in joined(found):
            try:
                self._add(key, value)
            except Damaged:
                self.nonsense.append(key)

    def new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def derive(self) -> dict[bytes, bytes]:
        """The indexes and totals as they should be."""
        due = {key: value for slot in self.slots.values() for key, value in records_of(slot)[1:]}
        for key, shown in self.aliases.items():
            directory, folded, world = split_alias(key)
            due[keys.alias(directory, world, shown)] = folded
        usage: defaultdict[bytes, list[int]] = defaultdict(lambda: [0, 0, 0])
        for header in self.headers.values():
            counts = usage[keys.usage(header.owner, header.partition)]
            counts[Payer.of(header).temporary] += header.blocks
            counts[2] += 1
        return due | {key: USAGE.pack(*counts) for key, counts in usage.items()}

    def encode(self) -> list[Record]:
        """The records of a tree that holds all this, in key order."""
        return sorted(part for record in self._records() for part in parted(*record))

    def _records(self) -> Iterator[Record]:
        for token, account in self.accounts.items():
            stored = {f.name: getattr(account, f.name) for f in fields(account)}
            yield keys.account(token), records.encode_json(stored)
        for slot in self.slots.values():
            yield slot.key, slot.encode()
        for header in self.headers.values():
            yield keys.header(header.id), records.encode_header(header)
        for content, extents in self.extents.items():
            for extent in extents:
                key = keys.extents(content) + keys.number(extent.first)
                yield key, records.encode_extent(extent)
        yield from ((key, shown.encode()) for key, shown in self.aliases.items())
        yield from (self.marks | self.settings | self.derive()).items()

    @decoder
    def _add(self, key: bytes, value: bytes | None) -> None:
        kind, number = key[:1], int.from_bytes(key[1:9], signed=True)
        if value is None:
            raise ValueError("a part is missing")
        if kind == keys.ACCOUNTS:
            [account] = decode_accounts([(key, value)])
            _require(key == keys.account(account.id))
            self.accounts[number] = account
        elif kind == keys.SLOTS:
            slot = records.decode_slot(key, value)
            _require(slot.key == key and slot.folded == keys.folded(slot.name) and slot.version > 0)
            _require_numbers(slot.directory, slot.file, slot.serial, slot.named)
            self.slots[key] = slot
        elif is_header(key):
            header = records.decode_header(value)
            _require(key == keys.header(header.id))
            _require_numbers(header.id, header.content, header.reserved, header.size)
            self.headers[number] = header
        elif records.is_extent(key):
            extent = records.decode_extent(key, value)
            _require(key[10:] == keys.number(extent.first))
            _require_numbers(number, extent.end * BLOCK)
            self.extents[number].append(extent)
        elif kind == keys.NAME_ALIASES:
            split_alias(key)
            self.aliases[key] = value.decode()
        elif kind == keys.ALIAS_MARKS:
            _require(len(value) == ALIAS_MARK.size)
            self.marks[key] = value
        elif kind == keys.SETTINGS:
            self.settings[key] = value
        else:
            _require(kind in _DERIVED)
            self.derived[key] = value


def split_alias(key: bytes) -> tuple[int, bytes, bytes]:
    """The directory, folded name and world in the key of a name's alias."""
    folded, world = key[9:].split(b"\0", 1)
    return int.from_bytes(key[1:9], signed=True), folded, world


def _require_numbers(*numbers: int) -> None:
    _require(all(0 <= number < _IMPLAUSIBLE for number in numbers))


def _require(sound: bool) -> None:
    if not sound:
        raise ValueError("the record is impossible")

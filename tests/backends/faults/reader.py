"""A reader of formats 1 and 2, written from docs/format.md. It imports nothing of fsgate."""

import json
import unicodedata
from collections import defaultdict

from construct import (
    Array,
    Bytes,
    Checksum,
    Const,
    Enum,
    Flag,
    GreedyBytes,
    GreedyRange,
    GreedyString,
    Int8ub,
    Int16ub,
    Int32ub,
    Int64sb,
    Int64ub,
    NullTerminated,
    OneOf,
    Padded,
    PaddedString,
    PascalString,
    Prefixed,
    PrefixedArray,
    RawCopy,
    Struct,
    this,
)
from xxhash import xxh3_64_intdigest as checksum

BLOCK = 4096
TRANSIENT = 2**32 - 1

Pointer = Struct("block" / Int64ub, "checksum" / Int64ub)
Term = Struct("token" / Bytes(8), "last_epoch" / Int64ub, "devices" / Int16ub)
RootFields = Struct(
    Const(b"fsgate\r\n"),
    "version" / OneOf(Int32ub, [1, 2]),
    "identity" / Bytes(16),
    "epoch" / Int64ub,
    "blocks" / Int64ub,
    "next_number" / Int64ub,
    "tree" / Pointer,
    "free_list" / Pointer,
    "lineage" / PrefixedArray(Int16ub, Term),
)
RootBody = Struct("fields" / Padded(4072, RootFields), "snapshots" / Pointer)
Root = Struct("body" / RawCopy(RootBody), Checksum(Int64ub, checksum, this.body.data))
Link = Padded(BLOCK, Struct("next" / Pointer, "bytes" / Prefixed(Int32ub, GreedyBytes)))
Snapshot = Struct(
    "epoch" / Int64ub,
    "next_number" / Int64ub,
    "taken" / Int64sb,
    "tree" / Pointer,
    "list" / Pointer,
    "why" / OneOf(Int8ub, [0, 1, 2]),
    "name" / PascalString(Int8ub, "ascii"),
)
Runs = PrefixedArray(Int32ub, Array(2, Int64ub))
FreeList = Padded(BLOCK, Struct("next" / Pointer, "runs" / Runs))
PageFields = Struct(
    "kind" / Enum(Int8ub, leaf=ord("L"), branch=ord("B")),
    Const(b"\0"),
    "n" / Int16ub,
    "lengths" / Array(this.n * 2, Int16ub),
    "parts" / Array(this.n * 2, Bytes(lambda this: this.lengths[this._index])),
)
Page = Padded(BLOCK, PageFields)
EntryKey = Struct(
    Const(b"D"), "directory" / Int64sb, "folded" / NullTerminated(GreedyBytes), "inverse" / Int32ub
)
Entry = Struct(
    *(name / Int64sb for name in ("file", "serial", "named", "tenant")),
    "kind" / Int8ub,
    "deleted" / Flag,
    "name" / GreedyString("utf-8"),
)
Header = Struct(
    "id" / Int64sb,
    *(name / Int8ub for name in ("kind", "flags", "data_kind", "byte_size")),
    "partition" / PaddedString(1, "ascii"),
    "rights" / Array(4, Int8ub),
    *(name / Int64sb for name in ("owner", "supervisor", "creator")),
    "references" / Int32ub,
    "content" / Int64sb,
    "extents" / Int32ub,
    "bits" / Int64ub,
    "reserved" / Int64ub,
    *(name / Int64sb for name in ("created", "modified", "accessed")),
    "lengths" / Array(2, Int16ub),
    "author" / PaddedString(this.lengths[0], "utf-8"),
    "creation_name" / PaddedString(this.lengths[1], "utf-8"),
    "json" / GreedyBytes,
)
ExtentKey = Struct(Const(b"F"), "content" / Int64sb, Const(b"\1"), "first" / Int64ub)
Extent = Struct("start" / Int64ub, "blocks" / Int32ub, "checksums" / GreedyRange(Int64ub))
Usage = Array(3, Int64sb)
Mark = Array(2, Int64sb)


def exactly(layout, data):
    """Parse, and insist that the layout accounts for every byte."""
    parsed = layout.parse(data)
    assert layout.build(parsed) == data
    return parsed


def fold(name):
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold()).encode()


def number(value):
    return Int64sb.build(value)


class Reader:
    def __init__(self, image, snapshot=None):
        """It reads the present, or else the snapshot of that name."""
        self.image = image
        self.used = set(range(5))
        """The blocks that have been found to be in use."""
        bodies = [exactly(RootBody, Root.parse(self._blocks(n)).body.data) for n in range(4)]
        newest = max(bodies, key=lambda body: body.fields.epoch)
        self.root = newest.fields
        assert self.root.version == 2 or not newest.snapshots.block
        table = exactly(GreedyRange(Snapshot), self._chain(newest.snapshots))
        self.snapshots = {each.name: each for each in table}
        self.listed = {}
        """By snapshot, the blocks in its list."""
        for each in table:
            runs = exactly(GreedyRange(Array(2, Int64ub)), self._chain(each.list))
            self.listed[each.name] = {n for first, end in runs for n in range(first, end)}
        self.chains, self.used = self.used - set(range(5)), set(range(5))
        self.depth = 0
        tree = self.snapshots[snapshot].tree if snapshot else self.root.tree
        self.records = dict(self._records(tree, 1))
        assert list(self.records) == sorted(self.records)

    def under(self, prefix):
        return {key: value for key, value in self.records.items() if key.startswith(prefix)}

    def long(self, key):
        parts = [self.records[key + b"\0\0"]]
        while len(parts[-1]) == 1024:
            parts.append(self.records[key + Int16ub.build(len(parts))])
        return b"".join(parts)

    def accounts(self):
        return [json.loads(self.long(key[:9])) for key in self.under(b"A") if key[9:] == b"\0\0"]

    def header(self, file):
        return exactly(Header, self.long(b"F" + number(file) + b"\0"))

    def walk(self, directory=1, above=""):
        """Each entry's path, version, entry and header, depth first."""
        for key, value in self.under(b"D" + number(directory)).items():
            place, entry = exactly(EntryKey, key), exactly(Entry, value)
            assert place.folded == fold(entry.name)
            yield f"{above}/{entry.name}", TRANSIENT - place.inverse, entry, self.header(entry.file)
            if entry.kind == 1:
                yield from self.walk(entry.file, f"{above}/{entry.name}")

    def data(self, header):
        size = (header.bits + 7) // 8
        data = bytearray(size)
        for key, value in self.under(b"F" + number(header.content) + b"\1").items():
            first, extent = exactly(ExtentKey, key).first, exactly(Extent, value)
            windows = defaultdict(bytes)
            for n in range(extent.blocks):
                windows[(first + n) // 16] += self._blocks(extent.start + n)
                self.used.add(extent.start + n)
            assert list(map(checksum, windows.values())) == extent.checksums
            data[first * BLOCK : (first + extent.blocks) * BLOCK] = b"".join(windows.values())
        assert not any(data[size:])
        return bytes(data[:size])

    def free(self):
        pointer, free = self.root.free_list, set()
        while pointer.block:
            page = exactly(FreeList, self._follow(pointer))
            free |= {start + n for start, length in page.runs for n in range(length)}
            pointer = page.next
        return free

    def derived(self):
        """The N, O, T and U records, as the others imply them."""
        due, usage = {}, defaultdict(lambda: [0, 0, 0])
        for key, value in self.under(b"M").items():
            name, world = key[9:].split(b"\0")
            due[b"N" + key[1:9] + world + b"\0" + fold(value.decode())] = name
        for key, entry in ((key, Entry.parse(value)) for key, value in self.under(b"D").items()):
            due |= {b"O" + key[1:9] + number(n): key[9:] for n in (entry.serial, entry.named)}
            due |= {b"T" + number(entry.tenant) + key[1:]: b""} if entry.tenant else {}
        for header in map(self.header, {1, *(entry.file for _, _, entry, _ in self.walk())}):
            counts = usage[b"U" + number(header.owner) + header.partition.encode()]
            counts[bool(header.flags & 2)] += max(header.reserved, -(-header.bits // 4096))
            counts[2] += 1
        return due | {key: Usage.build(counts) for key, counts in usage.items()}

    def _blocks(self, n):
        return self.image[n * BLOCK : (n + 1) * BLOCK].ljust(BLOCK, b"\0")

    def _follow(self, pointer):
        self.used.add(pointer.block)
        block = self._blocks(pointer.block)
        assert checksum(block) == pointer.checksum
        return block

    def _chain(self, pointer):
        if not pointer.block:
            return b""
        link = exactly(Link, self._follow(pointer))
        return link.bytes + self._chain(link.next)

    def _records(self, pointer, depth):
        page, self.depth = exactly(Page, self._follow(pointer)), max(depth, self.depth)
        for key, value in zip(page.parts[: page.n], page.parts[page.n :], strict=True):
            if page.kind == "leaf":
                yield key, value
            else:
                yield from self._records(Pointer.parse(value), depth + 1)

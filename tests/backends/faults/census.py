"""The extractor's reader, made to account for every block and byte that docs/format.md describes.

That includes what no file needs: the free list, snapshots' lists, padding and derived records.
"""

import io
import json
import struct
from collections import defaultdict

from backends.extract import BLOCK, ENTRY, NOWHERE, ROOT, SNAPSHOT, Image, fold

FIXED = set(range(5))


def number(value):
    return struct.pack(">q", value)


class Census(Image):
    def __init__(self, image, snapshot=None):
        """It reads the present, or else the snapshot of that name."""
        self.used = set()
        """The blocks that have been found to be in use."""
        super().__init__(io.BytesIO(image), snapshot)
        for root in self.roots:
            (terms,) = struct.unpack_from(">H", root, ROOT.size)
            assert 1 <= terms <= 200 and not any(root[ROOT.size + 2 + 18 * terms : 4072])
        assert self.root.version == 2 or self.snapshot_table == NOWHERE
        table = self._chain(self.snapshot_table, 1)
        assert len(table) == sum(SNAPSHOT.size + 1 + len(name) for name in self.snapshots())
        self.listed = {}
        """By snapshot, the blocks in its list."""
        for name, each in self.snapshots().items():
            runs = struct.iter_unpack(">QQ", self._chain(each.block_list, 1))
            self.listed[name] = {n for first, end in runs for n in range(first, end)}
        self.chains, self.used = self.used - FIXED, set(FIXED)
        self.all = dict(self.records(b"", lost := []))
        assert list(self.all) == sorted(self.all) and not lost

    @property
    def depth(self):
        pointer, depth = self.tree, 1
        while not (page := self.page(pointer))[0]:
            pointer, depth = page[2][0], depth + 1
        return depth

    def read(self, block, blocks=1):
        self.used.update(range(block, block + blocks))
        return super().read(block, blocks)

    def _page(self, pointer):
        leaf, keys, values = super()._page(pointer)
        assert not any(self.follow(pointer)[4 + sum(2 + len(part) for part in keys + values) :])
        assert leaf or keys[0] == b""
        return leaf, keys, values

    def under(self, prefix):
        return {key: value for key, value in self.all.items() if key.startswith(prefix)}

    def accounts(self):
        return [json.loads(self.long(key[:9])) for key in self.under(b"A") if key[9:] == b"\0\0"]

    def walk(self, directory=1, above=""):
        """Each entry's path, version, entry and header, depth first."""
        keys = self.under(b"D" + number(directory))
        for key, entry in zip(keys, self.entries(directory, []), strict=True):
            assert key[9:-4] == fold(entry.name) + b"\0"
            yield f"{above}/{entry.name}", entry.version, entry, self.header(entry.file)
            if entry.kind == 1:
                yield from self.walk(entry.file, f"{above}/{entry.name}")

    def content(self, header):
        for extent in self.under(b"F" + number(header["content"]) + b"\1").items():
            first, _, blocks = struct.unpack_from(">QQI", extent[0][10:] + extent[1])
            assert len(extent[1]) == 12 + 8 * len({n // 16 for n in range(first, first + blocks)})
        data = bytearray(size := (header["bits"] + 7) // 8)
        for offset, window in self.data(header, lost := []):
            data[offset : offset + len(window)] = window
        assert not lost and not any(data[size:])
        return bytes(data[:size])

    def free(self):
        runs = struct.iter_unpack(">QQ", self._chain(self.root.free_list, 16))
        return {start + n for start, length in runs for n in range(length)}

    def derived(self):
        """The N, O, T and U records, as the others imply them."""
        due, usage = {}, defaultdict(lambda: [0, 0, 0])
        for key, value in self.under(b"M").items():
            name, world = key[9:].split(b"\0")
            due[b"N" + key[1:9] + world + b"\0" + fold(value.decode())] = name
        for key, value in self.under(b"D").items():
            _, serial, named, tenant, *_ = ENTRY.unpack_from(value)
            due |= {b"O" + key[1:9] + number(n): key[9:] for n in (serial, named)}
            due |= {b"T" + number(tenant) + key[1:]: b""} if tenant else {}
        for header in map(self.header, {1, *(entry.file for _, _, entry, _ in self.walk())}):
            counts = usage[b"U" + number(header["owner"]) + header["partition"].encode()]
            counts[bool(header["flags"] & 2)] += max(header["reserved"], -(-header["bits"] // 4096))
            counts[2] += 1
        return due | {key: struct.pack(">3q", *counts) for key, counts in usage.items()}

    def _chain(self, pointer, unit):
        """Return the bytes of a chain, each block of which counts its own in units of this size."""
        if pointer == NOWHERE:
            return b""
        following, count, data = struct.unpack(f">16sI{BLOCK - 20}s", self.follow(pointer))
        assert not any(data[count * unit :])
        return data[: count * unit] + self._chain(following, unit)

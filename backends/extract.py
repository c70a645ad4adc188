"""Writes out every version of every file in an fsgate image or backup, without fsgate.

It needs only Python 3.7 or later, and xxhash to verify checksums. It shares no code with the store,
so `Image` is a second description of formats 1 and 2. DIR gets the store's tree, with these names:

    NAME, NAME.~N~         the newest version, and the older version N
    NAME.~N~.deleted       a version that was hidden, and not yet freed
    NAME.transient         a file that its writer never closed
    NAME.redirector        the text of a link to another server
    NAME.damaged           what could be read of a damaged file
    NUMBER~NAME            a file whose name was taken, or that this computer cannot spell
    fsgate-extract.jsonl   a line of JSON for each: its true name, length in bits and attributes

The exit status is 1 if anything could not be read or written, and each such thing is named.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import struct
import sys
import unicodedata
from bisect import bisect_right
from collections import namedtuple
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import accumulate, count
from pathlib import Path
from typing import Any, BinaryIO, TextIO

try:
    from xxhash import xxh3_64_digest as checksum
except ImportError:
    checksum = None  # type: ignore[assignment]

# An image is a series of blocks. Integers are big-endian, text is UTF-8, and times are nanoseconds
# from 1970 UTC. A checksum is XXH3's 64 bits. A pointer is a block's number and then its checksum.
BLOCK, NOWHERE = 4096, bytes(16)
WINDOW = 16  # A file's data has a checksum for every 16 blocks, counted from the file's start.
TRANSIENT = 2**32 - 1  # The version number of a file that was never closed.
FILE, DIRECTORY, LINK, REDIRECTOR = range(4)

ROOT = struct.Struct(">8sI16sQQQ16s16s")
Root = namedtuple("Root", "magic version identity epoch blocks next_number tree free_list")
SNAPSHOT = struct.Struct(">QQq16s16sB")
Snapshot = namedtuple("Snapshot", "epoch next_number taken tree block_list kind")
ENTRY = struct.Struct(">qqqqB?")
Entry = namedtuple("Entry", "file serial named tenant kind deleted name version current")
HEADER = struct.Struct(">qBBBBc4sqqqIqIQQqqqHH")
HEADER_FIELDS = """id kind flags data_kind byte_size partition rights owner supervisor creator
    references content extents bits reserved created modified accessed"""

# What is raised by damage, by nonsense that no checksum caught, and by a host that refuses.
FAULTS = (OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError, struct.error)
UNSAFE_NAME = r"[/\0]|\A\.{0,2}\Z"
if os.name == "nt":  # There, these would name a drive, a stream, a device or another file.
    UNSAFE_NAME += r"|[\\:]|[. ]\Z|\A(?i:CON(IN\$|OUT\$)?|PRN|AUX|NUL|COM.|LPT.) *(\.|\Z)"
Directory = namedtuple("Directory", "file name path parent header")  # `name` is the store's path.


def fold(name: str) -> bytes:
    """Return the form of a name that keys hold, in which case and Unicode form do not count."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold()).encode()


def verified(data: bytes, size: int, expected: bytes, block: int) -> bytes:
    """Return `size` bytes. An image may leave out final zeros, if the checksum bears that out."""
    whole = data.ljust(size, b"\0")
    if len(data) == size if checksum is None else checksum(whole) == expected:
        return whole
    if len(data) < size:
        raise ValueError(f"the image is cut short, and lacks block {block + len(data) // BLOCK}")
    raise ValueError(f"the {size} bytes at block {block} are damaged")


class Image:
    """A store's bytes: a root, which points to a B+tree of records, which point to files' data."""

    def __init__(self, file: BinaryIO, snapshot: str | None = None) -> None:
        """Use the newest root. Each commit writes two copies: to blocks 0 and 1, or to 2 and 3."""
        self.file, self.page = file, lru_cache(256)(self._page)
        self.roots = [self._root(block) for block in range(4)]
        if not any(self.roots):
            raise ValueError("it is a pipe, or no fsgate store, or unfinished, or without a root")
        newest = max(filter(None, self.roots), key=lambda root: Root(*ROOT.unpack_from(root)).epoch)
        self.root, self.snapshot_table = Root(*ROOT.unpack_from(newest)), newest[4072:4088]
        if self.root.version not in (1, 2):
            raise ValueError(f"it is in format {self.root.version}; use a newer extract.py")
        if snapshot and snapshot not in self.snapshots():
            raise ValueError(f"its snapshots are {list(self.snapshots())}, and not {snapshot!r}")
        self.tree = self.snapshots()[snapshot].tree if snapshot else self.root.tree

    def _root(self, block: int) -> bytes:
        with suppress(*FAULTS):
            data = self.read(block)
            if data.startswith(b"fsgate\r\n"):
                return verified(data[:-8], BLOCK - 8, data[-8:], block)
        return b""

    def read(self, block: int, blocks: int = 1) -> bytes:
        self.file.seek(block * BLOCK)
        return self.file.read(blocks * BLOCK)

    def follow(self, pointer: bytes) -> bytes:
        block, expected = struct.unpack(">Q8s", pointer)
        return verified(self.read(block), BLOCK, expected, block)

    def snapshots(self) -> dict[str, Snapshot]:
        """Return format 2's snapshots by name. Each has a tree, which is read as the root's is."""
        table, pointer, seen, found = b"", self.snapshot_table, {NOWHERE}, {}
        while pointer not in seen:  # A block has the next one's pointer, a length, and bytes.
            seen.add(pointer)
            pointer, length, data = struct.unpack(">16sI4076s", self.follow(pointer))
            table += data[:length]
        while table:
            end = SNAPSHOT.size + 1 + table[SNAPSHOT.size]  # The name follows its length.
            found[table[SNAPSHOT.size + 1 : end].decode()] = Snapshot(*SNAPSHOT.unpack_from(table))
            table = table[end:]
        return found

    def _page(self, pointer: bytes) -> tuple[bool, list[bytes], list[bytes]]:
        """Return whether a page is a leaf, its sorted keys, and its values."""
        data = self.follow(pointer)
        kind, n = struct.unpack_from(">2sH", data)
        if kind not in (b"L\0", b"B\0"):
            raise ValueError(f"block {int.from_bytes(pointer[:8], 'big')} is not a page")
        ends = list(accumulate((4 + 4 * n, *struct.unpack_from(f">{2 * n}H", data, 4))))
        parts = [data[ends[i] : ends[i + 1]] for i in range(2 * n)]
        return kind == b"L\0", parts[:n], parts[n:]

    def records(self, prefix: bytes, lost: list[str]) -> Iterator[tuple[bytes, bytes]]:
        """Yield the records whose keys start with `prefix`. Tell `lost` of each unreadable page."""
        ahead, seen = [self.tree], {NOWHERE}
        while ahead:
            pointer = ahead.pop()
            try:
                if pointer in seen:
                    raise ValueError("a page points nowhere, or round in a circle")
                leaf, keys, values = self.page(pointer)
            except FAULTS as error:
                lost.append(str(error))
                continue
            first = max(bisect_right(keys, prefix) - 1, 0)
            end = bisect_right(keys, prefix.ljust(BLOCK, b"\xff"))
            if leaf:
                yield from ((keys[i], values[i]) for i in range(first, end) if keys[i] >= prefix)
            else:  # Each value points to a child, which holds the keys from its own up to the next.
                seen.add(pointer)
                ahead += reversed(values[first:end])

    def long(self, key: bytes) -> bytes:
        """Return a value that is kept in numbered parts of 1024 bytes. The last part is shorter."""
        parts: list[bytes] = []
        while not parts or len(parts[-1]) == 1024:
            lost: list[str] = []
            found = next(self.records(key + struct.pack(">H", len(parts)), lost), None)
            if not found:
                raise ValueError(lost[0] if lost else "a record is missing")
            parts.append(found[1])
        return b"".join(parts)

    def entries(self, directory: int, lost: list[str], name: str = "") -> Iterator[Entry]:
        """Yield a directory's entries, or one name's. Hard links are entries with one `file`.

        A key is D, the directory, the folded name, a zero, and 2**32 - 1 less the version. So a
        name's newest version comes first, and the first that is live is the `current` one.
        """
        prefix, settled = struct.pack(">cq", b"D", directory), b""
        for key, value in self.records(prefix + fold(name) + b"\0" if name else prefix, lost):
            *fields, deleted = ENTRY.unpack_from(value.ljust(ENTRY.size, b"\0"))
            version = TRANSIENT - int.from_bytes(key[-4:], "big")
            current = not deleted and version != TRANSIENT and key[:-4] != settled
            settled = key[:-4] if current else settled
            spelled = value[ENTRY.size :].decode(errors="replace")
            yield Entry._make((*fields, deleted, spelled, version, current))

    def header(self, file: int) -> dict[str, Any]:
        """Return a file's attributes: fixed fields, two texts, and JSON with any link's target."""
        value = self.long(struct.pack(">cqB", b"F", file, 0))
        *fixed, author_length, name_length = HEADER.unpack_from(value)
        header = dict(zip(HEADER_FIELDS.split(), fixed))
        texts = struct.Struct(f"{HEADER.size}x{author_length}s{name_length}s")
        header["author"], header["creation_name"] = map(bytes.decode, texts.unpack_from(value))
        header["partition"], header["rights"] = header["partition"].decode(), list(header["rights"])
        return {**json.loads(value[texts.size :] or "{}"), **header}

    def data(self, header: dict[str, Any], lost: list[str]) -> Iterator[tuple[int, bytes]]:
        """Yield a file's windows, damaged or not, with their offsets. What none covers is zeros.

        An extent's key is F, the header's `content`, a one, and its first block in the file. Its
        value is its first block in the image, its length, and a checksum for each window.
        """
        lost_pages: list[str] = []
        for key, value in self.records(struct.pack(">cqB", b"F", header["content"], 1), lost_pages):
            at, block, left = struct.unpack_from(">QQI", key[10:] + value)
            for (expected,) in struct.iter_unpack("8s", value[12:]):
                blocks, data = min(left, WINDOW - at % WINDOW), b""
                try:
                    data = self.read(block, blocks)
                    verified(data, blocks * BLOCK, expected, block)
                except FAULTS as error:
                    lost.append(f"bytes from {at * BLOCK}: {error}")
                yield at * BLOCK, data
                at, block, left = at + blocks, block + blocks, left - blocks
        lost += (f"some of its data may be missing: {why}" for why in lost_pages if header["bits"])


def host_names(entry: Entry, header: dict[str, Any]) -> Iterator[str]:
    """Yield the names that an entry may have on this computer, best first, without end."""
    suffix = "" if entry.current else f".~{entry.version}~" + ".deleted" * entry.deleted
    suffix = ".transient" if entry.version == TRANSIENT else suffix
    suffix += ".redirector" * (entry.kind == REDIRECTOR)
    with suppress(*FAULTS):  # The store keeps makefile, beside Makefile, as makefile~2.
        given, wanted = json.loads(header["properties"]["copy.former-name"])
        if given == entry.name:
            yield wanted + suffix
    yield entry.name + suffix
    plain = re.sub(r"[^\w.-]|\.\Z", "_", entry.name[-100:], flags=re.ASCII)
    yield from (f"{serial}~{plain}{suffix}" for serial in count(entry.serial))


def create(parent: Path, names: Iterable[str], kind: int) -> Path | None:
    """Make an empty file or directory under the first name that is safe, legal and free."""
    for attempt, name in enumerate(names):
        try:
            if not re.search(UNSAFE_NAME, name):
                (Path.mkdir if kind == DIRECTORY else Path.touch)(parent / name, exist_ok=False)
                return parent / name
        except (OSError, ValueError) as error:
            if attempt >= 2 and not isinstance(error, FileExistsError):
                raise  # Even a plain name is refused, so the name is not to blame.
    return None


class Extraction:
    """Writes out an image. Links are made last, so that nothing is ever written through one."""

    def __init__(self, image: Image, top: Path, index: TextIO) -> None:
        self.image, self.index, self.problems = image, index, 0
        self.top = Directory(1, "", top, None, {})  # The root directory is file 1.
        self.directories, self.unread = {self.top.file: self.top}, [self.top]
        self.renamed: dict[Entry, str] = {}
        self.hard_links: dict[int, Path] = {}
        self.links: list[tuple[str, Directory, Path, dict[str, Any]]] = []

    def report(self, name: str, lost: list[str]) -> None:
        if lost:
            self.problems += 1
            more = f"; and {len(lost) - 1} more" if lost[1:] else ""
            print(f"{name or '/'!r}: {lost[0]}{more}", file=sys.stderr)

    def run(self) -> None:
        while self.unread and self.image.tree != NOWHERE:
            directory = self.unread.pop()
            lost: list[str] = []
            entries = self.image.entries(directory.file, lost)
            # Those that can have their own names go first, so that no made-up name takes one.
            for entry in [each for each in entries if not self._extract(directory, each, True)]:
                self._extract(directory, entry, False)
            self.report(directory.name, [f"names or versions may be missing: {x}" for x in lost])
        for name, directory, path, header in self.links:
            try:
                path.unlink()
                target = self._resolve(directory, header["target"])
                path.symlink_to(os.path.relpath(target, path.parent))
                self._set_dates(name, path, header)
            except FAULTS as error:
                self.report(name, [f"the link cannot be made: {error}"])
        for directory in self.directories.values():
            self._set_dates(directory.name, directory.path, directory.header)

    def _set_dates(self, name: str, path: Path, header: dict[str, Any]) -> None:
        try:
            if header:
                dates = header["accessed"], header["modified"]
                os.utime(path, ns=dates, follow_symlinks=header["kind"] != LINK)
        except (*FAULTS, NotImplementedError) as error:
            self.report(name, [f"its dates cannot be set: {error}"])

    def _extract(self, directory: Directory, entry: Entry, first: bool) -> bool:
        """Write or report one entry. If `first`, return False unless it can have its own name."""
        name, path, header, lost = f"{directory.name}/{entry.name}", None, {}, []
        try:
            header = self.image.header(entry.file)
        except FAULTS as error:
            lost.append(f"its header is lost: {error}")
        best = next(host_names(entry, header))
        if first and best != entry.name:
            return False
        try:
            if header or entry.kind == DIRECTORY:
                names = [best] if first else host_names(entry, header)
                path = create(directory.path, names, entry.kind)
                if not path:
                    return False
                if entry.kind == LINK:
                    self.links.append((name, directory, path, header))
                elif entry.kind != DIRECTORY:
                    self._write(header, path, lost)
                    self._set_dates(name, path, header)
                elif entry.file not in self.directories:
                    self.unread.append(Directory(entry.file, name, path, directory, header))
                    self.directories[entry.file] = self.unread[-1]
        except FAULTS as error:
            lost.append(str(error))
        if path and lost and entry.kind != DIRECTORY:
            with suppress(*FAULTS):
                names = (f"{each}.damaged" for each in host_names(entry, header))
                marked = create(directory.path, names, FILE) or path
                path.replace(marked)
                path = marked
        place = path and path.relative_to(self.top.path).as_posix()
        if path and path.name != entry.name and entry.current:
            self.renamed[entry] = path.name
        if path and path.name != best:
            print(f"{name!r} is written as {place!r}.", file=sys.stderr)
        self.report(name if entry.current else f"{name}, version {entry.version}", lost)
        line = {"path": name, "version": entry.version, "deleted": entry.deleted, "written": place}
        print(json.dumps({**line, "problems": lost, **header}), file=self.index)
        return True

    def _write(self, header: dict[str, Any], path: Path, lost: list[str]) -> None:
        if header["id"] in self.hard_links:
            with suppress(OSError):  # Where there are no hard links, each name gets a copy.
                path.unlink()
                os.link(self.hard_links[header["id"]], path)
                return
        with path.open("wb") as file:
            for offset, data in self.image.data(header, lost):
                file.seek(offset)
                file.write(data)
            file.truncate((header["bits"] + 7) // 8)  # A last, partial octet has the high bits.
            if header["kind"] == REDIRECTOR:
                file.write(header["target"].encode() + b"\n")
        if header["references"] > 1 and not lost:
            self.hard_links[header["id"]] = path

    def _resolve(self, here: Directory, target: str, hops: int = 0) -> Path:
        """Return where a link leads, as the store follows it: ignoring case, never above /."""
        here, names = self.top if target.startswith("/") else here, target.split("/")
        for at, name in enumerate(names, 1):
            if name in ("", ".", ".."):
                here = (here.parent or here) if name == ".." else here
                continue
            entry = next((e for e in self.image.entries(here.file, [], name) if e.current), None)
            if entry and entry.file in self.directories:
                here = self.directories[entry.file]
            elif entry and entry.kind == LINK and names[at:] and hops < 16:
                onward = "/".join([self.image.header(entry.file)["target"], *names[at:]])
                return self._resolve(here, onward, hops + 1)
            else:
                rest = [self.renamed.get(entry, entry.name) if entry else name, *names[at:]]
                return Path(here.path, *("_" if re.search(UNSAFE_NAME, x) else x for x in rest))
        return Path(here.path)


def extract(image: Image, top: Path) -> int:
    """Write out the image's tree, and return the number of problems."""
    top.mkdir(0o700, parents=True, exist_ok=True)
    if any(top.iterdir()):
        raise ValueError(f"{top} is in the way; give a new or empty directory")
    with open(top / "fsgate-extract.jsonl", "x") as index:
        job = Extraction(image, top.resolve(), index)
        job.run()
    for pair in image.roots[:2], image.roots[2:]:
        if not any(pair) or (checksum is None and pair[0] != pair[1]):
            job.report("/", ["a root is damaged, so the last changes may be missing"])
    if Image(image.file).roots != image.roots:
        job.report("/", ["the image changed while it was read; stop the gateway, or use a backup"])
    try:
        for name in image.snapshots() if image.tree == image.root.tree else ():
            print(f"There is also --snapshot {name!a}.")
    except FAULTS as error:
        job.report("/", [f"its snapshots cannot be listed: {error}"])
    print(f"Problems: {job.problems}." if job.problems else "Everything is written.")
    return job.problems


def main() -> int:
    parser = argparse.ArgumentParser(epilog=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("image", metavar="IMAGE", help="a store, a backup or a mirror's member")
    parser.add_argument("directory", metavar="DIR", type=Path, help="a new or empty directory")
    parser.add_argument("--snapshot", metavar="NAME", help="write this in place of the present")
    given = parser.parse_args()
    if checksum is None:
        print("No checksum is verified, because xxhash is not installed.", file=sys.stderr)
    try:
        with open(given.image, "rb", buffering=0) as file:
            return 1 if extract(Image(file, given.snapshot), given.directory) else 0
    except FAULTS as error:
        print(f"{given.image} cannot be extracted: {error}.", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())

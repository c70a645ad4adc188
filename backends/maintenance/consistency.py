"""Whether a store's records agree with each other, and what they must become if not.

It corrects the loaded tree as it goes. `check` reports what it found; `repair` also writes
the result.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from backends.access import SYSTEM, Access
from backends.accounts.users import Account, open_directory
from backends.catalog import keys
from backends.catalog.records import Slot, decode_header
from backends.maintenance.fsck_db import LoadedTree, split_alias
from backends.model import Flag, Header, Kind
from backends.volume.page import BLOCK
from backends.volume.space.extents import Extent, count_runs
from backends.volume.tree.btree import beyond

LOST_AND_FOUND = "lost+found"

_INDEXES = {
    keys.ALIAS_NAMES: "The index of aliases",
    keys.ORDER: "The index of creation order",
    keys.TEMPORARIES: "The index of temporary files",
    keys.USAGE: "The count of blocks and files against quota",
}


class Finding(NamedTuple):
    problem: str
    repair: str
    """What has been done about it, if the tree is written."""
    path: str | None = None
    """The file or directory that it damages."""


_WRONG_INDEXES = """
    SELECT key, max(found) FROM derived GROUP BY key HAVING max(found) IS NOT max(due) ORDER BY key
"""
_HEADLESS_DIRECTORIES = f"""
    SELECT {keys.ROOT}
    UNION SELECT directory FROM names
    UNION SELECT file FROM slots WHERE kind = {Kind.DIRECTORY:d} AND NOT gone
    EXCEPT SELECT id FROM headers
"""
_SHAPES = """
    INSERT INTO shapes
    SELECT content, sum(start IS NOT place), sum(length), max(first + length), max(first < behind)
    FROM (
        SELECT content, first, start, length,
            lag(start + length) OVER own AS place, lag(first + length) OVER own AS behind
        FROM extents WINDOW own AS (PARTITION BY content ORDER BY first)
    )
    GROUP BY content
"""
_CLAIMS = f"""
    INSERT INTO claims SELECT content, min(id) FROM headers WHERE kind = {Kind.FILE:d} GROUP BY 1
"""
_DOUBTFUL_FILES = f"""
    SELECT id FROM headers JOIN claims USING (content) LEFT JOIN shapes USING (content)
    WHERE kind = {Kind.FILE:d} AND (
        id != claimant OR content IN spoilt OR headers.runs != coalesce(shapes.runs, 0)
        OR overlap OR (reach - 1) * {BLOCK} >= size OR (? AND coalesce(blocks, 0) * {BLOCK} < size)
    )
    ORDER BY id
"""
_DOUBTFUL_NAMES = f"""
    SELECT DISTINCT file FROM names LEFT JOIN headers ON id = file
    WHERE file = {keys.ROOT} OR headers.kind IS NOT names.kind ORDER BY file
"""
_REACH = f"""
    INSERT OR IGNORE INTO reached
    WITH RECURSIVE below (id) AS (
        VALUES (?)
        UNION SELECT file FROM below CROSS JOIN headers USING (id) CROSS JOIN names
        WHERE headers.kind = {Kind.DIRECTORY:d} AND directory = id AND file NOT IN reached
    )
    SELECT id FROM below
"""
_UNREACHED = """
    SELECT id FROM headers WHERE id NOT IN reached
    ORDER BY EXISTS (SELECT 1 FROM names WHERE file = id), id
"""
_MISCOUNTED = f"""
    SELECT id, count FROM (
        SELECT id, kind, refs,
            (SELECT count(*) FROM names WHERE file = id) + (id = {keys.ROOT}) AS count
        FROM headers
    )
    WHERE count != refs OR (kind = {Kind.DIRECTORY:d} AND count > 1)
"""


class Consistency:
    """Each step asks the database for the few records that are in doubt, and then judges those."""

    def __init__(self, tree: LoadedTree, gaps: list[tuple[bytes, bytes]]) -> None:
        """`gaps` are the ranges of keys whose pages could not be read."""
        self.findings: list[Finding] = []
        self._all = tree
        self._gaps = gaps
        self._refuge: Slot | None = None

    def run(self, spoilt: Mapping[int, str]) -> list[Finding]:
        """`spoilt` says, by content number, what is wrong with data that has been read."""
        self._indexes()
        self._numbers()
        self._accounts()
        self._directories()
        self._data(spoilt)
        self._entries()
        self._reachability()
        self._references()
        self._aliases()
        return self.findings

    def path(self, file: int) -> str:
        """Where the file was at the start."""
        names, seen = [], set()
        while file != keys.ROOT and file not in seen and (slot := self._first_name(file)):
            seen.add(file)
            names.append(slot.name)
            file = slot.directory
        if file == keys.ROOT:
            return "/" + "/".join(reversed(names))
        header = self._all.header(file)
        return "/".join([_found_name(file, header.creation_name if header else ""), *names[::-1]])

    def _note(self, problem: str, repair: str, path: str | None = None) -> None:
        self.findings.append(Finding(problem, repair, path))

    def _first_name(self, file: int) -> Slot | None:
        return next(iter(self._all.slots("file = ? AND directory != 0 AND NOT made", file)), None)

    def _path_in(self, directory: int, name: str) -> str:
        return f"{self.path(directory).rstrip('/')}/{name}"

    def _indexes(self) -> None:
        kinds, lost = set(), []
        for key, found in self._all.ask(_WRONG_INDEXES):
            kinds.add(key[:1])
            directory = int.from_bytes(key[1:9], signed=True)
            orders = key[:1] == keys.ORDER and directory and found is not None
            if orders and not self._all.has(directory, keys.SLOTS + key[1:9] + found):
                lost.append(self._path_in(directory, found[:-5].decode(errors="replace")))
        for kind in sorted(kinds):
            self._note(f"{_INDEXES[kind]} is wrong.", f"{_INDEXES[kind]} has been rebuilt.")
        for path in lost:
            self._note(f"{path} has lost its entry.", f"{path} has been forgotten.", path)
        for key in self._all.nonsense:
            what = f"The record {key[:24].hex()}"
            self._note(f"{what} makes no sense.", f"{what} has been dropped.")

    def _numbers(self) -> None:
        if self._all.highest >= self._all.next_id:
            self._all.next_id = self._all.highest + 1
            self._note("A file's number could be given out again.", "The numbering has moved on.")

    def _accounts(self) -> None:
        accounts = self._all.accounts
        listed = {slot.file: slot for slot in self._all.slots("directory = ?", keys.REGISTER)}
        for token, slot in listed.items():
            if token not in accounts and token > 0:
                accounts[token] = Account(token, slot.name, f"/{slot.name}")
                self._note(
                    f"The account of {slot.name} is lost.",
                    f"The account of {slot.name} has been made again; give it a password.",
                )
        for token, user in accounts.items():
            if token > 0 and token not in listed:
                self._enter(keys.REGISTER, user.name, token, Kind.FILE)
                self._note(f"{user.name} is not in the register.", f"{user.name} is registered.")
        if self._gaps:  # Whoever is given a lost account's token would own its files.
            stored = self._all.ask("SELECT value FROM headers")
            tokens = {0, *accounts}.union(decode_header(value).owner for (value,) in stored)
            for name, last in (("user", max(tokens)), ("group", -min(*tokens, SYSTEM))):
                self._all.settings.setdefault(keys.setting(f"store.last-{name}"), keys.number(last))

    def _directories(self) -> None:
        """Make anew those that have entries, or a name, and no header."""
        tree = self._all
        tree.ask("DELETE FROM headers WHERE id = ? AND kind != ?", keys.ROOT, int(Kind.DIRECTORY))
        homes = {a.home: a.id for a in tree.accounts.values() if isinstance(a, Account)}
        for id in sorted(tree.numbers(_HEADLESS_DIRECTORIES)):
            path, slot = self.path(id), self._first_name(id)
            above = tree.header(slot.directory) if slot else None
            header = open_directory(id, slot.name if slot else "", time.time_ns())
            if id != keys.ROOT:
                owner = homes.get(path, above.owner if above else SYSTEM)
                header = replace(header, owner=owner, access=Access())
            tree.put_header(header)
            self._note(
                f"The directory {path} has lost its attributes.",
                f"The directory {path} has been given new attributes.",
                path,
            )

    def _data(self, spoilt: Mapping[int, str]) -> None:
        tree = self._all
        tree.ask("CREATE TABLE shapes (content INTEGER PRIMARY KEY, runs, blocks, reach, overlap)")
        tree.ask("CREATE TABLE claims (content INTEGER PRIMARY KEY, claimant)")
        tree.ask("CREATE TABLE spoilt (content INTEGER PRIMARY KEY)")
        tree.ask(_SHAPES)
        tree.ask(_CLAIMS)
        for content in spoilt:
            tree.ask("INSERT INTO spoilt VALUES (?)", content)
        for header in tree.headers(tree.numbers(_DOUBTFUL_FILES, bool(self._gaps))):
            fault, claim = None, "SELECT claimant FROM claims WHERE content = ?"
            if tree.numbers(claim, header.content) != [header.id]:
                header = replace(header, content=tree.new_id())
                fault = "another file has its data"
            own = tree.extents(header.content)
            if fault := fault or spoilt.get(header.content) or self._misfit(header, own):
                tree.put_extents(header.content, own := _fitted(own, header.size))
                self._rescue(replace(header, extents=count_runs(own)), f"is damaged: {fault}")
        for content in tree.numbers("SELECT content FROM shapes EXCEPT SELECT content FROM claims"):
            tree.put_extents(content, own := _fitted(tree.extents(content), 2**56))
            id = tree.new_id() if tree.header(content) else content
            slot, now = self._first_name(id), time.time_ns()
            header = Header(id, Kind.FILE, SYSTEM, Access(), content=content, created=now)
            bits = own[-1].end * BLOCK * 8 if own else 0
            header = replace(header, bits=bits, extents=count_runs(own), modified=now)
            self._rescue(
                replace(header, creation_name=slot.name if slot else ""),
                "has lost its attributes and its exact length",
            )

    def _misfit(self, header: Header, own: list[Extent]) -> str | None:
        if _fitted(own, header.size) != own:
            return "its extents overlap, or pass its end"
        prefix = keys.extents(header.content)
        gap = any(low < beyond(prefix) and prefix < high for low, high in self._gaps)
        holes = sum(extent.length for extent in own) * BLOCK < header.size
        if count_runs(own) != header.extents or (gap and holes):
            return "some of its extents are lost"
        return None

    def _entries(self) -> None:
        tree = self._all
        for file in tree.numbers(_DOUBTFUL_NAMES):
            header = tree.header(file)
            for slot in tree.names_of(file):
                path = self._path_in(slot.directory, slot.name)
                if not header or file == keys.ROOT:
                    tree.take_slot(slot)
                    self._note(f"{path} names nothing.", f"{path} has been removed.", path)
                elif slot.kind is not header.kind:
                    tree.put_slot(slot._replace(kind=header.kind))
                    self._note(f"{path} is listed as the wrong kind.", f"{path} is relisted.", path)

    def _reachability(self) -> None:
        """Rescue what cannot be reached from the root: first what has no name, then any circles."""
        tree = self._all
        tree.ask("CREATE TABLE reached (id INTEGER PRIMARY KEY)")
        tree.ask(_REACH, keys.ROOT)
        for header in tree.headers(tree.numbers(_UNREACHED)):
            if not tree.numbers("SELECT id FROM reached WHERE id = ?", header.id):
                self._rescue(header, "is in no directory that can be reached")
                tree.ask(_REACH, header.id)

    def _references(self) -> None:
        counts = dict(self._all.ask(_MISCOUNTED).fetchall())
        for header in self._all.headers(counts):
            names, path = counts[header.id], self.path(header.id)
            if header.kind is Kind.DIRECTORY and names > 1:
                self._rescue(header, "is a directory with more than one name")
            else:
                self._all.put_header(replace(header, references=names))
                self._note(
                    f"{path} has {names} names, and a reference count of {header.references}.",
                    f"The reference count of {path} has been corrected.",
                )

    def _aliases(self) -> None:
        tree, stray = self._all, []
        tree.ask("CREATE TABLE shown (key BLOB PRIMARY KEY) WITHOUT ROWID")
        for key, shown in tree.ask("SELECT key, shown FROM aliases"):
            directory, folded, world = split_alias(key)
            named = any(tree.has(directory, s.key) for s in tree.versions(directory, folded))
            take = "INSERT OR IGNORE INTO shown VALUES (?)", keys.alias(directory, world, shown)
            if not (named and tree.ask(*take).rowcount):
                stray.append(key)
        for key in stray:
            tree.ask("DELETE FROM aliases WHERE key = ?", key)
        if stray and not self.findings:
            self._note("An alias has no file of its own.", "Stray aliases have been dropped.")
        if self.findings or self._gaps:  # Each world will look again at every name.
            tree.ask("DELETE FROM marks")

    def _rescue(self, header: Header, fault: str) -> None:
        """Move a file or directory to /lost+found."""
        path, slots = self.path(header.id), self._all.names_of(header.id)
        for slot in slots:
            self._all.take_slot(slot)
        name = _found_name(header.id, slots[0].name if slots else header.creation_name)
        refuge = self._refuge = self._refuge or self._find_refuge(header.id)
        properties = {**header.properties, LOST_AND_FOUND: f"{path[-400:]} {fault[:400]}"}
        flags = header.flags & ~Flag.TEMPORARY
        self._all.put_header(replace(header, references=1, flags=flags, properties=properties))
        name = self._enter(refuge.file, name, header.id, header.kind).name
        numbered = slots and 1 < slots[0].version < keys.TRANSIENT
        version = f" (version {slots[0].version})" if numbered else ""
        self._note(
            f"{path}{version} {fault}.",
            f"What there is of {path} is now /{refuge.name}/{name}.",
            path,
        )

    def _find_refuge(self, but_not: int) -> Slot:
        for slot in self._all.versions(keys.ROOT, keys.folded(LOST_AND_FOUND)):
            if slot.live and slot.file != but_not and self._all.has(keys.ROOT, slot.key):
                header = self._all.header(slot.file)
                if header and header.kind is Kind.DIRECTORY:
                    return slot
        made = open_directory(self._all.new_id(), LOST_AND_FOUND, time.time_ns())
        self._all.put_header(replace(made, access=Access()))
        return self._enter(keys.ROOT, LOST_AND_FOUND, made.id, Kind.DIRECTORY)

    def _enter(self, directory: int, wanted: str, file: int, kind: Kind) -> Slot:
        names = (wanted if n == 1 else f"{wanted}.{n}" for n in count(1))
        name = next(name for name in names if not self._all.versions(directory, keys.folded(name)))
        serial = self._all.new_id()
        slot = Slot(directory, keys.folded(name), 1, name, file, serial, serial, 0, kind)
        self._all.put_slot(slot)
        return slot


def _found_name(id: int, name: str) -> str:
    return f"{id}-{name.encode()[:220].decode(errors='ignore')}" if name else str(id)


def _fitted(extents: list[Extent], size: int) -> list[Extent]:
    """The extents that start after the one before has ended, and end within the file."""
    within = [extent for extent in extents if (extent.end - 1) * BLOCK < size]
    kept = within[:1]
    for extent in within[1:]:
        if kept[-1].end <= extent.first:
            kept.append(extent)
    return kept

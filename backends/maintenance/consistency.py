"""The fsck rules: checking that a store's records agree with each other, and correcting them.

Corrections are made only in the `FsckDb`. `check` reports the findings; `repair` also writes the
corrected records as a new tree.
"""

import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from backends.access import SYSTEM, Access
from backends.accounts.users import Account, system_directory
from backends.catalog import keys
from backends.catalog.records import Slot, decode_header
from backends.maintenance.fsck_db import FsckDb, split_alias
from backends.model import Flag, Header, Kind
from backends.volume.page import BLOCK
from backends.volume.space.extents import Extent, count_runs
from backends.volume.tree.btree import prefix_end

LOST_AND_FOUND = "lost+found"
_UNPROVED = "was recovered by a guess"
_RIVALS = "was found in more than one state"

_INDEXES = {
    keys.ALIAS_NAMES: "The index of aliases",
    keys.ORDER: "The index of creation order",
    keys.TEMPORARIES: "The index of temporary files",
    keys.USAGE: "The count of blocks and files against quota",
}


class Finding(NamedTuple):
    """One fault that a check found."""

    problem: str
    repair: str
    """The message to report if the corrected tree is written."""
    path: str | None = None
    """The damaged file or directory, if any."""

    def in_snapshot(self, name: str) -> "Finding":
        where, path = f"In the snapshot {name}: ", self.path and f"snapshot:{name}:{self.path}"
        return Finding(where + self.problem, where + self.repair, path)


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
    SELECT content, count(*), sum(length), max(first + length), 0 FROM extents GROUP BY content
"""
"""Right for each content of one extent, as most are. The window function below is far slower."""
_SHAPES_OF_SEVERAL = """
    REPLACE INTO shapes
    SELECT content, sum(start IS NOT place), sum(length), max(first + length), max(first < behind)
    FROM (
        SELECT content, first, start, length,
            lag(start + length) OVER own AS place, lag(first + length) OVER own AS behind
        FROM extents WHERE content IN (SELECT content FROM shapes WHERE runs > 1)
        WINDOW own AS (PARTITION BY content ORDER BY first)
    )
    GROUP BY content
"""
_CLAIMS = f"""
    INSERT INTO claims SELECT content, min(id) FROM headers WHERE kind = {Kind.FILE:d} GROUP BY 1
"""
_SUSPECT_FILES = f"""
    SELECT id FROM headers JOIN claims USING (content) LEFT JOIN shapes USING (content)
    WHERE kind = {Kind.FILE:d} AND (
        id != claimant OR content IN corrupt OR headers.runs != coalesce(shapes.runs, 0)
        OR overlap OR (reach - 1) * {BLOCK} >= size OR (? AND coalesce(blocks, 0) * {BLOCK} < size)
    )
    ORDER BY id
"""
_SUSPECT_NAMES = f"""
    SELECT DISTINCT file FROM names LEFT JOIN headers ON id = file
    WHERE file = {keys.ROOT} OR headers.kind IS NOT names.kind ORDER BY file
"""
_REACH = f"""
    INSERT OR IGNORE INTO reached
    WITH RECURSIVE below (id) AS (
        SELECT id FROM headers WHERE id = ? AND kind = {Kind.DIRECTORY:d}
        UNION SELECT file FROM below CROSS JOIN names
        WHERE directory = id AND kind = {Kind.DIRECTORY:d} AND file NOT IN reached
    )
    SELECT ? UNION ALL SELECT file FROM below CROSS JOIN names WHERE directory = id
"""
"""Marks a file, whose ID is given twice, and all below it. The kinds in `names` must be right."""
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


class ConsistencyCheck:
    """Finds and corrects inconsistent records. Each step queries for suspects and examines them."""

    def __init__(self, db: FsckDb, gaps: list[tuple[bytes, bytes]]) -> None:
        """`gaps` are the ranges of keys whose pages could not be read."""
        self.findings: list[Finding] = []
        self._db = db
        self._gaps = gaps
        self._lost_found: Slot | None = None

    def run(self, corrupt: Mapping[int, str]) -> None:
        """Add to `findings`. `corrupt` describes, by content number, data that failed to read."""
        self._check_indexes()
        self._check_next_id()
        self._check_accounts()
        self._check_directories()
        self._check_data(corrupt)
        self._check_entries()
        self._check_reachability()
        self._check_references()
        self._check_aliases()

    def mark_guesses(self, guessed: Collection[int], rivalled: Collection[int]) -> None:
        """After `run`, name and mark each file that may be older than what was acknowledged.

        `guessed` has the numbers of the files and contents whose records may be out of date, and
        `rivalled` those for which another state was found.
        """
        db, doubted = self._db, {*guessed, *self._after_lost_versions()}
        every = db.execute("SELECT id, content FROM headers") if doubted else ()
        for header in db.headers([row[0] for row in every if not doubted.isdisjoint(row)]):
            rivals = header.id in rivalled or header.content in rivalled
            fault = f"{_RIVALS if rivals else _UNPROVED}, and may be older than what was last saved"
            slots = db.slots("file = ? AND directory != 0 AND NOT made", header.id)
            paths = [self._path_in(s.directory, s.name) for s in slots] or [self._path(header.id)]
            marks = [header.properties.get(LOST_AND_FOUND, "")[:800], f"{paths[0][-400:]} {fault}"]
            mark = {LOST_AND_FOUND: "; ".join(filter(None, marks))}
            db.put_header(replace(header, properties={**header.properties, **mark}))
            for path in paths:
                self._note(f"{path} {fault}.", f"{path} {fault}.", path)

    def _path(self, file: int) -> str:
        """Return the path that the file had before any corrections."""
        names, seen = [], set()
        while file != keys.ROOT and file not in seen and (slot := self._first_name(file)):
            seen.add(file)
            names.append(slot.name)
            file = slot.directory
        if file == keys.ROOT:
            return "/" + "/".join(reversed(names))
        header = self._db.header(file)
        return "/".join([_lost_name(file, header.creation_name if header else ""), *names[::-1]])

    def _note(self, problem: str, repair: str, path: str | None = None) -> None:
        self.findings.append(Finding(problem, repair, path))

    def _first_name(self, file: int) -> Slot | None:
        return next(iter(self._db.slots("file = ? AND directory != 0 AND NOT made", file)), None)

    def _path_in(self, directory: int, name: str) -> str:
        return f"{self._path(directory).rstrip('/')}/{name}"

    def _after_lost_versions(self) -> Iterator[int]:
        """Yield each file that is now its name's newest, if a lost page may have had a newer."""
        for end in (high for _, high in self._gaps if high[:1] == keys.SLOTS and len(high) > 9):
            for slot in self._db.versions(int.from_bytes(end[1:9]), end[9:].split(b"\0")[0])[:1]:
                if keys.name(slot.directory, slot.folded) < end <= slot.key:
                    yield slot.file

    def _check_indexes(self) -> None:
        kinds, lost = set(), []
        for key, found in self._db.execute(_WRONG_INDEXES):
            kinds.add(key[:1])
            directory = int.from_bytes(key[1:9], signed=True)
            orders = key[:1] == keys.ORDER and directory and found is not None
            if orders and not self._db.has_slot(directory, keys.SLOTS + key[1:9] + found):
                lost.append(self._path_in(directory, found[:-5].decode(errors="replace")))
        for kind in sorted(kinds):
            self._note(f"{_INDEXES[kind]} is wrong.", f"{_INDEXES[kind]} has been rebuilt.")
        for path in lost:
            self._note(f"{path} has lost its entry.", f"{path} has been forgotten.", path)
        for key in self._db.invalid_keys:
            what = f"The record {key[:24].hex()}"
            self._note(f"{what} makes no sense.", f"{what} has been dropped.")

    def _check_next_id(self) -> None:
        if self._db.highest_id >= self._db.next_id:
            self._db.next_id = self._db.highest_id + 1
            self._note("A file's number could be given out again.", "The numbering has moved on.")

    def _check_accounts(self) -> None:
        accounts = self._db.accounts
        listed = {slot.file: slot for slot in self._db.slots("directory = ?", keys.REGISTER)}
        for token, slot in listed.items():
            if token not in accounts and token > 0:
                accounts[token] = Account(token, slot.name, f"/{slot.name}")
                self._note(
                    f"The account of {slot.name} is lost.",
                    f"The account of {slot.name} has been made again; give it a password.",
                )
        for token, user in accounts.items():
            if token > 0 and token not in listed:
                self._add_entry(keys.REGISTER, user.name, token, Kind.FILE)
                self._note(f"{user.name} is not in the register.", f"{user.name} is registered.")
        if self._gaps:  # Whoever is given a lost account's token would own its files.
            stored = self._db.execute("SELECT value FROM headers")
            tokens = {0, *accounts}.union(decode_header(value).owner for (value,) in stored)
            for name, last in (("user", max(tokens)), ("group", -min(*tokens, SYSTEM))):
                self._db.settings.setdefault(keys.setting(f"store.last-{name}"), keys.number(last))

    def _check_directories(self) -> None:
        """Recreate the header of each directory that has entries or a name, but no header."""
        db = self._db
        db.execute("DELETE FROM headers WHERE id = ? AND kind != ?", keys.ROOT, int(Kind.DIRECTORY))
        homes = {a.home: a.id for a in db.accounts.values() if isinstance(a, Account)}
        for id in sorted(db.query_ints(_HEADLESS_DIRECTORIES)):
            path, slot = self._path(id), self._first_name(id)
            above = db.header(slot.directory) if slot else None
            header = system_directory(id, slot.name if slot else "", time.time_ns())
            if id != keys.ROOT:
                owner = homes.get(path, above.owner if above else SYSTEM)
                header = replace(header, owner=owner, access=Access())
            db.put_header(header)
            self._note(
                f"The directory {path} has lost its attributes.",
                f"The directory {path} has been given new attributes.",
                path,
            )

    def _check_data(self, corrupt: Mapping[int, str]) -> None:
        db = self._db
        db.execute(
            "CREATE TABLE shapes (content INTEGER PRIMARY KEY, runs, blocks, reach, overlap)"
        )
        db.execute("CREATE TABLE claims (content INTEGER PRIMARY KEY, claimant)")
        db.execute("CREATE TABLE corrupt (content INTEGER PRIMARY KEY)")
        db.execute(_SHAPES)
        db.execute(_SHAPES_OF_SEVERAL)
        db.execute(_CLAIMS)
        for content in corrupt:
            db.execute("INSERT INTO corrupt VALUES (?)", content)
        for header in db.headers(db.query_ints(_SUSPECT_FILES, bool(self._gaps))):
            fault, claim = None, "SELECT claimant FROM claims WHERE content = ?"
            if db.query_ints(claim, header.content) != [header.id]:
                header = replace(header, content=db.new_id())
                fault = "another file has its data"
            own = db.extents(header.content)
            if fault := fault or corrupt.get(header.content) or self._extent_fault(header, own):
                db.put_extents(header.content, own := _valid_extents(own, header.size))
                self._move_to_lost_found(
                    replace(header, extents=count_runs(own)), f"is damaged: {fault}"
                )
        for content in db.query_ints(
            "SELECT content FROM shapes EXCEPT SELECT content FROM claims"
        ):
            db.put_extents(content, own := _valid_extents(db.extents(content), 2**56))
            id = db.new_id() if db.header(content) else content
            slot, now = self._first_name(id), time.time_ns()
            header = Header(id, Kind.FILE, SYSTEM, Access(), content=content, created=now)
            bits = own[-1].end * BLOCK * 8 if own else 0
            header = replace(header, bits=bits, extents=count_runs(own), modified=now)
            self._move_to_lost_found(
                replace(header, creation_name=slot.name if slot else ""),
                "has lost its attributes and its exact length",
            )

    def _extent_fault(self, header: Header, own: list[Extent]) -> str | None:
        if _valid_extents(own, header.size) != own:
            return "its extents overlap, or pass its end"
        prefix = keys.extents(header.content)
        gap = any(low < prefix_end(prefix) and prefix < high for low, high in self._gaps)
        holes = sum(extent.length for extent in own) * BLOCK < header.size
        if count_runs(own) != header.extents or (gap and holes):
            return "some of its extents are lost"
        return None

    def _check_entries(self) -> None:
        db = self._db
        for file in db.query_ints(_SUSPECT_NAMES):
            header = db.header(file)
            for slot in db.names_of(file):
                path = self._path_in(slot.directory, slot.name)
                if not header or file == keys.ROOT:
                    db.remove_slot(slot)
                    self._note(f"{path} names nothing.", f"{path} has been removed.", path)
                elif slot.kind is not header.kind:
                    db.put_slot(slot._replace(kind=header.kind))
                    self._note(f"{path} is listed as the wrong kind.", f"{path} is relisted.", path)

    def _check_reachability(self) -> None:
        """Move unreachable files to /lost+found: first those with no name, then any cycles."""
        db = self._db
        db.execute("CREATE TABLE reached (id INTEGER PRIMARY KEY)")
        db.execute(_REACH, keys.ROOT, keys.ROOT)
        for header in db.headers(db.query_ints(_UNREACHED)):
            if not db.query_ints("SELECT id FROM reached WHERE id = ?", header.id):
                self._move_to_lost_found(header, "is in no directory that can be reached")
                db.execute(_REACH, header.id, header.id)

    def _check_references(self) -> None:
        counts = dict(self._db.execute(_MISCOUNTED).fetchall())
        for header in self._db.headers(counts):
            names, path = counts[header.id], self._path(header.id)
            if header.kind is Kind.DIRECTORY and names > 1:
                self._move_to_lost_found(header, "is a directory with more than one name")
            else:
                self._db.put_header(replace(header, references=names))
                self._note(
                    f"{path} has {names} names, and a reference count of {header.references}.",
                    f"The reference count of {path} has been corrected.",
                )

    def _check_aliases(self) -> None:
        db, stray = self._db, []
        db.execute("CREATE TABLE shown (key BLOB PRIMARY KEY) WITHOUT ROWID")
        for key, shown in db.execute("SELECT key, shown FROM aliases"):
            directory, folded, world = split_alias(key)
            named = any(db.has_slot(directory, s.key) for s in db.versions(directory, folded))
            take = "INSERT OR IGNORE INTO shown VALUES (?)", keys.alias(directory, world, shown)
            if not (named and db.execute(*take).rowcount):
                stray.append(key)
        for key in stray:
            db.execute("DELETE FROM aliases WHERE key = ?", key)
        if stray and not self.findings:
            self._note("An alias has no file of its own.", "Stray aliases have been dropped.")
        if self.findings or self._gaps:  # Make each world rescan the names for aliases.
            db.execute("DELETE FROM marks")

    def _move_to_lost_found(self, header: Header, fault: str) -> None:
        """Move a file or directory to /lost+found, and record `fault` in its properties."""
        path, slots = self._path(header.id), self._db.names_of(header.id)
        for slot in slots:
            self._db.remove_slot(slot)
        name = _lost_name(header.id, slots[0].name if slots else header.creation_name)
        lost_found = self._lost_found = self._lost_found or self._find_lost_found(header.id)
        properties = {**header.properties, LOST_AND_FOUND: f"{path[-400:]} {fault[:400]}"}
        flags = header.flags & ~Flag.TEMPORARY
        self._db.put_header(replace(header, references=1, flags=flags, properties=properties))
        name = self._add_entry(lost_found.file, name, header.id, header.kind).name
        numbered = slots and 1 < slots[0].version < keys.TRANSIENT
        version = f" (version {slots[0].version})" if numbered else ""
        self._note(
            f"{path}{version} {fault}.",
            f"What there is of {path} is now /{lost_found.name}/{name}.",
            path,
        )

    def _find_lost_found(self, excluded: int) -> Slot:
        for slot in self._db.versions(keys.ROOT, keys.folded(LOST_AND_FOUND)):
            if slot.live and slot.file != excluded and self._db.has_slot(keys.ROOT, slot.key):
                header = self._db.header(slot.file)
                if header and header.kind is Kind.DIRECTORY:
                    return slot
        made = system_directory(self._db.new_id(), LOST_AND_FOUND, time.time_ns())
        self._db.put_header(replace(made, access=Access()))
        return self._add_entry(keys.ROOT, LOST_AND_FOUND, made.id, Kind.DIRECTORY)

    def _add_entry(self, directory: int, wanted: str, file: int, kind: Kind) -> Slot:
        names = (wanted if n == 1 else f"{wanted}.{n}" for n in count(1))
        name = next(name for name in names if not self._db.versions(directory, keys.folded(name)))
        serial = self._db.new_id()
        slot = Slot(directory, keys.folded(name), 1, name, file, serial, serial, 0, kind)
        self._db.put_slot(slot)
        return slot


def _lost_name(id: int, name: str) -> str:
    return f"{id}-{name.encode()[:220].decode(errors='ignore')}" if name else str(id)


def _valid_extents(extents: list[Extent], size: int) -> list[Extent]:
    """Return the extents that end within the file and do not overlap an earlier one."""
    within = [extent for extent in extents if (extent.end - 1) * BLOCK < size]
    kept = within[:1]
    for extent in within[1:]:
        if kept[-1].end <= extent.first:
            kept.append(extent)
    return kept

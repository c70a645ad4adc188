"""Whether a store's records agree with each other, and what they must become if not.

It corrects the loaded tree as it goes. `check` reports what it found; `repair` also writes
the result.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from backends.access import SYSTEM, Access
from backends.accounts.users import Account, open_directory
from backends.catalog import keys
from backends.catalog.records import Slot
from backends.model import Flag, Header, Kind
from backends.upkeep.loaded_tree import LoadedTree, split_alias
from backends.volume.btree import beyond
from backends.volume.extents import Extent, count_runs
from backends.volume.page import BLOCK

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


class Consistency:
    def __init__(self, tree: LoadedTree, gaps: list[tuple[bytes, bytes]]) -> None:
        """`gaps` are the ranges of keys whose pages could not be read."""
        self.findings: list[Finding] = []
        self._all = tree
        self._gaps = gaps
        self._names: defaultdict[int, list[Slot]] = defaultdict(list)
        for slot in tree.slots.values():
            if slot.directory != keys.REGISTER:
                self._names[slot.file].append(slot)
        self._first_names = {file: slots[0] for file, slots in self._names.items()}
        self._taken = {(slot.directory, slot.folded) for slot in tree.slots.values()}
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

    def _note(self, problem: str, repair: str, path: str | None = None) -> None:
        self.findings.append(Finding(problem, repair, path))

    def _path(self, file: int) -> str:
        """Where the file was at the start."""
        names, seen = [], set()
        while file != keys.ROOT and file not in seen and (slot := self._first_names.get(file)):
            seen.add(file)
            names.append(slot.name)
            file = slot.directory
        if file == keys.ROOT:
            return "/" + "/".join(reversed(names))
        header = self._all.headers.get(file)
        return "/".join([_found_name(file, header.creation_name if header else ""), *names[::-1]])

    def _path_in(self, directory: int, name: str) -> str:
        return f"{self._path(directory).rstrip('/')}/{name}"

    def _indexes(self) -> None:
        found, due = self._all.derived, self._all.derive()
        wrong = {key for key in found.keys() | due.keys() if found.get(key) != due.get(key)}
        for kind in sorted({key[:1] for key in wrong}):
            self._note(f"{_INDEXES[kind]} is wrong.", f"{_INDEXES[kind]} has been rebuilt.")
        for key in sorted(wrong & found.keys()):
            entry, directory = keys.SLOTS + key[1:9] + found[key], int.from_bytes(key[1:9])
            if key[:1] == keys.ORDER and directory and entry not in self._all.slots:
                path = self._path_in(directory, found[key][:-5].decode(errors="replace"))
                self._note(f"{path} has lost its entry.", f"{path} has been forgotten.", path)
        for key in self._all.nonsense:
            what = f"The record {key[:24].hex()}"
            self._note(f"{what} makes no sense.", f"{what} has been dropped.")

    def _numbers(self) -> None:
        slots, headers = self._all.slots.values(), self._all.headers.values()
        highest = max(
            0,
            *self._all.extents,
            *self._names,
            *(max(slot.directory, slot.serial, slot.named) for slot in slots),
            *(max(header.id, header.content) for header in headers),
            keys.ROOT,
        )
        if highest >= self._all.next_id:
            self._all.next_id = highest + 1
            self._note("A file's number could be given out again.", "The numbering has moved on.")

    def _accounts(self) -> None:
        accounts, slots = self._all.accounts, self._all.slots
        listed = {s.file: s for s in slots.values() if s.directory == keys.REGISTER}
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
            tokens = [0, *accounts, *(header.owner for header in self._all.headers.values())]
            for name, last in (("user", max(tokens)), ("group", -min(*tokens, SYSTEM))):
                self._all.settings.setdefault(keys.setting(f"store.last-{name}"), keys.number(last))

    def _directories(self) -> None:
        """Make anew those that have entries, or a name, and no header."""
        slots, headers = self._all.slots.values(), self._all.headers
        if keys.ROOT in headers and headers[keys.ROOT].kind is not Kind.DIRECTORY:
            del headers[keys.ROOT]
        wanted = {keys.ROOT, *(slot.directory for slot in slots)} - {keys.REGISTER}
        wanted |= {slot.file for slot in slots if slot.kind is Kind.DIRECTORY}
        homes = {a.home: a.id for a in self._all.accounts.values() if isinstance(a, Account)}
        for id in sorted(wanted - headers.keys()):
            path, slot = self._path(id), self._first_names.get(id)
            above = headers.get(slot.directory) if slot else None
            headers[id] = open_directory(id, slot.name if slot else "", time.time_ns())
            if id != keys.ROOT:
                owner = homes.get(path, above.owner if above else SYSTEM)
                headers[id] = replace(headers[id], owner=owner, access=Access())
            self._note(
                f"The directory {path} has lost its attributes.",
                f"The directory {path} has been given new attributes.",
                path,
            )

    def _data(self, spoilt: Mapping[int, str]) -> None:
        headers, extents = self._all.headers, self._all.extents
        unclaimed = {content for content, found in extents.items() if found}
        claimed: set[int] = set()
        for header in [header for header in headers.values() if header.kind is Kind.FILE]:
            fault = None
            if header.content in claimed:
                header = replace(header, content=self._all.new_id())
                fault = "another file has its data"
            claimed.add(header.content)
            own = extents.get(header.content, [])
            if fault := fault or spoilt.get(header.content) or self._misfit(header, own):
                extents[header.content] = own = _fitted(own, header.size)
                self._rescue(replace(header, extents=count_runs(own)), f"is damaged: {fault}")
        for content in sorted(unclaimed - claimed):
            own = extents[content] = _fitted(extents[content], 2**56)
            id = self._all.new_id() if content in headers else content
            slot, now = self._first_names.get(id), time.time_ns()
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
        for file, slots in list(self._names.items()):
            header = self._all.headers.get(file)
            for slot in slots.copy():
                path = self._path_in(slot.directory, slot.name)
                if not header or file == keys.ROOT:
                    self._take(slot)
                    self._note(f"{path} names nothing.", f"{path} has been removed.", path)
                elif slot.kind is not header.kind:
                    self._take(slot)
                    self._put(slot._replace(kind=header.kind))
                    self._note(f"{path} is listed as the wrong kind.", f"{path} is relisted.", path)

    def _reachability(self) -> None:
        """Rescue what cannot be reached from the root: first what has no name, then any circles."""
        headers, inside = self._all.headers, defaultdict(list)
        for slots in self._names.values():
            for slot in slots:
                inside[slot.directory].append(slot)
        reached: set[int] = set()

        def reach(start: int) -> None:
            waiting = [start]
            reached.add(start)
            while waiting:
                here = waiting.pop()
                for slot in inside[here] if headers[here].kind is Kind.DIRECTORY else ():
                    if slot.file not in reached and slot.key in self._all.slots:
                        reached.add(slot.file)
                        waiting.append(slot.file)

        reach(keys.ROOT)
        for id in sorted(headers, key=lambda id: bool(self._names[id])):
            if id not in reached:
                self._rescue(headers[id], "is in no directory that can be reached")
                reach(id)

    def _references(self) -> None:
        headers = self._all.headers
        counts = Counter({id: len(slots) for id, slots in self._names.items()} | {keys.ROOT: 1})
        for id, header in list(headers.items()):
            if header.kind is Kind.DIRECTORY and counts[id] > 1:
                self._rescue(header, "is a directory with more than one name")
            elif header.references != counts[id]:
                headers[id], path = replace(header, references=counts[id]), self._path(id)
                self._note(
                    f"{path} has {counts[id]} names, and a reference count of {header.references}.",
                    f"The reference count of {path} has been corrected.",
                )

    def _aliases(self) -> None:
        names = {(slot.directory, slot.folded) for slot in self._all.slots.values()}
        taken, stray = set(), []
        for key, shown in self._all.aliases.items():
            directory, folded, world = split_alias(key)
            alias = keys.alias(directory, world, shown)
            if (directory, folded) not in names or alias in taken:
                stray.append(key)
            else:
                taken.add(alias)
        for key in stray:
            del self._all.aliases[key]
        if stray and not self.findings:
            self._note("An alias has no file of its own.", "Stray aliases have been dropped.")
        if self.findings or self._gaps:  # Each world will look again at every name.
            self._all.marks.clear()

    def _rescue(self, header: Header, fault: str) -> None:
        """Move a file or directory to /lost+found."""
        path, slots = self._path(header.id), self._names[header.id].copy()
        for slot in slots:
            self._take(slot)
        name = _found_name(header.id, slots[0].name if slots else header.creation_name)
        refuge = self._refuge = self._refuge or self._find_refuge(header.id)
        self._all.headers[header.id] = replace(
            header,
            references=1,
            flags=header.flags & ~Flag.TEMPORARY,
            properties={**header.properties, LOST_AND_FOUND: f"{path[-400:]} {fault[:400]}"},
        )
        name = self._enter(refuge.file, name, header.id, header.kind).name
        numbered = slots and 1 < slots[0].version < keys.TRANSIENT
        version = f" (version {slots[0].version})" if numbered else ""
        self._note(
            f"{path}{version} {fault}.",
            f"What there is of {path} is now /{refuge.name}/{name}.",
            path,
        )

    def _find_refuge(self, but_not: int) -> Slot:
        name = keys.name(keys.ROOT, keys.folded(LOST_AND_FOUND))
        for key, slot in self._all.slots.items():
            if key.startswith(name) and slot.live and slot.file != but_not:
                header = self._all.headers.get(slot.file)
                if header and header.kind is Kind.DIRECTORY:
                    return slot
        made = open_directory(self._all.new_id(), LOST_AND_FOUND, time.time_ns())
        self._all.headers[made.id] = replace(made, access=Access())
        return self._enter(keys.ROOT, LOST_AND_FOUND, made.id, Kind.DIRECTORY)

    def _enter(self, directory: int, wanted: str, file: int, kind: Kind) -> Slot:
        names = (wanted if n == 1 else f"{wanted}.{n}" for n in count(1))
        name = next(name for name in names if (directory, keys.folded(name)) not in self._taken)
        self._taken.add((directory, keys.folded(name)))
        serial = self._all.new_id()
        self._put(
            slot := Slot(directory, keys.folded(name), 1, name, file, serial, serial, 0, kind)
        )
        return slot

    def _put(self, slot: Slot) -> None:
        self._all.slots[slot.key] = slot
        if slot.directory != keys.REGISTER:
            self._names[slot.file].append(slot)

    def _take(self, slot: Slot) -> None:
        del self._all.slots[slot.key]
        self._names[slot.file].remove(slot)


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

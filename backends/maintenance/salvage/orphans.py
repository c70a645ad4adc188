"""After a crash, finding the pages that lay beneath a lost branch. Every call blocks.

Free space is not known then, so they lie among their own earlier versions. Those are weeded out
by what the rest of the tree says. If the lost page can then be written out again so as to match
its checksum, the choice is proved; if not, it is only the likeliest.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, combinations, count, islice, pairwise, zip_longest

from backends.catalog import keys, records
from backends.errors import Damaged, DeviceError
from backends.maintenance.salvage.reachable import Remains
from backends.volume.page import BLOCK, CAPACITY, Node, matches, pointer_to
from backends.volume.space.runs import Run
from backends.volume.tree.btree import Record
from backends.volume.tree.walk import Page, in_order

_STEP = 256
_GUESSES = 100_000
_TEMPLATES = 4
_MOST_CHANGES = 6
_LONGEST_COMMIT = 64


@dataclass(eq=False)
class Stray:
    """A page that nothing points to, and whose keys would fit beneath a lost one."""

    pointer: bytes
    node: Node
    first: bytes = b""
    last: bytes = b""
    rank: tuple[int, ...] = ()
    """The higher, the likelier that the page was in use."""

    @property
    def records(self) -> list[Record]:
        return list(zip(self.node.keys, self.node.values, strict=True))

    def overlaps(self, other: "Stray") -> bool:
        return self.first <= other.last and other.first <= self.last


def scan(remains: Remains, lost: Page, proceed: Callable[[], None]) -> list[Stray]:
    """Read all that may be free, on every device."""
    found: dict[bytes, Stray] = {}
    for start, length in remains.unknown():
        for at in range(start, start + length, _STEP):
            proceed()
            for block, page in _blocks(remains, Run(at, min(_STEP, start + length - at))):
                with suppress(Damaged):
                    node, pointer = Node.decode(page), pointer_to(block, page)
                    if node.keys and in_order(node, lost.low, lost.high):
                        found[pointer] = Stray(pointer, node, node.keys[0], node.keys[-1])
    return list(found.values())


def _blocks(remains: Remains, run: Run) -> Iterator[tuple[int, bytes]]:
    """Those that begin as a page does."""
    copies, failure = remains.disks.copies(*run)
    for data in set(copies.values()):
        starts = (at for at in range(0, len(data), BLOCK) if data[at : at + 2] in (b"L\0", b"B\0"))
        yield from ((run.start + at // BLOCK, data[at : at + BLOCK]) for at in starts)
    if failure:
        remains.disks.require_an_answer()
        for block in range(run.start, sum(run)) if run.length > 1 else ():
            yield from _blocks(remains, Run(block, 1))


class Search:
    """For what lay beneath one lost branch."""

    def __init__(self, remains: Remains, lost: Page, found: list[Stray], sure: list[Page]) -> None:
        """`sure` are the pages that pointers in what is left of it still lead to."""
        self._remains, self._lost = remains, lost
        self._sure = {page.pointer for page in sure}
        self._branches = [stray for stray in found if not stray.node.leaf]
        self._leaves = [stray for stray in found if stray.node.leaf]
        self._doubted: set[Record] = set()
        impostors = remains.data_in(r for leaf in self._leaves for r in leaf.records)
        self._leaves = [s for s in self._leaves if not impostors.count(_run(s))]
        for leaf in self._leaves:
            leaf.rank = self._rank(leaf)
        self._leaves.sort(key=lambda leaf: leaf.rank, reverse=True)
        self._chosen = _tiling(self._leaves)

    @property
    def sources(self) -> list[Run]:
        """The pages that a repair had better not overwrite before it is complete."""
        return [_run(leaf) for leaf in self._chosen]

    def exact_page(self, proceed: Callable[[], None]) -> bytes | None:
        """The lost page itself, if some choice of children and keys matches its checksum."""
        older = self._remains.older_pages
        known = {key: False for stray in self._branches for key in stray.node.keys[1:]}
        known |= {key: True for s in self._branches if s.pointer in older for key in s.node.keys}
        separators = _Separators(known)
        for level in self._levels():
            pages = (page for tiling in self._tilings(level) for page in separators.pages(tiling))
            for page in islice(pages, _GUESSES):
                proceed()
                if matches(self._lost.pointer, page):
                    return page
        return None

    def likeliest(self) -> tuple[dict[bytes, bytes], set[int]]:
        """The records, and the numbers of the files of which a different state is as credible."""
        taken = {k: v for leaf in self._chosen for k, v in leaf.records}
        credible = [leaf for leaf in self._leaves if leaf.rank[1] or leaf in self._chosen]
        others: dict[bytes, bytes] = {}
        for leaf in reversed(self._leaves):
            others.update(record for record in leaf.records if record not in self._doubted)
        for key, value in list(taken.items()):
            if (key, value) in self._doubted and not records.is_extent(key):
                del taken[key]
        self._complete(taken, others)
        rivals = (r for leaf in credible for r in leaf.records if taken.get(r[0], r[1]) != r[1])
        return taken, {file for record in rivals if (file := _file_of(*record))}

    def _complete(self, taken: dict[bytes, bytes], others: dict[bytes, bytes]) -> None:
        """Add what the rest refers to, and only a leaf that was passed over has."""
        remains = self._remains
        for key, value in others.items():
            if key[:1] == keys.SLOTS and key not in taken:
                with suppress(Damaged):
                    slot = records.decode_slot(key, value)
                    order = keys.order(slot.directory) + keys.number(slot.named)
                    if (taken.get(order) or remains.get(order)) == key[9:]:
                        taken[key] = value
        wanted = {_file_of(*record) for record in taken.items() if record[0][:1] == keys.SLOTS}
        had = {key[:10] for key in taken}

        def take(part: bytes, is_wanted: Callable[[int], bool]) -> None:
            for key, value in others.items():
                absent = key[:1] == keys.FILES and key[9:10] == part and key[:10] not in had
                if absent and is_wanted(int.from_bytes(key[1:9])):
                    taken[key] = value

        def named(number: int) -> bool:
            return number in wanted or remains.refers_to(number)

        take(keys.HEADER_PART, named)
        # Extents under a file's own number are out of date if its header names another content.
        content_of = {}
        for key, value in taken.items():
            if records.is_header(key) and key[10:] == bytes(2):
                with suppress(Damaged):
                    header = records.decode_header_start(value)
                    content_of[header.id] = header.content
        contents = set(content_of.values())
        take(keys.EXTENT_PART, lambda n: n in contents or (named(n) and n not in content_of))

    def _rank(self, leaf: Stray) -> tuple[int, ...]:
        """A later version has the later times and numbers, unless it lacks what was deleted."""
        remains, number, time, sound = self._remains, 0, 0, True
        for record in leaf.records:
            try:
                own_number, own_time = _stamp(*record)
                agrees = own_number < remains.root.next_id and remains.agrees_with(*record)
            except DeviceError:
                own_number, own_time, agrees = 0, 0, False
            if not agrees:
                self._doubted.add(record)
            number, time, sound = max(number, own_number), max(time, own_time), sound and agrees
        older = leaf.pointer in remains.older_pages
        # The commit before is a whole tree. Only what is plainly later displaces a part of it.
        later = sound and bool(remains.older_pages) and number >= remains.older_next_id
        sure = leaf.pointer in self._sure
        return sure, sound, later, older, time, number, len(leaf.node.keys)

    def _levels(self) -> Iterator[list[Stray]]:
        """For each height that it can have, its possible children, the likeliest first."""
        level, likely = self._leaves, set(self._chosen)
        for _ in range(1, self._remains.height_of(self._lost) or 8):
            if not self._remains.height_of(self._lost):
                yield level
            below, level = {stray.pointer: stray for stray in level}, []
            for branch in self._branches:
                if all(pointer in below for pointer in branch.node.values):
                    children = [below[pointer] for pointer in branch.node.values]
                    unlikely = sum(child not in likely for child in children)
                    rank = branch.pointer in self._sure, -unlikely, len(children)
                    ends = children[0].first, children[-1].last
                    level.append(Stray(branch.pointer, branch.node, *ends, rank))
            level.sort(key=lambda branch: branch.rank, reverse=True)
            likely = set(_tiling(level))
        yield level

    def _tilings(self, level: list[Stray]) -> Iterator[list[Stray]]:
        """The likeliest sets of children, and then those that differ more and more from them.

        The lost page was an earlier branch with a few children changed. No other branch points to
        those, and they tend to lie just before it.
        """
        by_pointer = {stray.pointer: stray for stray in level}
        earlier = [
            [by_pointer[child] for child in branch.node.values if child in by_pointer]
            for branch in sorted(self._branches, key=partial(self._lateness, by_pointer))[::-1]
        ]
        parented = {child for children in earlier for child in children}
        orphans = [stray for stray in level if stray not in parented]
        starts = [*filter(None, earlier[:_TEMPLATES]), _tiling(level)]
        at = self._lost.run.start
        before = [stray for stray in level if at - _LONGEST_COMMIT <= _run(stray).start < at]
        before.sort(key=_run, reverse=True)
        seeds = [_tiling([*before[:n], *s]) for s in starts for n in range(len(before) + 1)]
        seeds = [list(seed) for seed in dict.fromkeys(map(tuple, seeds))]
        yield from seeds
        yield from _in_turn(
            *(_variations(start, orphans, dropping) for start in starts for dropping in (0, 1)),
            chain.from_iterable(_variations(seed, [], 1) for seed in seeds),
            _variations(starts[-1], level, 0),
        )

    def _lateness(self, level: dict[bytes, Stray], branch: Stray) -> tuple[object, ...]:
        """The later a branch, the fewer of its children have been written over."""
        children = [level[child] for child in branch.node.values if child in level]
        share = len(children) / len(branch.node.values)
        latest = sorted((child.rank for child in children), reverse=True)
        return branch.pointer in self._remains.older_pages, share, latest


class _Separators:
    """A branch's key for a child lies after the last key of the child before, up to its first."""

    def __init__(self, known: dict[bytes, bool]) -> None:
        """`known` has the keys of every earlier branch, and says if it was the commit before's."""
        self._known, self._sorted = known, sorted(known)
        self._between: dict[tuple[bytes, bytes], list[bytes]] = {}

    def pages(self, children: list[Stray]) -> Iterator[bytes]:
        """Each is a guess, even one that cannot be right."""
        choices = [self._choices(a.last, b.first) for a, b in pairwise(children)]
        usual = [b"", *(choice[0] for choice in choices)]
        odd = ((n, key) for n, choice in enumerate(choices, 1) for key in choice[1:])
        guesses = [usual, *([*usual[:n], key, *usual[n + 1 :]] for n, key in islice(odd, 4))]
        for guess in guesses:
            node = Node(False, guess, [child.pointer for child in children])
            yield node.encode() if children and node.size <= CAPACITY else b""

    def _choices(self, last: bytes, first: bytes) -> list[bytes]:
        if (last, first) not in self._between:
            seen = self._sorted[
                bisect_right(self._sorted, last) : bisect_right(self._sorted, first)
            ]
            shortest = next(first[:n] for n in count(1) if first[:n] > last)
            ranked = sorted(seen, key=self._known.__getitem__, reverse=True)
            self._between[last, first] = list(dict.fromkeys([*ranked, shortest]))
        return self._between[last, first]


def _variations(start: list[Stray], spare: list[Stray], dropping: int) -> Iterator[list[Stray]]:
    """A tiling with one, two and then more changes, of which at least `dropping` are removals."""
    spare = [stray for stray in spare if stray not in start]
    for size in range(1, _MOST_CHANGES + 1 if spare else 2):
        for drops in range(dropping, size * dropping + 1):
            for added in combinations(spare, size - drops):
                whole = _tiling([*added, *start])
                for gone in combinations(whole, drops):
                    yield [stray for stray in whole if stray not in gone]


def _in_turn(*sources: Iterator[list[Stray]]) -> Iterator[list[Stray]]:
    return (each for turn in zip_longest(*sources) for each in turn if each is not None)


def _tiling(ranked: Iterable[Stray]) -> list[Stray]:
    """In key order, each page that overlaps none that was taken before it."""
    taken: list[Stray] = []
    for stray in ranked:
        at = bisect_left(taken, stray.first, key=lambda each: each.last)
        if at == len(taken) or not taken[at].overlaps(stray):
            taken.insert(at, stray)
    return taken


def _run(stray: Stray) -> Run:
    return Run(int.from_bytes(stray.pointer[:8]), 1)


@records.decoder
def _stamp(key: bytes, value: bytes) -> tuple[int, int]:
    """The highest number and the latest time in a record."""
    if key[:1] == keys.SLOTS:
        slot = records.decode_slot(key, value)
        return max(slot.serial, slot.named), 0
    if key[:1] == keys.ORDER:
        return int.from_bytes(key[9:]), 0
    if records.is_header(key) and key[10:] == bytes(2):
        header = records.decode_header_start(value)
        return max(header.id, header.content), max(header.modified, header.accessed)
    return int.from_bytes(key[1:9]) if key[:1] == keys.FILES else 0, 0


def _file_of(key: bytes, value: bytes) -> int | None:
    if key[:1] == keys.SLOTS and key[1:9] != keys.number(keys.REGISTER):
        return int.from_bytes(value[:8])
    return int.from_bytes(key[1:9]) if key[:1] == keys.FILES else None

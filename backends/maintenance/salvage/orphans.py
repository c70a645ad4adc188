"""Searching free space for the children of a lost branch page, after a crash. Every call blocks.

After a crash the free list is unknown, so the children lie among their own stale versions. The rest
of the tree is used to rule those out. If the lost page can then be rebuilt to match its checksum,
the choice is proved; otherwise it is only the best guess.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, combinations, count, islice, pairwise, zip_longest

from backends.catalog import keys, records
from backends.errors import Damaged, DeviceError
from backends.maintenance.salvage.reachable import Reachable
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
class Candidate:
    """An unreferenced page whose keys fit within the range of the lost branch."""

    pointer: bytes
    node: Node
    first: bytes = b""
    last: bytes = b""
    rank: tuple[int, ...] = ()
    """A sort key: the higher it is, the likelier that the page was in use."""

    @property
    def records(self) -> list[Record]:
        return list(zip(self.node.keys, self.node.values, strict=True))

    def overlaps(self, other: "Candidate") -> bool:
        return self.first <= other.last and other.first <= self.last


def scan(reachable: Reachable, lost: Page, check_cancelled: Callable[[], None]) -> list[Candidate]:
    """Read every unaccounted block on every device, and return the pages that fit `lost`."""
    found: dict[bytes, Candidate] = {}
    for start, length in reachable.unaccounted():
        for at in range(start, start + length, _STEP):
            check_cancelled()
            for block, page in _page_blocks(reachable, Run(at, min(_STEP, start + length - at))):
                with suppress(Damaged):
                    node, pointer = Node.decode(page), pointer_to(block, page)
                    if node.keys and in_order(node, lost.low, lost.high):
                        found[pointer] = Candidate(pointer, node, node.keys[0], node.keys[-1])
    return list(found.values())


def _page_blocks(reachable: Reachable, run: Run) -> Iterator[tuple[int, bytes]]:
    """Yield the number and content of each block in `run` that starts like a tree page."""
    copies, failure = reachable.disks.copies(*run)
    for data in set(copies.values()):
        starts = (at for at in range(0, len(data), BLOCK) if data[at : at + 2] in (b"L\0", b"B\0"))
        yield from ((run.start + at // BLOCK, data[at : at + BLOCK]) for at in starts)
    if failure:
        reachable.disks.require_responsive()
        for block in range(run.start, sum(run)) if run.length > 1 else ():
            yield from _page_blocks(reachable, Run(block, 1))


class BranchSearch:
    """Chooses, among candidates, the pages that were beneath one lost branch."""

    def __init__(
        self, reachable: Reachable, lost: Page, found: list[Candidate], sure: list[Page]
    ) -> None:
        """`sure` are the pages that surviving pointers in the damaged branch still lead to."""
        self._reachable, self._lost = reachable, lost
        self._sure = {page.pointer for page in sure}
        self._branches = [each for each in found if not each.node.leaf]
        self._leaves = [each for each in found if each.node.leaf]
        self._suspect: set[Record] = set()
        impostors = reachable.data_in(r for leaf in self._leaves for r in leaf.records)
        self._leaves = [s for s in self._leaves if not impostors.count(_run(s))]
        for leaf in self._leaves:
            leaf.rank = self._rank(leaf)
        self._leaves.sort(key=lambda leaf: leaf.rank, reverse=True)
        self._chosen = _disjoint(self._leaves)

    @property
    def sources(self) -> list[Run]:
        """The chosen leaves' blocks, which the repair should not overwrite until it ends."""
        return [_run(leaf) for leaf in self._chosen]

    def exact_page(self, check_cancelled: Callable[[], None]) -> bytes | None:
        """Return the lost page, if some choice of children and keys matches its checksum."""
        older = self._reachable.older_pages
        known = {key: False for each in self._branches for key in each.node.keys[1:]}
        known |= {key: True for s in self._branches if s.pointer in older for key in s.node.keys}
        separators = _Separators(known)
        for level in self._levels():
            pages = (
                page for choice in self._child_sets(level) for page in separators.pages(choice)
            )
            for page in islice(pages, _GUESSES):
                check_cancelled()
                if matches(self._lost.pointer, page):
                    return page
        return None

    def best_guess(self) -> tuple[dict[bytes, bytes], set[int]]:
        """Return the likeliest records, and the files that have another credible state."""
        taken = {k: v for leaf in self._chosen for k, v in leaf.records}
        credible = [leaf for leaf in self._leaves if leaf.rank[1] or leaf in self._chosen]
        others: dict[bytes, bytes] = {}
        for leaf in reversed(self._leaves):
            others.update(record for record in leaf.records if record not in self._suspect)
        for key, value in list(taken.items()):
            if (key, value) in self._suspect and not records.is_extent(key):
                del taken[key]
        self._add_referenced(taken, others)
        rivals = (r for leaf in credible for r in leaf.records if taken.get(r[0], r[1]) != r[1])
        return taken, {file for record in rivals if (file := file_of(*record))}

    def _add_referenced(self, taken: dict[bytes, bytes], others: dict[bytes, bytes]) -> None:
        """Add to `taken` the records that are referred to but occur only in rejected leaves."""
        reachable = self._reachable
        for key, value in others.items():
            if key[:1] == keys.SLOTS and key not in taken:
                with suppress(Damaged):
                    slot = records.decode_slot(key, value)
                    order = keys.order(slot.directory) + keys.number(slot.named)
                    if (taken.get(order) or reachable.get(order)) == key[9:]:
                        taken[key] = value
        wanted = {file_of(*record) for record in taken.items() if record[0][:1] == keys.SLOTS}
        had = {key[:10] for key in taken}

        def take(part: bytes, is_wanted: Callable[[int], bool]) -> None:
            for key, value in others.items():
                absent = key[:1] == keys.FILES and key[9:10] == part and key[:10] not in had
                if absent and is_wanted(int.from_bytes(key[1:9])):
                    taken[key] = value

        def named(number: int) -> bool:
            return number in wanted or reachable.refers_to(number)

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

    def _rank(self, leaf: Candidate) -> tuple[int, ...]:
        """Rank a leaf. A newer one has higher times and numbers, unless those were deleted."""
        reachable, number, time, sound = self._reachable, 0, 0, True
        for record in leaf.records:
            try:
                own_number, own_time = _number_and_time(*record)
                agrees = own_number < reachable.root.next_id and reachable.agrees_with(*record)
            except DeviceError:
                own_number, own_time, agrees = 0, 0, False
            if not agrees:
                self._suspect.add(record)
            number, time, sound = max(number, own_number), max(time, own_time), sound and agrees
        older = leaf.pointer in reachable.older_pages
        # The previous commit is a consistent tree, so only a clearly newer leaf outranks its own.
        later = sound and bool(reachable.older_pages) and number >= reachable.older_next_id
        sure = leaf.pointer in self._sure
        return sure, sound, later, older, time, number, len(leaf.node.keys)

    def _levels(self) -> Iterator[list[Candidate]]:
        """For each height the lost page may have, yield its possible children, likeliest first."""
        level, likely = self._leaves, set(self._chosen)
        for _ in range(1, self._reachable.height_of(self._lost) or 8):
            if not self._reachable.height_of(self._lost):
                yield level
            below, level = {each.pointer: each for each in level}, []
            for branch in self._branches:
                if all(pointer in below for pointer in branch.node.values):
                    children = [below[pointer] for pointer in branch.node.values]
                    unlikely = sum(child not in likely for child in children)
                    rank = branch.pointer in self._sure, -unlikely, len(children)
                    ends = children[0].first, children[-1].last
                    level.append(Candidate(branch.pointer, branch.node, *ends, rank))
            level.sort(key=lambda branch: branch.rank, reverse=True)
            likely = set(_disjoint(level))
        yield level

    def _child_sets(self, level: list[Candidate]) -> Iterator[list[Candidate]]:
        """Yield the likeliest sets of children, then sets that differ more and more from those.

        The lost page was an earlier branch with a few children changed. No other branch points to
        the changed children, and they tend to lie just before the lost page on the disk.
        """
        by_pointer = {each.pointer: each for each in level}
        earlier = [
            [by_pointer[child] for child in branch.node.values if child in by_pointer]
            for branch in sorted(self._branches, key=partial(self._recency, by_pointer))[::-1]
        ]
        parented = {child for children in earlier for child in children}
        orphans = [each for each in level if each not in parented]
        starts = [*filter(None, earlier[:_TEMPLATES]), _disjoint(level)]
        at = self._lost.run.start
        before = [each for each in level if at - _LONGEST_COMMIT <= _run(each).start < at]
        before.sort(key=_run, reverse=True)
        seeds = [_disjoint([*before[:n], *s]) for s in starts for n in range(len(before) + 1)]
        seeds = [list(seed) for seed in dict.fromkeys(map(tuple, seeds))]
        yield from seeds
        yield from _round_robin(
            *(_variations(start, orphans, dropping) for start in starts for dropping in (0, 1)),
            chain.from_iterable(_variations(seed, [], 1) for seed in seeds),
            _variations(starts[-1], level, 0),
        )

    def _recency(self, level: dict[bytes, Candidate], branch: Candidate) -> tuple[object, ...]:
        """Return a sort key. The newer a branch, the fewer of its children are overwritten."""
        children = [level[child] for child in branch.node.values if child in level]
        share = len(children) / len(branch.node.values)
        latest = sorted((child.rank for child in children), reverse=True)
        return branch.pointer in self._reachable.older_pages, share, latest


class _Separators:
    """Guesses a branch's keys. Each is above the previous child's keys, up to its child's first."""

    def __init__(self, known: dict[bytes, bool]) -> None:
        """`known` maps each key of an earlier branch to True if the previous commit had it."""
        self._known, self._sorted = known, sorted(known)
        self._between: dict[tuple[bytes, bytes], list[bytes]] = {}

    def pages(self, children: list[Candidate]) -> Iterator[bytes]:
        """Yield encoded guesses at the branch. An impossible one is b"", so it still counts."""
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


def _variations(
    start: list[Candidate], spare: list[Candidate], dropping: int
) -> Iterator[list[Candidate]]:
    """Yield `start` with one, two and more changes, of which at least `dropping` are removals."""
    spare = [each for each in spare if each not in start]
    for size in range(1, _MOST_CHANGES + 1 if spare else 2):
        for drops in range(dropping, size * dropping + 1):
            for added in combinations(spare, size - drops):
                whole = _disjoint([*added, *start])
                for gone in combinations(whole, drops):
                    yield [each for each in whole if each not in gone]


def _round_robin(*sources: Iterator[list[Candidate]]) -> Iterator[list[Candidate]]:
    return (each for turn in zip_longest(*sources) for each in turn if each is not None)


def _disjoint(ranked: Iterable[Candidate]) -> list[Candidate]:
    """Return, in key order, each page that overlaps none chosen before it from `ranked`."""
    taken: list[Candidate] = []
    for each in ranked:
        at = bisect_left(taken, each.first, key=lambda each: each.last)
        if at == len(taken) or not taken[at].overlaps(each):
            taken.insert(at, each)
    return taken


def _run(each: Candidate) -> Run:
    return Run(int.from_bytes(each.pointer[:8]), 1)


@records.decoder
def _number_and_time(key: bytes, value: bytes) -> tuple[int, int]:
    """Return the highest file or serial number and the latest time in a record."""
    if key[:1] == keys.SLOTS:
        slot = records.decode_slot(key, value)
        return max(slot.serial, slot.named), 0
    if key[:1] == keys.ORDER:
        return int.from_bytes(key[9:]), 0
    if records.is_header(key) and key[10:] == bytes(2):
        header = records.decode_header_start(value)
        return max(header.id, header.content), max(header.modified, header.accessed)
    return int.from_bytes(key[1:9]) if key[:1] == keys.FILES else 0, 0


def file_of(key: bytes, value: bytes) -> int | None:
    """Return the number of the file or content that a record is about, if any."""
    if key[:1] == keys.SLOTS and key[1:9] != keys.number(keys.REGISTER):
        return int.from_bytes(value[:8])
    return int.from_bytes(key[1:9]) if key[:1] == keys.FILES else None

"""Quota accounting: counts the 512-byte blocks of each owner and partition, and enforces limits."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from backends.catalog import keys
from backends.catalog.records import USAGE, decoder
from backends.errors import QuotaExceeded, StoreFull
from backends.model import SECTOR, Flag, Header
from backends.volume.tree.btree import Record, Tree


class Payer(NamedTuple):
    """The owner, partition and class (temporary or not) that a file's blocks are charged to."""

    owner: int
    partition: str
    temporary: bool

    @staticmethod
    def of(header: Header) -> "Payer":
        return _payer(header.owner, header.partition, header.flags)


@lru_cache(maxsize=64)
def _payer(owner: int, partition: str, flags: Flag) -> Payer:
    return Payer(owner, partition, Flag.TEMPORARY in flags)


class Quotas(NamedTuple):
    """An owner's name, and limits in bytes."""

    name: str
    total: int | None
    by_partition: Mapping[str, int]


@dataclass(slots=True)
class Posting:
    """The changes in block and file counts that one operation makes."""

    blocks: defaultdict[Payer, int] = field(default_factory=lambda: defaultdict(int))
    files: defaultdict[Payer, int] = field(default_factory=lambda: defaultdict(int))
    prepaid: dict[Payer, int] = field(default_factory=dict)
    """Blocks that a writer was already charged for while its transfer was in progress."""

    def count(self, header: Header, sign: int) -> None:
        payer = Payer.of(header)
        self.blocks[payer] += sign * header.blocks
        self.files[payer] += sign


class Ledger:
    """Usage counts in memory: the tree's usage records, plus the transfers in progress."""

    def __init__(
        self, quotas: Callable[[int], Quotas], partitions: Mapping[str, int], temporary_cap: int
    ) -> None:
        self.partitions = partitions
        """Each partition's capacity in bytes."""
        self._quotas = quotas
        self._temporary_cap = temporary_cap
        self.by_payer: Counter[Payer] = Counter()
        self.by_owner: Counter[tuple[int, bool]] = Counter()
        """By owner, and whether temporary."""
        self.by_partition: Counter[str] = Counter()
        self.files: Counter[int] = Counter()

    @decoder
    def load(self, records: Iterable[Record]) -> None:
        for key, value in records:
            owner, partition = int.from_bytes(key[1:9], signed=True), key[9:].decode()
            blocks, temporary_blocks, files = USAGE.unpack(value)
            self.add(Payer(owner, partition, False), blocks)
            self.add(Payer(owner, partition, True), temporary_blocks)
            self.files[owner] += files

    def name_of(self, owner: int) -> str:
        return self._quotas(owner).name

    def total_quota(self, owner: int) -> int | None:
        """Return an owner's total quota in bytes, or None if it has no quota at all.

        Without an overall quota, this sums the partitions' quotas, and the usage in any without
        one.
        """
        _, total, by_partition = self._quotas(owner)
        if total is not None or not by_partition:
            return total
        held = {name: self.by_payer[Payer(owner, name, False)] * SECTOR for name in self.partitions}
        return sum({**held, **by_partition}.values())

    def add(self, payer: Payer, blocks: int) -> None:
        """Add to a payer's block count, without checking any limit."""
        self.by_payer[payer] += blocks
        self.by_owner[payer.owner, payer.temporary] += blocks
        self.by_partition[payer.partition] += blocks

    def charge(self, payer: Payer, blocks: int) -> None:
        """Charge or refund blocks for a transfer in progress. Raise `NoRoom` if over a limit."""
        if blocks > 0:
            self._require_quota(payer, blocks, blocks)
            self._require_room(payer.partition, blocks)
        self.add(payer, blocks)

    def record(self, tree: Tree, posting: Posting) -> None:
        """Write a posting to the tree's usage records. Raise `NoRoom` if it exceeds a limit."""
        growth = {p: n - posting.prepaid.get(p, 0) for p, n in posting.blocks.items()}
        for payer, blocks in posting.blocks.items():
            if growth[payer] > 0:
                total = sum(n for p, n in growth.items() if p[::2] == payer[::2])
                self._require_quota(payer, total, growth[payer])
                moved = sum(n for p, n in growth.items() if p.partition == payer.partition)
                self._require_room(payer.partition, moved)
            if blocks or posting.files[payer]:
                key = keys.usage(payer.owner, payer.partition)
                counts = list(_decode(tree.get(key) or bytes(USAGE.size)))
                counts[payer.temporary] += blocks
                counts[2] += posting.files[payer]
                tree.put(key, _encode(*counts)) if any(counts) else tree.delete(key)

    def post(self, posting: Posting, sign: int) -> None:
        """Apply a recorded posting to the counts in memory, or with `sign` -1 reverse it."""
        for payer, blocks in posting.blocks.items():
            self.add(payer, sign * blocks)
            self.files[payer.owner] += sign * posting.files[payer]

    def _require_quota(self, payer: Payer, in_all: int, in_partition: int) -> None:
        name, limit, by_partition = self._quotas(payer.owner)
        what = "quota"
        if payer.temporary:
            limit, what = self._temporary_cap, "allowance for temporary files"
        held = self.by_owner[payer.owner, payer.temporary]
        if limit is None or in_all <= 0 or (held + in_all) * SECTOR <= limit:
            limit = None if payer.temporary else by_partition.get(payer.partition)
            if limit is None or (self.by_payer[payer] + in_partition) * SECTOR <= limit:
                return
            what, held = f"quota in partition {payer.partition}", self.by_payer[payer]
        raise QuotaExceeded(
            f"That would pass {name}'s {what}, {limit} bytes, of which "
            f"{max(limit - held * SECTOR, 0)} are left; delete something, "
            "expunge deleted versions, or raise it."
        )

    def _require_room(self, partition: str, blocks: int) -> None:
        if blocks <= 0:
            return
        if (capacity := self.partitions.get(partition)) is None:
            raise StoreFull(f"The store has no partition {partition}; add it to `partitions`.")
        if (self.by_partition[partition] + blocks) * SECTOR > capacity:
            where = f"Partition {partition}" if len(self.partitions) > 1 else "The store"
            raise StoreFull(f"{where} is full; delete something, or raise the store's `size`.")


_decode, _encode = decoder(USAGE.unpack), decoder(USAGE.pack)

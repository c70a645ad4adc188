"""Counts and limits each owner's overhead: the space used by names and headers, not file data.

The format has no record for the counts, since releases that do not keep them must still be able to
change the store. They are computed when an owner with a quota first adds overhead, and kept in
memory. A clean stop saves them in a setting, which the next start trusts if nothing has changed the
store in between.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from backends.catalog import keys
from backends.catalog.ledger import Ledger
from backends.catalog.records import (
    Slot,
    decode_header,
    decode_json,
    decode_slot,
    encode_json,
    is_header,
    join_values,
    split_value,
)
from backends.errors import Damaged, DeviceError, QuotaExceeded, StoreFull
from backends.model import SECTOR
from backends.volume.page import BLOCK, NOWHERE
from backends.volume.reserve import OPTIONAL
from backends.volume.tree.btree import Record
from backends.volume.tree.walk import Page, read_block, walk
from backends.volume.volume import COMMITS_TO_CLOSE, Volume, Wait

_MAX_BASE_ALLOWANCE = 16 * 2**20
_SETTING_KEY = keys.setting("store.overhead")
_MEMBERS = {"root": str, "held": list[tuple[int, int]], "inherited": list[tuple[int, int]]}


def cost_of(slot: Slot) -> int:
    """Return the approximate bytes used by a directory entry, its index records and its aliases."""
    return 256 + 4 * (len(slot.name.encode()) + len(slot.folded))


class Overhead:
    """Each owner's overhead in bytes. A header counts for its owner, a name for its directory's."""

    def __init__(self, volume: Volume, ledger: Ledger) -> None:
        self.kept_for_readers: Counter[int] = Counter()
        """By owner, the bytes that were rewritten in place and are kept for open readers."""
        self._volume = volume
        self._ledger = ledger
        self._held: Counter[int] = Counter()
        self._counted = False
        self._extra_allowance: dict[int, int] = {}
        """Extra allowance for owners who were already over theirs when they were counted."""
        self._recount_lock = asyncio.Lock()

    def allowance(self, owner: int) -> int | None:
        if (quota := self._ledger.total_quota(owner)) is None:
            return None
        return min(self._volume.capacity * BLOCK // 16, _MAX_BASE_ALLOWANCE) + 2 * quota

    def require(self, growth: Mapping[int, int]) -> None:
        """Raise `QuotaExceeded` if `growth` exceeds an allowance. Call it inside an operation."""
        for owner, more in growth.items():
            if more > 0 and (allowance := self.allowance(owner)) is not None:
                if not self._counted:
                    raise Wait(self._recount)
                if self._held[owner] + more > allowance + self._extra_allowance.get(owner, 0):
                    raise QuotaExceeded(
                        f"That would pass {self._ledger.name_of(owner)}'s allowance for names and "
                        f"attributes, {allowance} bytes; delete something, or raise the quota."
                    )

    def require_for_readers(self, owner: int, more: int) -> None:
        held = self.kept_for_readers[owner]
        if held and more and held + more > (self.allowance(owner) or held + more):
            raise QuotaExceeded(
                f"Readers are keeping {held // SECTOR} blocks that {self._ledger.name_of(owner)} "
                "has since rewritten; try again once they have closed their files."
            )

    def post(self, growth: Mapping[int, int], sign: int) -> None:
        for owner, more in growth.items():
            self._held[owner] += sign * more

    def load(self) -> None:
        """Load the saved counts when the store opens. Call it inside an operation."""
        self._counted, self._extra_allowance, root = False, {}, self._volume.root
        if value := b"".join(part for _, part in self._volume.tree.with_prefix(_SETTING_KEY)):
            with suppress(Damaged, KeyError):
                saved = decode_json(value, _MEMBERS)
                self._held = Counter(dict(saved["held"]))
                self._extra_allowance = dict(saved["inherited"])
                self._counted = root.free_list != NOWHERE and saved["root"] == self._stamp(
                    root.epoch
                )

    async def save(self, closing: bool) -> None:
        """Save the counts, if there is room. The next start trusts them only with `closing`."""
        volume = self._volume

        def operation() -> None:
            inherited = {
                owner: min(n, self._held[owner]) for owner, n in self._extra_allowance.items()
            }
            saved = {
                "root": self._stamp(volume.next_epoch + COMMITS_TO_CLOSE) if closing else "",
                "held": [count for count in self._held.items() if count[1]],
                "inherited": list(inherited.items()),
            }
            volume.tree.replace(
                volume.tree.with_prefix(_SETTING_KEY), split_value(_SETTING_KEY, encode_json(saved))
            )

        if self._counted and (volume.needs_closing_commit or not closing):
            with suppress(StoreFull):
                await volume.change(operation, OPTIONAL)
                await volume.flush()

    def _stamp(self, epoch: int) -> str:
        return f"{self._volume.root.identity.hex()} {epoch}"

    async def _recount(self) -> None:
        volume, wanted = self._volume, True
        async with self._recount_lock:
            if self._counted:
                return
            try:
                async with volume.hold(on_hold=self._held.clear) as moment:
                    count = partial(_count, volume, moment.root.tree)
                    found = await volume.background(partial(count, lambda: wanted))
            finally:
                wanted = False
            volume.require_writable()
            self._held.update(found)
            self._counted = not volume.closing
            if inherited := {owner: n for owner, n in found.items() if self._excessive(owner, n)}:
                self._extra_allowance |= inherited
                await self.save(closing=False)

    def _excessive(self, owner: int, held: int) -> bool:
        allowance = self.allowance(owner)
        return allowance is not None and held > allowance + self._extra_allowance.get(owner, 0)


def _count(volume: Volume, tree: bytes, wanted: Callable[[], bool]) -> Counter[int]:
    """Count each owner's overhead, blocking. Skip damaged records, but raise a device's failure."""
    held, names = Counter[int](), Counter[int]()
    pages = walk(partial(read_block, volume.disks), tree)
    for key, value in join_values(record for page in pages for record in _records_in(page)):
        if key[:1] > keys.FILES or volume.closing or not wanted():
            break
        with suppress(Damaged):
            if value and key[:1] == keys.SLOTS:
                slot = decode_slot(key, value)
                names[slot.directory] += cost_of(slot)
            elif value and is_header(key):
                header = decode_header(value)
                held[header.owner] += len(value) + names.pop(header.id, 0)
    return held


def _records_in(page: Page) -> list[Record]:
    if isinstance(page.node, DeviceError) and not isinstance(page.node, Damaged):
        raise page.node
    return page.records

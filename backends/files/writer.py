"""`Writer`: a file open for writing, which charges quota as it grows and is published at close."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from backends.access import Right
from backends.accounts.caller import APPEND, LINK, MODIFY, READ
from backends.catalog.ledger import Payer
from backends.catalog.sharing import content_subject
from backends.devices import Buffer
from backends.errors import AccessDenied, BadValue, StoreError
from backends.files.draft import Draft
from backends.files.opening import Opening, Openings
from backends.files.publication import Publication
from backends.model import SECTOR, Attributes, Entry, IfExists, sectors
from backends.namespace.directories import Directories
from backends.turns import take_turn
from backends.volume.contents import MAX_TRANSFER
from backends.volume.reserve import GROWING

LARGEST_FILE = 2**56
_NOTE_BUFFERS_EVERY = 8192


class Writer(Opening):
    """A file open for writing. Others see nothing until `checkpoint` or `close`, and then all.

    A call that raises `NoRoom` has changed nothing, and may be made again once there is room.
    After a `close` that fails, `closed` says whether the writer is still open.
    """

    def __init__(self, openings: Openings, plan: Publication) -> None:
        header = plan.entry.header
        self._ledger = openings.catalog.ledger
        self._plan = plan
        self._draft = Draft(openings.contents, plan.hold.layout, header.size, openings.caller.user)
        self._padding_bits = -header.bits % 8
        self._payer, self._charged, self._paid_up_to = Payer.of(header), 0, -1
        self._lock = asyncio.Lock()
        self._spilling: asyncio.Task[None] | None = None
        self._charge(plan.entry, header.size)
        super().__init__(openings, plan.entry, plan.hold)
        plan.hold.on_credit_lost, plan.hold.path = self._charge_lost_credit, plan.entry.path

    @property
    def size(self) -> int:
        return self._draft.size

    @property
    def bits(self) -> int:
        return self._draft.size * 8 - self._padding_bits

    async def write(self, data: Buffer) -> None:
        """Append `data` to the file."""
        if not self.write_now(data):
            async with self._lock:
                await self._write_at(self.size, data)

    def write_now(self, data: Buffer) -> bool:
        """Append `data` and return True if that needs no waiting. Otherwise return False."""
        if self.closed or self._lock.locked() or not data:
            return False
        self._charge_for(self._draft.size + len(data))
        if not self._draft.append_to_window(data):
            return False
        if self._draft.size % _NOTE_BUFFERS_EVERY < len(data):
            self._note_buffers()
        self._padding_bits, self._plan.written = 0, True
        return True

    async def write_at(self, offset: int, data: Buffer) -> None:
        """Write anywhere. A gap left before `offset` reads as zeros."""
        async with self._lock:
            await self._write_at(offset, data)

    async def fill_octet(self, low_bits: int) -> None:
        """Complete a last partial octet, with as many of `low_bits` as it lacks.

        This lets a writer add bits to a file that it may not read, or may only append to.
        """
        async with self._lock:
            self._require_open()
            if spare := self._padding_bits:
                self._catalog.volume.require_writable()
                await self._draft.prepare(self.size - 1, 1)
                last = await self._draft.read(self.size - 1, 1)
                self._require_open()
                self._draft.put(self.size - 1, bytes([last[0] | low_bits % (1 << spare)]))
                self._padding_bits, self._plan.written = 0, True

    def reserve(self, size: int) -> None:
        """Charge quota now for growing to `size`, so that later writes cannot exceed it.

        If the store cannot hold that much, no snapshot is evicted for the part that would fit.
        """
        self._require_open(size)
        self._catalog.volume.require_writable()
        self._charge_for(size)
        self._draft.expected_size = size

    async def read(self, offset: int = 0, count: int | None = None) -> bytes:
        """Read the file as written so far. That needs the right to read, unless the file is new."""
        async with self._lock:
            self._require_open(offset, count or 0)
            if self._plan.write_only:
                raise AccessDenied(f"You may not read {self.entry.path}.", self.entry.path)
            data = await self._draft.read(offset, self.size if count is None else count)
            self._require_open()
            return data

    async def chunks(self) -> AsyncGenerator[memoryview, None]:
        """Yield what `read` would return, in large pieces."""
        for offset in range(0, self.size, MAX_TRANSFER):
            yield memoryview(await self.read(offset, MAX_TRANSFER))
            await take_turn()

    async def flush(self) -> None:
        """Write all the data to the device, unpublished, so that reading it verifies the copy."""
        async with self._lock:
            self._require_open()
            await self._draft.spill()
            self._note_buffers()

    async def truncate(self, size: int) -> None:
        """Set the length in octets. What is added reads as zeros, never as old data."""
        await self.set_bits(size * 8)

    async def set_bits(self, bits: int) -> None:
        """Set the length in bits. The rest of the last octet becomes zeros."""
        async with self._lock:
            self._require_open(bits)
            self._require_may_change(bits)
            size, spare = (bits + 7) // 8, -bits % 8
            self._charge_for(size)
            last = await self._draft.read(size - 1, 1) if spare else b""
            if last:
                await self._draft.prepare(size - 1, 1)
            await self._draft.resize(size)
            self._require_open()
            if last:
                self._draft.put(size - 1, bytes([last[0] >> spare << spare]))
            self._padding_bits, self._plan.written = spare, True
            self._charge(self.entry, size)

    async def amend(self, attributes: Attributes) -> None:
        """Set attributes, which take effect with the data."""
        async with self._lock:
            self._require_open()
            header = await self._catalog.read(lambda: self._plan.preview(attributes))
            self._require_open()
            entry = replace(self.entry, header=header)
            self._charge(entry, self.size)
            self._plan.amend(attributes)
            self.entry = self._plan.entry = entry

    def describe_content(self, properties: dict[str, str | None]) -> None:
        """Set a front end's own properties, with the data. Unlike `amend`, it needs no CONTROL."""
        self._plan.amend(Attributes(properties=properties))

    async def rights(self) -> Right:
        """Return the rights that the caller will have in the file, once it is published."""
        caller = self._openings.caller
        return Right(await self._catalog.read(lambda: caller.rights(self.entry.header)))

    async def predecessor(self) -> Entry | None:
        """Return the version that the file would replace or follow, were it published now."""
        self._require_open()
        return await self._catalog.read(self._plan.predecessor)

    async def checkpoint(self, *, keep_old_as: str | None = None) -> Entry:
        """Publish the file as `close` does, but stay open. A later abort returns to this state."""
        return await self._publish(partial(self._plan.publish, keep_old_as=keep_old_as), True)

    async def close(
        self, if_exists: IfExists | None = None, *, keep_old_as: str | None = None
    ) -> Entry:
        """Make the file visible, whole and on stable storage.

        `if_exists` overrides what the file was opened with. `keep_old_as` is a name in the same
        directory to which the version being replaced moves, superseding any file there.
        """
        if self._plan.nameless:
            return await super().close()
        return await self._publish(
            partial(self._plan.publish, if_exists=if_exists, keep_old_as=keep_old_as)
        )

    async def publish_and(
        self,
        changes: Callable[[Directories, Entry], Entry],
        *,
        stay_open: bool = False,
        keep_old_as: str | None = None,
    ) -> Entry:
        """Publish the file and make further changes, all or none. Return what `changes` returns.

        `changes` is given the published entry, which it may rename or link, and may be run more
        than once. It may remove the file only if the writer is not to stay open.
        """
        result = self.entry

        def publish(draft: Draft, bits: int) -> Entry | None:
            nonlocal result
            entry = self._plan.publish(draft, bits, keep_old_as=keep_old_as)
            with self.allowing_rename():
                result = changes(Directories(self._plan.paths), entry or self.entry)
            return entry

        await self._publish(publish, stay_open, GROWING)
        return result

    @contextmanager
    def allowing_rename(self) -> Iterator[None]:
        """Let the file be renamed, linked or removed inside this block, as in Unix.

        Do not write inside the block. Other writers are still refused.
        """
        hold = self._hold
        before = hold.mode, hold.allow
        hold.mode, hold.allow = READ, hold.allow | LINK
        try:
            yield
        finally:
            hold.mode, hold.allow = before

    def release_name(self) -> None:
        """Unlock the file's name for good. A new file with no checkpoint is never published."""
        self._plan.nameless = not self._plan.in_place
        header = self.entry.header
        self._catalog.sharing.release_except(self._hold, header.id, content_subject(header.content))

    async def abandon(self) -> Entry | None:
        """Close after a failure. Keep a new file as the name's transient, and return its entry.

        An earlier transient is replaced only by its owner, and never by an empty file. Changes to
        an existing file are dropped. Return None if nothing is kept. The writer is always closed.
        """
        try:
            if self.closed or self._plan.in_place or self._plan.nameless:
                return None
            entry = await self._publish(self._plan.leave_transient)
            return entry if entry.transient else None
        finally:
            await self.abort()

    async def _write_at(self, offset: int, data: Buffer) -> None:
        self._require_open(offset)
        if not data:
            return
        self._require_may_change(offset * 8)
        end = offset + len(data)
        self._catalog.volume.require_writable()
        await self._draft.prepare(offset, len(data))
        self._require_open()
        self._charge_for(end)
        # Rewriting the last block, as a world that counts octets sees it, keeps the exact length.
        if end > self.size or (end == self.size and data[-1] % (1 << self._padding_bits)):
            self._padding_bits = 0
        self._draft.put(offset, data)
        self._note_buffers()
        self._plan.written = True

    async def _publish(
        self,
        publish: Callable[[Draft, int], Entry | None],
        stay_open: bool = False,
        spare: float | None = None,
    ) -> Entry:
        catalog, draft, applied = self._catalog, self._draft, False

        def operation() -> None:
            self._require_open()
            catalog.effects.writer = self._hold
            catalog.effects.posting.prepaid[self._payer] = self._charged
            if entry := publish(draft, self.bits):
                catalog.effects.callbacks.append(lambda: on_published(entry))

        def on_published(entry: Entry) -> None:
            self.entry = entry
            self._plan.published(entry)
            draft.published(self._hold.layout)
            self._charge(entry, self.size)
            if stay_open:
                catalog.sharing.take(
                    self._hold, entry.header.id, content_subject(entry.header.content)
                )

        async with self._lock:
            self._require_open()
            try:
                await draft.finish()
                self._require_open()
                spare = spare or self._plan.spare
                await catalog.change(operation, spare, wait=False, account=draft.account)
                applied = True
                await catalog.volume.durable()
            finally:
                if applied and not stay_open:
                    self._release()
        return self.entry

    def _note_buffers(self) -> None:
        self._contents.note_buffered(self._drop_buffers, self._draft.buffered)

    def _drop_buffers(self) -> None:
        self._contents.note_buffered(self._drop_buffers, 0)
        if not self._spilling or self._spilling.done():
            self._spilling = asyncio.create_task(self._spill())

    async def _spill(self) -> None:
        async with self._lock:
            with suppress(StoreError):  # Nothing is lost, and a later call will retry.
                if not self.closed:
                    await self._draft.spill()

    def _require_may_change(self, from_bit: int) -> None:
        if self._hold.mode & (MODIFY | APPEND) == APPEND and from_bit < self._plan.kept_bits:
            raise AccessDenied(f"{self.entry.path} is open only for appending.", self.entry.path)

    def _charge_for(self, size: int) -> None:
        if size <= self._paid_up_to:
            return
        if self._charged and size <= LARGEST_FILE:  # No credit is left, so charge each block.
            more = sectors(size - self._paid_up_to)
            self._ledger.charge(self._payer, more)
            self._charged += more
            self._paid_up_to += more * SECTOR
        else:
            self._charge(self.entry, size)

    def _charge(self, entry: Entry, size: int) -> None:
        """Adjust the writer's charge in the ledger to exactly what a file of this size adds."""
        if size > LARGEST_FILE:
            raise BadValue(f"A file may be {LARGEST_FILE} bytes long.", entry.path)
        payer, blocks = Payer.of(entry.header), max(sectors(size), entry.header.reserved)
        due = max(blocks - self._plan.credit(entry.header), 0)
        if payer != self._payer:
            self._ledger.charge(payer, due)
            self._ledger.add(self._payer, -self._charged)
        elif due != self._charged:
            self._ledger.charge(payer, due - self._charged)
        self._payer, self._charged, self._paid_up_to = payer, due, blocks * SECTOR

    def _charge_lost_credit(self, blocks: int) -> None:
        blocks = min(blocks, self._plan.credit(self.entry.header))
        self._plan.credit_lost += blocks
        self._ledger.add(self._payer, blocks)
        self._charged += blocks

    def _release(self) -> None:
        if not self.closed:
            self._draft.discard()
            self._note_buffers()
            self._ledger.add(self._payer, -self._charged)
        super()._release()

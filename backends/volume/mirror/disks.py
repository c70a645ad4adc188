"""Block I/O on a volume's devices, with mirroring and self-healing. Only `read_now` never waits."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

import structlog

from backends.errors import Damaged, DeviceError, StoreError, StoreLocked
from backends.volume.device import Buffer, Device, as_store_errors, store_error
from backends.volume.mirror.damage import Damage
from backends.volume.mirror.members import MemberRoots, newest_root
from backends.volume.mirror.splice import differences, find_good_copy
from backends.volume.mirror.state import MirrorState
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK, ROOT_BLOCKS, Root, Term, extended, write_root
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import WINDOW_BLOCKS, Extent
from backends.volume.space.runs import Run, runs_of, total

Validator = Callable[[Buffer], bool]

log = structlog.get_logger()


class BadCopy(NamedTuple):
    """One device's bad copy of a block for which a good copy exists."""

    device: str
    block: int
    mended: bool


class Disks:
    """One device, or several that mirror each other. An `OSError` is raised as a `StoreError`.

    A device that fails where another succeeds is lost, and is not used until it is resynced.
    """

    root: Root
    """The newest root on the devices, with its lineage."""

    def __init__(self, devices: Sequence[Device], read_only: bool = False) -> None:
        self.read_only = read_only
        self._without_lease = read_only
        """Whether another process may write. It stays False in a snapshot's read-only copy."""
        self.mirror = MirrorState(devices)
        self.blocks = 0
        self.notices: list[str] = []
        """Messages for the operator about the state in which the devices were found."""
        self.mended: list[str] = []
        """The notices that report a fault which has been mended."""
        self.behind: list[MemberRoots] = []
        """The devices that were found stale or blank, to be resynced at startup."""
        self.damage = Damage()
        self._lineage: tuple[Term, ...] = ()
        self._term = -1
        """The value of `mirror.changes` when this process's current term began."""
        self._unconfirmed_roots: list[Root] = []
        """The roots after `root` whose writing failed. A device may hold one nonetheless."""
        self._serialize_writes = len(devices) > 1
        """Whether writes take the lock. A lone device's need not, until it is healed or trimmed."""
        self._written: BlockSet | None = None
        self._write_lock = threading.RLock()
        self._flush_lock = threading.Lock()
        self._root_lock = threading.Lock()

    @property
    def damaged(self) -> bool:
        """Whether something has no good copy, or the last check found a fault."""
        return self.damage.reported or bool(self.damage.lost)

    def read(self, block: int, count: int, is_valid: Validator) -> bytes:
        """Return a copy of the blocks that passes `is_valid`, and mend any copy found to fail."""
        self._require_within(block, count)
        first, *others = self.mirror.serving
        try:
            if is_valid(data := first.read(block * BLOCK, count * BLOCK)):
                return data
        except OSError as error:
            self.mirror.suspects.add(first)
            if not others:
                failure = store_error(first, "read", error)
                raise self._no_good_copy(Run(block, count), failure) from error
        if not others:
            raise self._no_good_copy(Run(block, count))
        data, flaws = self.scrub(block, count, is_valid, mend=True)
        for flaw in flaws:
            log.warning("a mirror had a bad copy", **flaw._asdict())
        return data

    def read_extent(self, extent: Extent) -> bytes:
        """Like `read`, but if no member has the whole extent, take each window by itself."""
        try:
            return self.read(*extent.run, extent.matches)
        except DeviceError as error:
            unreadable = len(self.mirror.serving) == 1 and not isinstance(error, Damaged)
            if unreadable or len(windows := extent.windows()) == 1:
                raise
        parts, errors = [], []
        for window in windows:  # All of them, so that each is healed or recorded.
            try:
                parts.append(self.scrub(*window.run, window.matches, mend=True)[0])
            except DeviceError as error:
                errors.append(error)
        if errors:
            raise errors[0]
        return b"".join(parts)

    def read_now(self, block: int, count: int, is_valid: Validator) -> Buffer | None:
        """Like `read`, but never block or raise: return None if `read` is needed."""
        within = FIRST_BLOCK <= block <= self.blocks - count
        data = self.mirror.serving[0].read_now(block * BLOCK, count * BLOCK) if within else None
        return data if data and is_valid(data) else None

    def scrub(
        self,
        block: int,
        count: int,
        is_valid: Validator,
        mend: bool,
        spare: bytes | None = None,
        require_held: Callable[[], None] = lambda: None,
        suspect: bool = False,
    ) -> tuple[bytes, list[BadCopy]]:
        """Check the copy on every device's medium. Return the good data, and the bad copies.

        `spare` is an extra copy that may be good. `require_held` must raise if the blocks may have
        been freed since the caller chose them. A copy reported as mended is on stable storage.
        Blocks are `suspect` if `read_if_sound` has already returned None for them.
        """
        if not suspect and (data := self.read_if_sound(block, count, is_valid)):
            return data, []
        run = Run(block, count)
        serving, (copies, failure) = self.mirror.serving, self.copies(block, count)
        good, copies = find_good_copy(serving, copies, run, is_valid, spare)
        self._serialize_writes = True
        with self._write_lock:
            require_held()  # If the blocks are still held, the lock now keeps writes off them.
            if good is None:
                raise self._no_good_copy(run, failure)
            bad = {d: runs for d in serving if (runs := differences(block, copies.get(d), good))}
            mend = mend and not (self.read_only or self.mirror.failure)
            written = [d for d, runs in bad.items() if mend and self._rewrite(d, block, good, runs)]
        healed = [device for device in written if self._verify_rewrite(device, block, good)]
        self.damage.forget([run])
        for device, runs in bad.items():
            if device in healed:
                self.damage.note_healed(str(device), total(runs))
            else:
                self.damage.note_bad(str(device), runs)
        return good, [BadCopy(str(d), runs[0].start, d in healed) for d, runs in bad.items()]

    def read_if_sound(self, block: int, count: int, is_valid: Validator) -> bytes | None:
        """Return the blocks if the copy on every device's medium is good, or else None."""
        self._require_within(block, count)
        copies, failure = self.copies(block, count)
        first, *others = [*copies.values()] or [b""]
        if failure or any(other != first for other in others) or not is_valid(first):
            return None
        self.damage.forget([Run(block, count)])
        return first

    def copies(self, block: int, count: int) -> tuple[dict[Device, bytes], StoreError | None]:
        """Return each readable device's unverified copy, and the error if any read failed."""
        copies, failure = {}, None
        for device in self.mirror.serving:
            try:
                copies[device] = device.read_medium(block * BLOCK, count * BLOCK)
            except OSError as error:
                self.mirror.suspects.add(device)
                failure = store_error(device, "read", error)
        return copies, failure

    def write(self, block: int, data: Buffer, urgent: bool = False) -> None:
        """Write to every device. An `urgent` write may use the room that a device keeps back."""

        def write(device: Device) -> None:
            (device.write_urgently if urgent else device.write)(block * BLOCK, data)
            if device in self.mirror.full and not urgent and device.has_room() is not False:
                self.mirror.full.discard(device)

        self._require_writable()
        run = Run(block, len(data) // BLOCK)
        with self._write_lock if self._serialize_writes else nullcontext():
            if self._written is not None:
                self._written.add(run)
            self.mirror.on_each("written", write)
        self.damage.forget([run])

    def flush(self) -> None:
        """Flush every device. Failure is final: a later flush would hide the dropped writes."""
        if self.read_only:
            return
        with self._flush_lock:
            self._require_writable()
            try:
                self.mirror.on_each("flushed", lambda device: device.flush())
            except DeviceError as error:
                self.mirror.fail(str(error))
                raise

    @contextmanager
    def track_writes(self, initial: Iterable[Run] = ()) -> Iterator[BlockSet]:
        """Yield a set that collects the blocks written within the context. This does not block."""
        self._serialize_writes, self._written = True, (written := BlockSet(initial))
        try:
            yield written
        finally:
            self._written = None

    def discard(self, device: Device, run: Run, written: BlockSet) -> int | None:
        """Trim the blocks of `run` not in `written`. Return their count, or None if unsupported."""
        with self._write_lock, as_store_errors(device, "trimmed"):
            self._require_writable()
            if device not in self.mirror.serving or written is not self._written:
                return 0
            parts = list(written.gaps(run.start, sum(run)))
            able = all(device.discard(at * BLOCK, length * BLOCK) for at, length in parts)
        return total(parts) if able else None

    def load_root(self) -> Root:
        """Return the newest valid root, and list the devices that need a resync in `behind`."""
        members: list[MemberRoots] = []
        self.mirror.on_each("read", lambda device: members.append(MemberRoots.of(device)))
        self.root = root = newest_root(members)
        for member in members:
            with self.mirror.lose_on_error(member.device, "read"):
                self._check_member(member)
                self.mirror.note_room(member.device)
        lost = [str(state.cause) for state in self.mirror.states if state.state == "lost"]
        if root.unused and lost:
            raise DeviceError(f"A new store needs every device of its mirror. {' '.join(lost)}")
        self._lineage = root.lineage
        # Growing while a device is lost could leave it too small to come back.
        self.blocks = root.blocks if lost else min(h.device.size for h in members) // BLOCK
        return root

    def save_root(self, root: Root) -> None:
        """Write the root over the older one, and flush.

        If a device is lost meanwhile, the rest get the root again, in a term that it never saw.
        """
        with self._root_lock:
            lineage, term = self._lineage, self._term
            while True:
                self._term = self.mirror.changes
                if term != self._term:
                    devices = len(self.mirror.serving)
                    self._lineage = extended(lineage, Term.begin(root.epoch, devices))
                else:
                    self._lineage = (*lineage[:-1], lineage[-1]._replace(last_epoch=root.epoch))
                root = root._replace(lineage=self._lineage)
                self._unconfirmed_roots.append(root)
                self._write_root(root)
                self.flush()
                if self.mirror.changes == self._term:
                    self.root, self._unconfirmed_roots = root, []
                    return
                lineage = self._lineage

    def mark_repair(self) -> None:
        """Mark a repair in the lineage if a device is away, since it may hold what was dropped."""
        with self._root_lock:
            most = max(len(self.mirror.devices), *(term.devices for term in self._lineage))
            if len(self.mirror.serving) < most:
                self._lineage = extended(self._lineage, Term.begin(self.root.epoch, 0))
                self._term = -1

    def scrub_roots(self, mend: bool) -> list[BadCopy]:
        """Return the damaged root blocks of every serving device, and rewrite them if `mend`."""
        flaws = []
        with self._root_lock:
            for device in self.mirror.serving:
                with self.mirror.lose_on_error(device, "read"):
                    member = MemberRoots.of(device)
                    mended = mend and self._mend_roots(member)
                    flaws += [BadCopy(str(device), block, mended) for block in member.unsound()]
                    self.damage.forget([Run(0, ROOT_BLOCKS)], str(device))
                    self.damage.note_bad(str(device), runs_of([] if mended else member.unsound()))
        return flaws

    def older_roots(self, root: Root) -> list[Root]:
        """Return the previous commit's roots that are still on any serving device."""
        found: set[Root | None] = set()
        for device in self.mirror.serving:
            with as_store_errors(device, "read"):
                found.update(map(Root.decode, MemberRoots.of(device).copies))
        return [older for older in found if older and older.epoch == root.epoch - 1]

    def holds_our_root(self, device: Device) -> bool:
        """Return True if the device's newest root is the one that this process left there."""
        with self._root_lock, as_store_errors(device, "read"):
            return MemberRoots.of(device).root in (self.root, *self._unconfirmed_roots)

    def require_unchanged(self) -> None:
        """If read-only, raise `StoreLocked` if another process has committed since the open.

        A reader holds no lease, so what looks like damage may be the work of a writer.
        """
        if self._without_lease:
            for device in self.mirror.serving:
                with suppress(OSError):
                    if (now := MemberRoots.of(device).root) and now.epoch > self.root.epoch:
                        raise StoreLocked(f"Another process has changed {device}; try again.")

    def require_responsive(self) -> None:
        """Raise if no device can be read. This tells an outage from a bad block."""
        self.mirror.on_each("read", MemberRoots.of)

    def probe(self) -> None:
        """Check that the devices in use are still there. Only a suspect device is read."""

        def probe(device: Device) -> None:
            device.probe()
            self.mirror.note_room(device)
            if device in self.mirror.suspects:
                self.mirror.suspects.discard(device)
                MemberRoots.of(device)

        try:
            self.mirror.on_each("reached", probe)
        except DeviceError as error:
            self.mirror.fail(str(error), gone=True)

    def begin_resync(self, device: Device) -> None:
        """Send every write and flush to this device too, from now on."""
        with self._write_lock:
            self.mirror.begin_resync(device)

    def write_to(
        self, device: Device, block: int, data: bytes, check_cancelled: Callable[[], None]
    ) -> None:
        """Write to a device in resync, unless `check_cancelled` raises. May raise `OSError`."""
        with self._write_lock:
            check_cancelled()
            device.write(block * BLOCK, data)

    def copy_to(self, device: Device, run: Run) -> None:
        """Copy blocks, unverified, to a device in resync. May raise `OSError`."""
        with self._write_lock:
            device.write(run.start * BLOCK, self.any_copy(run))

    def any_copy(self, run: Run) -> bytes:
        """Return the first copy of the blocks that can be read, unverified."""
        copies, failure = self.copies(*run)
        if failure and not copies:
            raise failure
        return next(iter(copies.values()))

    def admit(self, device: Device) -> None:
        """Write the root to a resynced device, and put the device into service."""
        with self._root_lock:
            self.flush()
            if device in self.mirror.joining and not self._unconfirmed_roots:
                with self._flush_lock, as_store_errors(device, "written"):
                    write_root(device, self.root)
                if self.mirror.admit(device):
                    self.damage.forget([Run(0, self.blocks)], str(device))
                    self.damage.note_bad(str(device), list(self.damage.lost), lost=True)
                    return
        raise DeviceError("A write failed meanwhile.")

    def note_mended(self, notice: str) -> None:
        if notice not in self.mended:
            self.notices.append(notice)
            self.mended.append(notice)

    def close(self) -> None:
        for device in self.mirror.devices:
            device.close()

    def _check_member(self, member: MemberRoots) -> None:
        device, own, root = member.device, member.root, self.root
        if not own and not member.may_join(root):
            return self.mirror.lose(device, str(member.no_root_error()))
        if device.size < root.blocks * BLOCK:
            raise DeviceError(
                f"{device} is smaller than the store, which has {root.blocks * BLOCK} bytes; "
                "raise `size`."
            )
        if not own or (own != root and not member.is_one_behind(root)):
            self.behind.append(member)
            why = f"{device} is behind; a start, or `fsgate check --repair`, brings it up to date."
            self.mirror.exclude(device, "behind", why)
            return None
        if member.unsound():
            notice = member.damage_notice(root)
            self.note_mended(notice) if self._mend_roots(member) else self.notices.append(notice)
        if own != root and not self.read_only:
            with self.mirror.lose_on_error(device, "written"):
                device.write(root.block * BLOCK, root.encode() * 2)
        return None

    def _write_root(self, root: Root) -> None:
        """Write to serving devices only: one in resync must have no root until it is complete."""
        self._require_writable()
        data = root.encode() * 2
        at = root.block * BLOCK
        self.mirror.on_each("written", lambda each: each.write(at, data), joining=False)

    def _mend_roots(self, member: MemberRoots) -> bool:
        """Overwrite each unsound root block with its twin, or else with the newest root."""
        if self.read_only or self.mirror.failure or not member.unsound():
            return False
        with suppress(OSError, DeviceError):
            for block in member.unsound():
                twin = Root.decode(member.copies[block ^ 1]) or member.root or self.root
                member.device.write(block * BLOCK, twin.encode())
            self.flush()
            return not MemberRoots.of(member.device).unsound()
        return False

    def _rewrite(self, device: Device, block: int, good: bytes, runs: list[Run]) -> bool:
        """Rewrite only the bad blocks, as a power cut could tear a good one. False on failure."""
        if device not in self.mirror.serving:  # It has been lost since it was read.
            return False
        try:
            for start, length in runs:
                device.write(start * BLOCK, good[(start - block) * BLOCK :][: length * BLOCK])
        except OSError as error:
            self.mirror.exclude(device, "lost", str(store_error(device, "written", error)))
            return False
        return True

    def _verify_rewrite(self, device: Device, block: int, good: bytes) -> bool:
        """Flush, and return True if the rewritten blocks read back correctly from the medium."""
        with suppress(OSError, DeviceError):
            self.flush()
            serving = device in self.mirror.serving
            return serving and device.read_medium(block * BLOCK, len(good)) == good
        return False

    def _no_good_copy(self, run: Run, failure: StoreError | None = None) -> StoreError:
        """Record the blocks as lost, unless `failure` was an outage. Return the error to raise."""
        if not failure:
            self.require_unchanged()
        names = list(map(str, self.mirror.serving))
        in_parts = len(names) > 1 and run.length > WINDOW_BLOCKS  # The caller tries each window.
        if not in_parts and (not failure or self._is_bad_sector(run)):
            if not (self.damaged or self._without_lease):
                log.error("the store is damaged; run `fsgate check`", block=run.start, on=names)
            for name in names:
                self.damage.note_bad(name, [run], lost=True)
        return failure or Damaged(f"Block {run.start} of the store is damaged; run `fsgate check`.")

    def _is_bad_sector(self, run: Run) -> bool:
        """Return True if reading the blocks fails again, though every device answers."""
        with suppress(OSError):
            return bool(self.copies(*run)[1] and list(map(MemberRoots.of, self.mirror.serving)))
        return False

    def _require_writable(self) -> None:
        if self.read_only or self.mirror.failure:
            raise DeviceError(self.mirror.failure or "The store was opened to be read.")

    def _require_within(self, block: int, count: int) -> None:
        if block < FIRST_BLOCK or block + count > self.blocks:
            raise Damaged(f"The store refers to block {block}, which it cannot have.")

"""Block I/O on a volume's devices, with mirroring and self-healing. Only `read_now` never waits."""

import errno
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, product
from typing import NamedTuple

import structlog

from backends.errors import Damaged, DeviceError, StoreError, StoreFull, StoreLocked
from backends.volume.device import Buffer, Device
from backends.volume.mirror.members import MemberRoots, newest_root
from backends.volume.mirror.state import MirrorState
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK, Root, Term, extended, write_root
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, runs_of, total

Validator = Callable[[Buffer], bool]

log = structlog.get_logger()

_MOST_SPLICES = 256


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
        self.mirror = MirrorState(devices)
        self.blocks = 0
        self.notices: list[str] = []
        """Messages for the operator about the state in which the devices were found."""
        self.mended: list[str] = []
        """The notices that report a fault which has been mended."""
        self.behind: list[MemberRoots] = []
        """The devices that were found stale or blank, to be resynced at startup."""
        self.damaged = False
        """Whether a block with no good copy has been found since the last clean check."""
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
                raise _store_error(first, "read", error) from error
        if not others:
            raise self._damage_error(block)
        data, flaws = self.scrub(block, count, is_valid, mend=True)
        for flaw in flaws:
            log.warning("a mirror had a bad copy", **flaw._asdict())
        return data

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
    ) -> tuple[bytes, list[BadCopy]]:
        """Check the copy on every device's medium. Return the good data, and the bad copies.

        `spare` is an extra copy that may be good. `require_held` must raise if the blocks may have
        been freed since the caller chose them. A copy reported as mended is on stable storage.
        """
        self._require_within(block, count)
        copies, failure = self.copies(block, count)
        first, *others = [*copies.values()] or [b""]
        if not failure and all(other == first for other in others) and is_valid(first):
            return first, []
        self._serialize_writes = True
        with self._write_lock:
            require_held()  # If the blocks are still held, the lock now keeps writes off them.
            copies, failure = self.copies(block, count)
            found = [*copies.values(), *self._cached_copies(block, count), *filter(None, [spare])]
            good = next(filter(is_valid, _candidates(list(dict.fromkeys(found)))), None)
            if good is None:
                raise failure or self._damage_error(block)
            bad = {each: _differences(copies.get(each), good) for each in self.mirror.serving}
            bad = {device: runs for device, runs in bad.items() if runs}
            mend = mend and not (self.read_only or self.mirror.failure)
            written = [d for d, runs in bad.items() if mend and self._rewrite(d, block, good, runs)]
        return good, [
            BadCopy(
                str(each),
                block + runs[0].start,
                each in written and self._verify_rewrite(each, block, good),
            )
            for each, runs in bad.items()
        ]

    def copies(self, block: int, count: int) -> tuple[dict[Device, bytes], StoreError | None]:
        """Return each readable device's unverified copy, and the error if any read failed."""
        copies, failure = {}, None
        for device in self.mirror.serving:
            try:
                copies[device] = device.read_medium(block * BLOCK, count * BLOCK)
            except OSError as error:
                self.mirror.suspects.add(device)
                failure = _store_error(device, "read", error)
        return copies, failure

    def write(self, block: int, data: Buffer) -> None:
        def write(device: Device) -> None:
            device.write(block * BLOCK, data)

        self._require_writable()
        if not self._serialize_writes:
            return self._on_each("written", write)
        with self._write_lock:
            if self._written is not None:
                self._written.add(Run(block, len(data) // BLOCK))
            return self._on_each("written", write)

    def flush(self) -> None:
        """Flush every device. Failure is final: a later flush would hide the dropped writes."""
        if self.read_only:
            return
        with self._flush_lock:
            self._require_writable()
            try:
                self._on_each("flushed", lambda device: device.flush())
            except DeviceError as error:
                self.mirror.fail(str(error))
                raise

    @contextmanager
    def track_writes(self) -> Iterator[BlockSet]:
        """Yield a set that collects the blocks written within the context. This does not block."""
        self._serialize_writes, self._written = True, (written := BlockSet())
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
        self._on_each("read", lambda device: members.append(MemberRoots.of(device)))
        self.root = root = newest_root(members)
        for member in members:
            with self._lose_on_error(member.device, "read"):
                self._check_member(member)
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
                with self._lose_on_error(device, "read"):
                    member = MemberRoots.of(device)
                    mended = mend and self._mend_roots(member)
                    flaws += [BadCopy(str(device), block, mended) for block in member.unsound()]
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
        if self.read_only:
            for device in self.mirror.serving:
                with suppress(OSError):
                    if (now := MemberRoots.of(device).root) and now.epoch > self.root.epoch:
                        raise StoreLocked(f"Another process has changed {device}; try again.")

    def require_responsive(self) -> None:
        """Raise if no device can be read. This tells an outage from a bad block."""
        self._on_each("read", MemberRoots.of)

    def probe(self) -> None:
        """Check that the devices in use are still there. Only a suspect device is read."""

        def probe(device: Device) -> None:
            device.probe()
            if device in self.mirror.suspects:
                self.mirror.suspects.discard(device)
                MemberRoots.of(device)

        try:
            self._on_each("reached", probe)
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
            copies, failure = self.copies(*run)
            if failure and not copies:
                raise failure
            device.write(run.start * BLOCK, next(iter(copies.values())))

    def admit(self, device: Device) -> None:
        """Write the root to a resynced device, and put the device into service."""
        with self._root_lock:
            self.flush()
            if device in self.mirror.joining and not self._unconfirmed_roots:
                with self._flush_lock, as_store_errors(device, "written"):
                    write_root(device, self.root)
                if self.mirror.admit(device):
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
            return self._lose(device, str(member.no_root_error()))
        if device.size < root.blocks * BLOCK:
            raise DeviceError(
                f"{device} is smaller than the store, which has {root.blocks * BLOCK} bytes; "
                "raise `size`."
            )
        if not own or (own != root and not _one_behind(own, root)):
            self.behind.append(member)
            why = f"{device} is behind; a start, or `fsgate check --repair`, brings it up to date."
            self.mirror.exclude(device, "behind", why)
            return None
        if member.unsound():
            notice = _root_notice(member, root)
            self.note_mended(notice) if self._mend_roots(member) else self.notices.append(notice)
        if own != root and not self.read_only:
            with self._lose_on_error(device, "written"):
                device.write(root.block * BLOCK, root.encode() * 2)
        return None

    def _write_root(self, root: Root) -> None:
        """Write to serving devices only: one in resync must have no root until it is complete."""
        self._require_writable()
        data = root.encode() * 2
        self._on_each("written", lambda each: each.write(root.block * BLOCK, data), joining=False)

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

    def _cached_copies(self, block: int, count: int) -> Iterator[bytes]:
        """Yield the copies in the host's cache, which may still have what a medium has lost."""
        for device in self.mirror.serving:
            with suppress(OSError):
                yield device.read(block * BLOCK, count * BLOCK)

    def _rewrite(self, device: Device, block: int, good: bytes, runs: list[Run]) -> bool:
        """Rewrite only the bad blocks, as a power cut could tear a good one. False on failure."""
        try:
            for start, length in runs:
                device.write((block + start) * BLOCK, good[start * BLOCK :][: length * BLOCK])
        except OSError as error:
            self.mirror.exclude(device, "lost", str(_store_error(device, "written", error)))
            return False
        return True

    def _verify_rewrite(self, device: Device, block: int, good: bytes) -> bool:
        """Flush, and return True if the rewritten blocks read back correctly from the medium."""
        with suppress(OSError, DeviceError):
            self.flush()
            serving = device in self.mirror.serving
            return serving and device.read_medium(block * BLOCK, len(good)) == good
        return False

    def _on_each(self, verb: str, action: Callable[[Device], object], joining: bool = True) -> None:
        mirror, failures = self.mirror, {}
        # In this order, so that a device which is being admitted is not missed.
        others, serving = mirror.joining if joining else [], mirror.serving
        for device in dict.fromkeys([*serving, *others]):
            if device not in mirror.joining and device not in mirror.serving:
                continue  # Lost while another device was slow; it may be a different disk by now.
            try:
                with mirror.timing_call(device):
                    action(device)
            except OSError as error:
                mirror.suspects.add(device)
                failures[device] = _store_error(device, verb, error)
        if failures and all(device in failures for device in serving):
            raise failures[serving[0]]
        for device, failure in failures.items():
            self._lose(device, str(failure))

    @contextmanager
    def _lose_on_error(self, device: Device, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.mirror.suspects.add(device)
            self._lose(device, str(_store_error(device, verb, error)))

    def _lose(self, device: Device, cause: str) -> None:
        if not self.mirror.exclude(device, "lost", cause):
            raise DeviceError(cause)

    def _damage_error(self, block: int) -> DeviceError:
        self.require_unchanged()
        if not self.damaged and not self.read_only:
            log.error("the store is damaged; run `fsgate check`", block=block)
        self.damaged = True
        return Damaged(f"Block {block} of the store is damaged; run `fsgate check`.")

    def _require_writable(self) -> None:
        if self.read_only or self.mirror.failure:
            raise DeviceError(self.mirror.failure or "The store was opened to be read.")

    def _require_within(self, block: int, count: int) -> None:
        if block < FIRST_BLOCK or block + count > self.blocks:
            raise Damaged(f"The store refers to block {block}, which it cannot have.")


def _one_behind(own: Root, root: Root) -> bool:
    """Return True if the device missed only the last commit's root, and so has all its blocks."""
    return (own.lineage[-1].token, own.epoch + 1) == (root.lineage[-1].token, root.epoch)


def _candidates(copies: list[bytes]) -> Iterator[bytes]:
    """Yield each copy, then splices of the copies, in case they are damaged in different blocks."""
    yield from copies
    if len(copies) > 1:
        starts = range(0, len(copies[0]), BLOCK)
        choices = [{copy[at : at + BLOCK] for copy in copies} for at in starts]
        yield from map(b"".join, islice(product(*choices), _MOST_SPLICES))


def _differences(copy: bytes | None, good: bytes) -> list[Run]:
    """Return the runs, counted from its start, where a copy is wrong: all of it if unreadable."""
    spans = enumerate(slice(at, at + BLOCK) for at in range(0, len(good), BLOCK))
    return runs_of(n for n, span in spans if copy is None or copy[span] != good[span])


def _root_notice(member: MemberRoots, root: Root) -> str:
    unsound = set(member.unsound())
    if member.root == root and unsound >= {root.block ^ 2, root.block ^ 3}:
        return (
            f"Both copies of a root on {member.device} are damaged, so the store has fallen back "
            f"to the other, of epoch {root.epoch}. Unless a power cut did this, the last change "
            "may be lost."
        )
    return f"A root block of {member.device} was damaged; another copy has been used."


def _store_error(device: Device, verb: str, error: OSError) -> StoreError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and verb == "written":
        return StoreFull(f"The disk beneath {device} is full.")
    return DeviceError(f"{device} could not be {verb}: {error.strerror or error}.")


@contextmanager
def as_store_errors(device: Device, verb: str) -> Iterator[None]:
    """Re-raise the device's `OSError` as `StoreFull` or `DeviceError`."""
    try:
        yield
    except OSError as error:
        raise _store_error(device, verb, error) from error

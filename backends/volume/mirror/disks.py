"""The devices beneath a volume, addressed in blocks. Calls block, but for `read_now`."""

import errno
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, product
from typing import NamedTuple

import structlog

from backends.errors import Damaged, DeviceError, StoreError, StoreFull, StoreLocked
from backends.volume.device import Buffer, Device
from backends.volume.mirror.members import Holding, newest
from backends.volume.mirror.state import Roster
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK, Root, Term, extended, plant
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, runs_of, total

Test = Callable[[Buffer], bool]

log = structlog.get_logger()

_MOST_SPLICES = 256


class Flaw(NamedTuple):
    """A bad copy of something of which there is a good one."""

    device: str
    block: int
    mended: bool


class Disks:
    """One device, or several that mirror each other. Their failures become the store's errors.

    A device that fails where another succeeds is lost, and is not used until it has been filled.
    """

    root: Root
    """The newest that they hold, with its lineage."""

    def __init__(self, devices: Sequence[Device], read_only: bool = False) -> None:
        self.read_only = read_only
        self.roster = Roster(devices)
        self.blocks = 0
        self.notices: list[str] = []
        """What the operator should know of the state in which the devices were found."""
        self.mended: list[str] = []
        """Those of the notices that tell of something put right."""
        self.behind: list[Holding] = []
        """The devices that were found stale or blank, for the start to fill."""
        self.damaged = False
        """Whether something has been found with no good copy, since a check last found nothing."""
        self._lineage: tuple[Term, ...] = ()
        self._term = -1
        """The roster's count of changes when this process's current term began."""
        self._unsure: list[Root] = []
        """The roots since `root` whose writing failed. A device may hold one all the same."""
        self._in_turn = len(devices) > 1
        """Whether writes take turns. A lone device's need not, until it is healed or trimmed."""
        self._written: BlockSet | None = None
        self._writing = threading.RLock()
        self._flushing = threading.Lock()
        self._rooting = threading.Lock()

    def read(self, block: int, count: int, sound: Test) -> bytes:
        """Return a copy of the blocks that passes the test `sound`, and mend any found to fail."""
        self._require_within(block, count)
        first, *others = self.roster.serving
        try:
            if sound(data := first.read(block * BLOCK, count * BLOCK)):
                return data
        except OSError as error:
            self.roster.suspects.add(first)
            if not others:
                raise _translation(first, "read", error) from error
        if not others:
            raise self._damage(block)
        data, flaws = self.scrub(block, count, sound, mend=True)
        for flaw in flaws:
            log.warning("a mirror had a bad copy", **flaw._asdict())
        return data

    def read_now(self, block: int, count: int, sound: Test) -> Buffer | None:
        """Like `read`, but it never blocks or raises: it leaves anything hard to `read`."""
        within = FIRST_BLOCK <= block <= self.blocks - count
        data = self.roster.serving[0].read_now(block * BLOCK, count * BLOCK) if within else None
        return data if data and sound(data) else None

    def scrub(
        self,
        block: int,
        count: int,
        sound: Test,
        mend: bool,
        spare: bytes | None = None,
        held: Callable[[], None] = lambda: None,
    ) -> tuple[bytes, list[Flaw]]:
        """Like `read`, but test the copy on every device's medium, and say which failed.

        `spare` is one more copy that may be good. `held` must raise if the blocks may have been
        freed since the caller chose them. What is mended is on stable storage.
        """
        self._require_within(block, count)
        copies, failure = self.copies(block, count)
        first, *others = [*copies.values()] or [b""]
        if not failure and all(other == first for other in others) and sound(first):
            return first, []
        self._in_turn = True
        with self._writing:
            held()  # If they are still the caller's, no write to them can begin until this ends.
            copies, failure = self.copies(block, count)
            found = [*copies.values(), *self._cached(block, count), *filter(None, [spare])]
            good = next(filter(sound, _candidates(list(dict.fromkeys(found)))), None)
            if good is None:
                raise failure or self._damage(block)
            bad = {each: _differences(copies.get(each), good) for each in self.roster.serving}
            bad = {device: runs for device, runs in bad.items() if runs}
            mend = mend and not (self.read_only or self.roster.failure)
            written = [d for d, runs in bad.items() if mend and self._rewrite(d, block, good, runs)]
        return good, [
            Flaw(
                str(each), block + runs[0].start, each in written and self._kept(each, block, good)
            )
            for each, runs in bad.items()
        ]

    def copies(self, block: int, count: int) -> tuple[dict[Device, bytes], StoreError | None]:
        """What each device's medium holds there, untested; and the error if one cannot be read."""
        copies, failure = {}, None
        for device in self.roster.serving:
            try:
                copies[device] = device.read_medium(block * BLOCK, count * BLOCK)
            except OSError as error:
                self.roster.suspects.add(device)
                failure = _translation(device, "read", error)
        return copies, failure

    def write(self, block: int, data: Buffer) -> None:
        def write(device: Device) -> None:
            device.write(block * BLOCK, data)

        self._require_writable()
        if not self._in_turn:
            return self._on_each("written", write)
        with self._writing:
            if self._written is not None:
                self._written.add(Run(block, len(data) // BLOCK))
            return self._on_each("written", write)

    def flush(self) -> None:
        """A failure is final, since a later flush would vouch for the writes that it dropped."""
        if self.read_only:
            return
        with self._flushing:
            self._require_writable()
            try:
                self._on_each("flushed", lambda device: device.flush())
            except DeviceError as error:
                self.roster.fail(str(error))
                raise

    @contextmanager
    def noting_writes(self) -> Iterator[BlockSet]:
        """The blocks that are written from now on. This does not block."""
        self._in_turn, self._written = True, (written := BlockSet())
        try:
            yield written
        finally:
            self._written = None

    def discard(self, device: Device, run: Run, written: BlockSet) -> int | None:
        """Discard the blocks that are not `written`. Say how many, or None if it cannot."""
        with self._writing, translated(device, "trimmed"):
            self._require_writable()
            if device not in self.roster.serving or written is not self._written:
                return 0
            parts = list(written.gaps(run.start, sum(run)))
            able = all(device.discard(at * BLOCK, length * BLOCK) for at, length in parts)
        return total(parts) if able else None

    def load_root(self) -> Root:
        """The newest sound root. The devices that do not hold it are left in `behind`."""
        holdings: list[Holding] = []
        self._on_each("read", lambda device: holdings.append(Holding.of(device)))
        self.root = root = newest(holdings)
        for holding in holdings:
            with self._or_lose(holding.device, "read"):
                self._enrol(holding)
        lost = [str(state.cause) for state in self.roster.states if state.state == "lost"]
        if root.unused and lost:
            raise DeviceError(f"A new store needs every device of its mirror. {' '.join(lost)}")
        self._lineage = root.lineage
        # Growing while a device is lost could leave it too small to come back.
        self.blocks = root.blocks if lost else min(h.device.size for h in holdings) // BLOCK
        return root

    def save_root(self, root: Root) -> None:
        """Write the root over the older one, and flush.

        If a device is lost on the way, the others get the root again, in a term that it never saw.
        """
        with self._rooting:
            lineage, term = self._lineage, self._term
            while True:
                self._term = self.roster.changes
                if term != self._term:
                    devices = len(self.roster.serving)
                    self._lineage = extended(lineage, Term.begin(root.epoch, devices))
                else:
                    self._lineage = (*lineage[:-1], lineage[-1]._replace(last_epoch=root.epoch))
                root = root._replace(lineage=self._lineage)
                self._unsure.append(root)
                self._write_root(root)
                self.flush()
                if self.roster.changes == self._term:
                    self.root, self._unsure = root, []
                    return
                lineage = self._lineage

    def mark_repair(self) -> None:
        """Have the next root show any device that is away now that it may hold what was lost."""
        with self._rooting:
            most = max(len(self.roster.every), *(term.devices for term in self._lineage))
            if len(self.roster.serving) < most:
                self._lineage = extended(self._lineage, Term.begin(self.root.epoch, 0))
                self._term = -1

    def scrub_roots(self, mend: bool) -> list[Flaw]:
        """Find the root blocks that are damaged, on every device."""
        flaws = []
        with self._rooting:
            for device in self.roster.serving:
                with self._or_lose(device, "read"):
                    holding = Holding.of(device)
                    mended = mend and self._mend_roots(holding)
                    flaws += [Flaw(str(device), block, mended) for block in holding.unsound()]
        return flaws

    def older_roots(self, root: Root) -> list[Root]:
        """The roots of the commit before that are still on any device."""
        found: set[Root | None] = set()
        for device in self.roster.serving:
            with translated(device, "read"):
                found.update(map(Root.decode, Holding.of(device).copies))
        return [older for older in found if older and older.epoch == root.epoch - 1]

    def holds_our_root(self, device: Device) -> bool:
        """Whether a device is as this process left it."""
        with self._rooting, translated(device, "read"):
            return Holding.of(device).root in (self.root, *self._unsure)

    def require_unchanged(self) -> None:
        """A reader holds no lease, so what looks like damage may be the work of a writer."""
        if self.read_only:
            for device in self.roster.serving:
                with suppress(OSError):
                    if (now := Holding.of(device).root) and now.epoch > self.root.epoch:
                        raise StoreLocked(f"Another process has changed {device}; try again.")

    def require_an_answer(self) -> None:
        """After a failed read, tell a bad block from devices that have all stopped answering."""
        self._on_each("read", Holding.of)

    def probe(self) -> None:
        """Find out whether the devices in use are still there. Only a suspect one is read."""

        def probe(device: Device) -> None:
            device.probe()
            if device in self.roster.suspects:
                self.roster.suspects.discard(device)
                Holding.of(device)

        try:
            self._on_each("reached", probe)
        except DeviceError as error:
            self.roster.fail(str(error), gone=True)

    def begin_filling(self, device: Device) -> None:
        """From now on, every write and flush reaches this device too."""
        with self._writing:
            self.roster.begin_filling(device)

    def write_to(
        self, device: Device, block: int, data: bytes, proceed: Callable[[], None]
    ) -> None:
        """Write to a device that is being filled, unless `proceed` raises. It may raise OSError."""
        with self._writing:
            proceed()
            device.write(block * BLOCK, data)

    def copy_to(self, device: Device, run: Run) -> None:
        """The same, for blocks as they are now, whatever they hold."""
        with self._writing:
            copies, failure = self.copies(*run)
            if failure and not copies:
                raise failure
            device.write(run.start * BLOCK, next(iter(copies.values())))

    def admit(self, device: Device) -> None:
        """Give a device that has been filled the root, and use it like the others."""
        with self._rooting:
            self.flush()
            if device in self.roster.joining and not self._unsure:
                with self._flushing, translated(device, "written"):
                    plant(device, self.root)
                if self.roster.admit(device):
                    return
        raise DeviceError("A write failed meanwhile.")

    def note_mended(self, notice: str) -> None:
        if notice not in self.mended:
            self.notices.append(notice)
            self.mended.append(notice)

    def close(self) -> None:
        for device in self.roster.every:
            device.close()

    def _enrol(self, holding: Holding) -> None:
        device, own, root = holding.device, holding.root, self.root
        if not own and not holding.may_join(root):
            return self._lose(device, str(holding.refusal()))
        if device.size < root.blocks * BLOCK:
            raise DeviceError(
                f"{device} is smaller than the store, which has {root.blocks * BLOCK} bytes; "
                "raise `size`."
            )
        if not own or (own != root and not _one_behind(own, root)):
            self.behind.append(holding)
            why = f"{device} is behind; a start, or `fsgate check --repair`, brings it up to date."
            self.roster.put_out(device, "behind", why)
            return None
        if holding.unsound():
            notice = _root_notice(holding, root)
            self.note_mended(notice) if self._mend_roots(holding) else self.notices.append(notice)
        if own != root and not self.read_only:
            with self._or_lose(device, "written"):
                device.write(root.block * BLOCK, root.encode() * 2)
        return None

    def _write_root(self, root: Root) -> None:
        """A device that is being filled must have no root until it has all the rest."""
        self._require_writable()
        data = root.encode() * 2
        self._on_each("written", lambda each: each.write(root.block * BLOCK, data), joining=False)

    def _mend_roots(self, holding: Holding) -> bool:
        """Overwrite each unsound root block with its twin, or else with the newest root."""
        if self.read_only or self.roster.failure or not holding.unsound():
            return False
        with suppress(OSError, DeviceError):
            for block in holding.unsound():
                twin = Root.decode(holding.copies[block ^ 1]) or holding.root or self.root
                holding.device.write(block * BLOCK, twin.encode())
            self.flush()
            return not Holding.of(holding.device).unsound()
        return False

    def _cached(self, block: int, count: int) -> Iterator[bytes]:
        """The host may still have in memory what a medium has lost."""
        for device in self.roster.serving:
            with suppress(OSError):
                yield device.read(block * BLOCK, count * BLOCK)

    def _rewrite(self, device: Device, block: int, good: bytes, runs: list[Run]) -> bool:
        """Only the blocks that are wrong, since a power cut could tear one that was right."""
        try:
            for start, length in runs:
                device.write((block + start) * BLOCK, good[start * BLOCK :][: length * BLOCK])
        except OSError as error:
            self.roster.put_out(device, "lost", str(_translation(device, "written", error)))
            return False
        return True

    def _kept(self, device: Device, block: int, good: bytes) -> bool:
        """Whether what has just been rewritten reaches the medium, and can be read from it."""
        with suppress(OSError, DeviceError):
            self.flush()
            serving = device in self.roster.serving
            return serving and device.read_medium(block * BLOCK, len(good)) == good
        return False

    def _on_each(self, verb: str, action: Callable[[Device], object], joining: bool = True) -> None:
        roster, failures = self.roster, {}
        # In this order, so that a device which is being admitted is not missed.
        others, serving = roster.joining if joining else [], roster.serving
        for device in dict.fromkeys([*serving, *others]):
            if device not in roster.joining and device not in roster.serving:
                continue  # It was lost while another was slow, and may be some other disk by now.
            try:
                with roster.calling(device):
                    action(device)
            except OSError as error:
                roster.suspects.add(device)
                failures[device] = _translation(device, verb, error)
        if failures and all(device in failures for device in serving):
            raise failures[serving[0]]
        for device, failure in failures.items():
            self._lose(device, str(failure))

    @contextmanager
    def _or_lose(self, device: Device, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.roster.suspects.add(device)
            self._lose(device, str(_translation(device, verb, error)))

    def _lose(self, device: Device, cause: str) -> None:
        if not self.roster.put_out(device, "lost", cause):
            raise DeviceError(cause)

    def _damage(self, block: int) -> DeviceError:
        self.require_unchanged()
        if not self.damaged and not self.read_only:
            log.error("the store is damaged; run `fsgate check`", block=block)
        self.damaged = True
        return Damaged(f"Block {block} of the store is damaged; run `fsgate check`.")

    def _require_writable(self) -> None:
        if self.read_only or self.roster.failure:
            raise DeviceError(self.roster.failure or "The store was opened to be read.")

    def _require_within(self, block: int, count: int) -> None:
        if block < FIRST_BLOCK or block + count > self.blocks:
            raise Damaged(f"The store refers to block {block}, which it cannot have.")


def _one_behind(own: Root, root: Root) -> bool:
    """Whether a commit was cut short at its root. If so, every device has all the rest of it."""
    return (own.lineage[-1].token, own.epoch + 1) == (root.lineage[-1].token, root.epoch)


def _candidates(copies: list[bytes]) -> Iterator[bytes]:
    """Each copy, and then, in case they are damaged in different blocks, splices of them."""
    yield from copies
    if len(copies) > 1:
        starts = range(0, len(copies[0]), BLOCK)
        choices = [{copy[at : at + BLOCK] for copy in copies} for at in starts]
        yield from map(b"".join, islice(product(*choices), _MOST_SPLICES))


def _differences(copy: bytes | None, good: bytes) -> list[Run]:
    """Where a copy is wrong, in blocks from its start. An unreadable one is all wrong."""
    spans = enumerate(slice(at, at + BLOCK) for at in range(0, len(good), BLOCK))
    return runs_of(n for n, span in spans if copy is None or copy[span] != good[span])


def _root_notice(holding: Holding, root: Root) -> str:
    unsound = set(holding.unsound())
    if holding.root == root and unsound >= {root.block ^ 2, root.block ^ 3}:
        return (
            f"Both copies of a root on {holding.device} are damaged, so the store has fallen back "
            f"to the other, of epoch {root.epoch}. Unless a power cut did this, the last change "
            "may be lost."
        )
    return f"A root block of {holding.device} was damaged; another copy has been used."


def _translation(device: Device, verb: str, error: OSError) -> StoreError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and verb == "written":
        return StoreFull(f"The disk beneath {device} is full.")
    return DeviceError(f"{device} could not be {verb}: {error.strerror or error}.")


@contextmanager
def translated(device: Device, verb: str) -> Iterator[None]:
    """Turn the device's failures into the store's errors."""
    try:
        yield
    except OSError as error:
        raise _translation(device, verb, error) from error

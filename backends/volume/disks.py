"""The devices beneath a volume, addressed in blocks. Calls block, but for `read_now`."""

import errno
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, product
from typing import Literal, NamedTuple

import structlog

from backends.errors import Damaged, DeviceError, StoreError, StoreFull
from backends.volume.device import Buffer, Device
from backends.volume.members import Holding, newest, vacate
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK, Root, Term, extended, plant

Test = Callable[[Buffer], bool]

log = structlog.get_logger()

_MOST_SPLICES = 256


class DeviceState(NamedTuple):
    name: str
    state: Literal["ok", "lost"]
    cause: str | None


class Flaw(NamedTuple):
    """A bad copy of something of which there is a good one."""

    device: str
    block: int
    mended: bool


class Disks:
    """One device, or several that mirror each other. Their failures become the store's errors.

    A device that fails where another succeeds is lost, and is not used again until the next start.
    """

    def __init__(self, devices: Sequence[Device], read_only: bool = False) -> None:
        self.read_only = read_only
        self.devices = list(devices)
        """Those in use. The list is replaced, never changed, so threads may walk it."""
        self.blocks = 0
        self.notices: list[str] = []
        """What the operator should know of the state in which the devices were found."""
        self.mended: list[str] = []
        """Those of the notices that tell of something put right."""
        self._all = list(devices)
        self._lost: dict[Device, str] = {}
        self._behind: list[Device] = []
        self._lineage: tuple[Term, ...] = ()
        self._in_term = 0
        """How many devices this process's current term began with."""
        self._writing = threading.RLock()
        self._rooting = threading.Lock()

    @property
    def states(self) -> list[DeviceState]:
        causes = [(str(device), self._lost.get(device)) for device in self._all]
        return [DeviceState(name, "lost" if cause else "ok", cause) for name, cause in causes]

    def read(self, block: int, count: int, sound: Test) -> bytes:
        """Return a copy of the blocks that passes the test `sound`, and mend any found to fail."""
        self._require_within(block, count)
        if len(self.devices) == 1:
            with translated(self.devices[0], "read"):
                data = self.devices[0].read(block * BLOCK, count * BLOCK)
            if not sound(data):
                raise _damaged(block)
            return data
        with suppress(OSError):
            if sound(data := self.devices[0].read(block * BLOCK, count * BLOCK)):
                return data
        data, flaws = self.scrub(block, count, sound, mend=not self.read_only)
        for flaw in flaws:
            log.warning("a mirror had a bad copy", **flaw._asdict())
        return data

    def read_now(self, block: int, count: int, sound: Test) -> Buffer | None:
        """Like `read`, but it never blocks or raises: it leaves anything hard to `read`."""
        within = FIRST_BLOCK <= block <= self.blocks - count
        data = self.devices[0].read_now(block * BLOCK, count * BLOCK) if within else None
        return data if data and sound(data) else None

    def scrub(self, block: int, count: int, sound: Test, mend: bool) -> tuple[bytes, list[Flaw]]:
        """Like `read`, but test every device's copy, and say which failed."""
        self._require_within(block, count)
        if len(self.devices) == 1:
            return self.read(block, count, sound), []
        # The blocks may have been freed since the caller chose them. With no write half done,
        # a copy that passes the test cannot be one that is about to be superseded.
        with self._writing:
            copies, failure = self._copies(block, count)
            good = next(filter(sound, _candidates(list(copies.values()))), None)
            if good is None:
                raise failure or _damaged(block)
            flawed = [device for device in self.devices if copies.get(device) != good]
            return good, [
                Flaw(str(device), block, mend and self._mend(device, block, good))
                for device in flawed
            ]

    def write(self, block: int, data: Buffer) -> None:
        if len(self._all) == 1:
            with translated(self._all[0], "written"):
                return self._all[0].write(block * BLOCK, data)
        with self._writing:
            return self._on_each("written", lambda device: device.write(block * BLOCK, data))

    def flush(self) -> None:
        if not self.read_only:
            self._on_each("flushed", lambda device: device.flush())

    def load_root(self) -> Root:
        """The newest sound root. Call `catch_up` before saving another."""
        holdings: list[Holding] = []
        self._on_each("read", lambda device: holdings.append(Holding.of(device)))
        root = newest(holdings)
        for holding in holdings:
            self._enrol(holding, root)
        if root.unused and self._lost:
            raise DeviceError(
                f"A new store needs every device of its mirror. {' '.join(self._lost.values())}"
            )
        self._lineage = root.lineage
        self.blocks = min(device.size for device in self.devices) // BLOCK
        if self._lost:  # Growing now could leave the lost device too small to come back.
            self.blocks = root.blocks
        return root

    def catch_up(self, root: Root, scrub_everything: Callable[[], None]) -> None:
        """Fill the devices that are stale or blank. They have no root until they have the rest."""
        if self.read_only:
            for device in self._behind:
                self._lose(device, f"{device} is behind, and a start will bring it up to date.")
            self._behind = []
        try:
            for device in self._behind:
                with self._or_lose(device, "written"):
                    vacate(device)
            if self._behind and not root.unused:
                log.info("bringing the mirror up to date", devices=list(map(str, self._behind)))
                scrub_everything()
                self.flush()
        except (DeviceError, StoreFull) as error:
            for device in self._behind:
                self._lose(device, f"{device} could not be brought up to date. {error}")
        for device in [device for device in self._behind if device in self.devices]:
            with self._or_lose(device, "written"):
                plant(device, root)
                if not root.unused:
                    self.note_mended(f"{device} was behind, and has been brought up to date.")
        self._behind = []
        self.notices += [f"The mirror is without a device. {c}" for c in self._lost.values()]

    def save_root(self, root: Root) -> None:
        """Write the root over the older one, and flush.

        If a device is lost on the way, the others get the root again, in a term that it never saw.
        """
        with self._rooting:
            lineage, in_term = self._lineage, self._in_term
            while True:
                if in_term != (count := len(self.devices)):
                    self._lineage = extended(lineage, Term.begin(root.epoch, count))
                else:
                    self._lineage = (*lineage[:-1], lineage[-1]._replace(last_epoch=root.epoch))
                self._in_term = count
                self.write(root.block, root._replace(lineage=self._lineage).encode() * 2)
                self.flush()
                if len(self.devices) == count:
                    return
                lineage = self._lineage

    def scrub_roots(self, mend: bool) -> list[Flaw]:
        """Find the root blocks that are damaged, on every device."""
        flaws = []
        with self._rooting:
            for device in self.devices:
                with self._or_lose(device, "read"):
                    holding = Holding.of(device)
                    mended = mend and self._mend_roots(holding)
                    flaws += [Flaw(str(device), block, mended) for block in holding.unsound()]
        return flaws

    def note_mended(self, notice: str) -> None:
        self.notices.append(notice)
        self.mended.append(notice)

    def older_roots(self, root: Root) -> list[Root]:
        """The other roots that are still on the first device."""
        with translated(self.devices[0], "read"):
            roots = map(Root.decode, Holding.of(self.devices[0]).copies)
        return [older for older in set(roots) if older and older.epoch == root.epoch - 1]

    def close(self) -> None:
        for device in self._all:
            device.close()

    def _enrol(self, holding: Holding, root: Root) -> None:
        device, own = holding.device, holding.root
        with self._or_lose(device, "read"):
            if not own and not holding.may_join(root):
                return self._lose(device, str(holding.refusal()))
        if device in self._lost:
            return None
        if device.size < root.blocks * BLOCK:
            raise DeviceError(
                f"{device} is smaller than the store, which has {root.blocks * BLOCK} bytes; "
                "raise `size`."
            )
        if own and holding.unsound() and self.read_only:
            self.notices.append(_root_notice(holding, root))
        elif own and holding.unsound():
            self.note_mended(_root_notice(holding, root))
            self._mend_roots(holding)
        if own and _one_behind(own, root):
            with self._or_lose(device, "written"):
                if not self.read_only:
                    device.write(root.block * BLOCK, root.encode() * 2)
        elif own != root:
            self._behind.append(device)
        return None

    def _mend_roots(self, holding: Holding) -> bool:
        """Overwrite each unsound root block with its twin, or else with the newest root."""
        if not holding.root:
            return False
        try:
            for block in holding.unsound():
                twin = Root.decode(holding.copies[block ^ 1]) or holding.root
                holding.device.write(block * BLOCK, twin.encode())
        except OSError:
            return False
        return True

    def _copies(self, block: int, count: int) -> tuple[dict[Device, bytes], StoreError | None]:
        copies, failure = {}, None
        for device in self.devices:
            try:
                copies[device] = device.read(block * BLOCK, count * BLOCK)
            except OSError as error:
                failure = _translation(device, "read", error)
        return copies, failure

    def _mend(self, device: Device, block: int, data: bytes) -> bool:
        with self._or_lose(device, "written"):
            device.write(block * BLOCK, data)
        return device in self.devices

    def _on_each(self, verb: str, action: Callable[[Device], object]) -> None:
        devices, failures = self.devices, {}
        for device in devices:
            try:
                action(device)
            except OSError as error:
                failures[device] = _translation(device, verb, error)
        if len(failures) == len(devices):
            raise next(iter(failures.values()))
        for device, failure in failures.items():
            self._lose(device, str(failure))

    @contextmanager
    def _or_lose(self, device: Device, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._lose(device, str(_translation(device, verb, error)))

    def _lose(self, device: Device, cause: str) -> None:
        with self._writing:
            rest = [other for other in self.devices if other is not device]
            if set(rest) <= set(self._behind):
                raise DeviceError(cause)
            if device not in self._lost:
                self.devices, self._lost[device] = rest, cause
                log.error("the mirror has lost a device", device=str(device), cause=cause)

    def _require_within(self, block: int, count: int) -> None:
        if block < FIRST_BLOCK or block + count > self.blocks:
            raise Damaged(f"The store refers to block {block}, which it cannot have.")


def _one_behind(own: Root, root: Root) -> bool:
    """Whether a commit was cut short at its root. If so, every device has all the rest of it."""
    return (own.lineage[-1].token, own.epoch + 1) == (root.lineage[-1].token, root.epoch)


def _candidates(copies: list[bytes]) -> Iterator[bytes]:
    """Each copy, and then, in case they are damaged in different blocks, splices of them."""
    yield from copies
    if len(set(copies)) > 1:
        starts = range(0, len(copies[0]), BLOCK)
        choices = [{copy[at : at + BLOCK] for copy in copies} for at in starts]
        yield from map(b"".join, islice(product(*choices), _MOST_SPLICES))


def _root_notice(holding: Holding, root: Root) -> str:
    unsound = set(holding.unsound())
    if holding.root == root and unsound >= {root.block ^ 2, root.block ^ 3}:
        return (
            f"Both copies of a root on {holding.device} are damaged, so the store has fallen back "
            f"to the other, of epoch {root.epoch}. Unless a power cut did this, the last change "
            "may be lost."
        )
    return f"A root block of {holding.device} was damaged; another copy has been used."


def _damaged(block: int) -> Damaged:
    return Damaged(f"Block {block} of the store is damaged; run `fsgate check`.")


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

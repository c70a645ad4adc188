"""The `Store` class and its options: opening a store, logging on to it, and maintaining it."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import structlog
from pydantic import BeforeValidator, Field, StringConstraints, field_validator

from backends.access import NOBODY, SYSTEM
from backends.accounts import handover
from backends.accounts.caller import Caller
from backends.accounts.passwords import MAX_HASH_COST, Passwords
from backends.accounts.users import Account, Accounts, Register, decode_accounts, system_directory
from backends.catalog import keys
from backends.catalog.aliases import save_aliases
from backends.catalog.catalog import Catalog
from backends.catalog.ledger import Ledger
from backends.catalog.records import extent_of
from backends.devices.mirror import open_existing
from backends.devices.registry import AnyBackend
from backends.errors import BadPassword, BadValue, Damaged, DeviceError, StoreFull
from backends.files.opening import Opening, Openings
from backends.maintenance.device_monitor import DeviceMonitor
from backends.maintenance.scrub import Scrub
from backends.maintenance.snapshots.schedule import SnapshotOptions
from backends.model import SECTOR, Space, Usage
from backends.names import fold
from backends.namespace.paths import Paths
from backends.namespace.snapshot_paths import SnapshotPaths
from backends.options import Duration, Options, Size, parse_duration
from backends.session import Session, paths_of
from backends.snapshots import Snapshots
from backends.volume.condition import REPAIRABLE, Reason
from backends.volume.contents import Contents
from backends.volume.mirror.damage import MemberDamage
from backends.volume.mirror.state import DeviceState
from backends.volume.page import BLOCK, NOWHERE
from backends.volume.reserve import ADMINISTERING
from backends.volume.snapshot_table import SnapshotRecord
from backends.volume.snapshot_view import SnapshotVolume
from backends.volume.space.runs import Run
from backends.volume.volume import Volume

if TYPE_CHECKING:
    from backends.maintenance.check_report import CheckReport
    from backends.maintenance.trim import Trimmed

log = structlog.get_logger()

_LARGEST_SETTING = 1024 * 1024

Health = Literal["ok", "degraded", "damaged", "read-only", "unavailable"]

PartitionName = Annotated[str, StringConstraints(pattern="^[A-Za-z]$", to_upper=True)]
Percentage = Annotated[
    float,
    Field(gt=0, le=100),
    BeforeValidator(lambda value: value.rstrip("% ") if isinstance(value, str) else value),
]


class StoreOptions(Options):
    """The `store:` section of the configuration."""

    backend: AnyBackend
    sync: Literal["always"] | float = "always"
    """`always`, or the seconds between commits; a crash can lose that much acknowledged work."""
    partitions: Mapping[PartitionName, Percentage] = {"A": 100}
    temporary_quota: Size = 256 * 2**20
    """The cap on each owner's temporary files."""
    open_files: Annotated[int, Field(ge=1)] = 8192
    open_files_per_user: Annotated[int, Field(ge=1)] = 256
    """The limit for each logon. The administrator has only the overall limit."""
    path_depth: Annotated[int, Field(ge=1, le=1024)] = 64
    cache: Size = 32 * 2**20
    """Roughly the memory for tree pages and small files."""
    hash_cost: Annotated[int, Field(ge=1, le=MAX_HASH_COST)] = 14
    """New passwords are hashed by scrypt with N = 2**hash_cost, which takes that many KiB."""
    guess_delay: Duration = 0.5
    snapshots: SnapshotOptions | None = None
    """How many automatic snapshots to keep. If unset, only a restore takes one."""
    scrub: Annotated[Duration, Field(gt=0)] | None = None
    """How often to read and verify the whole store in the background."""

    @field_validator("sync", mode="before")
    @classmethod
    def _always_or_interval(cls, value: object) -> object:
        if isinstance(value, str) and value.strip().lower() == "always":
            return "always"
        try:
            seconds = parse_duration(value)
        except ValueError:
            seconds = None
        if not isinstance(seconds, int | float) or seconds <= 0:
            raise ValueError(f"{value!r} is neither `always` nor an interval such as 1s")
        return seconds

    @field_validator("partitions")
    @classmethod
    def _shares_add_up(cls, shares: Mapping[str, float]) -> Mapping[str, float]:
        if "A" not in shares or sum(shares.values()) > 100.001:
            raise ValueError("partitions must include A, and add up to no more than 100%")
        return shares


class Store:
    """One tree of files on its devices. Make one with `Store.open`, and close it after use."""

    def __init__(
        self, options: StoreOptions, volume: Volume, present: "Store | None" = None
    ) -> None:
        """For a snapshot, `present` is the live store, whose accounts it shares."""
        self.options = options
        self.identity = volume.root.identity.hex()
        self._volume = volume
        self._present = present
        self._register: Register = present._register if present else Register()
        capacity = volume.capacity * BLOCK
        partitions = {n: int(capacity * share / 100) for n, share in options.partitions.items()}
        ledger = Ledger(self._register.quotas, partitions, options.temporary_quota)
        self._catalog = Catalog(volume, ledger)
        self.audit = self._catalog.audit
        self._openings: set[Opening] = set()
        self._contents = Contents(volume, options.cache // 4, self._openings)
        self._passwords: Passwords = (
            present._passwords if present else Passwords(options.hash_cost, options.guess_delay)
        )
        self._monitor = DeviceMonitor(self._catalog)
        self.scrub = Scrub(self._catalog, options.scrub)
        self._closed = False
        self._register.on_logons_ended.append(self._logons_ended)
        self.when_logons_end: list[Callable[[], None]] = []
        """Callbacks run as soon as a change to an account ends its logons. See `Session.ended`."""
        self.accounts = Accounts(self._catalog, self._register, self._passwords)
        self.snapshots: Snapshots[Store] = Snapshots(
            self._catalog, options.snapshots, self.administrator, self._open_snapshot
        )

    @classmethod
    async def open(cls, options: StoreOptions, read_only: bool = False) -> Self:
        """Open a store. With `read_only`, it must exist, and no device is ever written to."""
        backend = options.backend
        opener = partial(open_existing, backend) if read_only else backend.open
        devices = await asyncio.to_thread(opener)
        interval = None if options.sync == "always" else options.sync
        # A decoded page takes about three times its size on the disk.
        volume = await Volume.open(devices, extent_of, options.cache // 4, interval, read_only)
        store = cls(options, volume)
        try:
            await store._load()
            await store._monitor.load_damage()
            await store.scrub.load()
            await store.snapshots.load()
        except BaseException:
            await store.close()
            raise
        for notice in store.notices:
            log.warning(notice)
        if not read_only:
            store._monitor.start()
            store.snapshots.start()
        return store

    async def close(self) -> None:
        """Abort all open files, commit pending changes, and close the devices."""
        if self._closed:
            return
        self._closed = True
        await self.snapshots.stop()
        await self.scrub.stop()
        await self._monitor.stop()
        for opening in list(self._openings):
            await opening.abort()
        self._register.on_logons_ended.remove(self._logons_ended)
        if not self._present:
            self._passwords.close()
        try:
            await self._volume.flush()
            await self._monitor.save_damage()
            await self._save_derived_state()
        except StoreFull:
            if self.options.sync != "always":  # Acknowledged changes have been lost.
                raise
        finally:
            await self._volume.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def read_only(self) -> str | None:
        """The reason that the store refuses changes, or None if it accepts them."""
        return self._volume.condition.message()

    @property
    def notices(self) -> list[str]:
        """Warnings about the devices, for the operator."""
        disks, why = self._volume.disks, self._volume.condition.message(set(Reason) - REPAIRABLE)
        read_only = [f"The store is read-only: {why}"] if why else []
        full = [f"The disk beneath {device} is full." for device in self.full_devices]
        damage = [text for name, met in self.damage.items() if (text := met.describe(name))]
        audit = [self.audit.fault] if self.audit.fault else []
        return [*disks.notices, *read_only, *disks.mirror.absence_notices, *full, *damage, *audit]

    @property
    def damage(self) -> dict[str, MemberDamage]:
        """The bad blocks that reads have met, by the name of the device."""
        return {device.name: self._monitor.damage().on(device.name) for device in self.devices}

    @property
    def full_devices(self) -> list[str]:
        """The names of the devices that cannot grow, because the disk beneath them is full."""
        return sorted(map(str, self._volume.disks.mirror.full.copy()))

    @property
    def devices(self) -> list[DeviceState]:
        return self._volume.disks.mirror.states

    @property
    def health(self) -> Health:
        """The store's worst known condition, as the gateway's `/health` reports it."""
        disks, damage = self._volume.disks, self._monitor.damage()
        if disks.mirror.gone:
            return "unavailable"
        if disks.mirror.failure or self._volume.condition.reasons - {Reason.OPENED_TO_READ}:
            return "read-only"
        if disks.damaged or self.scrub.status.faults:
            return "damaged"
        failing = any(device.state != "ok" for device in self.devices)
        return "degraded" if failing or damage or disks.mirror.full or self.audit.fault else "ok"

    async def reconnect(self) -> None:
        """Probe the devices now, and reconnect each lost one if that is safe.

        A store does this by itself every second, but waits longer for a device that keeps failing.
        """
        if not self._volume.disks.read_only and not self._closed:
            await self._monitor.poll_now()

    @property
    def commits(self) -> int:
        """How many commits there have been since the store was opened."""
        return self._volume.commits

    @property
    def open_files(self) -> int:
        return len(self._openings)

    def session(
        self,
        account: Account | None,
        *,
        source: str = "",
        local: bool = False,
        confine: str | None = None,
    ) -> Session:
        """Return a session for an account or no one, with no password; within `confine` if set."""
        return self._session(account.id if account else NOBODY, source, local, confine)

    def administrator(self) -> Session:
        """Return a session with every privilege. Its new files belong to the directory's owner."""
        return self._session(SYSTEM, "", True, None)

    async def logon(
        self, name: str, password: str, *, source: str = "", filestore: bool = False
    ) -> Session:
        """Return a session, or raise `BadPassword` for any failure. Repeated guesses are slowed.

        With `filestore`, check the account's Edinburgh password, and quote it in the session.
        """
        account, stored = self.accounts.find(name), ""
        if account and account.enabled:
            stored = account.filestore_password if filestore else account.password
        offered, subject = password.upper() if filestore else password, stored or fold(name[:64])
        session = self.session(account, source=source)
        paths_of(session).caller.logon.remote = True  # A reset ends it, even during this check.
        right = await self._passwords.verify(stored, offered, source, subject) and session.account
        self.audit.logon(account.name if account else None, accepted=bool(right))
        if not right:
            raise BadPassword("The user name or the password is wrong.")
        if filestore:
            session.quote(password)
        return session

    def accounts_for(self, session: Session, *beside: Session) -> Accounts:
        """Return `accounts` for a session to change. A new password keeps these sessions."""
        logons = [paths_of(each).caller.logon for each in (session, *beside)]
        return Accounts(self._catalog, self._register, self._passwords, logons)

    async def hash_password(self, password: str) -> str:
        """Return the hash to give as a file's `read_password` or `write_password`."""
        return await self._passwords.hash(password)

    async def remove_account(self, name: str, heir: str | None) -> None:
        await handover.remove_account(self._catalog, self.accounts, name, heir)

    def ownerless(self) -> dict[str, int]:
        return handover.ownerless(self._catalog, self.accounts)

    def usage(self, account: Account) -> Usage:
        ledger, quota = self._catalog.ledger, self._register.quotas(account.id).total
        blocks, temporary = ledger.by_owner[account.id, False], ledger.by_owner[account.id, True]
        quota = None if quota is None else quota // SECTOR
        return Usage(blocks, temporary, ledger.files[account.id], quota)

    def space(self, partition: str | None = None) -> Space:
        """Return the total and free space for file data, in one partition or in all."""
        ledger, blocks = self._catalog.ledger, self._volume.blocks
        if partition is not None and partition not in ledger.partitions:
            raise BadValue(f"There is no partition {partition!r}.")
        names = list(ledger.partitions) if partition is None else [partition]
        total = sum(ledger.partitions[name] for name in names)
        unspent = total - sum(ledger.by_partition[name] for name in names) * SECTOR
        free = max(
            min(unspent, (self._volume.lendable + self._volume.reserve.reclaimable) * BLOCK), 0
        )
        return Space(total, free, len(blocks.free), min(blocks.free.largest * BLOCK, free))

    def free_extents(self) -> tuple[int, list[Run]]:
        """Return the number of 4 KiB blocks on the device, and the runs that are free."""
        return self._volume.disks.blocks, self._volume.blocks.free.runs()

    async def setting(self, key: str) -> bytes | None:
        """Return a small stored value that belongs to no file, such as a host key, or None."""
        return await self._catalog.read(lambda: self._catalog.get_long(keys.setting(key)))

    async def set_setting(self, key: str, value: bytes | None) -> None:
        if not key.isprintable() or len(key) > 64 or len(value or b"") > _LARGEST_SETTING:
            raise BadValue("A setting has a short printable key, and a value of up to 1 MiB.")
        put = partial(self._catalog.put_long, keys.setting(key), value)
        await self._catalog.change(put, ADMINISTERING)

    async def check(self, repair: bool = False) -> "CheckReport":
        """Verify the whole store while clients keep working, and return a report.

        `repair` heals from a mirror, or else saves what it can under /lost+found. Saving requires
        that no file is open, and changes are refused meanwhile.
        """
        from backends.maintenance.damage_scan import Memory
        from backends.maintenance.jobs import check

        if self._present and not repair:  # The live store's check covers its snapshots.
            return await self._present.check()
        if repair:  # A lost device that can be reconnected may hold the good copy.
            await self.reconnect()
        caches = self._volume.tree.cached_at, self._contents.cached_at
        memory = Memory(self._register.by_id, caches)
        report = await check(self._volume, repair, memory, lambda: self.open_files, self._reload)
        for path in report.damaged if repair else ():
            self.audit.record("repair", path=path)
        if len(report.problems) == report.missing_devices:
            await self.scrub.clear_faults()
        return report

    async def backup(self, path: Path | Callable[[bytes], Coroutine[Any, Any, None]]) -> int:
        """Write a verified image of the store as it is now, and return its length in bytes."""
        from backends.maintenance.jobs import backup

        return await backup(self._volume, path)

    async def progress(self) -> tuple[str, int, int]:
        """Return the stage of the latest check or backup, its bytes done, and all its bytes."""
        return self._volume.progress.state

    async def trim(self) -> list["Trimmed"]:
        """Give free space back to the host or the server, on each device that can."""
        from backends.maintenance.trim import trim

        return await trim(self._volume)

    def _session(self, user: int, source: str, local: bool, confine: str | None) -> Session:
        options, caller = self.options, Caller(self._register, self._passwords, user, source, local)
        own_limit = options.open_files if user == SYSTEM else options.open_files_per_user
        openings = Openings(
            caller, self._catalog, self._contents, self._openings, options.open_files, own_limit
        )
        view = self._catalog, caller, options.path_depth, confine
        paths = SnapshotPaths(*view, self._present._catalog) if self._present else Paths(*view)
        return Session(paths, openings)

    async def _open_snapshot(self, record: SnapshotRecord) -> "Store":
        snapshot = Store(
            self.options, SnapshotVolume(self._volume, record, self.options.cache // 4), self
        )
        catalog = snapshot._catalog
        try:
            with suppress(Damaged):  # The snapshot's files are readable without the usage totals.
                catalog.ledger.load(await catalog.read(lambda: catalog.with_prefix(keys.USAGE)))
        except BaseException:
            await snapshot.close()
            raise
        return snapshot

    def _logons_ended(self) -> None:
        for opening in list(self._openings):
            opening.abort_if_logon_ended()
        for callback in self.when_logons_end:
            callback()

    async def _save_derived_state(self) -> None:
        """Save unsaved aliases and overhead totals. On failure, the next start recomputes them."""
        with suppress(DeviceError, StoreFull):
            for directory in self._catalog.unsaved.directories():
                await save_aliases(self._catalog, directory)
            await self._catalog.overhead.save(closing=True)

    async def _reload(self) -> None:
        self._volume.condition.add(Reason.ACCOUNTS_DAMAGED, "its accounts must be read again.")
        ledger = self._catalog.ledger
        for totals in (ledger.by_payer, ledger.by_owner, ledger.by_partition, ledger.files):
            totals.clear()
        for token in self._register.by_id.keys() - {SYSTEM}:
            self._register.set(token, None)
        await self._load()

    async def _load(self) -> None:
        catalog = self._catalog
        try:
            for found in decode_accounts(
                await catalog.read(lambda: catalog.with_prefix(keys.ACCOUNTS))
            ):
                self._register.set(found.id, found)
            catalog.ledger.load(await catalog.read(lambda: catalog.with_prefix(keys.USAGE)))
        except Damaged as error:
            why = f"its accounts cannot all be read. {error}"
            self._volume.condition.add(Reason.ACCOUNTS_DAMAGED, why)
        else:
            self._volume.condition.clear(Reason.ACCOUNTS_DAMAGED)
        with suppress(Damaged):
            await catalog.read(catalog.overhead.load)
        if self._volume.root.tree == NOWHERE:
            root = system_directory(keys.ROOT, "", time.time_ns())
            make = partial(catalog.save_header, None, root)
            # A store that has never been changed has its root directory in memory alone.
            await (catalog.read(make) if self._volume.disks.read_only else catalog.change(make))

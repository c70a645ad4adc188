"""The dataclasses that `Gateway.status` returns, for `fsgate status`, the console and metrics."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from backends import Entry, Space, Writer

if TYPE_CHECKING:  # `fsgate status` starts sooner without the store and the options' models.
    from backends.maintenance.scrub import ScrubStatus
    from backends.store import Health, Store
    from backends.volume.eviction import Eviction
    from backends.volume.mirror.damage import MemberDamage
    from backends.volume.mirror.state import DeviceState
    from protocols.site import Client


@dataclass(slots=True)
class Traffic:
    """One protocol's totals since the gateway started. `received` and `sent` are bytes."""

    connections: int = 0
    refused: int = 0
    requests: int = 0
    received: int = 0
    sent: int = 0


@dataclass(frozen=True, slots=True)
class ListenerStatus:
    """One listener, and how many clients are connected to it."""

    protocol: str
    address: str
    clients: int


@dataclass(frozen=True, slots=True)
class OpenFile:
    path: str
    writing: bool


@dataclass(frozen=True, slots=True)
class ClientStatus:
    """One connected client. `since` is a Unix time, and `received` and `sent` are bytes."""

    number: int
    protocol: str
    peer: str
    since: float
    users: tuple[str, ...]
    open: tuple[OpenFile, ...]
    requests: int
    received: int
    sent: int

    @classmethod
    def of(cls, client: Client) -> ClientStatus:
        users = (session.account.name for session in client.sessions if session.account)
        openings = (opening for session in client.sessions for opening in session.openings)
        return cls(
            client.number,
            client.protocol,
            client.peer,
            client.since,
            tuple(dict.fromkeys(users)),
            tuple(OpenFile(each.entry.path, isinstance(each, Writer)) for each in openings),
            client.requests,
            client.stream.received,
            client.stream.sent,
        )


@dataclass(frozen=True, slots=True)
class PeerStatus:
    """A Chaosnet peer of the gateway. `received` and `sent` count packets."""

    name: str | None
    """None for a peer that is not configured, and was learned on loopback."""
    address: str
    udp: str
    heard: float | None
    connections: int
    received: int
    sent: int
    retransmissions: int


@dataclass(frozen=True, slots=True)
class ChaosnetStatus:
    """The gateway's own Chaosnet host, and its peers. `address` is in octal."""

    name: str
    address: str
    udp: str
    peers: tuple[PeerStatus, ...]
    packets: Mapping[str, int]
    """Counts of packets received, sent, forwarded, retransmitted, and dropped for each reason."""


@dataclass(frozen=True, slots=True)
class ArchiveStatus:
    """The state of periodic archiving. `copied` and `failed` count the latest period's files."""

    finished: float | None = None
    """When the last period without a failure ended."""
    due: float | None = None
    copied: int = 0
    failed: int = 0
    error: str | None = None
    """The message of the latest period's first failure."""


@dataclass(frozen=True, slots=True)
class BackupStatus:
    """What is known of the store's backups. The times are when fsgate finished writing."""

    succeeded: float | None = None
    """The last backup that is known to have been stored: a file, or a confirmed stream."""
    file: str | None = None
    """That backup's path, or None for a stream."""
    unconfirmed: float | None = None
    """A later stream that was sent whole, but that its receiver may have failed to store."""


@dataclass(frozen=True, slots=True)
class Status:
    """The state of a gateway and its store at one moment."""

    running: bool
    pid: int | None
    started: float | None
    listeners: tuple[ListenerStatus, ...]
    web: str | None
    clients: tuple[ClientStatus, ...]
    traffic: Mapping[str, Traffic]
    space: Space
    partitions: Mapping[str, Space]
    devices: tuple[DeviceState, ...]
    read_only: str | None
    """Why the store refuses changes, if it does."""
    health: Health
    scrub: ScrubStatus
    notices: tuple[str, ...]
    commits: int
    open_files: int
    tasks: int
    """The number of asyncio tasks in the process, for spotting a leak."""
    chaosnet: ChaosnetStatus | None = None
    archive: ArchiveStatus | None = None
    damage: dict[str, MemberDamage] = field(default_factory=dict)
    """The bad blocks that reads have met, by the name of the device."""
    advice: tuple[str, ...] = ()
    """What the operator should do about the store's health."""
    evicted: tuple[Eviction, ...] = ()
    """The automatic snapshots that have given way in the last week, oldest first."""
    backup: BackupStatus = BackupStatus()


def health_sentence(store: Store) -> str:
    """Return the store's health as a sentence for the operator."""
    return {
        "ok": "The store is healthy: it has no record of damage that remains.",
        "degraded": "The store is serving every file, but needs attention.",
        "damaged": "The store is damaged: something in it has no good copy.",
        "read-only": "The store can be read, but refuses changes.",
        "unavailable": "The store is unavailable: none of its devices answers.",
    }[store.health]


def health_advice(store: Store) -> tuple[str, ...]:
    """Return what the operator should do about the store's health, the most pressing first."""
    steps, health, damage = [], store.health, store.damage
    if health == "damaged":
        steps.append(
            "Run `fsgate check` to learn which files are hurt. Replace them from a backup or a "
            "snapshot, or run `fsgate check --repair` to save what is left of them."
        )
    elif health == "read-only":
        steps.append("Copy out what you need, and see to the reason that it is read-only.")
    for name, state, _ in store.devices:
        if name in store.full_devices:
            steps.append(f"Make room on the disk beneath {name}.")
        elif state in ("lost", "stalled"):
            steps.append(f"Reconnect {name}, or mend its fault. The gateway keeps trying it.")
        elif state == "behind":
            steps.append(f"Keep the other members attached, since {name} lacks recent changes.")
        elif damage[name].bad and health != "damaged":
            steps.append(f"Run `fsgate check --repair` to rewrite the bad copies on {name}.")
        elif damage[name].healed:
            steps.append(f"Replace the disk beneath {name} if more of its blocks go bad.")
    return tuple(steps)


StatusGetter = Callable[[], Awaitable[Status]]
NamesGetter = Callable[[Entry], Awaitable[dict[str, str | None]]]
"""Returns an entry's name in each configured protocol, or None where it is not visible."""

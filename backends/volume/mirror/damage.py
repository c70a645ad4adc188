"""The damage that reads have met on each member, kept until it is healed or no longer matters."""

import json
import threading
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from backends.volume.space.runs import Run, RunSet

_MOST_RUNS_SAVED = 1000


class MemberDamage(NamedTuple):
    """How many of one member's blocks are bad now, and how many have been healed."""

    bad: int
    healed: int

    def describe(self, member: str) -> str | None:
        counts = {"still bad": self.bad, "healed since the start": self.healed}
        said = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
        return f"Reads have met damaged blocks on {member}: {said}." if said else None


class Damage:
    """The bad blocks that reads have met, by the member's name. Any thread may use it."""

    def __init__(self) -> None:
        self.reported = False
        """Whether the last check found a fault, which may be in no particular block."""
        self.lost = RunSet()
        """The blocks of which no member has a good copy."""
        self._bad = defaultdict[str, RunSet](RunSet)
        self._healed = Counter[str]()
        self._lock = threading.Lock()

    def __bool__(self) -> bool:
        """Return True if any member is known to have a bad block."""
        return bool(self._bad)

    def on(self, member: str) -> MemberDamage:
        with self._lock:
            return MemberDamage(self._bad.get(member, RunSet()).count, self._healed[member])

    def note_bad(self, member: str, runs: Iterable[Run], lost: bool = False) -> None:
        """Record a member's bad blocks. `lost` says that no other member has them either."""
        with self._lock:
            for run in runs:
                self._bad[member].add(run)
                if lost:
                    self.lost.add(run)

    def note_healed(self, member: str, blocks: int) -> None:
        with self._lock:
            self._healed[member] += blocks

    def forget(self, runs: Iterable[Run], member: str | None = None) -> None:
        """Forget the damage in blocks that are sound again or unused, on one member or on all."""
        if not self._bad:
            return
        with self._lock:
            affected = [bad for name, bad in self._bad.items() if member in (None, name)]
            for run in runs:
                for known in affected if member else (*affected, self.lost):
                    known.remove(run)
            for name in [name for name, bad in self._bad.items() if not bad]:
                del self._bad[name]

    def encode(self, identity: bytes) -> bytes | None:
        """Return the record to keep in the store with this identity, or None if it is empty."""
        with self._lock:
            bad = {name: list(islice(runs, _MOST_RUNS_SAVED)) for name, runs in self._bad.items()}
            lost = list(islice(self.lost, _MOST_RUNS_SAVED))
        record = {"store": identity.hex(), "bad": bad, "lost": lost, "reported": self.reported}
        return json.dumps(record).encode() if bad or self.reported else None

    def load(self, saved: bytes, identity: bytes, members: list[str]) -> None:
        """Add what `encode` returned, unless this store is only a backup of that one."""
        record = json.loads(saved)
        if record["store"] != identity.hex():
            return
        self.reported = record["reported"]
        for member in members:
            self.note_bad(member, map(Run._make, record["bad"].get(member, ())))
            self.note_bad(member, map(Run._make, record["lost"]), lost=True)

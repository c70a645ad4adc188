"""When a periodic snapshot is due, and which automatic ones have expired. Periods are in UTC."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from backends.options import Options
from backends.volume.snapshot_table import SnapshotKind, SnapshotRecord

MOST_PRECAUTIONS = 50
"""For each account."""
_MOST_PERIODIC = 400
_HOUR = 3600 * 10**9
_DAY = 24 * _HOUR
_FIRST_MONDAY = 4 * _DAY
"""The first Monday of 1970, from which weeks are counted."""


class SnapshotOptions(Options):
    """How many hourly, daily and weekly snapshots to keep: the first of each period."""

    hourly: Annotated[int, Field(ge=0)] = 0
    daily: Annotated[int, Field(ge=0)] = 0
    weekly: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if self.hourly + self.daily + self.weekly > _MOST_PERIODIC:
            raise ValueError(f"hourly, daily and weekly may add up to {_MOST_PERIODIC}")
        return self


def is_due(options: SnapshotOptions, records: Sequence[SnapshotRecord], now: int) -> bool:
    """Return True unless the last periodic snapshot is of this hour, day and week.

    Earlier ones do not count, since a clock that was fast may have dated them now.
    """
    last = [record.taken for record in records if record.kind is SnapshotKind.PERIODIC][-1:]
    return any(
        [_period_index(now, period)] != [_period_index(time, period) for time in last]
        for period in _counts_by_period(options)
    )


def records_needed(options: SnapshotOptions | None, records: Sequence[SnapshotRecord]) -> int:
    """Return how many more records of the table the periodic snapshots may come to need."""
    most = sum(_counts_by_period(options).values()) if options else 0
    return max(most - sum(record.kind is SnapshotKind.PERIODIC for record in records), 0)


def expired(
    options: SnapshotOptions | None, records: Sequence[SnapshotRecord]
) -> list[SnapshotRecord]:
    """Return the automatic snapshots that are no longer to be kept.

    Expiry goes by order and not by age, so a jump of the clock removes at most one of each kind.
    A precautionary snapshot lasts until every periodic one taken before it has gone.
    """
    kept = {record for record in records if record.kind is SnapshotKind.NAMED}
    periodic = [record for record in records if record.kind is SnapshotKind.PERIODIC]
    if not options:
        kept.update(periodic)
    full = []
    for period, count in _counts_by_period(options).items() if options else ():
        indexes = [_period_index(record.taken, period) for record in periodic]
        firsts = [r for n, r in enumerate(periodic) if not n or indexes[n] != indexes[n - 1]]
        kept.update(firsts[-count:])
        full.append(len(firsts) >= count > 1)
    oldest = min((r.epoch for r in periodic if r in kept), default=0) if full and all(full) else 0
    precautions = [r for r in records if r.kind is SnapshotKind.PRECAUTION and r.epoch > oldest]
    for owner in {record.owner for record in precautions}:
        kept.update([r for r in precautions if r.owner == owner][-MOST_PRECAUTIONS:])
    return [record for record in records if record not in kept]


def _counts_by_period(options: SnapshotOptions) -> dict[int, int]:
    counts = {_HOUR: options.hourly, _DAY: options.daily, 7 * _DAY: options.weekly}
    return {period: count for period, count in counts.items() if count}


def _period_index(time: int, period: int) -> int:
    return (time - _FIRST_MONDAY) // period

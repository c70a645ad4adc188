"""When an automatic snapshot is due, and which ones are no longer kept. Periods are in UTC."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from backends.options import Options
from backends.volume.snapshot_table import Kept, Why

MOST_PRECAUTIONS = 50
_MOST_PERIODIC = 400
_HOUR = 3600 * 10**9
_DAY = 24 * _HOUR
_MONDAY = 4 * _DAY
"""The first in 1970."""


class SnapshotOptions(Options):
    """For how many hours, days and weeks the first automatic snapshot of each is kept."""

    hourly: Annotated[int, Field(ge=0)] = 0
    daily: Annotated[int, Field(ge=0)] = 0
    weekly: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if self.hourly + self.daily + self.weekly > _MOST_PERIODIC:
            raise ValueError(f"hourly, daily and weekly may add up to {_MOST_PERIODIC}")
        return self


def is_due(options: SnapshotOptions, records: Sequence[Kept], now: int) -> bool:
    taken = [record.taken for record in records if record.why is Why.PERIODIC]
    return any(
        _number(now, period) not in {_number(time, period) for time in taken}
        for period in _rules(options)
    )


def expired(options: SnapshotOptions | None, records: Sequence[Kept]) -> list[Kept]:
    """They are judged by order and not by age, so a clock that jumps removes at most one of a kind.

    A precaution lasts until every periodic snapshot that was taken before it has gone.
    """
    kept = {record for record in records if record.why is Why.NAMED}
    periodic = [record for record in records if record.why is Why.PERIODIC]
    if not options:
        kept.update(periodic)
    full = []
    for period, count in _rules(options).items() if options else ():
        firsts: dict[int, Kept] = {}
        for record in periodic:
            firsts.setdefault(_number(record.taken, period), record)
        kept.update(list(firsts.values())[-count:])
        full.append(len(firsts) >= count > 1)
    oldest = min((r.epoch for r in periodic if r in kept), default=0) if full and all(full) else 0
    precautions = [r for r in records if r.why is Why.PRECAUTION and r.epoch > oldest]
    kept.update(precautions[-MOST_PRECAUTIONS:])
    return [record for record in records if record not in kept]


def _rules(options: SnapshotOptions) -> dict[int, int]:
    counts = {_HOUR: options.hourly, _DAY: options.daily, 7 * _DAY: options.weekly}
    return {period: count for period, count in counts.items() if count}


def _number(time: int, period: int) -> int:
    return (time - _MONDAY) // period

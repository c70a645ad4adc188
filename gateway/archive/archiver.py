"""The background task that archives at each period, and keeps its progress in store settings."""

import asyncio
import json
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import NoReturn

import structlog

from backends import Store, audit
from backends.errors import StoreError
from gateway.archive.period import MARK, ArchiveRun, digest
from gateway.config import Config
from gateway.config.models import ArchiveOptions
from gateway.control.administration import Administration
from gateway.locations.errors import FAILURES, LocationError
from gateway.locations.resolver import LocationResolver
from gateway.status import ArchiveStatus

log = structlog.get_logger()

_SETTING = "gateway.archive"
_SHARDS = [f"{_SETTING}.{number}" for number in range(64)]
_MAX_MARKS = 2**20 // MARK
"""Per setting. A file whose mark does not fit is only compared with the archive again."""
_RETRY = 3600
_MAX_SLEEP = 60
"""Sleeps are short, because their clock stops while the machine is suspended."""


class Archiver:
    """Archives at each period, from its construction until `stop`."""

    def __init__(
        self,
        options: ArchiveOptions,
        store: Store,
        config: Callable[[], Config],
        administration: Callable[[], Administration],
    ) -> None:
        self.options = options
        self.status = ArchiveStatus()
        self._store, self._config, self._administration = store, config, administration
        self._lock = asyncio.Lock()
        self._task = asyncio.create_task(self._each_period())

    async def stop(self) -> None:
        self._task.cancel()
        await asyncio.gather(self._task, return_exceptions=True)

    async def run(self) -> ArchiveStatus:
        """Archive the changed files now, and return the new status."""
        async with self._lock:
            began, every, period = time.time(), self.options.every, ArchiveRun(self.options.to)
            try:
                await self._run(period)
            except FAILURES as error:
                period.fail("The archive", error)
            if period.failures:
                failed = period.failures, period.error
                due = began + min(every, _RETRY)
                self.status = ArchiveStatus(self.status.finished, due, period.copied, *failed)
            else:
                self.status = ArchiveStatus(time.time(), began + every, period.copied)
                last = [digest(self.options.to).hex(), began, self.status.finished, period.copied]
                with suppress(StoreError):
                    await self._store.set_setting(_SETTING, json.dumps(last).encode())
            log.info("an archiving period has ended", copied=period.copied, failed=period.failures)
            return self.status

    async def _each_period(self) -> None:
        audit.ORIGIN.set(("$System", "archive", "local"))
        self.status = await last_period(self._store, self.options)
        while True:
            # More than a period is left only if the clock has been set back.
            while 0 < (left := (self.status.due or 0) - time.time()) <= self.options.every:
                await asyncio.sleep(min(left, _MAX_SLEEP))
            try:
                await self.run()
            except Exception:  # The next period must still come.
                log.exception("archiving failed")
                due = time.time() + min(self.options.every, _RETRY)
                self.status = ArchiveStatus(self.status.finished, due, 0, 1, "The log says why.")

    async def _run(self, period: ArchiveRun) -> None:
        def no_password(*_: object) -> NoReturn:
            raise LocationError("`archive.to` needs a password; put it in $FSGATE_PASSWORD.")

        shards = [await self._store.setting(key) or b"" for key in _SHARDS]
        period.marks = {s[at : at + MARK] for s in shards for at in range(0, len(s), MARK)}
        config = self._config()
        async with LocationResolver(
            lambda **_: nullcontext(self._administration()),
            lambda: config.timezone,
            no_password,
            lambda: config.chaosnet,
        ) as resolver:
            try:
                await period.run(await resolver.store(), await resolver.open(self.options.to, True))
            finally:
                await self._save(period.marks, shards)

    async def _save(self, marks: set[bytes], before: list[bytes]) -> None:
        shards: list[list[bytes]] = [[] for _ in _SHARDS]
        for mark in sorted(marks):
            shards[mark[0] % len(shards)].append(mark)
        with suppress(StoreError):  # Without its mark, a file is only compared again.
            for key, shard, old in zip(_SHARDS, shards, before, strict=True):
                if (new := b"".join(shard[:_MAX_MARKS])) != old:
                    await self._store.set_setting(key, new or None)


async def last_period(store: Store, options: ArchiveOptions) -> ArchiveStatus:
    """Return the stored status of the last period without a failure, or an empty status."""
    with suppress(StoreError, ValueError, TypeError):
        to, began, finished, copied = json.loads(await store.setting(_SETTING) or "")
        if to == digest(options.to).hex() and began <= time.time():
            return ArchiveStatus(finished, began + options.every, copied)
    return ArchiveStatus()

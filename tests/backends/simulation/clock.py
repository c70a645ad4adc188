"""An event loop whose time and threads are simulated, so that a seed replays exactly.

Work that the store hands to a thread is done on the loop, all at once, after a seeded delay. Its
result arrives later again, by as long as the devices say that they took.
"""

import asyncio
import selectors
import time
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import count
from math import ceil
from unittest.mock import patch

from backends.turns import SLICE

TICK = 0.001
"""Everything that falls due within one tick happens in one turn, as on a busy machine."""
_LONGEST_RUN = 300


class Deadlock(AssertionError):
    pass


class SimulatedLoop(asyncio.SelectorEventLoop):
    def __init__(self, random):
        self.random = random
        self.ticks = 0
        self.clock_error = 0
        """The seconds by which the date is fast."""
        self.spent = None
        """While a thread's work is being done, how long it has taken so far."""
        self.busy = False
        """If set, every turn of the loop takes a tick, and not only those that wait."""
        self.extra_delay = {}
        """For some tasks, how much longer than usual their work waits for a thread."""
        super().__init__(_SimulatedSelector(self))
        self.set_default_executor(SimulatedThreads())

    def time(self):
        return self.ticks * TICK

    def wall_clock(self):
        """A context in which the date and `time.monotonic`, too, are simulated."""
        calls, readings, start = count(), count(1), 1_800_000_000 * 10**9

        def time_ns():
            return start + self.clock_error * 10**9 + round(self.time() * 10**9) + next(calls)

        def monotonic():
            # Each reading ends a time slice, so that `take_turn` yields as often as it can.
            return self.time() + next(readings) * 2 * SLICE

        return patch.multiple(
            time, time_ns=time_ns, time=lambda: time_ns() / 10**9, monotonic=monotonic
        )

    def spend(self, seconds):
        if self.spent is not None:
            self.spent += seconds

    def call_soon_threadsafe(self, callback, *args, context=None):
        self.spend(1e-7)  # One thread's messages stay in order.
        return self.call_later(self.spent or 0, callback, *args, context=context)


class _SimulatedSelector(selectors.SelectSelector):
    def __init__(self, loop):
        super().__init__()
        self._loop = loop

    def select(self, timeout=None):
        if timeout is None:
            raise Deadlock("Everything is waiting, and nothing is due.")
        if self._loop.time() > _LONGEST_RUN:
            raise Deadlock("Something goes round and round.")
        self._loop.ticks += max(ceil(timeout / TICK - 1e-6), timeout > 0, self._loop.busy)
        return []


class SimulatedThreads(ThreadPoolExecutor):
    def __init__(self, *_):
        super().__init__()
        self._waiting = {}

    def submit(self, work, /, *args):
        loop, done = asyncio.get_running_loop(), Future()
        self._waiting[done] = partial(work, *args)
        delay = loop.random.choice([0, 0, 1, 3]) * TICK
        delay += loop.extra_delay.get(asyncio.current_task(), 0)
        loop.call_later(delay, self._do, done)
        return done

    def shutdown(self, wait=True, *, cancel_futures=False):
        for done in list(self._waiting):
            self._do(done)

    def _do(self, done):
        work = self._waiting.pop(done, None)
        if not work or not done.set_running_or_notify_cancel():
            return
        loop = asyncio.get_running_loop()
        outer, loop.spent = loop.spent, loop.spent or 0
        try:
            done.set_result(work())
        except Exception as error:
            done.set_exception(error)
        finally:
            loop.spent = None if outer is None else loop.spent

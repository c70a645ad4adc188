"""Busy tasks take turns, by a clock that moves only as they work."""

import asyncio
from contextvars import ContextVar
from types import SimpleNamespace

import pytest
import uvloop

from backends import turns


@pytest.fixture
def work(monkeypatch):
    """`await work(name, pieces)` notes each piece in `work.done`. One takes more than a slice."""
    clock = SimpleNamespace(now=1.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(turns, "time", clock)

    async def work(name, pieces, behind=False):
        for _ in range(pieces):
            await turns.take_turn(behind=behind)
            clock.now += 2 * turns.SLICE
            work.done.append(name)

    work.done, work.clock = [], clock
    return work


async def test_a_pass_of_the_loop_has_one_piece_however_many_are_busy(work):
    busy = asyncio.gather(*(work(n, 5) for n in range(40)))
    while not busy.done():
        before = len(work.done)
        await asyncio.sleep(0)
        assert len(work.done) - before <= 1
    assert sorted(work.done) == sorted([*range(40)] * 5)
    assert len(set(work.done[:41])) == 40


async def test_a_newcomer_goes_first_but_is_owed_nothing_for_the_past(work):
    busy = asyncio.gather(*(work(n, 50) for n in range(10)))
    while len(work.done) < 400:
        await asyncio.sleep(0)
    await asyncio.create_task(work("new", 8))
    places = [place for place, name in enumerate(work.done) if name == "new"]
    assert places[1] < 404
    assert places[-1] > 430
    await busy


async def test_those_with_a_backlog_go_behind_one_who_came_later(work):
    await asyncio.gather(*(work(n, 1, behind=True) for n in range(40)), work("light", 1))
    assert work.done.index("light") == 1


async def test_one_who_gives_up_holds_up_no_one(work):
    tasks = [asyncio.create_task(work(n, 3)) for n in range(3)]
    await asyncio.sleep(0)
    tasks[1].cancel()
    await asyncio.wait(tasks)
    assert sorted(work.done) == [0, 0, 0, 2, 2, 2]


async def test_newcomers_without_end_do_not_keep_out_one_with_a_backlog(work):
    async def newcomers():
        for _ in range(100):
            await asyncio.create_task(work("new", 1))

    await asyncio.gather(*(newcomers() for _ in range(10)), work("old", 3, behind=True))
    assert "old" not in work.done[60:]


@pytest.mark.parametrize(("slices", "pieces"), [(1, 1), (5, 3), (1000, 4)])
async def test_busy_tasks_get_as_much_of_a_pass_as_other_work_up_to_a_limit(
    work, monkeypatch, slices, pieces
):
    monkeypatch.setattr(turns, "SLICE", 2**-9)  # Sums of it are exact.
    monkeypatch.setattr(turns, "_LONGEST_SHARE", 8 * turns.SLICE)
    busy = asyncio.gather(*(work(n, 5) for n in range(40)))
    counts = []
    for _ in range(8):
        before = len(work.done)
        work.clock.now += slices * turns.SLICE
        await asyncio.sleep(0)
        counts.append(len(work.done) - before)
    assert counts[2:] == [pieces] * 6
    await busy


@pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, uvloop.new_event_loop])
def test_a_task_keeps_its_identity_and_context_through_its_turns(work, new_loop):
    owner = ContextVar("owner")

    async def job(name):
        await work(name, 2)  # The first turns come while the context is empty.
        owner.set(asyncio.current_task())
        await work(name, 2)
        await asyncio.sleep(0)
        return owner.get() is asyncio.current_task()

    async def crowd():
        return await asyncio.gather(*map(job, range(5)))

    with asyncio.Runner(loop_factory=new_loop) as runner:
        assert runner.run(crowd()) == [True] * 5


async def test_one_that_is_cancelled_during_another_s_turn_is_not_run(work):
    async def canceller():
        await work("canceller", 1)
        victim.cancel()

    first, second = asyncio.create_task(work("first", 1)), asyncio.create_task(canceller())
    victim = asyncio.create_task(work("victim", 1))
    await asyncio.sleep(0)
    work.clock.now += 1
    await asyncio.wait([first, second, victim])
    assert work.done == ["first", "canceller"]
    assert victim.cancelled()

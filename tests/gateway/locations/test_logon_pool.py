"""Sharing logons to a filestore, which may refuse or ignore all but the first."""

import asyncio
from types import SimpleNamespace

import pytest

from gateway.locations.errors import Unreachable
from gateway.locations.servers.logon_pool import LogonPool


class Logon:
    def __init__(self):
        self.gone = self.logged_off = False
        transport = SimpleNamespace(is_closing=lambda: self.gone)
        self.stream = SimpleNamespace(transport=transport, ended=False, abort=lambda: None)

    async def logoff(self):
        self.logged_off = True

    async def disconnect(self):
        self.gone = True


class Filestore:
    def __init__(self, room=99, ignores=False):
        self.room, self.ignores = room, ignores
        self.logons, self.in_use, self.most_in_use, self.turned_away = [], set(), 0, 0
        self.pool = LogonPool(self.dial, 4)

    async def dial(self):
        await asyncio.sleep(0)
        if sum(not logon.gone for logon in self.logons) >= self.room:
            self.turned_away += 1
            if self.ignores:
                await asyncio.Event().wait()
            raise Unreachable("No room.")
        self.logons.append(Logon())
        return self.logons[-1]

    async def work(self, exclusive=False, breaks=False):
        async with self.pool.use(exclusive) as logon:
            assert logon not in self.in_use
            assert not logon.gone
            self.in_use.add(logon)
            try:
                for _ in range(30):
                    self.most_in_use = max(self.most_in_use, len(self.in_use))
                    assert not exclusive or self.in_use == {logon}
                    await asyncio.sleep(0)
            finally:
                self.in_use.remove(logon)
            logon.gone = breaks


async def test_one_task_at_a_time_makes_one_logon():
    filestore = Filestore()
    for _ in range(3):
        await filestore.work()
    assert len(filestore.logons) == 1


async def test_many_tasks_make_no_more_than_the_most_and_all_log_off():
    filestore = Filestore()
    await asyncio.gather(*(filestore.work(exclusive=n % 7 == 6) for n in range(30)))
    await filestore.pool.close()
    assert filestore.most_in_use == 4
    assert [logon.logged_off for logon in filestore.logons] == [True] * 4


@pytest.mark.parametrize("ignores", [False, True])
@pytest.mark.parametrize("breaks", [False, True])
async def test_a_server_with_room_for_one_serves_all(ignores, breaks):
    filestore = Filestore(room=1, ignores=ignores)
    await asyncio.gather(*(filestore.work(breaks=breaks and n == 3) for n in range(10)))
    await filestore.pool.close()
    assert len(filestore.logons) == 1 + breaks
    assert filestore.turned_away <= 2


async def test_a_server_that_has_gone_fails_all_who_wait():
    filestore = Filestore(room=1)
    await filestore.work()
    filestore.room = 0
    tasks = (filestore.work(breaks=True) for _ in range(5))
    first, *rest = await asyncio.gather(*tasks, return_exceptions=True)
    assert first is None
    assert all(isinstance(error, Unreachable) for error in rest)


@pytest.mark.parametrize("turns", range(0, 60, 3))
async def test_a_cancellation_loses_no_logon(turns):
    filestore = Filestore()
    tasks = [asyncio.create_task(filestore.work(exclusive=n == 2)) for n in range(8)]
    for _ in range(turns):
        await asyncio.sleep(0)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    await filestore.work(exclusive=True)
    await filestore.pool.close()
    assert all(logon.logged_off for logon in filestore.logons)

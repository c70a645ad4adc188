"""One store, its clients and its devices, and what must be true of them after every step."""

import asyncio
from contextlib import suppress
from random import Random

from backends import Store
from backends.catalog.records import extent_of
from backends.errors import DeviceError
from backends.maintenance.backup import init
from backends.volume.mirror.disks import Disks
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.runs import each_block
from backends.volume.tree.walk import sound_pages
from tests.backends.simulation import model
from tests.backends.simulation.clients import Client
from tests.backends.simulation.clock import TICK
from tests.backends.simulation.devices import SimulatedDevice, after_crash
from tests.backends.simulation.snapshots import SnapshotModel
from tests.conftest import store_options
from tests.faulty import Given

INTERVAL = 40 * TICK
COMMIT = 30 * TICK
"""The longest that a commit takes on three members, with the one before that it must wait for."""
FOREVER = float("inf")


class Simulation:
    def __init__(self, random, scratch):
        self.random, self.scratch = random, scratch
        self.loop = asyncio.get_running_loop()
        self.interval = random.choice([None, INTERVAL])
        self.options = {
            "sync": self.interval or "always",
            "cache": random.choice([0, 2**20, 2**24]),
        }
        size, count = random.choice([2, 3, 6]) * 2**19, random.choice([1, 2, 2, 3])
        self.members = [SimulatedDevice(size, name=f"disk {n}") for n in range(count)]
        quotas = [None, 2**17, *random.choices([None, 2**16, 2**19], k=random.randint(1, 4))]
        self.clients = [
            Client(f"user{n}", quota, Random(random.random())) for n, quota in enumerate(quotas)
        ]
        self.snapshots = SnapshotModel(self.clients)
        if random.random() < 0.5:
            self.options["snapshots"] = {"hourly": 2}
        self.store = None
        self.damaged_member = None
        """The number of the one member that may have damage, until a repair has healed it."""
        self.failure_reason = None
        """Why the store may fail or refuse changes just now."""
        self.stall_began = self.stalled_until = -FOREVER

    async def begin(self):
        await init(Given(*self.members))
        async with await self.open(self.members) as store:
            for client in self.clients:
                await store.accounts.add(client.name, quota=client.quota)
        await self.start({client: [{}] for client in self.clients})

    async def open(self, members, **options):
        return await Store.open(store_options(Given(*members), **self.options), **options)

    async def start(self, possible):
        """Start on the members as they are. Nothing acknowledged may have been lost."""
        self.store = await self.open(self.members)
        for client in self.clients:
            client.readers = []
        await self.resume(possible)

    async def resume(self, possible):
        self.failure_reason = None
        for client, home in (await self.verify_homes(self.store, possible)).items():
            client.attach(self.store, home, lambda: self.failure_reason)

    async def stop(self):
        """Stop cleanly, and return the states that the next start may find."""
        possible = self.possible(FOREVER)
        await self.store.close()
        return possible

    async def abandon(self):
        """Let go of a store whose devices no longer matter."""
        with suppress(DeviceError):
            await self.store.close()

    def safe_before(self):
        """Return the time before which acknowledged changes must survive a power cut now."""
        if not self.interval:
            return FOREVER
        limit = self.loop.time() - self.interval - COMMIT
        return self.stall_began - self.interval - COMMIT if limit < self.stalled_until else limit

    def possible(self, safe_before):
        """For each client, the states in which its home may be found."""
        return {client: client.possible(safe_before) for client in self.clients}

    async def verify_homes(self, store, possible):
        homes = {}
        for client, states in possible.items():
            homes[client] = home = await model.observed(store, client.name)
            assert home in states, (
                f"{client.name} is in none of {len(states)} possible states: "
                f"{model.differences(home, states[0])}"
            )
        return homes

    async def work(self, count=6):
        await asyncio.gather(*(client.work(count) for client in self.clients))

    @property
    def in_use(self):
        """The members that the store says it is using."""
        states = zip(self.members, self.store.devices, strict=True)
        return [member for member, state in states if state.state == "ok"]

    async def verify(self):
        assert self.store.read_only is None, self.store.read_only
        await self.verify_homes(self.store, self.possible(FOREVER))
        await self._a_delete_succeeds()
        await self._every_block_is_free_or_paid_for()
        await self._status_is_true()
        self._health_shows_what_the_check_met()
        await self.snapshots.verify(self.store)

    async def _a_delete_succeeds(self):
        """Deleting, listing and updating an account all succeed, however full the store."""
        client = self.random.choice(self.clients)
        await client.delete()
        await client.check_listing()
        await self.store.accounts.update(client.name, full_name=str(self.loop.ticks % 10))

    async def _every_block_is_free_or_paid_for(self):
        self.require_expected_problems(await self.store.check())
        volume = self.store._volume
        await volume.commit()
        await volume.commit()
        pages = sum(1 for _ in sound_pages(volume.disks, volume.root.tree))
        total, free = self.store.free_extents()
        taken = total - FIRST_BLOCK - sum(run.length for run in free) - volume.blocks.waiting
        paid = 0
        for client in self.clients:
            usage = self.store.usage(self.store.accounts.get(client.name))
            assert usage.blocks >= model.blocks(client.home)
            assert client.readers or usage.blocks == model.blocks(client.home)
            assert usage.files == len(client.home) + 1
            # Each file's last block may be all but empty.
            paid += usage.blocks * 512 // BLOCK + usage.files + len(client.readers)
            kept = sum(len(data) for _, data in client.readers)
            if client.quota:  # docs/worlds.md gives these two allowances.
                allowance = total * BLOCK // 16 + 2 * client.quota
                assert model.property_text(client.home) <= allowance
                kept = min(kept, allowance)
            paid += kept // BLOCK
        if not self.store.snapshots.names:  # They count against no one.
            assert taken - pages <= paid, f"{taken - pages - paid} blocks are not free or paid for"

    async def _status_is_true(self):
        assert self.store.open_files == sum(len(client.readers) for client in self.clients)
        assert not any(member.unplugged for member in self.in_use)
        sound = [m for m in self.in_use if self.members.index(m) != self.damaged_member]
        if len(self.members) > 1 and sound:
            alone = after_crash([self.random.choice(sound)], self.random)
            async with await self.open(alone, read_only=True) as store:
                await self.verify_homes(store, self.possible(FOREVER))

    def _health_shows_what_the_check_met(self):
        """Health is not ok while a member has a bad copy of something in use, and else it is."""
        if self.damaged_member is None:
            whole = self.in_use == self.members and not self._a_reader_has_a_bad_copy()
            assert (self.store.health == "ok") == whole
        elif (damaged := self.members[self.damaged_member]) in self.in_use:
            sound = next(member for member in self.in_use if member is not damaged)
            pages, extents = self.layout(sound)
            used = [block * BLOCK for block in each_block(each.run for each in pages + extents)]
            if bad := sum(damaged.blocks[at] != sound.blocks[at] for at in used):
                assert self.store.health != "ok" and self.store.damage[damaged.name].bad >= bad

    def _a_reader_has_a_bad_copy(self):
        """No check or repair reaches a deleted file that is still open, so its damage remains."""
        if not any(client.readers for client in self.clients):
            return False
        retired = [block * BLOCK for block in each_block(self.store._volume.blocks.retired())]
        differ = any(len({member.blocks.get(at) for member in self.in_use}) > 1 for at in retired)
        return differ and any(damage.bad for damage in self.store.damage.values())

    def require_expected_problems(self, report):
        """A check finds the members that are missing, and no fault but in one that is damaged."""
        missing = [m.name for m in self.members if m not in self.in_use]
        blamed = missing + [m.name for n, m in enumerate(self.members) if n == self.damaged_member]
        assert [p for p in report.problems if not any(name in p for name in blamed)] == []
        assert all(any(name in problem for problem in report.problems) for name in missing)
        assert report.damaged == []

    def layout(self, member):
        """The pages of the newest tree on a member, and the extents in it."""
        disks = Disks([SimulatedDevice.copy_of(member)])
        pages = list(sound_pages(disks, disks.load_root().tree))
        found = (extent_of(*record) for page in pages for record in page.records)
        return pages, list(filter(None, found))

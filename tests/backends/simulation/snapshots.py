"""The snapshots of a simulated store, and what each must hold for as long as it exists."""

from contextlib import suppress
from itertools import count

from backends.errors import NoRoom
from tests.backends.simulation import model


class SnapshotModel:
    def __init__(self, clients):
        self.required = set()
        """The named snapshots that have been acknowledged, and that no one has asked to remove."""
        self._clients = clients
        self._possible = {}
        self._names = (f"kept-{number}" for number in count())

    async def take(self, store, named):
        """Take a snapshot, which must hold every change acknowledged before this call."""
        before = {client: len(client.history) - 1 for client in self._clients}
        with suppress(NoRoom):
            snapshots = store.snapshots
            taken = await (
                snapshots.take(next(self._names)) if named else snapshots.take_automatic()
            )
            if taken:
                self._possible[taken.name, taken.taken] = {
                    client: client.since(first) for client, first in before.items()
                }
                self.required |= {taken.name} if named else set()

    async def remove(self, store, name):
        self.required.discard(name)
        await store.snapshots.remove(name)

    async def remove_all(self, store):
        for name in store.snapshots.names:
            if name in store.snapshots.names:
                await self.remove(store, name)

    async def homes(self, store, name):
        async with await store.snapshots.open(name) as then:
            return {client: await model.observed(then, client.name) for client in self._clients}

    async def verify(self, store):
        """Assert that no block of a snapshot has been reused or discarded."""
        assert self.required <= set(store.snapshots.names)
        for snapshot in await store.snapshots.list(sizes=False):
            key, homes = (snapshot.name, snapshot.taken), await self.homes(store, snapshot.name)
            for client, states in self._possible.get(key, {}).items():
                assert homes[client] in states, f"{snapshot.name} is wrong for {client.name}"
            self._possible[key] = {client: [home] for client, home in homes.items()}

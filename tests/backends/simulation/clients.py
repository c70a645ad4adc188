"""Simulated users. Each works in its own home, and checks the store against the model."""

import asyncio
from contextlib import contextmanager, suppress

from backends import Attributes, IfExists, Ref, Removal
from backends.errors import DeviceError, NoRoom, ReadOnly, StoreError
from tests.backends.simulation import model
from tests.backends.simulation.clock import TICK

SIZES = [0, 1, 511, 513, 4096, 5000, 5000, 20_000, 65_537, 150_000]
NAMES = ["a", "b", "c", "d", "long name " * 20]
IF_EXISTS = [IfExists.SUPERSEDE, IfExists.SUPERSEDE, IfExists.NEW_VERSION, IfExists.SOFT_DELETE]


class Client:
    def __init__(self, name, quota, random):
        self.name = name
        self.quota = quota
        self.random = random
        self.history = [({}, float("-inf"))]
        """Each state of the home since the last start, and when it was acknowledged."""
        self.pending = None
        """The state that a change under way, or one whose outcome is unknown, would leave."""
        self.readers = []

    def attach(self, store, home, may_fail):
        """Use a newly opened store. `may_fail()` is true while errors from it are expected."""
        self.store, self.session = store, store.session(store.accounts.get(self.name))
        self.history, self.pending = [(home, float("-inf"))], None
        self._may_fail = may_fail

    @property
    def home(self):
        return self.history[-1][0]

    def possible(self, safe_before):
        """Return the states the home may be in, if changes up to `safe_before` are durable."""
        return self.since(max(n for n, (_, at) in enumerate(self.history) if at <= safe_before))

    def since(self, first):
        states = [home for home, _ in self.history[first:]]
        return states if self.pending is None else [*states, self.pending]

    async def work(self, count, actions=None, pauses=(1, 1, 1, 5)):
        actions = actions or [
            *[self.write] * 5,
            *[self.patch, self.delete, self.read] * 2,
            *(
                self.set_properties,
                self.rename,
                self.expunge,
                self.delete_several,
                self.open_reader,
                self.finish_reader,
                self.check_listing,
            ),
        ]
        for _ in range(count):
            await asyncio.sleep(self.random.choice(pauses) * TICK)
            if self.pending is not None or (self.store.read_only and self._may_fail()):
                return
            with self.allowing_failures():
                await self.random.choice(actions)()

    async def write(self, name=None, size=None, how=None):
        name, how = name or self.random.choice(NAMES), how or self.random.choice(IF_EXISTS)
        data = self.random.randbytes(self.random.choice(SIZES) if size is None else size)
        return await self._change(
            model.written(self.home, name, data, how),
            self.session.write_file(f"/{self.name}/{name}", data, how),
        )

    async def patch(self, key=None, offset=None, size=None):
        """Overwrite or append, in place."""
        if not (key := key or self._random_key()):
            return False
        old = self.home[key].data
        if offset is None:
            offset = self.random.choice([len(old), self.random.randrange(len(old) + 5000)])
        patch = self.random.randbytes(size or self.random.choice(SIZES[1:]))

        async def action():
            async with await self.session.modify(self.ref(key)) as writer:
                await writer.write_at(offset, patch)

        data = model.patched(old, offset, patch)
        return await self._change(model.changed(self.home, key, data=data), action())

    async def set_properties(self, key=None, count=None):
        if not (key := key or self._random_key()):
            return False
        count, letter = count or self.random.choice([1, 1, 7]), self.random.choice("xyz")
        given = {f"p{n}": letter * (4000 if count > 1 else 10) for n in range(count)}
        return await self._change(
            model.changed(self.home, key, properties=self.home[key].properties | given),
            self.session.set_attributes(self.ref(key), Attributes(properties=given)),
        )

    async def rename(self):
        taken = {name for name, _ in self.home}
        vacant = [name for name in [*NAMES, "e", "f"] if name not in taken]
        if vacant and (key := self._random_key()):
            old, new = key[0], self.random.choice(vacant)
            await self._change(
                model.renamed(self.home, old, new),
                self.session.rename(f"/{self.name}/{old}", f"/{self.name}/{new}"),
            )

    async def delete(self, key=None, how=None):
        if key := key or self._random_key():
            how = how or self.random.choice(list(Removal))
            key = model.newest(self.home, key[0]) if how is Removal.NAME else key
            removal = self.session.remove(self.ref(key), how)
            done = await self._change(model.removed(self.home, key, how), removal, makes_room=True)
            assert done or self._may_fail()

    async def delete_several(self):
        """Remove some versions in one operation, which a store that is short of room may refuse."""
        keys = self.random.sample(list(self.home), min(len(self.home), 3))
        home, names = self.home, [Ref(*key, deleted=True) for key in keys]
        for key in keys:
            home = model.removed(home, key, Removal.VERSION)

        async def action():
            refusals = await self.session.remove_files(f"/{self.name}", names, Removal.VERSION)
            for refusal in filter(None, refusals):
                raise refusal

        await self._change(home, action())

    async def expunge(self):
        if hidden := [key for key, file in self.home.items() if file.deleted]:
            await self.delete(self.random.choice(hidden), Removal.VERSION)

    async def read(self):
        if key := self._random_key():
            self._compare(await self.session.read_file(self.ref(key)), self.home[key].data, key)

    async def open_reader(self, key=None):
        if (key := key or self._random_key()) and self.pending is None:
            with self.allowing_failures():
                self.readers.append((await self.session.open(self.ref(key)), self.home[key].data))

    async def finish_reader(self):
        """Read and close a reader opened earlier. It must still have the content it opened."""
        if self.readers:
            reader, data = self.readers.pop(self.random.randrange(len(self.readers)))
            async with reader:
                self._compare(await reader.read(), data, f"a reader of {reader.entry.path}")

    async def check_listing(self):
        listing = self.session.list(f"/{self.name}", versions=True, deleted=True)
        found = {(entry.name, entry.version) async for entry in listing}
        self._compare(found, set(self.home), "the listing")

    @contextmanager
    def allowing_failures(self):
        try:
            yield
        except StoreError as error:
            if not (self._may_fail() and (isinstance(error, DeviceError) or self.store.read_only)):
                raise

    async def _change(self, intended, action, makes_room=False):
        """Return True if the change was made. After a store failure, `pending` stays set."""
        if self.pending is not None:
            action.close()
            return False
        with self.allowing_failures():
            return await self._attempt(intended, action, makes_room)
        return False

    async def _attempt(self, intended, action, makes_room):
        self.pending = intended
        try:
            await action
        except (NoRoom, ReadOnly) as refusal:
            if isinstance(refusal, ReadOnly) and not self._may_fail():
                raise
            assert not (makes_room and isinstance(refusal, NoRoom)), f"a delete: {refusal}"
            self.pending = None
            return False
        self.history.append((intended, asyncio.get_running_loop().time()))
        self.pending = None
        return True

    def _compare(self, found, wanted, what):
        # A store that has failed goes back to its last commit, which may be an interval old.
        same = found == wanted or bool(self.store.read_only and self._may_fail())
        assert same, f"{self.name} was served the wrong thing for {what}"

    def _random_key(self):
        with suppress(IndexError):
            return self.random.choice([key for key, file in self.home.items() if not file.deleted])

    def ref(self, key):
        return Ref(f"/{self.name}/{key[0]}", key[1], deleted=True)

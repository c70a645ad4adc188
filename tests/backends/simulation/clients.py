"""Users at work, each in its own home, and each holding the store to the model as it goes."""

import asyncio
from contextlib import contextmanager, suppress

from backends import Attributes, IfExists, Ref, Removal
from backends.errors import DeviceError, NoRoom, ReadOnly, StoreError
from tests.backends.simulation import model
from tests.backends.simulation.clock import TICK

SIZES = [0, 1, 511, 513, 4096, 5000, 5000, 20_000, 65_537, 150_000]
NAMES = ["a", "b", "c", "d", "long name " * 20]
WAYS = [IfExists.SUPERSEDE, IfExists.SUPERSEDE, IfExists.NEW_VERSION, IfExists.SOFT_DELETE]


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

    def attach(self, store, home, excused):
        """`excused()` says whether the store has a reason to be failing."""
        self.store, self.session = store, store.session(store.accounts.get(self.name))
        self.history, self.pending = [(home, float("-inf"))], None
        self._excused = excused

    @property
    def home(self):
        return self.history[-1][0]

    def possible(self, safe_before):
        """The states that may be found, if all that was acknowledged before then must be there."""
        return self.since(max(n for n, (_, at) in enumerate(self.history) if at <= safe_before))

    def since(self, first):
        states = [home for home, _ in self.history[first:]]
        return states if self.pending is None else [*states, self.pending]

    async def work(self, count, habits=None, pauses=(1, 1, 1, 5)):
        habits = habits or [
            *[self.write] * 5,
            *[self.patch, self.delete, self.read] * 2,
            *(self.describe, self.rename, self.expunge, self.hold, self.let_go, self.look),
        ]
        for _ in range(count):
            await asyncio.sleep(self.random.choice(pauses) * TICK)
            if self.pending is not None or (self.store.read_only and self._excused()):
                return
            with self.bearing_failures():
                await self.random.choice(habits)()

    async def write(self, name=None, size=None, how=None):
        name, how = name or self.random.choice(NAMES), how or self.random.choice(WAYS)
        data = self.random.randbytes(self.random.choice(SIZES) if size is None else size)
        return await self._change(
            model.written(self.home, name, data, how),
            self.session.write_file(f"/{self.name}/{name}", data, how),
        )

    async def patch(self, key=None, offset=None, size=None):
        """Overwrite or append, in place."""
        if not (key := key or self._any()):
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

    async def describe(self, key=None, count=None):
        if not (key := key or self._any()):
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
        if vacant and (key := self._any()):
            old, new = key[0], self.random.choice(vacant)
            await self._change(
                model.renamed(self.home, old, new),
                self.session.rename(f"/{self.name}/{old}", f"/{self.name}/{new}"),
            )

    async def delete(self, key=None, how=None):
        if key := key or self._any():
            how = how or self.random.choice(list(Removal))
            key = model.newest(self.home, key[0]) if how is Removal.NAME else key
            removal = self.session.remove(self.ref(key), how)
            done = await self._change(model.removed(self.home, key, how), removal, makes_room=True)
            assert done or self._excused()

    async def expunge(self):
        if hidden := [key for key, file in self.home.items() if file.deleted]:
            await self.delete(self.random.choice(hidden), Removal.VERSION)

    async def read(self):
        if key := self._any():
            self._compare(await self.session.read_file(self.ref(key)), self.home[key].data, key)

    async def hold(self, key=None):
        if (key := key or self._any()) and self.pending is None:
            with self.bearing_failures():
                self.readers.append((await self.session.open(self.ref(key)), self.home[key].data))

    async def let_go(self):
        """Only now is the file read, whatever has become of it."""
        if self.readers:
            reader, data = self.readers.pop(self.random.randrange(len(self.readers)))
            async with reader:
                self._compare(await reader.read(), data, f"a reader of {reader.entry.path}")

    async def look(self):
        listing = self.session.list(f"/{self.name}", versions=True, deleted=True)
        found = {(entry.name, entry.version) async for entry in listing}
        self._compare(found, set(self.home), "the listing")

    @contextmanager
    def bearing_failures(self):
        try:
            yield
        except StoreError as error:
            if not (self._excused() and (isinstance(error, DeviceError) or self.store.read_only)):
                raise

    async def _change(self, intended, action, makes_room=False):
        """Say whether it was done. After a failure of the store, `pending` stays set."""
        if self.pending is not None:
            action.close()
            return False
        with self.bearing_failures():
            return await self._attempt(intended, action, makes_room)
        return False

    async def _attempt(self, intended, action, makes_room):
        self.pending = intended
        try:
            await action
        except (NoRoom, ReadOnly) as refusal:
            if isinstance(refusal, ReadOnly) and not self._excused():
                raise
            assert not (makes_room and isinstance(refusal, NoRoom)), f"a delete: {refusal}"
            self.pending = None
            return False
        self.history.append((intended, asyncio.get_running_loop().time()))
        self.pending = None
        return True

    def _compare(self, found, wanted, what):
        # A store that has failed goes back to its last commit, which may be an interval old.
        same = found == wanted or bool(self.store.read_only and self._excused())
        assert same, f"{self.name} was served the wrong thing for {what}"

    def _any(self):
        with suppress(IndexError):
            return self.random.choice([key for key, file in self.home.items() if not file.deleted])

    def ref(self, key):
        return Ref(f"/{self.name}/{key[0]}", key[1], deleted=True)

"""Clients that do a seeded mixture of everything, and ways to see what a store holds."""

from contextlib import suppress

from xxhash import xxh3_64_intdigest

from backends import Attributes, Flag, IfExists, Kind, Ref, Removal, Store
from backends.errors import DeviceError, StoreError
from tests.conftest import store_options
from tests.faulty import Given

SIZES = [0, 1, 511, 513, 4096, 5000, 5000, 65_537, 150_000]
NAMES = ["a", "b", "c", "d/e", "d/" + "long name " * 20]


async def open_on(*devices, **options):
    return await Store.open(store_options(Given(*devices), **options))


async def put(store, path, data):
    return await store.administrator().write_file(path, data)


async def entries(session, directory):
    """Everything below a directory, old, deleted and transient files included."""
    async for entry in session.list(directory, versions=True, deleted=True, transient=True):
        yield entry
        if entry.header.kind is Kind.DIRECTORY and not entry.deleted:
            async for below in entries(session, entry.path):
                yield below


async def contents(store, directory="/"):
    """The data of the newest version of each file."""
    admin = store.administrator()
    found = [entry async for entry in entries(admin, directory)]
    live = (e for e in found if e.header.kind is Kind.FILE and not (e.deleted or e.transient))
    return {entry.path: await admin.read_file(entry.path) for entry in live}


async def fingerprint(store, name):
    """A user's account, and every entry, attribute and byte in its home."""
    admin, account = store.administrator(), store.accounts.find(name)
    seen = [account]
    if account:
        async for entry in entries(admin, account.home):
            data = await admin.read_file(entry.ref) if entry.header.kind is Kind.FILE else b""
            seen.append((entry, xxh3_64_intdigest(data)))
    return seen


class Client:
    """Works in one home. Each step is one atomic change, and `states` has the result of each."""

    def __init__(self, name, random):
        self.name = name
        self.states = [[None]]
        self.acknowledged = 0
        """The index in `states` of the last change that the store has acknowledged."""
        self._random = random

    async def work(self, store, steps):
        for _ in range(steps):
            await self.step(store)
            self.acknowledged += 1
            self.states.append(await fingerprint(store, self.name))

    async def step(self, store):
        if not store.accounts.find(self.name):
            await store.accounts.add(self.name)
            return
        change = self._random.choice([self._write] * 4 + [self._modify] + [self._arrange] * 4)
        try:
            await change(store)
        except DeviceError:
            raise
        except StoreError:
            pass  # A refusal, which must change nothing.

    def _path(self):
        return f"/{self.name}/{self._random.choice(NAMES)}"

    def _data(self):
        return self._random.randbytes(self._random.choice(SIZES))

    async def _write(self, store):
        admin, path, data = store.administrator(), self._path(), self._data()
        how = self._random.choice([IfExists.SUPERSEDE] * 3 + list(IfExists))
        async with await admin.create(path, how) as writer:
            await writer.write(data)
            ending = self._random.choice([writer.close] * 6 + [writer.abandon, writer.abort])
            if entry := await ending():
                assert await admin.read_file(entry.ref) == data

    async def _modify(self, store):
        async with await store.administrator().modify(self._path()) as writer:
            await writer.write_at(self._random.randrange(100_000), self._data())
            with suppress(ValueError):
                await writer.set_bits(self._random.randrange(writer.bits * 2))
            await writer.checkpoint()
            await writer.write(self._data())
            await writer.abort()

    async def _arrange(self, store):
        admin, random, one, two = store.administrator(), self._random, self._path(), self._path()
        several = [Ref(name) for name in "abcd"]
        new = [(path, self._data()[:5000], None) for path in (one, two, f"/{self.name}/f")]
        note = {"note": "n" * random.randrange(1000), "more": "m" * random.randrange(1000)}
        await random.choice(
            [
                lambda: admin.mkdir(f"/{self.name}/d"),
                lambda: admin.mkdir(f"/{self.name}/d"),
                lambda: admin.remove(one, random.choice(list(Removal))),
                lambda: admin.remove(Ref(one, deleted=True), Removal.VERSION),
                lambda: admin.remove_files(f"/{self.name}", several, random.choice(list(Removal))),
                lambda: admin.remove_plain_files(f"/{self.name}", after="9"),
                lambda: admin.write_files(new[: random.randrange(2, 4)]),
                lambda: admin.undelete(one),
                lambda: admin.rename(one, two, overwrite=True),
                lambda: admin.link(one, two),
                lambda: admin.symlink(one, two),
                lambda: admin.exchange(one, two),
                lambda: admin.make_accessible(one),
                lambda: admin.set_attributes(one, Attributes(properties=note, flags=Flag.ARCHIVE)),
                lambda: store.accounts.update(self.name, quota=random.randrange(2**18, 2**20)),
            ]
        )()

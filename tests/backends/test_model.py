"""The whole store against simple models, across restarts and with almost no cache."""

import random
from dataclasses import dataclass

import pytest

from backends import IfExists, Order, Ref, Removal, Store
from backends.devices.image import ImageBackend
from backends.errors import AlreadyExists, NotFound
from backends.model import sectors
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given

SIZES = [0, 1, 511, 4096, 5000, 65535, 65536, 65537, 200_000]
STEPS = [*["write"] * 4, "append", "remove", "undelete", "expunge", "rename", "link", "exchange"]
STEPS += ["batch"] * 2
PATHS = [f"/alice/{where}{name}" for where in ("", "sub/") for name in ("a", "b", "c" * 200)]


@dataclass(eq=False)
class File:
    data: bytes


@dataclass(eq=False)
class Version:
    file: File
    deleted: bool = False


class Model:
    """Each name is a list of versions, oldest first. Each step does the same to both."""

    def __init__(self, rng):
        self.rng, self.names = rng, {path: [] for path in PATHS}

    def live(self, path):
        return [version for version in self.names[path] if not version.deleted]

    def data(self):
        return self.rng.randbytes(self.rng.choice(SIZES))

    async def write(self, session, path, _):
        data, how = self.data(), self.rng.choice([IfExists.SUPERSEDE, IfExists.NEW_VERSION])
        await session.write_file(path, data, how)
        if how is IfExists.SUPERSEDE and self.live(path):
            self.live(path)[-1].file = File(data)
        else:
            self.names[path].append(Version(File(data)))

    async def batch(self, session, *paths):
        datas = [self.data()[: self.rng.choice([5000, 65536])] for _ in paths]
        await session.write_files([(*each, None) for each in zip(paths, datas, strict=True)])
        assert await session.read_files(paths) == datas
        for path, data in zip(paths, datas, strict=True):
            self.names[path].append(Version(File(data)))

    async def append(self, session, path, _):
        async with await session.modify(path) as writer:
            await writer.write(data := self.data())
        self.live(path)[-1].file.data += data

    async def remove(self, session, path, _):
        await session.remove(path, how := self.rng.choice(list(Removal)))
        live = self.live(path)
        for version in {Removal.NAME: live, Removal.SOFT: live[-1:]}.get(how, []):
            version.deleted = True
        if how is not Removal.SOFT:
            self.names[path].remove(live[-1])

    async def undelete(self, session, path, _):
        await session.undelete(path)
        [version for version in self.names[path] if version.deleted][-1].deleted = False

    async def expunge(self, session, path, _):
        await session.expunge(directory := path.rpartition("/")[0])
        for name in PATHS:
            if name.rpartition("/")[0] == directory:
                self.names[name] = self.live(name)

    async def rename(self, session, path, other):
        await session.rename(path, other, overwrite=True)
        if self.live(other):
            self.names[other].remove(self.live(other)[-1])
        self.names[other] += self.names[path]
        self.names[path] = []

    async def link(self, session, path, other):
        await session.link(path, other)
        self.names[other].append(Version(self.live(path)[-1].file))

    async def exchange(self, session, path, other):
        await session.exchange(path, other)
        a, b = self.live(path)[-1].file, self.live(other)[-1].file
        a.data, b.data = b.data, a.data

    def refusal(self, step, path, other):
        here, there = self.live(path), self.live(other)
        if step == "batch":
            return AlreadyExists if here or there else None
        if step == "undelete":
            return None if len(here) < len(self.names[path]) else NotFound
        if step not in ("write", "expunge") and (not here or (step == "exchange" and not there)):
            return NotFound
        same = here and there and here[-1].file is there[-1].file
        return AlreadyExists if (step == "link" and there) or (step == "rename" and same) else None

    async def compare(self, store, session):
        for path, versions in self.names.items():
            entries = await session.versions(path)
            found = [(await session.read_file(e.ref), e.deleted) for e in reversed(entries)]
            assert found == [(version.file.data, version.deleted) for version in versions]
        for order in Order:
            listed = [entry.path async for entry in session.list("/alice/sub", order)]
            assert sorted(listed) == [path for path in PATHS[3:] if self.live(path)]
        files = {version.file for versions in self.names.values() for version in versions}
        usage = store.usage(session.account)
        assert usage.blocks == sum(sectors(len(file.data)) for file in files)
        assert usage.files == len(files) + 2


@pytest.mark.parametrize("seed", range(4))
async def test_the_store_behaves_as_lists_of_versions(seed, tmp_path):
    rng = random.Random(seed)
    model = Model(rng)
    options = store_options(ImageBackend(path=tmp_path / "s.img", size="64MiB"), cache=0, sync="1h")
    async with await Store.open(options) as store:
        await store.session(await store.accounts.add("alice")).mkdir("/alice/sub")
    for _ in range(4):
        async with await Store.open(options) as store:
            session = store.session(store.accounts.get("alice"))
            await model.compare(store, session)
            readers = []
            for _ in range(60):
                step, (path, other) = rng.choice(STEPS), rng.sample(PATHS, 2)
                if model.live(path) and rng.random() < 0.2:
                    readers.append((await session.open(path), model.live(path)[-1].file.data))
                if refusal := model.refusal(step, path, other):
                    with pytest.raises(refusal):
                        await getattr(model, step)(session, path, other)
                else:
                    await getattr(model, step)(session, path, other)
                if rng.random() < 0.1:
                    assert (await store.check()).problems == []
            for reader, data in readers:
                assert await reader.read() == data
            await session.close()
            await model.compare(store, session)


@pytest.mark.parametrize("seed", range(6))
async def test_an_open_file_behaves_as_a_bytearray(seed):
    rng = random.Random(seed)
    async with await Store.open(store_options(Given(FaultyDevice.formatted(2**25)))) as store:
        session, kept = store.administrator(), b""
        await session.write_file("/f", b"")
        for _ in range(6):
            writer, model = await session.modify(Ref("/f")), bytearray(kept)
            for _ in range(25):
                data = rng.randbytes(rng.choice([*SIZES, 1_200_000]))
                at = rng.choice([0, len(model), rng.randrange(len(model) + 70_000)]) % 2_000_000
                match rng.randrange(6):
                    case 0:
                        await writer.write(data)
                        model += data
                    case 1 | 2 if data:
                        await writer.write_at(at, data)
                        model = model.ljust(at, b"\0")
                        model[at : at + len(data)] = data
                    case 3:
                        await writer.truncate(at)
                        model = model[:at].ljust(at, b"\0")
                    case 4:
                        await writer.checkpoint()
                        kept = bytes(model)
                assert await writer.read(at, len(data)) == model[at : at + len(data)]
                assert writer.size == len(model)
            assert await session.read_file("/f") == kept
            if rng.random() < 0.7:
                await writer.close()
                kept = bytes(model)
            await writer.abort()
            async with await session.open("/f") as reader:
                at = rng.randrange(len(kept) + 10)
                assert await reader.read(at, 70_000) == kept[at : at + 70_000]
                assert await reader.read() == kept
            assert (await store.check()).problems == []

"""Files of many extents and names of many versions: right, and no dearer to change than others."""

import asyncio
import errno
from random import Random

import pytest

from backends import OLDEST, IfExists, Ref, Removal, Right
from backends.errors import DeviceError, NotFound, StoreFull
from backends.volume.tree.btree import Tree
from tests.backends.faults.workload import open_on
from tests.faulty import FaultyDevice

WINDOW = 65536


async def scatter(session, path, extents):
    """A file with one block in every other window. Return its content."""
    async with await session.create(path) as writer:
        for n in range(extents):
            await writer.write_at(2 * n * WINDOW, b"%4d" % n)
    return b"".join(b"%4d" % n + bytes(2 * WINDOW - 4) for n in range(extents))[: writer.size]


@pytest.fixture
def records_seen(monkeypatch):
    """A list of how many records each scan of the tree has returned."""
    seen, scan = [], Tree.scan

    def counted(*args, **options):
        seen.append(len(found := scan(*args, **options)))
        return found

    monkeypatch.setattr(Tree, "scan", counted)
    return seen


async def test_a_change_looks_at_few_of_a_files_extents(admin, records_seen):
    async with await admin.create("/f") as writer:
        for n in range(480):
            await writer.write_at(2 * n * WINDOW, b"x")
    records_seen.clear()
    async with await admin.open("/f") as reader:
        async with await admin.modify("/f") as writer:
            await writer.write(b"line\n")
            await writer.checkpoint()
            await writer.write_at(500 * WINDOW, b"middle")
        assert await reader.read(500 * WINDOW, 3) == b"x\0\0"
    assert sum(records_seen) < 200


async def test_a_read_searches_for_what_it_was_asked_in_few_searches(admin, records_seen):
    content = await scatter(admin, "/f", 200)
    async with await admin.open("/f") as reader:
        records_seen.clear()
        assert await reader.read(0, 2**20) == content[: 2**20]
        assert sum(records_seen) < 40
        records_seen.clear()
        assert await reader.read() == content
        assert len(records_seen) == 3  # The extents, and their neighbours on each side.


async def test_a_change_looks_at_few_of_a_names_versions(admin, records_seen):
    for _ in range(300):
        await admin.write_file("/f", b"", IfExists.SOFT_DELETE)
    records_seen.clear()
    for how in IfExists.SUPERSEDE, IfExists.NEW_VERSION, IfExists.SOFT_DELETE:
        await admin.write_file("/f", b"x", how)
    assert (await admin.remove(Ref("/f", OLDEST), Removal.VERSION)).version == 300
    assert (await admin.remove("/f")).version == 302
    with pytest.raises(NotFound):
        await admin.stat("/f")
    assert (await admin.undelete("/f")).version == 301
    assert (await admin.undelete(Ref("/f", 7))).version == 7
    assert (await admin.stat(Ref("/f", -1))).version == 7
    assert (await admin.stat(Ref("/f", OLDEST, deleted=True))).version == 1
    await admin.write_file("/g", b"")
    assert (await admin.rename("/g", "/f", overwrite=True)).version == 300
    assert sum(records_seen) < 150


@pytest.mark.parametrize("seed", range(3))
async def test_each_reader_keeps_what_it_opened_through_every_change(store, admin, seed):
    random, content, readers = Random(seed), bytearray(await scatter(admin, "/f", 100)), []
    writer = await admin.modify("/f", Right.MODIFY | Right.READ, allow=Right.ALL)
    for _ in range(12):
        readers.append((await admin.open("/f"), bytes(content)))
        for _ in range(random.randrange(1, 4)):
            at = random.randrange(len(content) + WINDOW)
            content += bytes(max(at - len(content), 0))
            if random.random() < 0.15:
                await writer.truncate(at := max(at, len(content) * 3 // 4))
                del content[at:]
            else:
                data = random.randbytes(random.choice([1, 5000, 3 * WINDOW]))
                await writer.write_at(at, data)
                content[at : at + len(data)] = data
        await writer.checkpoint()
        reader, then = random.choice(readers)
        assert await reader.read(at // 2, 70_000) == then[at // 2 :][:70_000]
    assert (await store.check()).problems == []
    await admin.remove("/f")
    await admin.write_file("/g", bytes(store.space().free * 9 // 10))
    assert await writer.read() == content
    for reader, then in readers:
        assert await reader.read() == then


@pytest.mark.parametrize("change", ["new", "in place"])
async def test_a_reader_of_what_a_failed_commit_took_back_gets_an_error(change):
    async with await open_on(device := FaultyDevice.formatted()) as store:
        admin = store.administrator()
        content = await scatter(admin, "/f", 40)
        earlier = await admin.open("/f")
        writer = await (admin.create if change == "new" else admin.modify)("/f")
        for n in range(40):
            await writer.write_at(2 * n * WINDOW, b"lost")
        await writer._draft.finish()
        device.fail("write", code=errno.ENOSPC)
        failure, later = await asyncio.gather(
            writer.close(), admin.open("/f"), return_exceptions=True
        )
        assert isinstance(failure, StoreFull)
        with pytest.raises(DeviceError, match="went back"):
            await later.read()
        assert await earlier.read() == content
        assert (await store.check()).problems == []


async def test_readers_share_one_budget_for_their_buffers(admin, monkeypatch):
    monkeypatch.setattr("backends.volume.contents._BUFFER_BUDGET", 5 * WINDOW)
    await admin.write_file("/f", content := Random(1).randbytes(4 * WINDOW))
    readers = [await admin.open("/f") for _ in range(20)]
    for at in 0, WINDOW, 9:
        for reader in readers:
            assert await reader.read(at, 9) == content[at : at + 9]
        assert 0 < sum(bool(reader.read_now(at, 9)) for reader in readers) <= 5

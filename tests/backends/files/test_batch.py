"""Many small files at once obey the same rules as one."""

from dataclasses import replace

import pytest

from backends import Attributes, Ref, Removal, Store
from backends.devices.memory import MemoryBackend
from backends.errors import (
    AccessDenied,
    AlreadyExists,
    BadName,
    BadValue,
    Changed,
    Damaged,
    DeviceError,
    InUse,
    IsDirectory,
    QuotaExceeded,
)
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given


async def test_a_batch_makes_the_files_that_writing_each_would(store):
    session = store.session(store.accounts.get("alice"))
    given = Attributes(created=1, modified=2, accessed=3, creation_name="f", properties={"a": "b"})
    alone = (await session.write_file("/alice/a", bytes(5000), attributes=given)).header
    assert await session.write_files([("/alice/b", bytes(5000), given)]) == [1]
    header = (await session.stat("/alice/b")).header
    assert replace(header, id=alone.id, content=alone.content) == alone


@pytest.mark.parametrize(
    ("last", "error"),
    [
        (("/alice/FIRST", b"", None), AlreadyExists),
        (("/alice/busy", b"", None), InUse),
        (("/alice/a\0", b"", None), BadName),
        (("/bob/f", b"", None), AccessDenied),
        (("/alice/f", b"", Attributes(owner=1)), AccessDenied),
        (("/alice/f", bytes(9000), None), QuotaExceeded),
        (("/alice/f", bytes(65537), None), BadValue),
    ],
)
async def test_one_refusal_refuses_all(store, last, error):
    alice = await store.accounts.update("alice", quota=10_000)
    async with store.session(alice) as session:
        await session.create("/alice/busy")
        with pytest.raises(error):
            await session.write_files([("/alice/first", bytes(5000), None), last])
        assert [entry async for entry in session.list("/alice")] == []
    assert store.usage(alice).blocks == 0


async def test_each_of_a_batch_is_made_as_if_it_came_alone(store):
    admin = store.administrator()
    await admin.write_file("/alice/deleted", b"old")
    await admin.remove("/alice/deleted", Removal.SOFT)
    await admin.symlink("/alice/link", "/bob")
    paths = ["/alice/a", "/alice/deleted", "/alice/b", "/alice/link/c", "/alice/link/d"]
    paths += ["/alice/e/", "/alice/f"]
    given = [Attributes(author="x", properties={"p": "q"}), *[None] * 6]
    files = [(path, path.encode(), each) for path, each in zip(paths, given, strict=True)]
    assert await admin.write_files(files) == [1, 2, 1, 1, 1, 1, 1]
    made = [await admin.stat(path) for path in paths]
    assert [each.path for each in made[3:]] == ["/bob/c", "/bob/d", "/alice/e", "/alice/f"]
    assert [each.header.creation_name for each in made] == ["a", "deleted", *"bcdef"]
    assert [each.header.author for each in made] == [
        "x",
        *["alice"] * 2,
        *["bob"] * 2,
        *["alice"] * 2,
    ]
    assert [bool(each.header.properties) for each in made] == [True, *[False] * 6]
    assert (await store.check()).problems == []


async def test_each_neighbour_that_is_read_is_checked(store):
    admin, alice = store.administrator(), store.session(store.accounts.get("alice"))
    refs = []
    for name in "abc":
        entry = await admin.write_file(f"/alice/{name}", name.encode())
        refs.append(Ref(entry.path, entry.version, follow=False, expect=entry.fingerprint))
    assert await alice.read_files(refs) == [b"a", b"b", b"c"]
    bob = store.accounts.get("bob").id
    await admin.set_attributes("/alice/b", Attributes(owner=bob, creator=bob, supervisor=bob))
    with pytest.raises(AccessDenied):
        await alice.read_files(refs)
    await admin.write_file("/alice/c", b"C")
    with pytest.raises(Changed):
        await alice.read_files(refs[::2])


async def test_reading_needs_the_right_and_a_small_file(store):
    admin = store.administrator()
    await admin.write_file("/bob/closed", b"x")
    await admin.write_file("/alice/large", bytes(65537))
    session = store.session(store.accounts.get("alice"))
    for path, error in {
        "/bob/closed": AccessDenied,
        "/alice/large": BadValue,
        "/": IsDirectory,
    }.items():
        with pytest.raises(error):
            await session.read_files([path])


async def test_files_may_straddle_free_runs():
    async with await Store.open(store_options(MemoryBackend(size="8MiB"))) as store:
        admin, count = store.administrator(), 0
        while store.space().free > 2**19:
            await admin.write_files([(f"/{count + n}", bytes(40_000), None) for n in range(8)])
            count += 8
        for n in range(0, count, 2):
            await admin.remove(f"/{n}")
        files = [(f"/new{n}", bytes([n + 1]) * 60_000, None) for n in range(40)]
        await admin.write_files(files)
        paths, datas, _ = zip(*files, strict=True)
        assert max([(await admin.stat(path)).header.extents for path in paths]) > 1
        assert await admin.read_files(paths) == list(datas)
        assert (await store.check()).problems == []


async def test_a_batch_is_durable_and_checked_and_never_half_there():
    device = FaultyDevice.formatted()
    async with await Store.open(store_options(Given(device))) as store:
        admin = store.administrator()
        await admin.write_files([("/a", b"kept safe", None), ("/b", b"to be spoilt", None)])
        device.fail("flush")
        with pytest.raises(DeviceError):
            await admin.write_files([("/c", b"c", None), ("/d", b"d", None)])
        survivor = device.after_power_cut()
    async with await Store.open(store_options(Given(survivor))) as store:
        admin = store.administrator()
        assert [entry.name async for entry in admin.list("/")] == ["a", "b"]
        assert (await store.check()).problems == []
        survivor.flip(survivor.find(b"to be spoilt"))
        assert await admin.read_files(["/a"]) == [b"kept safe"]
        with pytest.raises(Damaged):
            await admin.read_files(["/a", "/b"])

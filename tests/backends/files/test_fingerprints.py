"""A fingerprint follows a file's content, and an operation can be made conditional on it."""

import random
from dataclasses import replace

import pytest

from backends import Access, Attributes, Flag, IfExists, Ref, Removal, Right, errors
from gateway.administer import administer
from gateway.config import load
from tests.gateway.conftest import config_file, either_way  # noqa: F401

FILE = "/alice/f"


@pytest.fixture
async def session(either_way):  # noqa: F811
    """An administrator's session: in this process, and then through the control socket."""
    async with administer(load(either_way)) as admin:
        yield admin.session
        assert (await admin.check()).problems == []


async def rewrite(session, data, path=FILE):
    """Change a file in place, keeping its length and date."""
    date = Attributes(modified=(await session.stat(path)).header.modified)
    async with await session.modify(path) as writer:
        await writer.write_at(0, data)
    return await session.set_attributes(path, date)


async def test_each_change_of_content_gives_a_new_fingerprint(session):
    seen = [await session.write_file(FILE, b"one")]
    seen += [await rewrite(session, b"two"), await rewrite(session, b"six")]
    assert len({(e.header.modified, e.header.bits) for e in seen}) == 1
    await session.write_file("/alice/g", b"ten")
    await session.exchange(FILE, "/alice/g")
    seen.append(await session.stat(FILE))
    await rewrite(session, b"new", "/alice/g")
    await session.exchange(FILE, "/alice/g")
    seen += [await session.stat(FILE), await session.write_file(FILE, b"one")]
    assert len({entry.fingerprint for entry in seen}) == len(seen)


async def test_names_and_attributes_leave_the_fingerprint_alone(session):
    await session.write_file(FILE, b"one")
    before = await rewrite(session, b"two")
    await session.set_attributes(FILE, Attributes(modified=5, properties={"store.rewrite": "1"}))
    await session.link(FILE, "/alice/g")
    await session.rename(FILE, "/alice/h")
    listed = [entry async for entry in session.list("/alice")]
    assert [e.fingerprint for e in listed] == [before.fingerprint] * 2
    assert [e.header.properties for e in listed] == [{}, {}]


async def test_a_fingerprint_outlasts_a_restart_and_follows_a_restore(config_file):  # noqa: F811
    async with administer(load(config_file)) as admin:
        await admin.session.write_file(FILE, b"one")
        first = await rewrite(admin.session, b"two")
        await admin.snapshots.take("then")
    async with administer(load(config_file)) as admin:
        assert (await admin.session.stat(FILE)).fingerprint == first.fingerprint
        second = await rewrite(admin.session, b"six")
        await admin.snapshots.restore("then", FILE)
        assert await admin.session.read_file(FILE) == b"two"
        assert (await admin.session.stat(FILE)).fingerprint != second.fingerprint


OPERATIONS = {
    "read": lambda s, ref: s.read_file(ref),
    "read a batch": lambda s, ref: s.read_files([ref]),
    "replace": lambda s, ref: s.write_file(ref, b"mine"),
    "new version": lambda s, ref: s.write_file(ref, b"mine", IfExists.NEW_VERSION),
    "set": lambda s, ref: s.set_attributes(ref, Attributes(author="me")),
    "rename": lambda s, ref: s.rename(ref, "/alice/moved"),
    "rename over": lambda s, ref: s.rename("/alice/other", ref, overwrite=True),
    "remove name": lambda s, ref: s.remove(ref),
    "remove version": lambda s, ref: s.remove(ref, Removal.VERSION),
}
MEANWHILE = [
    lambda s: rewrite(s, b"two"),
    lambda s: s.write_file(FILE, b"two"),
    lambda s: s.write_file(FILE, b"two", IfExists.NEW_VERSION),
    lambda s: s.remove(FILE),
]


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
async def test_an_operation_acts_only_on_the_file_that_was_seen(session, operation):
    async def everything():
        return [entry async for entry in session.list("/alice", versions=True, deleted=True)]

    await session.write_file("/alice/other", b"other")
    for change in MEANWHILE:
        seen = await session.write_file(FILE, b"one")
        await change(session)
        before = await everything()
        with pytest.raises(errors.Changed, match="/alice/f has changed"):
            await operation(session, Ref(FILE, expect=seen.fingerprint))
        assert await everything() == before
    seen = await session.write_file(FILE, b"one")
    await operation(session, Ref(FILE, expect=seen.fingerprint))


async def test_a_version_can_depend_on_no_newer_one_having_come(session):
    old = await session.write_file(Ref(FILE, 81, expect_newest=""), b"81")
    new = await session.write_file(Ref(FILE, 83, expect=""), b"83")
    ref = replace(old.ref, expect=old.fingerprint, expect_newest=old.fingerprint)
    with pytest.raises(errors.Changed):
        await session.remove(ref, Removal.VERSION)
    with pytest.raises(errors.Changed):
        await session.write_file(Ref(FILE, 83, expect=""), b"again")
    await session.remove(replace(ref, expect_newest=new.fingerprint), Removal.VERSION)
    assert [entry.version for entry in await session.versions(FILE)] == [83]


async def test_the_expectation_is_tested_again_at_close(session):
    seen = await session.write_file(FILE, b"one")
    with pytest.raises(errors.Changed):
        ref = Ref(FILE, expect=seen.fingerprint)
        async with await session.create(ref, allow=Right.ALL) as writer:
            await writer.write(b"mine")
            await session.remove(FILE)
    assert await session.versions(FILE) == []


@pytest.mark.parametrize("size", [0, 3, 2**20 + 70_000])
async def test_a_draft_is_read_back_before_it_replaces_anything(session, size):
    data = random.Random(size).randbytes(size)
    kept = Attributes(access=Access(world=Right.READ), flags=Flag.ARCHIVE, properties={"a": "b"})
    old = await session.write_file(Ref(FILE, 7), b"old", attributes=kept)
    await session.write_file(Ref(FILE, 8), b"newer")
    for publish in False, True:
        writer = await session.create(replace(old.ref, expect=old.fingerprint))
        await writer.write(data)
        await writer.flush()
        assert b"".join([chunk async for chunk in writer.chunks()]) == data
        assert await session.read_file(old.ref) == b"old"
        await (writer.close() if publish else writer.abort())
    new = (await session.stat(old.ref)).header
    assert (new.access, new.flags, new.properties) == (kept.access, kept.flags, kept.properties)
    assert await session.read_file(old.ref) == data
    assert [e.version async for e in session.list("/alice", versions=True)] == [8, 7]


async def test_reading_a_flushed_draft_finds_what_the_device_spoiled(config_file):  # noqa: F811
    async with administer(load(config_file)) as admin:
        writer = await admin.session.create(FILE)
        await writer.write(b"a draft, and nothing else")
        await writer.flush()
        with next(config_file.parent.glob("*.img")).open("r+b") as image:
            image.seek(image.read().index(b"a draft, and nothing else"))
            image.write(b"A")
        with pytest.raises(errors.Damaged):
            await anext(writer.chunks())

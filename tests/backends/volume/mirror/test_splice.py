"""Every block that some member holds is served, and no heal or repair overwrites it."""

import errno

import pytest

from backends.volume.page import BLOCK
from tests.backends.faults.workload import contents, open_on, put
from tests.backends.volume.mirror.conftest import DATA

DAMAGE = {
    "different windows": [range(16), range(32, 48)],
    "halves of a window": [range(8), range(8, 16)],
    "alternate blocks": [range(0, 16, 2), range(1, 16, 2)],
    "thirds of a window": [range(5, 16), [*range(5), *range(10, 16)], range(10)],
    "three members": [[0, 1, *range(3, 16, 3)], [1, 2, *range(4, 16, 3)], [0, 2, *range(5, 16, 3)]],
}


@pytest.mark.parametrize("first", ["read", "backup", "repair"])
@pytest.mark.parametrize("where", DAMAGE)
async def test_copies_damaged_in_different_blocks(mirrored, tmp_path, where, first):
    members, spoil = await mirrored("abc"[: len(DAMAGE[where])])
    for member, blocks in zip(members, DAMAGE[where], strict=True):
        spoil(member, blocks)
    async with await open_on(*members) as store:
        if first == "read":
            assert await store.administrator().read_file("/file") == DATA
        elif first == "backup":
            assert await store.backup(tmp_path / "backup.img") > len(DATA)
        report = await store.check(repair=True)
        assert (report.problems, report.damaged, store.health) == ([], [], "ok")
    for member in members:
        async with await open_on(member) as store:
            assert await contents(store) == {"/file": DATA}


async def test_members_with_different_unreadable_sectors_in_one_window(mirrored):
    def lose_sector(member, at):
        def read(offset, length):
            if offset <= at < offset + length and member.blocks[at] is old:
                raise OSError(errno.EIO, "Input/output error")
            return type(member).read(member, offset, length)

        old, member.read = member.blocks[at], read

    members, _ = await mirrored()
    for member, block in zip(members, (1, 9), strict=True):
        lose_sector(member, member.find(DATA[block * BLOCK :][:32]))
    async with await open_on(*members) as store:
        assert await store.administrator().read_file("/file") == DATA
        assert store.damage == {"a": (0, 1), "b": (0, 1)}


async def test_a_stale_member_is_spliced_with_the_only_one_in_use(mirrored):
    (newer, stale), spoil = await mirrored()
    async with await open_on(newer) as store:
        await put(store, "/more", b"more")
    spoil(newer, range(0, 14, 2))
    spoil(stale, range(1, 14, 2))
    async with await open_on(newer, stale) as store:
        assert store.health == "ok"
        assert await contents(store) == {"/file": DATA, "/more": b"more"}


@pytest.mark.parametrize("snapshot", [False, True])
async def test_a_repair_keeps_each_copy_of_a_window_that_cannot_be_spliced(mirrored, snapshot):
    members, spoil = await mirrored()
    async with await open_on(*members) as store:
        if snapshot:
            await store.snapshots.take("then")
        spoil(members[0], [16, 17])
        spoil(members[1], [16, 18])
        report = await store.check(repair=True)
        assert (report.problems, store.health) == ([], "ok")
        saved = await contents(store)
    first, second = [data for path, data in saved.items() if path.endswith("from-byte-65536")]
    assert second[BLOCK : 2 * BLOCK] + first[2 * BLOCK :] == DATA[17 * BLOCK : 32 * BLOCK]

"""A restore puts many files back in one change, and each fares as it would alone."""

from random import Random

import pytest

from backends import Ref, Removal, Store
from backends.errors import InUse
from backends.maintenance.snapshots import restore, restore_entry
from backends.volume.page import BLOCK
from tests.backends.catalog.test_aliases import DOTS
from tests.backends.faults.test_power_cuts import cut_at_every_call
from tests.backends.faults.workload import contents, open_on, put
from tests.backends.namespace.test_emptying import FILES, state
from tests.backends.snapshots.conftest import MIB
from tests.conftest import store_options
from tests.faulty import FaultyDevice


async def snapshot_and_remove(store, count):
    """Return the files that /d has in the snapshot `then`, and no longer has."""
    admin, files = store.administrator(), {f"/d/f{n}": b"%d," % n * 50 for n in range(count)}
    await admin.mkdir("/d")
    for path, data in files.items():
        await put(store, path, data)
    await store.snapshots.take("then")
    await admin.remove_files("/d", [Ref(path[3:]) for path in files], Removal.NAME)
    return files


@pytest.mark.parametrize("whole_directory", [False, True])
async def test_a_batch_leaves_the_records_that_single_files_do(monkeypatch, whole_directory):
    monkeypatch.setattr("time.time_ns", lambda: 10**18)

    async def restored():
        async with await Store.open(store_options()) as store:
            await store.accounts.add("alice", quota=2**20)
            alice = store.session(store.accounts.get("alice"))
            await alice.mkdir("/alice/d")
            await alice.write_files([(f"/alice/d/{name}", *file) for name, file in FILES.items()])
            async for entry in alice.list("/alice/d"):
                await alice.shown_name(entry, DOTS)
            await alice.remove("/alice/d/empty", Removal.SOFT)
            await store.snapshots.take("then")
            await alice.expunge("/alice/d")
            await alice.remove_plain_files("/alice/d")
            if whole_directory:
                await alice.remove("/alice/d")
            assert (await store.snapshots.restore("then", "/alice/d")).files == len(FILES)
            return await state(store)

    async def none_revived(self, wanted):
        return {}

    in_a_batch = await restored()
    monkeypatch.setattr(restore._RealRun, "_revive", none_revived)
    assert in_a_batch == await restored()


async def test_a_damaged_file_and_a_newcomer_do_not_affect_their_neighbours(monkeypatch):
    async with await open_on(device := FaultyDevice.formatted(4 * MIB)) as store:
        admin, files = store.administrator(), await snapshot_and_remove(store, 70)
        async with await store.snapshots.open("then") as past:
            [run] = await past.administrator().extents("/d/f2")
        device.write(run.start * BLOCK, bytes(BLOCK))
        plan, late = restore._RealRun._plan, ["/d/f1"]

        async def overtaken(self, then, *more):
            if then.slot.name == "f3" and late:
                await put(store, late.pop(), b"newcomer")
            return await plan(self, then, *more)

        monkeypatch.setattr(restore._RealRun, "_plan", overtaken)
        done = await store.snapshots.restore("then", "/d")
        assert (done.restored, done.files, done.displaced, done.unchanged) == (69, 69, 1, 1)
        assert done.skipped == ("/d/f2 is damaged in the snapshot.",)
        del files["/d/f2"]
        assert await contents(store) == files
        assert await admin.read_file(Ref("/d/f1", -1)) == b"newcomer"
        assert (await store.check()).damaged == ["snapshot:then:/d/f2"]


async def test_a_refusal_in_a_later_batch_says_that_some_are_back(small, monkeypatch):
    files, revive = await snapshot_and_remove(small, 70), restore_entry.EntryRestorer.revive

    def refusing(self, batch, into):
        if batch[-1].slot.name == "f9":
            raise InUse("It is in use.")
        return revive(self, batch, into)

    with monkeypatch.context() as patch, pytest.raises(InUse, match="part of the way"):
        patch.setattr(restore_entry.EntryRestorer, "revive", refusing)
        await small.snapshots.restore("then", "/d")
    assert (await small.snapshots.restore("then", "/d")).files == 6
    assert await contents(small) == files


async def test_a_power_cut_leaves_a_batch_whole_or_absent(no_threads):
    async with await open_on(device := FaultyDevice.formatted(2 * MIB)) as store:
        files = await snapshot_and_remove(store, 20)
        cuts = cut_at_every_call([device], Random(0), list)
        await store.snapshots.restore("then", "/d")
        names = [Ref(path[3:]) for path in files]
        await store.administrator().remove_files("/d", names, Removal.NAME)
    counts = set()
    for cut in cuts:
        async with await open_on(*cut.devices) as store:
            held = await contents(store)
            assert held in ({}, files)
            assert (await store.check()).problems == []
            counts.add(len(held))
    assert counts == {0, 20}


@pytest.mark.parametrize("exact", [False, True])
async def test_a_newcomer_in_a_directory_just_made_is_not_lost(small, monkeypatch, exact):
    admin, files = small.administrator(), await snapshot_and_remove(small, 5)
    await admin.remove("/d")
    aliases, late = restore._RealRun._aliases, ["/d/f1", "/d/f4"]

    async def overtaken(self, slot, into):
        while slot.name == "f3" and late:
            await put(small, late.pop(), b"newcomer")
        return await aliases(self, slot, into)

    monkeypatch.setattr(restore._RealRun, "_aliases", overtaken)
    done = await small.snapshots.restore("then", "/d", exact=exact)
    assert (done.files, done.displaced) == (5, 0 if exact else 2)
    assert await contents(small) == files
    for path in "/d/f1", "/d/f4":
        if exact:
            async with await small.snapshots.open(done.kept_in[-1]) as kept:
                assert await kept.administrator().read_file(path) == b"newcomer"
        else:
            assert await admin.read_file(Ref(path, -1)) == b"newcomer"

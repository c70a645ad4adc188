"""Files that the store has already are found as it is listed. The result is as without that."""

import os
from dataclasses import replace
from random import Random

import pytest

from backends import Access, Attributes, IfExists, Removal, Right
from gateway.locations.base import Place
from gateway.locations.host import Host, host_path
from gateway.locations.store import StoreLocation
from gateway.operations.compare import Diff
from gateway.operations.copy import Copy, sources_of
from gateway.operations.policy import Clash, Policy
from gateway.operations.report import Report, Status
from gateway.operations.sync import Safeguards, Sync

NAMES = [*"aAbBcdefg", "a~2", "Straße", "STRASSE", "x_y", "x\U000e0fffy", "zz"]
CLOSED = Access(Right.LINK, Right.NONE, Right.NONE, Right.NONE)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    for module in "backends.namespace.matching", "gateway.locations.store":
        monkeypatch.setattr(f"{module}.MOST_IN_BATCH", 3)


@pytest.fixture
def alice(store):
    return store.session(store.accounts.get("alice"))


@pytest.fixture
def run(store, alice, tmp_path):
    """`await run(job, directory, itemizes, clash)` returns the report and any differences."""

    async def run(kind, directory, itemizes=False, clash=Clash.REFUSE, report=None):
        source = Place(Host(), host_path(str(tmp_path)))
        target = Place(StoreLocation(alice, store.accounts), ("alice", directory))
        report, policy = report or Report(), Policy(clash, remove_extras=kind is not Copy)
        report.itemizes = itemizes
        more = {Copy: (), Diff: (True,), Sync: (Safeguards(),)}[kind]
        [[top]], job = await sources_of([source]), kind(source, target, policy, report, *more)
        await job.tree(top)
        return report, job.differences if kind is Diff else []

    return run


def save(file, data, date=1):
    file.write_bytes(data)
    os.utime(file, (date, date))


async def disturb(session, path, how):
    match how:
        case "version":
            for _ in range(4):
                await session.write_file(path, await session.read_file(path), IfExists.NEW_VERSION)
                await session.set_attributes(path, Attributes(modified=10**9))
        case "deleted":
            await session.remove(path, Removal.SOFT)
        case "transient":
            await (await session.create(path)).abandon()
        case "linked":
            await session.link(path, f"{path}.link")
        case "closed":
            await session.set_attributes(path, Attributes(access=CLOSED))
        case "respelt":
            await session.rename(path, path[:-1] + path[-1].swapcase())


async def everything_in(session, directory):
    listing = session.list(directory, versions=True, deleted=True, transient=True)
    return [
        (e.name, e.version, e.deleted, e.header.properties, await session.read_file(e.ref))
        async for e in listing
    ]


@pytest.mark.parametrize("kind", [Copy, Diff, Sync])
@pytest.mark.parametrize("seed", range(12))
async def test_the_result_is_that_of_planning_each_file(run, store, tmp_path, kind, seed):
    random, admin = Random(seed), store.administrator()
    clash = Clash.OVERWRITE if kind is Sync else list(Clash)[seed % len(Clash)]
    for name in random.sample(NAMES, 11):
        save(tmp_path / name, name.encode())
    for directory in "long", "fast":
        await run(Copy, directory)
    stored = [entry.name async for entry in admin.list("/alice/long")]
    ways = "version", "deleted", "transient", "linked", "closed", "respelt"
    for name, how in zip(random.sample(stored, 2), random.choices(ways, k=2), strict=True):
        for directory in "long", "fast":
            await disturb(admin, f"/alice/{directory}/{name}", how)
    gone, other, redated = random.sample(sorted(tmp_path.iterdir()), 3)
    gone.unlink()
    save(other, other.read_bytes()[:-1] + (b"#" if seed % 3 else b"##"))
    os.chmod(redated, 0o600) if seed % 2 else os.utime(redated, (2, 2))
    for name in random.sample(NAMES, 3):
        save(tmp_path / name, name.encode())

    results = []
    for directory in "long", "fast":
        report, differences = await run(kind, directory, directory == "long", clash)
        notable = sorted(
            repr(replace(each, sha256=None)).replace(f"/alice/{directory}", "")
            for each in report.outcomes
            if each.status is not Status.UNCHANGED or each.not_carried or each.renamed
        )
        totals = +report.statuses, report.found, report.moved, report.renamed, report.kept
        held = await everything_in(admin, f"/alice/{directory}")
        results.append((totals, notable, differences, held))
    assert results[0] == results[1]


async def test_unchanged_files_are_counted_and_only_the_rest_are_planned(run, tmp_path):
    for name in "abcdefgh":
        save(tmp_path / name, b"old")
    await run(Copy, "out")
    for name in "a1", "a2", "a3", "a4", "e":
        save(tmp_path / name, b"newer")
    report, _ = await run(Copy, "out", clash=Clash.OVERWRITE)
    planned = {each.source.rpartition("/")[2] for each in report.outcomes if each.kind == "file"}
    assert planned == {"a1", "a2", "a3", "a4", "e"}
    assert report.statuses == {Status.UNCHANGED: 7, Status.COPIED: 4, Status.REPLACED: 1}


async def test_progress_is_shown_within_a_directory(run, tmp_path, monkeypatch):
    for name in "abcdefgh":
        save(tmp_path / name, b"old")
    await run(Copy, "out")
    report, progress, read_each = Report(), [], Host.read_each

    async def watched(host, items):
        progress.append((report.statuses.total(), report.moved))
        return await read_each(host, items)

    monkeypatch.setattr(Host, "read_each", watched)
    await run(Copy, "out", report=report)
    assert progress == [(0, 0), (3, 9), (6, 18)]


async def test_a_late_difference_counts_no_file_twice(run, tmp_path):
    for name in "abcdefgh":
        save(tmp_path / name, b"old")
    await run(Copy, "out")
    save(tmp_path / "h", b"new")
    report, _ = await run(Copy, "out", clash=Clash.OVERWRITE)
    assert (report.statuses, report.moved) == ({Status.UNCHANGED: 7, Status.REPLACED: 1}, 24)


async def test_a_file_is_not_passed_over_for_its_unchanged_namesake(run, store, alice, tmp_path):
    save(tmp_path / "notes", b"stored")
    await run(Copy, "out")
    (tmp_path / "other").mkdir()
    save(tmp_path / "other" / "notes", b"not stored")
    host, report = Host(), Report()
    report.itemizes = False
    sources = [Place(host, host_path(f"{tmp_path}/{name}")) for name in ("other/notes", "notes")]
    target = Place(StoreLocation(alice, store.accounts), ("alice", "out"))
    await Copy(sources[0], target, Policy(Clash.OVERWRITE), report).files(await sources_of(sources))
    held = {name: data for name, *_, data in await everything_in(alice, "/alice/out")}
    assert held == {"notes": b"not stored", "notes~2": b"stored"}


async def test_a_source_whose_files_are_all_unchanged_is_not_empty(run, alice, tmp_path):
    for name in "ab":
        save(tmp_path / name, b"kept")
    await run(Copy, "out")
    await alice.write_file("/alice/out/extra", b"going")
    report, _ = await run(Sync, "out", clash=Clash.OVERWRITE)
    assert report.statuses == {Status.UNCHANGED: 2, Status.REMOVED: 1}


async def test_a_damaged_file_is_not_called_unchanged(run, store, alice, tmp_path):
    for name in "abcd":
        save(tmp_path / name, name.encode() * 5000)
    await run(Copy, "out")
    [extent] = await alice.extents("/alice/out/b")
    store._volume.disks.write(extent.start, bytes(4096))
    report, _ = await run(Copy, "out")
    assert report.statuses == {Status.UNCHANGED: 3, Status.FAILED: 1}
    assert [each.source[-1] for each in report.outcomes if each.error] == ["b"]
    await alice.remove("/alice/out/b")

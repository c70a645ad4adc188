"""Small files go in batches, and each fares as it would alone."""

import hashlib
import os
from dataclasses import replace

import pytest

from backends import Access, Attributes, IfExists, Right
from gateway.locations.base import Place
from gateway.locations.host import Host, host_path
from gateway.locations.store import StoreLocation
from gateway.operations.compare import Diff
from gateway.operations.copy import copy, sources_of
from gateway.operations.policy import Clash, Policy
from gateway.operations.report import Report, Status
from tests.gateway.samples import names_in, write_tree

FILES = {"a": b"first", "b": b"other", "c": b"third", "empty": b""}


@pytest.fixture
async def place(store, tmp_path):
    """`await place(kind, name, files)` makes a directory in the store or on the host."""
    alice = store.session(store.accounts.get("alice"))

    async def place(kind, name, files=None):
        if kind == "host":
            (tmp_path / name).mkdir()
            for file in write_tree(tmp_path / name, files or {}).iterdir():
                os.utime(file, (1, 1))
            return Place(Host(), host_path(str(tmp_path / name)))
        await alice.mkdir(f"/alice/{name}")
        for file, data in (files or {}).items():
            dated = Attributes(modified=10**9, created=0, accessed=0)
            await alice.write_file(f"/alice/{name}/{file}", data, attributes=dated)
        return Place(StoreLocation(alice, store.accounts), ("alice", name))

    return place


async def held(place):
    items = await place.location.entries(place.path)
    return {i.name: b"".join([chunk async for chunk in place.location.read(i)]) for i in items}


async def copied(source, target, policy=None):
    """Return each file's outcome by name, without the paths."""
    await copy(source, target, policy or Policy(), report := Report())
    assert report.moved == report.found
    files = (each for each in report.outcomes if each.kind == "file")
    return {f.source.split("/")[-1]: replace(f, source="", destination="") for f in files}


@pytest.mark.parametrize("ends", ["host store", "store host", "store store", "host host"])
@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize("clash", [Clash.REFUSE, Clash.SKIP, Clash.OVERWRITE, Clash.KEEP_BOTH])
async def test_a_batch_gives_the_outcomes_that_single_files_do(place, ends, dry_run, clash):
    (here, there), results = ends.split(), []
    source, old = await place(here, "in", FILES), {"a": b"first", "b": b"OTHER"}
    for name in "batched", "single":
        target = await place(there, name, old)
        source.location.features = replace(source.location.features, batches=name == "batched")
        outcomes = await copied(source, target, Policy(clash, dry_run=dry_run))
        for outcome in outcomes.values():
            outcome.error = outcome.error and outcome.error.replace(name, "")
        results.append((outcomes, await held(target)))
    assert results[0] == results[1]
    assert outcomes["c"].sha256 == hashlib.sha256(b"third").hexdigest()


@pytest.mark.parametrize("kind", ["store", "host"])
@pytest.mark.parametrize("name", ["b", "empty"])
async def test_a_file_that_reads_back_wrong_fails_alone_and_is_removed(place, kind, name):
    source, target = await place("host", "in", FILES), await place(kind, "out")
    write_each = target.location.write_each
    target.location.write_each = lambda files: write_each(
        [(item, b"#" + data[1:] if item.name == name else data) for item, data in files]
    )
    failed = {n: each for n, each in (await copied(source, target)).items() if each.error}
    assert list(failed) == [name] and "did not read back" in failed[name].error
    assert (failed[name].status, failed[name].sha256) == (Status.FAILED, None)
    assert await held(target) == {n: data for n, data in FILES.items() if n != name}


@pytest.mark.parametrize("kind", ["store", "host"])
async def test_a_name_that_is_taken_meanwhile_fails_alone(place, store, tmp_path, kind):
    source, target = await place("host", "in", FILES), await place(kind, "out")
    read_each = source.location.read_each

    async def overtaken(items):
        if kind == "host":
            (tmp_path / "out" / "b").write_bytes(b"theirs")
        else:
            await store.administrator().write_file("/alice/out/b", b"theirs")
        return await read_each(items)

    source.location.read_each = overtaken
    assert [n for n, each in (await copied(source, target)).items() if each.error] == ["b"]
    assert await held(target) == FILES | {"b": b"theirs"}


async def test_a_source_that_changes_after_its_listing_fails_alone(place, tmp_path):
    source, target = await place("host", "in", FILES), await place("store", "out")
    entries = source.location.entries

    async def then_changed(directory):
        items = await entries(directory)
        (tmp_path / "in" / "b").write_bytes(b"OTHER")
        return items

    source.location.entries = then_changed
    assert "has changed meanwhile" in (await copied(source, target))["b"].error
    assert await held(target) == {name: data for name, data in FILES.items() if name != "b"}


async def test_files_are_handed_in_where_they_may_not_be_read(place, store):
    source, target = await place("host", "in", FILES), await place("store", "out")
    admin, unreadable = (
        store.administrator(),
        Access(Right.LINK, Right.NONE, Right.NONE, Right.NONE),
    )
    await admin.set_attributes("/alice/out", Attributes(defaults=unreadable))
    assert {each.status for each in (await copied(source, target)).values()} == {Status.COPIED}
    assert await admin.read_files([f"/alice/out/{name}" for name in FILES]) == [*FILES.values()]


async def test_a_lone_version_keeps_its_number(place, store):
    source, target = await place("store", "in", FILES), await place("store", "out")
    admin = store.administrator()
    await admin.write_file("/alice/in/b", b"later", IfExists.NEW_VERSION)
    await source.location.remove((await source.location.find((*source.path, "b")))[0])
    await copied(source, target)
    assert (await admin.stat("/alice/out/b")).version == 2
    assert await names_in(admin, "/alice/out") == list(FILES)


@pytest.mark.parametrize("attributes", [False, True])
async def test_diff_finds_a_change_that_keeps_the_length(place, tmp_path, attributes):
    source = await place("host", "in", FILES | {"only": b"ours"})
    target, report = await place("store", "out", FILES | {"b": b"OTHER"}), Report()
    os.utime(tmp_path / "in" / "c", (2, 2))
    [[top]], diff = await sources_of([source]), Diff(source, target, Policy(), report, attributes)
    await diff.tree(top)
    found = [(each.kind, each.path, each.attributes) for each in diff.differences if each.path]
    redated = [("changed", "c", ["modified"])] * attributes
    assert found == [("changed", "b", []), *redated, ("removed", "only", [])]
    assert not report.failures

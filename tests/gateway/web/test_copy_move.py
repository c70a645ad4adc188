"""Moving and copying, which lose nothing whatever goes wrong."""

import asyncio
import hashlib
from contextlib import AsyncExitStack

import pytest

from backends import Access, Attributes, DataKind, Flag, IfExists, Ref, Removal, Right
from backends.names import CONVERSION
from gateway.web.jobs import MAX_JOBS_PER_ACCOUNT
from tests.conftest import eventually
from tests.gateway.web.calls import begin, contents, crowd, job, lines, plant

OURS = {"d/both": b"ours", "d/sub/only": b"only", "f": b"f"}
THEIRS = {"d/both": b"theirs", "d/other": b"other"}


async def history(session, path):
    return [await session.read_file(e.ref) for e in await session.versions(path) if not e.deleted]


async def test_a_copy_has_the_versions_dates_bits_and_links(http, alice):
    await plant(alice, "/alice", {"d/f": b"one", "to/x": b""})
    given = Attributes(modified=10**9, data_kind=DataKind.BINARY, properties={"tape": "7"})
    async with await alice.create("/alice/d/f", IfExists.NEW_VERSION, given) as writer:
        await writer.write(b"\xff" * 300_000)
        await writer.set_bits(8 * 300_000 - 4)
    await alice.symlink("/alice/d/link", "f")
    await alice.set_attributes("/alice/d", Attributes(modified=5 * 10**9))
    done = await job(http, "copy", "d", "d/f", to="/alice/to")
    assert (done["done"], done["files"], done["folders"], done["failed"]) == (True, 2, 1, 0)
    assert await history(alice, "/alice/to/d/f") == await history(alice, "/alice/d/f")
    header = (await alice.stat("/alice/to/d/link")).header
    assert (header.bits, header.modified) == (8 * 300_000 - 4, 10**9)
    assert (header.data_kind, header.properties) == (DataKind.BINARY, {"tape": "7"})
    assert (await alice.stat("/alice/to/d")).header.modified == 5 * 10**9


async def test_a_copy_keeps_the_record_of_a_conversion(http, alice):
    record = {CONVERSION: f"text; SHA-256 00 became {hashlib.sha256(b'x').hexdigest()}"}
    await plant(alice, "/alice/to", THEIRS)
    await alice.write_file("/alice/f", b"x", attributes=Attributes(properties=record))
    await job(http, "copy", "f", to="/alice/to")
    assert (await alice.stat("/alice/to/f")).header.properties == record


@pytest.mark.parametrize("verb", ["move", "copy"])
@pytest.mark.parametrize("clash", ["refuse", "skip", "both", "version"])
async def test_one_answer_settles_every_clash(http, alice, verb, clash):
    await plant(alice, "/alice/from", OURS)
    await plant(alice, "/alice/to", THEIRS)
    await alice.write_file("/alice/from/d/both", b"ours again", IfExists.NEW_VERSION)
    ours = OURS | {"d/both": b"ours again"}
    done = await job(http, verb, "d", "f", path="/alice/from", to="/alice/to", clash=clash)
    arrived = {
        "both": {name.replace("d/", "d~2/"): data for name, data in ours.items()},
        "version": ours,
    }.get(clash, {"f": b"f"})
    assert await contents(alice, "/alice/to") == THEIRS | arrived
    assert (await history(alice, "/alice/to/d/both"))[-1] == b"theirs"
    assert (done["failed"], done["skipped"]) == (clash == "refuse", clash == "skip")
    stayed = {n: data for n, data in ours.items() if n != "f" and clash in ("refuse", "skip")}
    assert await contents(alice, "/alice/from") == (ours if verb == "copy" else stayed)
    if (verb, clash) == ("move", "version"):
        assert await history(alice, "/alice/to/d/both") == [b"ours again", b"ours", b"theirs"]


@pytest.mark.parametrize("verb", ["move", "copy"])
async def test_nothing_goes_inside_itself_or_onto_another_kind(http, alice, verb):
    await plant(alice, "/alice", files := {"d/d/f": b"f", "x": b"x", "to/x/y": b"y"})
    await alice.symlink("/alice/way", "/alice/d/d")
    for name, to in [("d", "/alice/d"), ("d", "/alice/way"), ("d/d", "/alice"), ("x", "/alice/to")]:
        assert (await job(http, verb, name, to=to, clash="version"))["failed"] == 1
    assert (await job(http, verb, "..", "", "gone", to="/alice/to"))["failed"] == 3
    assert await contents(alice, "/alice") == files


async def test_a_copy_beside_itself_and_two_of_one_name_are_numbered(http, alice):
    await plant(alice, "/alice", {"a/f.txt": b"a", "b/f.txt": b"b", "f.txt": b"top"})
    await job(http, "copy", "f.txt", to="/alice")
    await job(http, "move", "a/f.txt", "b/f.txt", "f.txt", to="/alice", clash="both")
    wanted = {"f.txt": b"top", "f~2.txt": b"top", "f~3.txt": b"a", "f~4.txt": b"b"}
    assert await contents(alice, "/alice") == wanted


async def test_a_merge_leaves_what_it_cannot_move(http, alice):
    await plant(alice, "/alice", {"d/busy": b"old", "d/free": b"", "d/hidden": b"h", "to/d/x": b""})
    await alice.remove("/alice/d/hidden", Removal.SOFT)
    async with await alice.modify("/alice/d/busy"):
        done = await job(http, "move", "d", to="/alice/to", clash="version")
    assert (done["files"], done["failed"]) == (2, 1)
    assert await contents(alice, "/alice") == {"d/busy": b"old", "to/d/free": b"", "to/d/x": b""}
    assert await alice.read_file(Ref("/alice/to/d/hidden", deleted=True)) == b"h"


async def test_one_failure_does_not_keep_another_merged_folder(http, alice):
    await plant(alice, "/alice", {"a/f": b"a", "b/f": b"b", "to/a/x": b"", "to/b/x": b""})
    async with await alice.modify("/alice/b/f"):
        done = await job(http, "move", "a", "b", to="/alice/to", clash="version")
    assert done["failed"] == 1
    assert [entry.name async for entry in alice.list("/alice")] == ["b", "to"]


async def test_a_merge_names_the_transient_file_that_stays(http, alice):
    await plant(alice, "/alice", {"d/f": b"whole", "to/d/x": b""})
    await (writer := await alice.create("/alice/d/f")).write(b"part")
    await writer.abandon()
    done = await job(http, "move", "d", to="/alice/to", clash="version")
    assert done["problems"] == ["/alice/d/f: Its transient file stays; keep that, or discard it."]
    assert await contents(alice, "/alice") == {"to/d/f": b"whole", "to/d/x": b""}
    assert await alice.read_file(Ref("/alice/d/f", transient=True)) == b"part"


@pytest.mark.parametrize("verb", ["move", "copy"])
@pytest.mark.parametrize("clash", ["refuse", "skip", "both", "version"])
async def test_names_within_a_selection_clash_as_any_others(http, alice, verb, clash):
    await plant(alice, "/alice", files := {f"{n}/init.lisp": n.encode() for n in "abcd"})
    await alice.mkdir("/alice/to")
    asked = await http.post(
        "/api/clashes", json={"path": "/alice", "names": [*files], "to": "/alice/to"}
    )
    assert [line.get("index") for line in await lines(asked)] == [1, 2, 3, None]
    done = await job(http, verb, *files, to="/alice/to", clash=clash)
    counts = {"refuse": (1, 0, 3), "skip": (1, 3, 0)}.get(clash, (4, 0, 0))
    assert (done["files"], done["skipped"], done["failed"]) == counts
    both = {"init~2.lisp": b"b", "init~3.lisp": b"c", "init~4.lisp": b"d"}
    newest = {"init.lisp": b"d" if clash == "version" else b"a"}
    assert await contents(alice, "/alice/to") == newest | (both if clash == "both" else {})
    assert len(await history(alice, "/alice/to/init.lisp")) == (4 if clash == "version" else 1)


async def test_a_copy_takes_its_folders_permissions_and_leaves_a_files_passwords(
    gateway, visit, alice, bob
):
    await alice.mkdir("/alice/in", Attributes(access=Access(world=Right.APPEND | Right.OBEY)))
    closed = Access(owner=Right.LINK)
    await alice.set_attributes("/alice/in", Attributes(defaults=closed, default_flags=Flag.ARCHIVE))
    await bob.write_file("/bob/f", b"new", attributes=Attributes(access=Access(world=Right.READ)))
    http = await visit("bob", "qwerty")
    assert (await job(http, "copy", "f", path="/bob", to="/alice/in"))["problems"] == []
    assert (await http.put("/api/content?path=/alice/in/g", data=b"g")).status == 200
    for name in "fg":
        header = (await alice.stat(f"/alice/in/{name}")).header
        assert (header.access, header.flags) == (closed, Flag.ARCHIVE)

    await plant(bob, "/bob", {"to/f": b"old"})
    password = await gateway.store.hash_password("secret")
    await bob.set_attributes("/bob/to/f", Attributes(read_password=password))
    await job(http, "copy", "f", path="/bob", to="/bob/to", clash="version")
    entry = await bob.stat("/bob/to/f")
    assert (entry.version, entry.header.read_password) == (2, password)


async def test_an_upload_goes_through_a_link_and_into_a_folder_in_any_case(http, alice):
    await plant(alice, "/alice", {"d/f": b"old"})
    await alice.symlink("/alice/link", "d/f")
    await http.put("/api/content?path=/alice/link&again=true", data=b"new", raise_for_status=True)
    await http.put("/api/content?path=/ALICE/D/g", data=b"g", raise_for_status=True)
    assert await contents(alice, "/alice") == {"d/f": b"new", "d/g": b"g"}
    assert (await http.post("/api/mkdir", json={"path": "/alice/D"})).status == 409
    for path, status in ("/alice/..", 400), ("/alice/none/f", 404), ("/alice/d", 409):
        assert (await http.put(f"/api/content?path={path}&again=true")).status == status


async def test_a_copy_stops_at_the_quota_with_only_whole_files(gateway, http, alice):
    await plant(alice, "/alice/d", files := {name: name.encode() * 2**20 for name in "abcdef"})
    done = await job(http, "copy", "d", to="/alice")
    assert (done["kind"], done["files"], "done" in done) == ("QuotaExceeded", 4, False)
    assert await contents(alice, "/alice/d") == files
    assert await contents(alice, "/alice/d~2") == {name: files[name] for name in "abcd"}
    assert gateway.store.open_files == 0


async def test_a_copy_that_is_cut_short_shows_no_old_version(http, alice):
    await plant(alice, "/alice", {"grew/f": b"old", "shrank/f": bytes(4 * 2**20)})
    await alice.write_file("/alice/grew/f", bytes(4 * 2**20), IfExists.NEW_VERSION)
    await alice.write_file("/alice/shrank/f", b"new", IfExists.NEW_VERSION)
    for name, copied in [("grew", {}), ("shrank", {"f": b"new"})]:
        assert (await job(http, "copy", name, to="/alice"))["kind"] == "QuotaExceeded"
        assert await contents(alice, f"/alice/{name}~2") == copied


async def test_a_copy_goes_above_deleted_versions_and_keeps_the_folders_limit(http, alice):
    await plant(alice, "/alice", {"to/f": b"hidden"})
    await alice.remove("/alice/to/f", Removal.SOFT)
    await alice.set_attributes("/alice/to", Attributes(keep_versions=2))
    for data in (b"1", b"2", b"3", b"4"):
        await alice.write_file("/alice/f", data, IfExists.NEW_VERSION)
    assert (await job(http, "copy", "f", to="/alice/to"))["failed"] == 0
    assert await history(alice, "/alice/to/f") == [b"4", b"3"]
    assert await alice.read_file(Ref("/alice/to/f", 1, deleted=True)) == b"hidden"


@pytest.mark.parametrize("verb", ["move", "copy"])
async def test_keeping_both_numbers_a_name_that_the_job_itself_takes(http, alice, verb):
    await plant(alice, "/alice", {"a/f": b"1", "F": b"2", "to/x": b"", "x": b"3", "x~2": b"4"})
    await job(http, verb, "a/f", "F", "x", "x~2", to="/alice/to", clash="both")
    wanted = {"f": b"1", "F~2": b"2", "x": b""}
    wanted |= {"x~2": b"3", "x~2~2": b"4"} if verb == "move" else {"x~3": b"3", "x~2": b"4"}
    assert await contents(alice, "/alice/to") == wanted


@pytest.fixture
def few_openings(configuration):
    configuration["store"]["open_files_per_user"] = 3


async def test_a_copy_keeps_within_the_limit_on_open_files(few_openings, http, alice):
    await crowd(alice, "/alice/d", 20)
    assert (await job(http, "copy", "d", to="/alice"))["failed"] == 0
    assert await contents(alice, "/alice/d~2") == await contents(alice, "/alice/d")


async def test_anothers_files_are_neither_copied_nor_moved(visit, alice, bob):
    await plant(alice, "/alice", {"f": b"private"})
    await plant(bob, "/bob", {"g": b"g"})
    http = await visit("bob", "qwerty")
    for verb in ("copy", "move"):
        assert (await job(http, verb, "f", to="/bob"))["failed"] == 1
        assert (await job(http, verb, "g", path="/bob", to="/alice"))["failed"] == 1
    assert await contents(alice, "/alice") == {"f": b"private"}
    assert await contents(bob, "/bob") == {"g": b"g"}


async def test_hanging_up_cancels_a_job(gateway, http, alice):
    await crowd(alice, "/alice/d", 1500)
    answer = await http.post("/api/copy", json={"path": "/alice", "names": ["d"], "to": "/alice"})
    await eventually(lambda: gateway.store.usage(alice.account).files > 1510)
    answer.close()
    await eventually(
        lambda: (
            not any(
                "_copy()" in repr(task) or "TaskPool" in repr(task) for task in asyncio.all_tasks()
            )
        )
    )
    copied = await contents(alice, "/alice/d~2")
    assert 0 < len(copied) < 1500
    assert copied.items() <= (await contents(alice, "/alice/d")).items()
    assert gateway.store.open_files == 0


async def test_an_account_has_only_so_many_jobs_and_names(gateway, http):
    selection = {"path": "/alice", "names": ["x" * 100] * 2000}
    assert (await http.post("/api/count", json=selection)).status == 200
    async with AsyncExitStack() as waiting:
        for _ in range(MAX_JOBS_PER_ACCOUNT):
            await waiting.enter_async_context(http.post("/api/zip", json=selection))
        assert (await http.post("/api/count", json=selection)).status == 429
    while (await http.post("/api/count", json=selection)).status == 429:
        await asyncio.sleep(0.01)
    head = "POST /api/count", "Content-Type: application/json", f"Content-Length: {9 * 2**20}"
    reader, writer = await begin(gateway, http, *head)
    writer.write(bytes(9 * 2**20))
    assert (await reader.readline()).split()[1] == b"413"
    writer.close()


async def test_the_stores_trees_may_be_deeper_than_a_servers(http, alice, monkeypatch):
    monkeypatch.setattr("gateway.locations.limits.MAX_DEPTH", 2)
    await plant(alice, "/alice", {"a/b/c/d/f": b"f"})
    await alice.mkdir("/alice/to")
    for done in (
        await job(http, "copy", "a", to="/alice/to"),
        await job(http, "move", "a", to="/alice/to", clash="version"),
        await job(http, "delete", "a", path="/alice/to", undo=False),
    ):
        assert (done["files"], done["folders"], done["failed"]) == (1, 4, 0)
    assert [entry.name async for entry in alice.list("/alice")] == ["to"]

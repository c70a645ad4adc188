"""`case: exact`, and the files that no listing shows."""

import asyncio
import random

import asyncssh
import pytest
from structlog.testing import capture_logs

from backends import Access, Attributes, IfExists, Right
from backends.names import FORMER_NAME, DirectoryNames, former_name_record
from gateway.locations.features import STORE
from gateway.locations.naming import plan_names
from gateway.locations.store import StoreLocation
from protocols.sftp.filesystem.names import PathResolver
from protocols.sftp.server import Sftp
from tests.conftest import eventually
from tests.protocols.sftp.conftest import either_case, exact, refused, stored


async def put(sftp, *paths):
    for path in paths:
        async with sftp.open(path, "w") as file:
            await file.write(path)


async def get(sftp, path):
    async with sftp.open(path) as file:
        return await file.read()


@pytest.mark.parametrize(("options", "warnings"), [({}, 1), ({"case": "exact"}, 0)])
async def test_ignoring_case_is_the_default_and_is_warned_of(listen, options, warnings):
    with capture_logs() as logged:
        await listen(Sftp, **options)
    assert sum("case: exact" in event["event"] for event in logged) == warnings


@exact
@pytest.mark.parametrize(
    "names",
    [
        ["Makefile", "makefile", "MAKEFILE"],
        ["a.c", "A.c"],
        ["caf\u00e9", "cafe\u0301"],
        ["n" * 253 + "x", "n" * 253 + "X"],
    ],
    ids=["three", "extension", "accent", "longest"],
)
async def test_spellings_are_files_that_others_see_as_copy_names_them(sftp, alice, names):
    await put(sftp, *names, *names)
    assert sorted(await sftp.listdir(".")) == sorted(names)
    assert [await get(sftp, name) for name in names] == names
    planned = plan_names(names, STORE.names)
    assert await stored(alice) == dict(zip(planned, map(str.encode, names), strict=True))


@exact
async def test_copy_reads_a_second_spelling_as_its_own(sftp, store):
    await put(sftp, "Makefile", "makefile")
    items = await StoreLocation(store.administrator(), store.accounts).entries(("alice",))
    assert [item.former_name or item.name for item in items] == ["Makefile", "makefile"]


@exact
async def test_no_other_spelling_finds_a_file(sftp, alice):
    await sftp.mkdir("d")
    await put(sftp, "d/notes", "d/NOTES")
    for path in ("D/notes", "d/Notes", "d/NOTES~2", "/ALICE/d/notes"):
        for request in (sftp.stat, sftp.open, sftp.remove):
            with refused(asyncssh.FX_NO_SUCH_FILE):
                await request(path)
    await put(sftp, "d/NOTES~2")
    assert sorted(await sftp.listdir("d")) == ["NOTES", "NOTES~2", "notes"]
    assert await get(sftp, "d/NOTES") == "d/NOTES"


@exact
async def test_a_stand_in_takes_its_name_when_that_is_free(sftp, alice):
    await put(sftp, "notes", "NOTES")
    await sftp.remove("notes")
    assert await stored(alice) == {"NOTES": b"NOTES"}
    assert (await alice.stat("/alice/NOTES")).header.properties == {}


@exact
@pytest.mark.parametrize(
    ("change", "left"),
    [
        (lambda sftp: put(sftp, "NOTES"), [b"NOTES", b"new"]),
        (lambda sftp: sftp.posix_rename("new", "NOTES"), [b"new"]),
        (lambda sftp: sftp.remove("NOTES"), [b"new"]),
    ],
    ids=["write", "rename", "remove"],
)
async def test_a_stand_in_stays_put_for_a_request_that_has_found_it(
    ssh, sftp, alice, monkeypatch, change, left
):
    await put(sftp, "notes", "./NOTES", "new")
    found, locate = [], PathResolver.locate

    async def slowly(self, path, follow=True):
        place = await locate(self, path, follow)
        if path == b"NOTES":
            found.append(path)
            await eventually(lambda: removing.done() or self.open_files.name_lock._gate.locked())
        return place

    async def remove_the_first():
        await eventually(lambda: found)
        await sftp.remove("notes")

    monkeypatch.setattr(PathResolver, "locate", slowly)
    removing = asyncio.create_task(remove_the_first())
    await change(await ssh.start_sftp_client())
    await removing
    assert sorted((await stored(alice)).values()) == left
    assert set(await sftp.listdir(".")) <= {"NOTES", "new"}


@exact
async def test_a_real_name_outranks_a_stand_in_and_both_are_listed(sftp, alice):
    await put(sftp, "notes", "NOTES")
    await alice.rename("/alice/notes", "/alice/NOTES")
    found = {name: await get(sftp, name) for name in await sftp.listdir(".")}
    assert found == {"NOTES": "notes", "NOTES~2": "NOTES"}


@exact
async def test_a_spelling_that_is_closed_to_the_account_is_left_alone(sftp, store):
    administrator = store.administrator()
    await administrator.mkdir("/bob/in", Attributes(access=Access(world=Right.OBEY | Right.APPEND)))
    await administrator.write_file("/bob/in/f", b"bob's", attributes=Attributes(access=Access()))
    await put(sftp, "/bob/in/F")
    assert await get(sftp, "/bob/in/F") == "/bob/in/F"
    with refused(asyncssh.FX_PERMISSION_DENIED):
        await sftp.stat("/bob/in/f")
    assert await stored(administrator, "/bob/in") == {"f": b"bob's", "F~2": b"/bob/in/F"}


@exact
async def test_only_one_of_a_files_names_may_clash(sftp):
    await put(sftp, "a", "b", "file")
    await sftp.link("file", "A")
    with refused(asyncssh.FX_INVALID_FILENAME):
        await sftp.link("file", "B")
    await sftp.rename("file", "moved")
    assert sorted(await sftp.listdir(".")) == ["A", "a", "b", "moved"]


@pytest.fixture
async def history(alice):
    """`kept` has two versions and a transient, and `gone` one version that is soft-deleted."""
    for name in ("kept", "gone"):
        for text in (b"one", b"two"):
            await alice.write_file(f"/alice/{name}", text, IfExists.NEW_VERSION)
    await alice.remove("/alice/gone")
    await (writer := await alice.create("/alice/kept")).write(b"cut short")
    await writer.abandon()


@either_case
async def test_all_that_counts_against_the_quota_can_be_read_and_freed(sftp, store, history):
    assert await sftp.listdir(".") == ["kept"]
    hidden = [f".fsgate-versions/{name}" for name in await sftp.listdir(".fsgate-versions")]
    assert {path.partition("/")[2]: await get(sftp, path) for path in hidden} == {
        "gone.~1.deleted~": "one",
        "kept.~transient~": "cut short",
        "kept.~1~": "one",
    }
    for path in hidden:
        await sftp.remove(path)
    assert await get(sftp, "kept") == "two"
    assert store.usage(store.accounts.get("alice")).blocks == 1


@either_case
async def test_removing_a_name_that_is_not_there_destroys_nothing(sftp, alice, history):
    """Scripts clear the way for an upload so, and clients repeat a request that got no answer."""
    await sftp.remove("kept")
    for name in ("gone", "kept"):
        with refused(asyncssh.FX_NO_SUCH_FILE):
            await sftp.remove(name)
        assert await alice.read_file((await alice.undelete(f"/alice/{name}")).ref) == b"one"
    assert await get(sftp, ".fsgate-versions/kept.~transient~") == "cut short"


async def test_nothing_else_can_be_done_to_hidden_files(sftp, store, history):
    old, denied = ".fsgate-versions/kept.~1~", asyncssh.FX_PERMISSION_DENIED
    for code, request in [
        (denied, sftp.open(old, "w")),
        (denied, sftp.open(".fsgate-versions/new", "w")),
        (denied, sftp.rename(old, "out")),
        (denied, sftp.posix_rename("kept", old)),
        (denied, sftp.chmod(old, 0o666)),
        (denied, sftp.rmdir(".fsgate-versions")),
        (asyncssh.FX_NO_SUCH_FILE, sftp.remove(".fsgate-versions/kept.~2~")),
    ]:
        with refused(code):
            await request
    assert store.usage(store.accounts.get("alice")).blocks == 4


@exact
@pytest.mark.parametrize("seed", range(3))
async def test_sftp_and_the_other_users_of_the_rule_find_each_others_files(sftp, alice, seed):
    rng, model = random.Random(seed), {}
    pool = ["makefile", "Makefile", "MAKEFILE", "makefile~2", "\u00e9.c", "e\u0301.c"]

    async def names_like(name):
        return DirectoryNames(await alice.similar_names("/alice", name))

    for step in range(40):
        name, data, action = rng.choice(pool), b"%d" % step, rng.randrange(3)
        if action == 0 and model.pop(name, None):
            await sftp.remove(name)
            continue
        if action == 1:
            async with sftp.open(name, "wb") as upload:
                await upload.write(data)
        else:
            given = (await names_like(name)).claim(name)
            record = Attributes(properties={FORMER_NAME: former_name_record(given, name)})
            await alice.write_file(f"/alice/{given}", data, IfExists.NEW_VERSION, record)
        model[name] = data
        assert sorted(await sftp.listdir()) == sorted(model)
        for name, data in model.items():
            assert await alice.read_file(f"/alice/{(await names_like(name)).find(name)}") == data
            async with sftp.open(name, "rb") as download:
                assert await download.read() == data

"""Setting a file aside on a server must not disturb what that protocol cannot see."""

import pytest

from backends import Attributes, Flag, IfExists, Ref, Removal
from backends.catalog.spare_names import is_spare
from gateway.locations.store import StoreLocation
from protocols.smfs.names import FILES

LISTING = ["filestore-1977", "filestore-1983", "nfile", "qfile"]
OLDER = [("f", 2, "deleted"), ("f", 1, "deleted")]


@pytest.fixture(autouse=True)
async def checked(gateway):
    yield
    assert (await gateway.store.check()).problems == []


async def three_versions(admin, name):
    for data in (b"one", b"two", b"three"):
        await admin.write_file(f"/alice/{name}", data, IfExists.NEW_VERSION)


async def held(admin):
    entries = admin.list("/alice", versions=True, deleted=True)
    return [(e.name, e.version, "deleted" if e.deleted else "live") async for e in entries]


@pytest.mark.parametrize("world", ["smfs", *LISTING])
@pytest.mark.parametrize("command", ["mv", "rm"])
async def test_older_versions_stay_under_their_name(shell, homes, admin, tmp_path, world, command):
    await three_versions(admin, "f")
    await shell(command, f"{homes[world]}/F", *[tmp_path / "out"] * (command == "mv"))
    assert await held(admin) == OLDER
    await shell("undelete", "store:/alice/f")
    assert await admin.read_file("/alice/f") == b"two"


@pytest.mark.parametrize("world", LISTING)
async def test_sync_leaves_an_extras_older_versions(shell, homes, admin, tmp_path, world):
    await three_versions(admin, "f")
    (tmp_path / "source").mkdir()
    (tmp_path / "source/G").write_bytes(b"g")
    await shell("sync", tmp_path / "source", homes[world])
    assert await held(admin) == [*OLDER, ("G", 1, "live")]


async def test_they_stay_beside_a_directory_that_takes_the_name(shell, homes, admin, tmp_path):
    await three_versions(admin, "f")
    (tmp_path / "source/f").mkdir(parents=True)
    (tmp_path / "source/f/g").write_bytes(b"g")
    await shell("sync", tmp_path / "source", homes["nfile"])
    assert await held(admin) == [("f", 3, "deleted"), ("f", 2, "deleted"), ("f", 1, "live")]
    assert await admin.read_file("/alice/f/g") == b"g"
    for world in "store", "nfile", "lmfs":
        await shell("diff", tmp_path / "source", homes[world])


async def test_1988_leaves_the_soft_deleted_version(shell, homes, admin):
    await three_versions(admin, "f")
    await admin.remove(Ref("/alice/f", 1), Removal.SOFT)
    await shell("mv", f"{homes['filestore-1988']}/f", "store:/bob/f")
    assert await held(admin) == [("f", 1, "deleted")]


async def test_an_smfs_overwrite_keeps_the_name_of_the_versions(shell, homes, admin, tmp_path):
    await three_versions(admin, "a-b")
    (tmp_path / "new").write_bytes(b"new")
    await shell("copy", "--overwrite", tmp_path / "new", f"{homes['smfs']}/A%20B")
    assert await held(admin) == [("a-b", 3, "live"), ("a-b", 2, "deleted"), ("a-b", 1, "deleted")]


@pytest.mark.parametrize("name", ["notes", "a-b"])
async def test_a_file_that_is_put_back_has_its_name_and_alias(shell, homes, admin, tmp_path, name):
    await admin.write_file("/alice/a+b", b"It takes the plain alias, and then frees it.")
    await three_versions(admin, name)
    await admin.set_attributes(f"/alice/{name}", Attributes(flags=Flag.DONT_DELETE))
    alias = await admin.shown_name(await admin.stat(f"/alice/{name}"), FILES)
    await admin.remove("/alice/a+b")
    result = await shell("mv", f"{homes['smfs']}/{alias}", tmp_path / "out", status=1)
    assert "cannot be removed" in result.stderr
    assert await held(admin) == [(name, version, "live") for version in (3, 2, 1)]
    assert await admin.shown_name(await admin.stat(f"/alice/{name}"), FILES) == alias


async def test_an_alias_is_free_once_its_file_has_been_moved(shell, homes, admin, tmp_path):
    await admin.write_file("/alice/a-b", b"moved")
    await shell("mv", f"{homes['smfs']}/A%20B", tmp_path / "out")
    await shell("copy", tmp_path / "out", f"{homes['smfs']}/A%20B")
    assert await held(admin) == [("A B", 1, "live")]


async def test_a_save_made_while_a_file_is_aside_stays_the_live_one(admin):
    await three_versions(admin, "f")
    await admin.rename("/alice/f", "/alice/FSGATE000001")
    await admin.write_file("/alice/f", b"saved")
    await admin.remove("/alice/FSGATE000001")
    assert await held(admin) == [("f", 3, "deleted"), ("f", 2, "deleted"), ("f", 1, "live")]
    assert await admin.read_file("/alice/f") == b"saved"


def test_no_two_files_are_given_one_spare_name(gateway, admin):
    """Among this many random names, some would be equal, and a move would fail."""
    location = StoreLocation(admin, gateway.store.accounts)
    names = {location.spare_path(("alice", "f"))[-1] for _ in range(10_000)}
    assert len(names) == 10_000
    assert all(is_spare(name.lower().encode()) for name in names)

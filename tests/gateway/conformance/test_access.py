"""In every front end, closing closes, a reset resets, and protection protects."""

from contextlib import suppress

import pytest

from backends import Access, Attributes, Flag, Grant, IfExists, Ref, Right
from backends.catalog.catalog import Catalog
from backends.errors import DeleteProtected
from tests.conftest import eventually
from tests.gateway.conformance.front_ends import REFUSALS
from tests.gateway.conformance.test_conformance import (  # noqa: F401
    PIECE,
    front_end,
    gateway,
    limits,
)

# ruff: noqa: F811

PROTECTED = Attributes(flags=Flag.DONT_DELETE)
ARCHIVED = Attributes(flags=Flag.ARCHIVE)
EDINBURGH = ["filestore-1977", "filestore-1983", "filestore-1988"]


def only(*names):
    return pytest.mark.parametrize("front_end", names, indirect=True)


async def pieces(*data):
    for piece in data:
        yield piece


@only(*EDINBURGH, "sftp", "web")  # The others have no command that changes access.
async def test_closing_a_name_closes_every_version(gateway, front_end):
    admin = gateway.store.administrator()
    await admin.set_attributes("/alice/F", Attributes(access=Access(world=Right.READ)))
    for _ in range(2):
        await admin.write_file("/alice/F", b"new", IfExists.NEW_VERSION)
    async with front_end.enter(gateway) as alice:
        await alice.close_to_others("F")
    assert len(await admin.versions("/alice/F")) == 3
    assert await gateway.store.session(None).versions("/alice/F") == []


def overtake(monkeypatch, others_change):
    """Let another caller's change come just before the next one, which has been worked out."""
    change = Catalog.change

    async def overtaken(*arguments, **options):
        monkeypatch.undo()
        await others_change()
        return await change(*arguments, **options)

    monkeypatch.setattr(Catalog, "change", overtaken)


@pytest.mark.parametrize(
    ("front_end", "command"),
    [
        *[(name, lambda alice: alice.close_to_others("F")) for name in (*EDINBURGH, "sftp", "web")],
        *[(name, lambda alice: alice.client.rename("F", "G")) for name in EDINBURGH],
    ],
    indirect=["front_end"],
)
async def test_a_grant_that_is_taken_away_meanwhile_stays_away(
    gateway, front_end, command, monkeypatch
):
    admin = gateway.store.administrator()
    shared = Access(world=Right.READ, groups=(Grant(7, Right.READ),))
    await admin.set_attributes("/alice/F", Attributes(access=shared))
    revoked = Attributes(access=Access(world=Right.READ), flags=Flag.DONT_DELETE)
    async with front_end.enter(gateway) as alice:
        overtake(monkeypatch, lambda: admin.set_attributes("/alice/F", revoked))
        await command(alice)
    (file,) = [entry async for entry in admin.list("/alice") if entry.name in "FG"]
    assert (file.header.access.groups, file.header.flags) == ((), Flag.DONT_DELETE)
    assert file.name == "G" or not file.header.access.world


@only("filestore-1983", "filestore-1988")
async def test_a_default_that_is_taken_away_meanwhile_stays_away(gateway, front_end, monkeypatch):
    admin = gateway.store.administrator()
    await admin.set_attributes(
        "/alice", Attributes(defaults=Access(groups=(Grant(7, Right.READ),)))
    )
    async with front_end.enter(gateway) as alice:
        overtake(monkeypatch, lambda: admin.set_attributes("/alice", Attributes(defaults=Access())))
        await alice.client.permit("", "FR")
    defaults = (await admin.stat("/alice")).header.defaults
    assert (defaults.groups, Right.READ in defaults.world) == ((), True)


@only("nfile", "qfile")
async def test_a_flag_that_is_set_meanwhile_stays_set(gateway, front_end, monkeypatch):
    admin = gateway.store.administrator()
    async with front_end.enter(gateway) as alice:
        overtake(monkeypatch, lambda: admin.set_attributes("/alice/F", ARCHIVED))
        await alice.client.change_properties("/alice/F", {"DONT-DELETE": True})
    assert (await admin.stat("/alice/F")).header.flags == Flag.ARCHIVE | Flag.DONT_DELETE


@only("nfile", "qfile")
async def test_one_who_may_only_append_drops_no_protection_set_meanwhile(gateway, front_end):
    admin = gateway.store.administrator()
    await admin.write_file("/log", b"old", attributes=Attributes(access=Access(world=Right.APPEND)))
    async with (
        front_end.enter(gateway) as alice,
        await alice.client.open_output("/log", if_exists="APPEND") as file,
    ):
        await file.write(b"new")
        await file.change_properties({"DONT-DELETE": False})
        await admin.set_attributes("/log", PROTECTED)
    assert await admin.read_file("/log") == b"oldnew"
    assert (await admin.stat("/log")).header.flags == Flag.DONT_DELETE


@only(*EDINBURGH)
async def test_a_file_that_is_marked_while_it_is_replaced_stays_marked(gateway, front_end):
    admin = gateway.store.administrator()
    async with front_end.enter(gateway) as alice:
        xno = await alice.client.openw("F")
        await admin.set_attributes("/alice/F", ARCHIVED)
        await alice.client.close(xno)
    header = (await admin.stat("/alice/F")).header
    assert (header.size, header.flags) == (0, Flag.ARCHIVE)


@only("sftp")
async def test_a_change_to_a_name_opens_no_older_version_and_takes_grants_away(gateway, front_end):
    admin = gateway.store.administrator()
    await admin.set_attributes(
        "/alice/F", Attributes(access=Access(groups=(Grant(7, Right.READ),)))
    )
    await admin.write_file("/alice/F", b"new", IfExists.NEW_VERSION, Attributes(access=Access()))
    async with front_end.enter(gateway) as alice:
        await alice.sftp.chmod("/alice/F", 0o644)
    assert (await admin.stat(Ref("/alice/F", 1))).header.access == Access()
    assert await gateway.store.session(None).read_file("/alice/F") == b"new"


@only("sftp")
async def test_an_upload_with_a_narrower_mode_closes_every_version(gateway, front_end):
    admin = gateway.store.administrator()
    await admin.set_attributes("/alice/F", Attributes(access=Access(world=Right.READ)))
    await admin.write_file("/alice/F", b"new", IfExists.NEW_VERSION)
    async with front_end.enter(gateway) as alice, alice.sftp.open("/alice/F", "w") as file:
        await file.chmod(0o600)
    assert len(await admin.versions("/alice/F")) == 2
    assert await gateway.store.session(None).versions("/alice/F") == []


async def test_a_reset_ends_every_logon_and_upload(gateway, front_end):
    store = gateway.store

    async def interrupted():
        yield PIECE
        await eventually(lambda: store.usage(store.accounts.get("alice")).blocks > 1)
        await store.accounts.set_password("alice", "other")
        assert store.open_files == 0
        yield PIECE

    async with front_end.enter(gateway) as alice, front_end.enter(gateway) as idle:
        assert await idle.sees("F")
        with pytest.raises(REFUSALS):
            await alice.replace("F", interrupted(), 2 * len(PIECE))
        with pytest.raises(REFUSALS):
            await idle.sees("F")
    assert [entry.header.size for entry in await store.administrator().versions("/alice/F")] == [3]
    await store.accounts.set_password("alice", "shrdlu")
    async with front_end.enter(gateway) as alice:
        assert await alice.sees("F")


@only("web")
async def test_the_console_says_why_a_logon_ended(gateway, front_end):
    async with front_end.enter(gateway) as alice:
        await gateway.store.accounts.set_filestore_password("alice", "other")
        async with front_end.enter(gateway):
            answer = await alice.client.get("/api/account", raise_for_status=False)
        assert answer.status == 401 and "password was changed" in (await answer.json())["error"]


@only(*EDINBURGH)
async def test_changing_ones_own_password_keeps_only_that_client(gateway, front_end):
    async with front_end.enter(gateway) as alice, front_end.enter(gateway) as other:
        await alice.change_password("OTHER")
        assert await alice.sees("F")
        with pytest.raises(REFUSALS):
            await other.change_password("SHRDLU")
    assert await gateway.store.logon("alice", "other", filestore=True)


async def test_a_protected_file_is_not_emptied_replaced_or_deleted(gateway, front_end):
    admin = gateway.store.administrator()
    flags = Flag.DONT_DELETE | Flag.CONTIGUOUS  # 1977 writes in place only to a contiguous file.
    await admin.set_attributes("/alice/F", Attributes(flags=flags))
    for attempt in (
        lambda alice: alice.delete("F"),
        lambda alice: alice.replace("F", pieces(b"new"), 3),
        lambda alice: alice.replace("F", pieces(), 0),
        lambda alice: alice.overwrite("F"),
    ):
        async with front_end.enter(gateway) as alice:
            with suppress(*REFUSALS):  # A world with versions may add one instead.
                await attempt(alice)
        assert await admin.read_file(Ref("/alice/F", 1)) == b"old"


@only("sftp")
async def test_a_protected_file_can_still_be_added_to(gateway, front_end):
    admin = gateway.store.administrator()
    await admin.set_attributes("/alice/F", PROTECTED)
    async with front_end.enter(gateway) as alice, alice.sftp.open("/alice/F", "ab") as file:
        await file.write(b"er")
    assert await admin.read_file("/alice/F") == b"older"


@only("web")
async def test_the_store_itself_keeps_a_protected_files_content(gateway, front_end):
    admin = gateway.store.administrator()
    await admin.write_file("/alice/G", b"other")
    opened_before = await admin.modify("/alice/F")
    await opened_before.truncate(0)
    await admin.set_attributes("/alice/F", PROTECTED)
    for attempt in (
        opened_before.close(),
        admin.modify("/alice/F"),
        admin.exchange("/alice/G", "/alice/F"),
    ):
        with pytest.raises(DeleteProtected):
            await attempt
        await opened_before.abort()
    assert await admin.read_file("/alice/F") == b"old"

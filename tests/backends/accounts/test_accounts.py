"""Accounts, and logging on."""

import asyncio

import pytest

from backends import SYSTEM, Privilege, Store
from backends.accounts.passwords import Passwords
from backends.errors import AccessDenied, AlreadyExists, BadName, BadPassword, BadValue
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given


async def opens(store, password, filestore=False, name="alice"):
    try:
        return (await store.logon(name, password, filestore=filestore)).account is not None
    except BadPassword:
        return False


async def test_only_the_filestore_password_ignores_case(store):
    assert await opens(store, "shrdlu", name="ALICE")
    assert not await opens(store, "SHRDLU")
    assert await opens(store, "SHRDLU", filestore=True)
    assert not await opens(store, "shrdlu", name="nobody")


async def test_the_filestore_password_follows_until_it_is_set(store):
    await store.accounts.set_password("alice", "correct horse")
    for guess in ("shrdlu", "correct horse", "correc", ""):
        assert not await opens(store, guess, filestore=True)
    await store.accounts.set_password("alice", "etaoin")
    assert await opens(store, "etaoin", filestore=True)
    await store.accounts.set_filestore_password("alice", "pass")
    assert await opens(store, "etaoin")
    await store.accounts.set_password("alice", "other")
    assert await opens(store, "pass", filestore=True)


async def test_an_account_with_no_password_or_disabled_cannot_log_on(store, alice):
    await store.accounts.add("ucsb")
    assert not await opens(store, "", name="ucsb")
    assert not await opens(store, "", filestore=True, name="ucsb")
    await store.accounts.update("alice", enabled=False)
    assert not await opens(store, "shrdlu")
    with pytest.raises(AccessDenied):
        await alice.write_file("/alice/f", b"")


async def test_removing_a_user_keeps_its_files_and_never_reuses_its_id(store, alice, admin):
    old = alice.account.id
    await alice.write_file("/alice/f", b"kept")
    await store.accounts.remove("alice")
    assert await admin.read_file("/alice/f") == b"kept"
    assert (await store.accounts.add("alice")).id > store.accounts.get("bob").id > old
    assert store.accounts.name_of(old) == f"#{old}"


async def test_a_home_that_is_someone_elses_is_not_taken_over(store, admin):
    await store.accounts.add("guest", home="/alice")
    await store.accounts.add("operator", home="/")
    assert (await admin.stat("/alice")).header.owner == store.accounts.get("alice").id
    assert (await admin.stat("/")).header.owner == SYSTEM


@pytest.mark.parametrize(
    ("name", "fields", "error"),
    [
        ("ALICE", {}, AlreadyExists),
        ("a/b", {}, BadName),
        ("a\nb", {}, BadName),
        ("c", {"id": 1000}, AlreadyExists),
        ("c", {"id": -4}, BadValue),
        ("c", {"partition": "Z"}, BadValue),
        ("c", {"password": ""}, BadValue),
        ("c", {"home": "/c/../alice"}, BadName),
    ],
)
async def test_a_bad_account_is_refused_whole(store, admin, name, fields, error):
    with pytest.raises(error):
        await store.accounts.add(name, **fields)
    assert [user.name for user in store.accounts] == ["alice", "bob"]
    assert [entry.name async for entry in admin.list("/")] == ["alice", "bob"]


async def test_accounts_and_settings_outlast_a_restart_and_hold_no_password():
    device = FaultyDevice.formatted()
    async with await Store.open(store_options(Given(device))) as store:
        group = await store.accounts.add_group("$Staff")
        added = await store.accounts.add(
            "GDMR",
            password="shrdlu",
            id=10002,
            home="/Staff/GDMR",
            groups=(group.id,),
            privileges=Privilege(13),
            public_keys=("k" * 3000,),
        )
        await store.set_setting("key", bytes(2048))
    assert b"shrdlu" not in b"".join(device.blocks.values()).lower()
    assert "scrypt" not in repr(added)
    async with await Store.open(store_options(Given(device))) as store:
        assert list(store.accounts) == [added]
        assert await store.setting("key") == bytes(2048)
        await store.accounts.remove_group("$staff")
        assert store.accounts.get("gdmr").groups == ()


async def test_guesses_wait_longer_and_longer_even_when_sent_at_once(monkeypatch):
    waits = []

    async def sleep(seconds):
        waits.append(round(seconds, -3))

    monkeypatch.setattr(asyncio, "sleep", sleep)
    passwords = Passwords(cost=1, delay=1000)
    stored = await passwords.hash("right")
    guesses = [passwords.verify(stored, f"wrong{n}", "here") for n in range(10)]
    assert not any(await asyncio.gather(*guesses))
    assert waits == [1000, 2000, 4000, 8000, 16000, 32000, 32000]
    assert await passwords.verify(stored, "right", "elsewhere")
    assert len(waits) == 7
    passwords.close()


async def test_a_flood_of_tries_from_one_source_does_not_hold_up_another(store):
    flood = [asyncio.create_task(store.logon(f"u{n}", "x", source="flood")) for n in range(200)]
    await asyncio.sleep(0)
    await store.logon("alice", "shrdlu", source="elsewhere")
    assert sum(each.done() for each in flood) < 100
    await asyncio.gather(*flood, return_exceptions=True)

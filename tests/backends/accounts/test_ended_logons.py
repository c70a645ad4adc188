"""Disabling or removing an account ends its sessions and openings, at once and for good."""

import asyncio

import pytest

from backends import Access, Attributes, Privilege, Right
from backends.errors import BadPassword, LogonEnded

PUBLIC = Attributes(access=Access(world=Right.FREE))


@pytest.fixture(params=["disabled", "enabled again", "removed"])
def end(request, store):
    async def end():
        if request.param == "removed":
            await store.accounts.remove("alice")
            return
        await store.accounts.update("alice", enabled=False)
        await store.accounts.update("alice", enabled=request.param == "enabled again")

    return end


async def test_nothing_is_answered_even_of_what_is_public(store, alice, bob, end):
    await store.accounts.update("alice", privileges=Privilege.ALL)
    await alice.write_file("/alice/f", b"x", attributes=PUBLIC)
    await end()
    assert (alice.ended, alice.account, alice.privileges) == (True, None, Privilege.NONE)
    for call in (
        anext(alice.list("/alice")),
        anext(alice.list("/")),
        alice.stat("/"),
        alice.stat("/alice/missing"),
        alice.versions("/alice/f"),
        alice.read_file("/alice/f"),
        alice.read_files(["/alice/f"]),
        alice.write_file("/alice/f", b"y"),
        alice.remove("/alice/f"),
        alice.drop_temporaries(),
    ):
        with pytest.raises(LogonEnded):
            await call
    assert not bob.ended and await bob.read_file("/alice/f") == b"x"


async def test_a_listing_under_way_does_not_end_as_if_it_were_whole(alice, end):
    for name in "abc":
        await alice.write_file(f"/alice/{name}", b"")
    listing = alice.list("/alice")
    await anext(listing)
    await end()
    with pytest.raises(LogonEnded):
        await anext(listing)


async def test_openings_are_aborted_and_their_holders_told(store, alice, bob, admin, end):
    account = alice.account
    await alice.write_file("/alice/f", b"old")
    reader, others = await alice.open("/alice/f"), await bob.create("/bob/f")
    changing, new = await alice.modify("/alice/f"), await alice.create("/alice/g")
    await reader.read()
    for writer in (changing, new, others):
        await writer.write(bytes(5000))
    await end()
    assert (store.open_files, store.usage(account).blocks) == (1, 1)
    for call in (reader.read(0, 1), new.write(b"x"), new.close(), changing.checkpoint()):
        with pytest.raises(LogonEnded):
            await call
    with pytest.raises(LogonEnded):
        async with changing:  # Leaving quietly would mean that it had been stored.
            pass
    assert await new.abandon() is None
    assert (await others.close()).header.size == 5000
    assert [(e.name, e.header.size) async for e in admin.list("/alice", transient=True)] == [
        ("f", 3)
    ]


@pytest.mark.parametrize("turns", range(6))
async def test_a_close_that_races_the_end_tells_the_truth(alice, admin, end, turns):
    writer = await alice.create("/alice/f")
    await writer.write(bytes(300_000))
    closing = asyncio.create_task(writer.close())
    for _ in range(turns):
        await asyncio.sleep(0.0003 * turns)
    await end()
    (outcome,) = await asyncio.gather(closing, return_exceptions=True)
    sizes = [entry.header.size for entry in await admin.versions("/alice/f")]
    assert sizes == ([] if isinstance(outcome, LogonEnded) else [outcome.header.size])


async def test_a_logon_that_is_being_checked_fails(store):
    logon = asyncio.create_task(store.logon("alice", "shrdlu"))
    await asyncio.sleep(0)
    await store.accounts.update("alice", enabled=False)
    with pytest.raises(BadPassword):
        await logon


async def test_a_new_logon_works_once_the_account_is_enabled(store):
    meanwhile = store.session(await store.accounts.update("alice", enabled=False))
    await store.accounts.update("alice", enabled=True)
    session = await store.logon("alice", "shrdlu")
    await store.accounts.update("alice", quota=10_000)
    assert (meanwhile.ended, session.ended) == (True, False)


async def test_a_new_password_ends_every_logon_but_the_one_that_set_it(store, alice):
    first, second = await store.logon("alice", "shrdlu"), await store.logon("alice", "shrdlu")
    await store.accounts.set_directory_password("alice", "open")
    assert not second.ended
    await store.accounts_for(first).set_password("alice", "changed")
    assert not first.ended and not alice.ended  # The last is the program's own session.
    with pytest.raises(LogonEnded, match="its password was changed"):
        await second.stat("/")
    await store.accounts.set_filestore_password("alice", "other")
    with pytest.raises(LogonEnded):
        await store.accounts_for(first).set_filestore_password("alice", "back")
    assert await store.logon("alice", "other", filestore=True)

"""Removing an account, and giving its files to another."""

import pytest

from backends import Attributes, IfExists, Ref
from backends.errors import BadValue, QuotaExceeded, UnknownAccount


@pytest.fixture
async def carol(store, admin):
    """An account with more files than one batch, of every kind, and one outside its home."""
    account = await store.accounts.add("carol")
    session = store.session(account)
    for start in range(0, 120, 60):
        await session.write_files([(f"/carol/{n}", b"x", None) for n in range(start, start + 60)])
    for name in "kept", "kept", "hidden", "hidden":
        await session.write_file(f"/carol/{name}", name.encode(), IfExists.NEW_VERSION)
    await session.remove("/carol/hidden")
    await session.link("/carol/kept", "/carol/same")
    await session.symlink("/carol/link", "kept")
    await (await session.create("/carol/unfinished")).abandon()
    await admin.write_file("/afar", b"afar", attributes=Attributes(owner=account.id))
    return account


@pytest.mark.parametrize("earlier", [False, True])
async def test_the_heir_gets_every_file_and_no_others(store, admin, carol, earlier):
    heir, had = await store.accounts.add("heir"), store.usage(carol)
    await admin.write_file("/carol/lent", b"lent", attributes=Attributes(owner=-1))
    if earlier:
        await store.remove_account("carol", None)
        assert store.ownerless() == {f"#{carol.id}": had.files}
    await store.remove_account(f"#{carol.id}" if earlier else "CAROL", "heir")
    assert (store.accounts.find("carol"), store.ownerless()) == (None, {})
    assert (store.usage(heir).blocks, store.usage(heir).files) == (had.blocks, had.files + 1)
    session = store.session(heir)
    await session.undelete("/carol/hidden")
    wanted = {"/afar": b"afar", Ref("/carol/kept", 1): b"kept", "/carol/hidden": b"hidden"}
    assert {ref: await session.read_file(ref) for ref in wanted} == wanted
    assert (await admin.stat("/carol/lent")).header.owner == -1
    assert (await store.check()).problems == []


@pytest.mark.parametrize(
    ("name", "heir", "error"),
    [
        ("carol", "small", QuotaExceeded),
        ("carol", "CAROL", BadValue),
        ("carol", "nobody", UnknownAccount),
        ("#-1", "small", UnknownAccount),
    ],
)
async def test_a_refusal_changes_nothing(store, carol, name, heir, error):
    await store.accounts.add("small", quota=4096)
    before = list(store.accounts), store.usage(carol)
    with pytest.raises(error):
        await store.remove_account(name, heir)
    assert (list(store.accounts), store.usage(carol)) == before

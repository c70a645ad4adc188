"""`fsgate share`, `set --creator`, and what they and `permit` do to versions."""

import shlex
from functools import wraps

import pytest

from backends import Access, Attributes, Flag, Grant, IfExists, Ref, Removal, Right, Session
from backends.errors import AccessDenied
from gateway import sharing
from gateway.locations.store import StoreLocation
from tests.gateway.shell import admin, gateway, restore_logging, shell  # noqa: F401
from tests.gateway.web.calls import plant
from tests.manual import exchanges

# ruff: noqa: F811

TOP = "/alice/private/papers"
LETTER = f"{TOP}/letter"


@pytest.fixture
async def people(gateway):
    store = gateway.store
    alice, bob, carol = (store.session(store.accounts.get(n)) for n in ("alice", "bob", "carol"))
    await plant(alice, "/alice/private", {"papers/letter": b"1", "papers/sub/f": b"", "diary": b""})
    await alice.write_file(LETTER, b"2", IfExists.NEW_VERSION)
    return alice, bob, carol


async def refused(*attempts):
    for attempt in attempts:
        with pytest.raises(AccessDenied):
            await attempt


async def test_read_covers_versions_and_later_files_and_only_passes_above(shell, people):
    alice, bob, carol = people
    await shell("share", f"store:{TOP}", "group:staff=read")
    await plant(alice, TOP, {"new/later": b"3"})
    assert await bob.read_files([Ref(LETTER, 1), LETTER, f"{TOP}/new/later"]) == [b"1", b"2", b"3"]
    await refused(
        anext(bob.list("/alice/private")),
        bob.stat("/alice/private/diary"),
        bob.write_file(LETTER, b""),
        bob.write_file(f"{TOP}/his", b""),
        carol.read_file(LETTER),
    )
    await shell("share", f"store:{TOP}", "group:staff=none", "user:carol=read")
    await refused(bob.read_file(Ref(LETTER, 1)), bob.stat(TOP))
    assert await carol.read_file(LETTER) == b"2"


async def test_write_includes_renaming_and_deleting_and_read_takes_those_back(shell, people):
    _, bob, _ = people
    await shell("share", f"store:{TOP}", "user:BOB=write")
    await bob.rename(LETTER, f"{TOP}/sub/letter")
    await bob.remove(f"{TOP}/sub/f")
    await refused(
        bob.rename(TOP, "/bob/papers"), bob.set_attributes(TOP, Attributes(access=Access()))
    )
    await shell("share", f"store:{TOP}", "user:bob=read")
    await refused(bob.remove(f"{TOP}/sub/letter"))


@pytest.mark.parametrize(
    ("other", "access"),
    [
        ("diary", Access(world=Right.READ)),
        ("open/deep", Access(world=Right.READ)),
        ("diary", Access(groups=(Grant(1001, Right.MODIFY),))),  # Bob's own, not his group's.
    ],
)
async def test_it_refuses_to_open_another_file(shell, people, other, access):
    alice, bob, _ = people
    assert bob.account.id == 1001
    await alice.mkdir("/alice/private/open", Attributes(access=Access(world=Right.OBEY)))
    await alice.write_file(
        path := f"/alice/private/{other}", b"", attributes=Attributes(access=access)
    )
    await alice.write_file(path, b"", IfExists.NEW_VERSION, Attributes(access=Access()))
    result = await shell("share", f"store:{TOP}", "group:staff=read", status=1)
    assert f"would also open store:{path}," in result.stderr
    for unchanged in "/alice/private", TOP, LETTER:
        assert (await alice.stat(unchanged)).header.access == Access()


async def test_it_refuses_to_open_a_later_file_beside_what_is_shared(shell, people):
    alice, *_ = people
    await shell("permit", "--defaults", "store:/alice/private", "world=read")
    result = await shell("share", f"store:{TOP}", "user:bob=read", status=1)
    assert "also open whatever is later put in store:/alice/private;" in result.stderr
    assert (await alice.stat("/alice/private")).header.access == Access()


async def test_the_way_that_is_left_opens_no_later_file(shell, people):
    alice, bob, _ = people
    for level in "read", "none":
        await shell("share", f"store:{TOP}", f"world={level}")
    await plant(alice, "/alice/private", {"later": b"", "papers/later": b""})
    await refused(bob.stat("/alice/private/later"), bob.stat(f"{TOP}/later"))


async def test_a_restore_says_that_it_reopens_what_was_closed(shell, people):
    await shell("share", f"store:{TOP}", "world=read")
    await shell("snapshot", "take", "open")
    await shell("share", f"store:{TOP}", "world=none")
    said = (await shell("snapshot", "restore", "open", f"store:{TOP}")).stdout
    assert "Reopened 4 items that had been closed since." in said


async def test_closing_shuts_no_one_out_of_home(shell, people):
    alice, bob, _ = people
    result = await shell("share", "store:/", "world=none", status=1)
    assert "That would shut alice out of its home, /alice;" in result.stderr
    await shell("share", "store:/alice", "world=none")
    assert await alice.read_file(LETTER) == b"2"
    await refused(bob.stat("/alice"))


async def test_an_open_file_behind_another_closed_folder_is_no_obstacle(shell, people):
    alice, bob, _ = people
    await alice.mkdir("/alice/private/shut")
    public = Attributes(access=Access(world=Right.READ))
    await alice.write_file("/alice/private/shut/f", b"", attributes=public)
    await shell("share", f"store:{LETTER}", "world=read")
    assert await bob.read_file(Ref(LETTER, 1)) == b"1"
    await refused(bob.stat("/alice/private/shut/f"), anext(bob.list(TOP)))


@pytest.mark.parametrize(
    ("grant", "status", "words"),
    [
        ("bob", 2, "Write WHO=read"),
        ("user:bob=modify", 2, "Write WHO=read"),
        ("user:nobody=read", 1, "There is no user 'nobody'"),
        ("user:carol=read", 1, "user:carol is denied the way through store:/alice."),
    ],
)
async def test_mistakes(shell, people, grant, status, words):
    await shell("permit", "store:/alice", "user:carol=deny,read,obey")
    assert words in (await shell("share", f"store:{TOP}", grant, status=status)).stderr


async def test_a_name_that_ends_like_a_clause(shell, gateway, people):
    account = await gateway.store.accounts.add("c++")
    await shell("share", f"store:{TOP}", "user:c++=read")
    assert await gateway.store.session(account).read_file(LETTER) == b"2"


@pytest.mark.parametrize(
    "closing",
    [
        f"share store:{TOP} group:staff=none",
        "user group leave staff bob",
        "user group remove staff",
        "user set bob --groups=",
    ],
)
async def test_what_a_creator_still_holds_is_counted_with_the_cure(shell, people, closing):
    _, bob, _ = people
    await shell("share", f"store:{TOP}", "group:staff=write")
    await plant(bob, TOP, {"his": b"", "sub/his": b""})
    await bob.write_file(f"{TOP}/his", b"", IfExists.NEW_VERSION)
    await bob.write_file("/bob/own", b"")
    (said,) = (await shell(*closing.split())).stdout.splitlines()
    assert said.startswith("user:bob still holds 2 files or folders as creator.")
    await shell(*shlex.split(said.partition(": fsgate ")[2]))
    await shell("share", f"store:{TOP}", "world=read")
    await refused(bob.write_file(f"{TOP}/sub/his", b""), bob.modify(Ref(f"{TOP}/his", 1)))
    again = "user group leave others bob" if "remove" in closing else closing
    await shell("user", "group", "add", "others")
    assert (await shell(*again.split())).stdout == ""


async def test_permit_and_creator_change_every_version_unless_one_is_asked_for(shell, people):
    alice, *_ = people
    await alice.write_file(LETTER, b"3", IfExists.NEW_VERSION)
    await alice.remove(Ref(LETTER, 1), Removal.SOFT)

    async def headers():
        return [entry.header for entry in await alice.versions(LETTER)]

    await shell("permit", f"store:{LETTER}", "world=read")
    await shell("permit", "--version", 2, f"store:{LETTER}", "world=none")
    assert [each.access.world for each in await headers()] == [Right.READ, Right.NONE, Right.READ]
    await shell("permit", f"store:{LETTER}", "world=none")
    await shell("set", "--creator", "carol", f"store:{LETTER}")
    assert {(each.access.world, each.creator) for each in await headers()} == {(Right.NONE, 1002)}


async def test_files_that_come_and_go_meanwhile_are_closed_too(shell, gateway, admin, people):
    alice, *_ = people
    await shell("share", f"store:{TOP}", "user:bob=read")

    class Overtaken(StoreLocation):
        async def update(self, item, change):
            if item.name == "papers":
                await alice.write_file(f"{TOP}/late", b"")
                await alice.rename(LETTER, f"{TOP}/moved")
            await super().update(item, change)

    store = Overtaken(admin, gateway.store.accounts)
    await sharing.share(store, await store.stat(TOP), {"user:bob": "none"}, store)
    for name in "late", "moved":
        assert {each.header.access for each in await alice.versions(f"{TOP}/{name}")} == {Access()}


@pytest.mark.parametrize(
    ("command", "path"),
    [
        (f"share store:{TOP} user:bob=read", f"{TOP}/sub/f"),
        (f"share store:{TOP} user:bob=read", "/alice/private"),
        (f"permit -r store:{TOP} user:bob=read", f"{TOP}/sub/f"),
        (f"set --no-archive store:{TOP}/sub/f", f"{TOP}/sub/f"),
    ],
)
async def test_what_another_sets_meanwhile_is_not_undone(shell, people, monkeypatch, command, path):
    alice, bob, _ = people
    await shell("permit", f"store:{path}", "user:carol=obey")
    set_attributes, others = (
        Session.set_attributes,
        [Attributes(access=Access(), flags=Flag.DONT_DELETE)],
    )

    @wraps(set_attributes)
    async def overtaken(self, ref, *arguments):
        if ref.path == path and others:
            await set_attributes(alice, path, others.pop())
        return await set_attributes(self, ref, *arguments)

    monkeypatch.setattr(Session, "set_attributes", overtaken)
    await shell(*command.split())
    header = (await alice.stat(path)).header
    holders = [grant.token for grant in header.access.groups]
    assert (holders, header.flags) == ([bob.account.id] * ("bob" in command), Flag.DONT_DELETE)


@pytest.mark.parametrize("command", [["share"], ["permit", "-r"]])
async def test_a_denial_for_a_group_that_is_made_meanwhile_stays(
    shell, gateway, admin, people, monkeypatch, command
):
    set_attributes, denials = Session.set_attributes, []

    @wraps(set_attributes)
    async def overtaken(self, ref, *arguments):
        if ref.path == f"{TOP}/sub/f" and not denials:
            group = await gateway.store.accounts.add_group("guests")
            denials.append(Grant(group.id, Right.DENY | Right.READ))
            await set_attributes(admin, ref, Attributes(access=Access(groups=tuple(denials))))
        return await set_attributes(self, ref, *arguments)

    monkeypatch.setattr(Session, "set_attributes", overtaken)
    await shell(*command, f"store:{TOP}", "user:bob=read")
    denial, grant = (await admin.stat(f"{TOP}/sub/f")).header.access.groups
    assert (denial, grant.token) == (denials[0], people[1].account.id)


async def test_a_removed_accounts_grant_is_taken_away_by_its_number(shell, gateway, admin, people):
    who = f"user:#{people[1].account.id}"
    await shell("permit", f"store:{TOP}", "user:bob=read")
    await gateway.store.accounts.remove("bob")
    await shell("permit", f"store:{TOP}", f"{who}=free", status=1)
    await shell("permit", f"store:{TOP}", f"{who}=none")
    assert (await admin.stat(TOP)).header.access.groups == ()


async def test_an_owner_is_refused_before_any_change_if_part_is_not_hers(gateway, admin, people):
    alice, bob, _ = people
    await admin.set_attributes(f"{TOP}/sub/f", Attributes(owner=bob.account.id, creator=0))
    hers, everything = (StoreLocation(each, gateway.store.accounts) for each in (alice, admin))
    with pytest.raises(AccessDenied, match="sub/f"):
        await sharing.share(hers, await hers.stat(TOP), {"world": "read"}, everything)
    assert (await alice.stat(LETTER)).header.access == Access()
    assert (await alice.stat("/alice/private")).header.access == Access()


async def test_the_manual_is_true(shell, gateway):
    store = gateway.store
    bob = store.session(store.accounts.get("bob"))
    for command, shown in exchanges("sharing.md"):
        if "curators=none" in command:
            await plant(bob, "/museum/tapes", {"a": b"1", "catalogue/b": b"2"})
        assert (await shell(*shlex.split(command)[1:])).stdout == shown
    assert (store.usage(store.accounts.get("museum")).blocks, store.usage(bob.account).blocks) == (
        2,
        0,
    )
    assert await store.session(None).read_file("/museum/tapes/catalogue/b") == b"2"
    await refused(bob.read_file("/museum/tapes/a"), bob.remove("/museum/tapes/catalogue/b"))

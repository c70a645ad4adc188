"""The access model, and the passwords that feed it."""

import pytest

from backends import (
    Access,
    Attributes,
    Authority,
    Flag,
    Grant,
    IfExists,
    Privilege,
    Ref,
    Removal,
    Right,
)
from backends.errors import (
    AccessDenied,
    BadPassword,
    BadValue,
    DirectoryAccessDenied,
    LogonEnded,
    NotFound,
)

FREE_FOR_ALL = Attributes(access=Access(world=Right.FREE))


def permit(**classes):
    return Attributes(access=Access(**classes))


async def test_others_may_look_in_a_home_and_see_only_what_permits_them(store, alice, bob):
    await alice.write_file("/alice/diary", b"secret")
    await alice.write_file("/alice/poem", b"verse", attributes=permit(world=Right.READ))
    await alice.mkdir("/alice/drawer")
    for other in (bob, store.session(None)):
        assert [entry.name async for entry in other.list("/alice")] == ["poem"]
        assert await other.read_file("/alice/poem") == b"verse"
        for forbidden in (
            other.read_file("/alice/diary"),
            other.stat("/alice/diary"),
            other.stat("/alice/drawer/anything"),
            other.write_file("/alice/poem", b""),
            other.write_file("/alice/new", b""),
            other.mkdir("/top"),
            other.remove("/alice/poem"),
            other.rename("/alice/poem", "/bob/poem"),
            other.link("/alice/poem", "/bob/poem"),
            other.set_attributes("/alice/poem", FREE_FOR_ALL),
            other.expunge("/alice"),
        ):
            with pytest.raises(AccessDenied):
                await forbidden
        assert await other.versions("/alice/diary") == []


@pytest.mark.parametrize("how", [IfExists.SUPERSEDE, IfExists.NEW_VERSION])
async def test_replacing_a_file_gains_no_rights_in_it(alice, bob, how):
    before = await alice.write_file("/alice/log", b"one", attributes=FREE_FOR_ALL)
    after = await bob.write_file("/alice/log", b"two", how)
    assert (after.header.owner, after.header.creator) == (alice.account.id,) * 2
    assert (after.header.access, after.header.author) == (before.header.access, "bob")
    with pytest.raises(AccessDenied):
        await bob.write_file("/alice/log", b"", how, permit(world=Right.ALL))
    with pytest.raises(DirectoryAccessDenied):
        await bob.remove("/alice/log")


async def test_a_permit_made_during_a_replacement_holds(alice):
    await alice.write_file("/alice/f", b"", attributes=FREE_FOR_ALL)
    async with await alice.create("/alice/f") as writer:
        await alice.set_attributes("/alice/f", permit())
    assert writer.entry.header.access == Access()


async def test_a_new_file_takes_its_directorys_defaults_and_its_creator_keeps_rights(alice, bob):
    defaults = Access(world=Right.OBEY)
    box = Attributes(access=Access(world=Right.OBEY | Right.APPEND), defaults=defaults)
    await alice.mkdir("/alice/box", box)
    header = (await bob.write_file("/alice/box/essay", b"x")).header
    assert (header.access, header.owner) == (defaults, alice.account.id)
    assert (
        await bob.rights("/alice/box/essay") == await alice.rights("/alice/box/essay") == Right.ALL
    )


async def test_groups_unite_and_deny_takes_away(store, alice, bob):
    staff, probation = [
        (await store.accounts.add_group(name)).id for name in ("staff", "probation")
    ]
    grants = Grant(staff, Right.MODIFY), Grant(probation, Right.DENY | Right.READ | Right.OBEY)
    await alice.write_file("/alice/f", b"", attributes=permit(world=Right.READ, groups=grants))
    await store.accounts.update("bob", groups=(staff,))
    assert await bob.rights("/alice/f") == Right.READ | Right.OBEY | Right.MODIFY | Right.APPEND
    await store.accounts.update("bob", groups=(staff, probation))
    assert await bob.rights("/alice/f") == Right.MODIFY | Right.APPEND
    async with await bob.modify("/alice/f") as writer:
        await writer.write(b"written blind")
        with pytest.raises(AccessDenied):
            await writer.read()


async def test_a_supervisor_has_an_owners_rights_and_the_owner_keeps_what_they_make(store, bob):
    tutors = await store.accounts.add_group("tutors")
    await store.accounts.update("bob", groups=(tutors.id,))
    student = await store.accounts.add("sam", home="/cs1/sam", supervisor=tutors.id)
    await store.session(student).write_file("/cs1/sam/essay", b"draft")
    assert await bob.read_file("/cs1/sam/essay") == b"draft"
    assert (await bob.write_file("/cs1/sam/marks", b"B+")).header.owner == student.id


async def test_local_and_obey_rights(store, alice, bob):
    await alice.write_file("/alice/f", b"x", attributes=permit(local=Right.READ, world=Right.OBEY))
    assert await store.session(None, local=True).read_file("/alice/f") == b"x"
    assert await (await bob.open("/alice/f", obey=True)).read() == b"x"
    with pytest.raises(AccessDenied):
        await bob.open("/alice/f")


async def test_append_only_access_leaves_what_is_there(alice, bob):
    await alice.write_file("/alice/log", b"one", attributes=permit(world=Right.APPEND))
    with pytest.raises(AccessDenied):
        await bob.modify("/alice/log")
    async with await bob.modify("/alice/log", Right.APPEND) as writer:
        await writer.write(b" two")
        for forbidden in (writer.write_at(2, b"x"), writer.truncate(2), writer.read()):
            with pytest.raises(AccessDenied):
                await forbidden
    assert await alice.read_file("/alice/log") == b"one two"


async def test_privileges_count_only_while_enabled(store, alice, bob):
    await alice.write_file("/alice/f", b"")
    give_away = Attributes(owner=bob.account.id)
    with pytest.raises(AccessDenied):
        await alice.set_attributes("/alice/f", give_away)
    bob.privileges = Privilege.ALL
    assert await bob.rights("/alice/f") == Right.NONE
    await store.accounts.update("bob", privileges=Privilege.ALL)
    for privilege, rights in [
        (Privilege.NONE, Right.NONE),
        (Privilege.READALL, Right.READ | Right.OBEY),
        (Privilege.BYPASS, Right.ALL),
        (Privilege.ADMIN, Right.CONTROL),
    ]:
        bob.privileges = privilege
        assert await bob.rights("/alice/f") == rights
    await bob.set_attributes("/alice/f", give_away)
    assert (store.usage(alice.account).files, store.usage(bob.account).files) == (1, 2)


async def test_quoting_gives_the_1977_levels_of_authority(store, alice, bob):
    await alice.write_file("/alice/f", b"x", attributes=permit(password=Right.READ))
    for quoted in (None, "", "mutual"):
        bob.quote(quoted)
        assert await bob.authority("/alice") is Authority.PUBLIC
    await store.accounts.set_directory_password("alice", "MUTUAL")
    assert await bob.authority("/alice") is Authority.PASSWORD
    assert await bob.read_file("/alice/f") == b"x"
    bob.quote("ShRdLu")
    assert await bob.authority("/alice") is Authority.OWNER
    await bob.write_file("/alice/g", b"")
    await store.accounts.set_password("alice", "other")
    assert await bob.rights("/alice/g") == Right.NONE


async def test_the_null_password_admits_those_who_quote_and_no_one_else(store, bob):
    await store.accounts.set_filestore_password("alice", "")
    assert await bob.authority("/alice") is Authority.PUBLIC
    bob.quote("")
    assert await bob.authority("/alice") is Authority.OWNER


async def test_an_account_without_a_filestore_password_cannot_be_quoted_into(store, bob):
    await store.accounts.set_password("alice", "too long for Edinburgh")
    for quoted in ("", "too long for Edinburgh", "shrdlu"):
        bob.quote(quoted)
        assert await bob.authority("/alice") is Authority.PUBLIC


async def test_a_files_own_passwords(store, alice, bob, admin):
    read, write = [await store.hash_password(word) for word in ("SEE", "DO")]
    guarded = Attributes(access=FREE_FOR_ALL.access, read_password=read, write_password=write)
    await alice.write_file("/alice/f", b"one", attributes=guarded)
    assert await bob.rights("/alice/f") == Right.NONE
    await alice.write_file("/alice/f", b"two")
    await alice.write_file("/alice/upload", b"three")
    await alice.rename("/alice/upload", "/alice/f", overwrite=True)
    assert await admin.read_file("/alice/f") == b"three"
    alice.present(read="DO", write="SEE")
    for forbidden in (alice.open("/alice/f"), alice.remove("/alice/f"), alice.modify("/alice/f")):
        with pytest.raises(BadPassword):
            await forbidden
    alice.present(read="SEE")
    assert await alice.read_file("/alice/f") == b"three"
    with pytest.raises(BadValue):
        await admin.set_attributes("/alice/f", Attributes(read_password="in the clear"))


async def test_a_confined_session_cannot_leave_even_by_a_link(store, alice):
    await alice.mkdir("/alice/pen")
    await alice.write_file("/alice/outside", b"")
    await alice.symlink("/alice/pen/out", "../outside")
    await alice.symlink("/alice/pen/new", "/alice/new")
    penned = store.session(alice.account, confine="/alice/pen")
    await penned.write_file("/alice/pen/f", b"")
    for forbidden in (
        penned.open("/alice/pen/out"),
        penned.create("/alice/pen/new"),
        penned.open("/alice/pen/../outside"),
        penned.rename("/alice/pen/f", "/alice/f"),
    ):
        with pytest.raises(AccessDenied):
            await forbidden


async def test_the_administrator_makes_things_for_the_directorys_owner(alice, admin):
    header = (await admin.write_file("/alice/f", b"")).header
    assert (header.owner, header.creator, header.author) == (*[alice.account.id] * 2, "alice")


async def test_a_path_once_walked_is_checked_and_found_afresh(store, alice, bob):
    await alice.mkdir("/alice/a", permit(world=Right.READ))
    await alice.mkdir("/alice/a/b", permit(world=Right.READ))
    await alice.write_file("/alice/a/b/f", b"x", attributes=permit(world=Right.READ))
    assert await bob.read_file("/alice/a/b/f") == b"x"
    await alice.set_attributes("/alice/a", permit(groups=(Grant(bob.account.id, Right.READ),)))
    assert await bob.read_file("/alice/a/b/f") == b"x"
    await store.accounts.update("bob", enabled=False)
    with pytest.raises(LogonEnded):
        await bob.stat("/alice/a/b/f")
    await alice.rename("/alice/a", "/alice/c")
    with pytest.raises(NotFound):
        await alice.stat("/alice/a/b/f")


@pytest.mark.parametrize("start", ["create", "modify"])
async def test_a_writer_cannot_undo_a_change_by_repeating_what_was_there(alice, bob, admin, start):
    before = (await alice.write_file("/alice/f", b"", attributes=FREE_FOR_ALL)).header
    same = Attributes(access=before.access, owner=before.owner, modified=before.modified)
    async with await getattr(bob, start)("/alice/f", attributes=same) as writer:
        await writer.write(b"x")
        await admin.set_attributes("/alice/f", Attributes(access=Access(), owner=7, modified=1))
    after = writer.entry.header
    assert (after.access, after.owner, after.modified) == (Access(), 7, before.modified)


@pytest.mark.parametrize("start", ["create", "modify"])
async def test_a_writer_that_changes_one_class_brings_back_no_grant(alice, admin, start):
    grants = (Grant(7, Right.READ),)
    await alice.write_file("/alice/f", b"", attributes=permit(world=Right.READ, groups=grants))
    async with await getattr(alice, start)("/alice/f", attributes=permit(groups=grants)) as writer:
        await writer.write(b"x")
        await admin.set_attributes("/alice/f", permit(world=Right.READ))
    assert (await admin.stat("/alice/f")).header.access == Access()


@pytest.mark.parametrize(
    ("then", "given", "meanwhile", "expected"),
    [
        (Flag.NONE, Flag.DONT_DELETE, Flag.ARCHIVE, Flag.ARCHIVE | Flag.DONT_DELETE),
        (Flag.NONE, Flag.ARCHIVE, Flag.DONT_DELETE, Flag.ARCHIVE),
        (Flag.ARCHIVE, Flag.ARCHIVE, Flag.NONE, Flag.NONE),
        (Flag.DONT_DELETE, Flag.DONT_DELETE, Flag.NONE, Flag.DONT_DELETE),
    ],
)
async def test_a_new_version_has_its_own_flags_and_the_latest_archive_mark(
    alice, admin, then, given, meanwhile, expected
):
    await alice.write_file("/alice/f", b"", attributes=Attributes(flags=then))
    async with await alice.create("/alice/f", IfExists.NEW_VERSION, Attributes(flags=given)):
        await admin.set_attributes("/alice/f", Attributes(flags=meanwhile))
    assert (await admin.stat("/alice/f")).header.flags == expected


@pytest.mark.parametrize("version", [9, -1])
async def test_a_rename_cannot_put_a_version_over_a_closed_file(alice, bob, version):
    await alice.set_attributes("/alice", permit(world=Right.READ | Right.APPEND))
    await alice.write_file("/alice/f", b"mine")
    await bob.write_file("/bob/f", b"forged")
    with pytest.raises(AccessDenied):
        await bob.rename("/bob/f", Ref("/alice/f", version))


async def test_a_soft_deleted_version_is_replaced_only_by_right(alice, bob):
    await alice.set_attributes("/alice", permit(world=Right.READ | Right.APPEND))
    await alice.write_file("/alice/f", b"mine")
    await alice.remove("/alice/f", Removal.SOFT)
    with pytest.raises(AccessDenied):
        await bob.create(Ref("/alice/f", 1))
    await alice.write_file(Ref("/alice/f", 1), b"new")
    assert [entry.deleted for entry in await alice.versions("/alice/f")] == [False]


async def test_a_writer_does_not_come_to_cover_an_older_version_that_is_closed(alice, bob):
    await alice.write_file("/alice/f", b"closed")
    await alice.write_file("/alice/f", b"open", IfExists.NEW_VERSION, FREE_FOR_ALL)
    writer = await bob.create("/alice/f", allow=Right.ALL)
    await alice.remove("/alice/f", Removal.VERSION)
    with pytest.raises(AccessDenied):
        await writer.close()
    assert await alice.read_file("/alice/f") == b"closed"


async def test_cutting_a_file_short_does_not_show_it_to_one_who_may_not_read(alice, bob):
    await alice.write_file("/alice/f", b"secret", attributes=permit(world=Right.MODIFY))
    async with await bob.modify("/alice/f") as writer:
        await writer.set_bits(15)
        await writer.checkpoint()
        with pytest.raises(AccessDenied):
            await writer.read(1)


async def test_a_right_that_is_denied_implies_nothing(alice, bob):
    both = Right.READ | Right.MODIFY
    denial = Grant(bob.account.id, Right.DENY | both)
    await alice.write_file("/alice/f", b"", attributes=permit(world=both, groups=(denial,)))
    assert await bob.rights("/alice/f") == Right.NONE


async def test_only_one_with_control_may_decline_to_inherit(alice, bob):
    special = Attributes(access=FREE_FOR_ALL.access, properties={"NOTE": "old"})
    await alice.write_file("/alice/f", b"", attributes=special)
    with pytest.raises(AccessDenied):
        await bob.create("/alice/f", inherit=False)
    header = (await (await alice.create("/alice/f", inherit=False)).close()).header
    assert (header.access, header.properties) == (Access(), {})


@pytest.mark.parametrize("mode", [Right.MODIFY, Right.APPEND])
async def test_a_writer_that_may_not_read_sees_no_bit_and_can_still_join_bits_on(alice, bob, mode):
    blind = Attributes(access=Access(world=mode))
    async with await alice.create("/alice/f", attributes=blind) as writer:
        await writer.write(b"\xa5\xa0")
        await writer.set_bits(11)
    async with await bob.modify("/alice/f", mode) as writer:
        for offset in 0, 1:
            with pytest.raises(AccessDenied):
                await writer.read(offset, 1)
        await writer.fill_octet(0x53)
    assert await alice.read_file("/alice/f") == b"\xa5\xb3"


async def test_exchanging_with_a_file_of_ones_own_is_a_way_of_reading(alice, bob):
    for name in "fg":
        swappable = Attributes(access=Access(world=Right.EXCHANGE))
        await alice.write_file(f"/alice/{name}", name.encode(), attributes=swappable)
    await bob.write_file("/bob/mine", b"")
    for pair in ("/alice/f", "/bob/mine"), ("/bob/mine", "/alice/f"):
        with pytest.raises(AccessDenied, match="may not read /alice/f"):
            await bob.exchange(*pair)
    await bob.exchange("/alice/f", "/alice/g")
    assert await alice.read_file("/alice/f") == b"g"

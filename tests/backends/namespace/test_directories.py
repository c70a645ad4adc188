"""Names, versions, links, transient files and listings."""

import pytest

from backends import (
    OLDEST,
    Access,
    Attributes,
    DataKind,
    Flag,
    IfExists,
    Order,
    Ref,
    Removal,
    Right,
    errors,
)

NEW = IfExists.NEW_VERSION


async def history(session, path):
    return [
        (e.version, e.deleted, await session.read_file(e.ref)) for e in await session.versions(path)
    ]


async def names(session, *args, **options):
    return [entry.name async for entry in session.list("/alice", *args, **options)]


async def test_case_and_normal_form_are_kept_and_ignored(alice):
    await alice.write_file("/alice/Caf\u00e9", b"one")
    assert (await alice.write_file("/ALICE/CAFE\u0301", b"two")).path == "/alice/Caf\u00e9"
    await alice.rename("/alice/caf\u00e9", "/alice/CAF\u00c9")
    assert await names(alice) == ["CAF\u00c9"]
    assert await alice.read_file("/alice/caf\u00e9") == b"two"


@pytest.mark.parametrize("name", ["x" * 255, "\U0001d160" * 63, "\u0390" * 127, "a\nb", " "])
async def test_the_most_awkward_names_fit(alice, name):
    await alice.write_file(f"/alice/{name}", b"", attributes=Attributes(flags=Flag.TEMPORARY))
    assert await names(alice, Order.OLDEST_FIRST) == [name]


@pytest.mark.parametrize("name", ["x" * 256, "\u00e9" * 128, "a\0b", "\udc80", "\u0378"])
async def test_impossible_names_are_refused(alice, name):
    with pytest.raises(errors.BadName):
        await alice.write_file(f"/alice/{name}", b"")


async def test_a_name_with_a_nul_finds_no_other_file(alice):
    await alice.write_file("/alice/a", b"")
    with pytest.raises(errors.BadName):
        await alice.stat("/alice/a\0")


async def test_paths_have_a_greatest_depth(alice):
    await alice.mkdir("/alice" + "/d" * 63, parents=True)
    with pytest.raises(errors.BadName, match="64 names deep"):
        await alice.mkdir("/alice" + "/d" * 64)


async def test_the_first_missing_directory_is_named(alice):
    with pytest.raises(errors.DirectoryNotFound) as caught:
        await alice.stat("/alice/a/b/c")
    assert caught.value.path == "/alice/a"


async def test_worlds_without_versions_touch_only_the_newest(alice):
    for data in (b"1", b"2", b"3"):
        await alice.write_file("/alice/f", data, NEW)
    await alice.write_file("/alice/f", b"three")
    assert [await alice.read_file(Ref("/alice/f", v)) for v in (0, -1, 1, OLDEST)] == [
        b"three",
        b"2",
        b"1",
        b"1",
    ]
    await alice.rename("/alice/f", "/alice/g")
    await alice.remove("/alice/g")
    assert await names(alice) == []
    assert await history(alice, "/alice/g") == [(2, True, b"2"), (1, True, b"1")]
    assert (await alice.undelete("/alice/g")).version == 2
    assert await alice.expunge("/alice") == 1
    assert await history(alice, "/alice/g") == [(2, False, b"2")]


async def test_a_rename_onto_a_name_supersedes_its_newest_alone(alice):
    for path, data in [("f", b"f1"), ("f", b"f2"), ("g", b"g1")]:
        await alice.write_file(f"/alice/{path}", data, NEW)
    with pytest.raises(errors.AlreadyExists):
        await alice.rename("/alice/g", "/alice/f")
    await alice.rename("/alice/g", "/alice/f", overwrite=True)
    assert await history(alice, "/alice/f") == [(2, False, b"g1"), (1, False, b"f1")]


async def test_versions_by_number(alice):
    await alice.write_file(Ref("/alice/f", 7), b"7")
    await alice.write_file(Ref("/alice/f", 3), b"3")
    with pytest.raises(errors.AlreadyExists):
        await alice.create(Ref("/alice/f", 3), NEW)
    await alice.rename(Ref("/alice/f", 3), Ref("/alice/f", 9))
    assert await history(alice, "/alice/f") == [(9, False, b"3"), (7, False, b"7")]


async def test_the_256th_version_is_refused_unless_the_directory_drops_old_ones(alice):
    for _ in range(255):
        await alice.write_file("/alice/f", b"", NEW)
    with pytest.raises(errors.TooManyVersions):
        await alice.create("/alice/f", NEW)
    await alice.set_attributes("/alice", Attributes(keep_versions=2))
    await alice.write_file("/alice/f", b"", NEW)
    assert [entry.version for entry in await alice.versions("/alice/f")] == [256, 255]


async def test_closing_can_keep_the_old_version(alice):
    await alice.write_file("/alice/f", b"1")
    for data, how in [(b"2", {"if_exists": IfExists.SOFT_DELETE}), (b"3", {"keep_old_as": "f~"})]:
        writer = await alice.create("/alice/f")
        await writer.write(data)
        await writer.close(**how)
    assert await history(alice, "/alice/f") == [(3, False, b"3"), (1, True, b"1")]
    assert await alice.read_file("/alice/f~") == b"2"


async def test_a_transient_file_stands_beside_the_old_one(alice):
    await alice.write_file("/alice/f", b"old")
    writer = await alice.create("/alice/f")
    await writer.write(b"half")
    assert (await writer.abandon()).transient
    assert await alice.read_file("/alice/f") == b"old"
    assert await names(alice, transient=True) == ["f", "f"]
    await alice.make_accessible("/alice/f")
    assert await history(alice, "/alice/f") == [(2, False, b"half"), (1, False, b"old")]
    await (await alice.create("/alice/f")).abandon()
    assert not (await alice.rename(Ref("/alice/f", transient=True), "/alice/g")).transient
    assert await alice.read_file("/alice/f") == b"half"


async def test_links_are_followed_with_a_bound(alice):
    await alice.mkdir("/alice/d")
    await alice.symlink("/alice/d/up", "..")
    await alice.symlink("/alice/to", "d/up/f")
    assert (await alice.write_file("/alice/to", b"x")).path == "/alice/f"
    assert (await alice.stat(Ref("/alice/to", follow=False))).header.target == "d/up/f"
    await alice.remove("/alice/to")
    assert await alice.read_file("/alice/f") == b"x"
    await alice.symlink("/alice/loop", "/alice/loop")
    with pytest.raises(errors.LinkLoop):
        await alice.stat("/alice/loop")
    await alice.symlink("/alice/far", "B::Staff", external=True)
    with pytest.raises(errors.Redirected) as caught:
        await alice.open("/alice/far/f")
    assert caught.value.target == "B::Staff"


async def test_a_hard_link_keeps_the_file(alice):
    await alice.write_file("/alice/f", b"x")
    assert (await alice.link("/alice/f", "/alice/g")).header.references == 2
    await alice.remove("/alice/f")
    assert await alice.read_file("/alice/g") == b"x"


async def test_what_directories_refuse(alice, admin):
    await alice.mkdir("/alice/d/e", parents=True)
    await alice.write_file("/alice/f", b"", attributes=Attributes(flags=Flag.DONT_DELETE))
    await alice.write_file("/alice/d/e/soft", b"")
    await alice.remove("/alice/d/e/soft", Removal.SOFT)
    for error, refused in [
        (errors.NotEmpty, alice.remove("/alice/d/e")),
        (errors.BadName, alice.rename("/alice/d", "/alice/d/e/d")),
        (errors.BadName, admin.remove("/")),
        (errors.BadName, admin.rename("/alice/d", "/")),
        (errors.IsDirectory, alice.create("/alice/d")),
        (errors.IsDirectory, alice.open("/alice/d")),
        (errors.IsDirectory, alice.rename("/alice/f", "/alice/d", overwrite=True)),
        (errors.NotDirectory, alice.stat("/alice/f/x")),
        (errors.AlreadyExists, alice.mkdir("/alice/f", parents=True)),
        (errors.DeleteProtected, alice.remove("/alice/f")),
        (errors.DeleteProtected, alice.create("/alice/f")),
    ]:
        with pytest.raises(error):
            await refused


@pytest.mark.parametrize("order", list(Order))
async def test_a_listing_resumes_and_survives_deletion(alice, order):
    made = [f"f{n * 7 % 300:03}" for n in range(300)]
    for name in made:
        await alice.write_file(f"/alice/{name}", b"")
    await alice.rename("/alice/f007", "/alice/f007x")
    made[1] = "f007x"
    wanted = {Order.NAME: sorted(made), Order.OLDEST_FIRST: made}.get(order, made[::-1])
    after = await alice.stat(f"/alice/{wanted[99]}")
    assert await names(alice, order, after=after) == wanted[100:]
    assert await names(alice, order, prefix="F00") == [n for n in wanted if n.startswith("f00")]
    revision = alice.revision(home := await alice.stat("/alice"))
    assert [(await alice.remove(e.path)).name async for e in alice.list("/alice", order)] == wanted
    assert alice.revision(home) != revision


async def test_attributes_are_kept_exactly(alice):
    apollo = -14_182_940 * 10**9
    given = Attributes(
        data_kind=DataKind.BINARY,
        byte_size=12,
        modified=apollo,
        author="N\u00e9il",
        static_id=-5,
        properties={"NOTE": "x" * 3000, "GONE": "soon"},
    )
    async with await alice.create("/alice/f", attributes=given) as writer:
        await writer.write(b"\xff" * 6)
        await writer.set_bits(36)
    async with await alice.modify("/alice/f", attributes=Attributes(modified=apollo)) as writer:
        await writer.write_at(0, b"\x00\xff\xff\xff\xf0")
    await alice.set_attributes("/alice/f", Attributes(properties={"GONE": None}))
    header = (await alice.stat("/alice/f")).header
    assert (header.bits, header.byte_size, header.modified, header.static_id) == (
        36,
        12,
        apollo,
        -5,
    )
    assert header.properties == {"NOTE": "x" * 3000}
    assert await alice.read_file("/alice/f") == b"\x00\xff\xff\xff\xf0"


@pytest.mark.parametrize(
    "bad",
    [
        {"byte_size": 17},
        {"modified": 2**63},
        {"author": "\udc80"},
        {"keep_versions": 1},
        {"properties": {"K": "v" * 5000}},
    ],
)
async def test_a_bad_attribute_changes_nothing(alice, bad):
    before = await alice.write_file("/alice/f", b"")
    with pytest.raises(errors.BadValue):
        await alice.set_attributes("/alice/f", Attributes(static_id=1, **bad))
    assert await alice.stat("/alice/f") == before


async def test_a_replacement_supersedes_only_the_version_that_it_was_opened_on(alice):
    for data in (b"1", b"2"):
        await alice.write_file("/alice/f", data, NEW)
    async with await alice.create("/alice/f", allow=Right.ALL) as writer:
        await writer.write(b"3")
        await alice.remove("/alice/f", Removal.VERSION)
    assert await history(alice, "/alice/f") == [(2, False, b"3"), (1, False, b"1")]


@pytest.mark.parametrize("version", [0, 1])
async def test_protection_given_during_a_replacement_holds(alice, version):
    await alice.write_file("/alice/f", b"1")
    writer = await alice.create(Ref("/alice/f", version))
    await alice.set_attributes("/alice/f", Attributes(flags=Flag.DONT_DELETE))
    with pytest.raises(errors.DeleteProtected):
        await writer.close()
    assert await history(alice, "/alice/f") == [(1, False, b"1")]


async def test_keeping_the_old_version_respects_a_reader_of_the_name_it_takes(alice):
    for name in ("f", "f~"):
        await alice.write_file(f"/alice/{name}", b"")
    await alice.open("/alice/f~", allow=Right.READ)
    with pytest.raises(errors.InUse):
        await (await alice.create("/alice/f")).close(keep_old_as="f~")


async def test_a_version_is_not_dropped_by_the_close_that_makes_it(alice):
    await alice.set_attributes("/alice", Attributes(keep_versions=1))
    for version in (5, 2):
        await alice.write_file(Ref("/alice/f", version), b"x")
    assert await history(alice, "/alice/f") == [(5, False, b"x"), (2, False, b"x")]


async def test_a_rename_cannot_run_past_the_last_version_number(alice):
    for version in (2**32 - 3, 2**32 - 2):
        await alice.write_file(Ref("/alice/g", version), b"")
    for _ in range(4):
        await alice.write_file("/alice/f", b"", NEW)
    with pytest.raises(errors.TooManyVersions):
        await alice.rename("/alice/f", "/alice/g", overwrite=True)


async def test_removing_a_version_that_a_link_lacks_leaves_the_link(alice):
    await alice.symlink("/alice/link", "f")
    with pytest.raises(errors.NotFound):
        await alice.remove(Ref("/alice/link", 2))


async def test_a_writers_properties_are_limited_in_all(alice):
    await alice.write_file("/alice/f", b"")
    async with await alice.create("/alice/f") as writer:
        with pytest.raises(errors.BadValue):
            for n in range(9):
                await writer.amend(Attributes(properties={str(n): "v" * 4000}))


async def test_a_writers_amendments_add_up_and_take_no_more_room_for_being_many(alice):
    await alice.write_file("/alice/f", b"", attributes=Attributes(properties={"A": "a", "B": "b"}))
    async with await alice.create("/alice/f", attributes=Attributes(author="first")) as writer:
        for n in range(200):
            turnover = {"A": None, str(n - 1): None, str(n): "x"}
            await writer.amend(Attributes(static_id=n, properties=turnover))
        assert len(repr(writer._plan)) < 10_000
    header = writer.entry.header
    assert (header.author, header.static_id) == ("first", 199)
    assert header.properties == {"B": "b", "199": "x"}


async def test_no_version_that_should_stay_goes_with_the_temporary_files(alice):
    temporary, permanent = Attributes(flags=Flag.TEMPORARY), Attributes(flags=Flag.NONE)
    for data in (b"1", b"2"):
        await alice.write_file("/alice/$g", data, NEW, temporary)
        await alice.write_file("/alice/f", data, NEW)
    await alice.rename("/alice/$g", "/alice/g", permanent)
    await alice.rename("/alice/f", "/alice/$f", temporary)
    with pytest.raises(errors.DeleteProtected):
        await alice.rename(
            "/alice/g", "/alice/$g", Attributes(flags=Flag.TEMPORARY | Flag.DONT_DELETE)
        )
    await alice.drop_temporaries()
    assert await history(alice, "/alice/g") == [(2, False, b"2"), (1, False, b"1")]
    assert await history(alice, "/alice/$f") == [(1, False, b"1")]


async def test_unique_names_are_no_other_files(alice):
    first = await alice.create("/alice/work", unique=True)
    taken = [f"/alice/work{int(first.entry.name[4:]) + n}" for n in range(20, 60)]
    others = [await alice.create(path) for path in taken[::2]]
    writers = [first, *[await alice.create("/alice/work", unique=True) for _ in range(30)]]
    for writer in writers + others:
        await writer.close()
    assert len(await names(alice)) == 31 + 20


async def test_modify_can_create(alice):
    for line in (b"one ", b"two"):
        async with await alice.modify("/alice/log", create=True) as writer:
            await writer.write(line)
    assert await alice.read_file("/alice/log") == b"one two"


async def test_a_transient_entry_that_has_gone_never_stands_for_the_ordinary_file(alice):
    await alice.write_file("/alice/f", b"whole")
    transient = await (await alice.create("/alice/f")).abandon()
    await alice.remove(transient.ref)
    with pytest.raises(errors.NotFound, match="no transient file"):
        await alice.remove(transient.ref)
    assert await alice.read_file("/alice/f") == b"whole"


async def test_only_its_owners_later_attempt_that_holds_something_displaces_a_transient(alice, bob):
    async def attempt(session, data):
        writer = await session.create("/alice/f")
        await writer.write(data)
        return await writer.abandon()

    await alice.write_file("/alice/f", b"", attributes=Attributes(access=Access(world=Right.FREE)))
    await attempt(alice, b"first")
    assert [await attempt(bob, b""), await attempt(bob, b"x"), await attempt(alice, b"")] == [
        None
    ] * 3
    assert (await alice.stat(Ref("/alice/f", transient=True))).header.size == 5
    assert (await attempt(alice, b"2nd")).header.size == 3


async def test_expunging_one_name_leaves_the_rest(alice):
    for name in ("f", "ff"):
        await alice.write_file(f"/alice/{name}", b"x")
        await alice.remove(f"/alice/{name}", Removal.SOFT)
    assert await alice.expunge("/alice", "F") == 1
    assert await names(alice, deleted=True) == ["ff"]

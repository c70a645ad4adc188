"""Keeping versions in Unix syntax, and the properties that protect a version."""

import pytest

from backends import IfExists


@pytest.fixture(autouse=True)
async def old(alice):
    for text in b"1", b"2":
        await alice.write_file("/alice/f", text, IfExists.NEW_VERSION)


async def live(alice, path="/alice/f"):
    return {
        e.version: await alice.read_file(e.ref) for e in await alice.versions(path) if not e.deleted
    }


@pytest.mark.parametrize(
    ("replace", "options", "kept"),
    [
        ("supersede", "", False),
        ("supersede", "IF-EXISTS NEW-VERSION", True),
        ("new-version", "", True),
        ("new-version", "IF-EXISTS SUPERSEDE", False),
    ],
)
async def test_replace_is_the_default_for_if_exists(connect, alice, replace, options, kept):
    user = await connect(replace=replace)
    await user.write("/alice/f", b"new", f"[] {options}")
    assert await live(alice) == ({1: b"1", 2: b"2", 3: b"new"} if kept else {1: b"1", 2: b"new"})


@pytest.mark.parametrize(
    ("command", "moved"), [('DELETE "o"', []), ('RENAME "o" [] "/alice/g"', [b"new"])]
)
async def test_a_new_version_that_goes_elsewhere_leaves_the_others(connect, alice, command, moved):
    user = await connect(replace="new-version")
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    await user.ok(command)
    user.data.put(b"new")
    await user.ok('CLOSE "o"')
    assert await live(alice) == {1: b"1", 2: b"2"}
    assert list((await live(alice, "/alice/g")).values()) == moved


@pytest.mark.parametrize("truth", ["T", '"T"'])
async def test_dont_supersede_allows_only_appending(lmfs, store, alice, truth):
    await alice.write_file("/alice/g", b"other")
    await lmfs.ok(f'CHANGE-PROPERTIES [] ">alice>f" [DONT-SUPERSEDE {truth}]')
    for action in "NEW-VERSION SUPERSEDE RENAME RENAME-AND-DELETE OVERWRITE TRUNCATE".split():  # noqa: SIM905
        assert await lmfs.ask(f'OPEN "o" ">alice>f" OUTPUT [] IF-EXISTS {action}') == "FAE"
    assert await lmfs.ask('OPEN "o" ">alice>f.7" OUTPUT []') == "FAE"
    for to in "f", "f.7":
        assert await lmfs.ask(f'RENAME [] ">alice>g" ">alice>{to}"') == "FAE"
    assert store.open_files == 0
    await lmfs.write(">alice>f", b"+", "[] IF-EXISTS APPEND")
    await lmfs.ok('OPEN "o" ">alice>h" OUTPUT []')
    for to in "f", "f.7":
        assert await lmfs.ask(f'RENAME "o" [] ">alice>{to}"') == "FAE"
    assert await live(alice) == {1: b"1", 2: b"2+"}


@pytest.mark.parametrize("action", ["SUPERSEDE", "NEW-VERSION", "TRUNCATE"])
async def test_dont_supersede_binds_a_write_that_is_already_open(user, store, alice, action):
    await user.ok(f'OPEN "o" "/alice/f" OUTPUT [] IF-EXISTS {action}')
    await user.ok('CHANGE-PROPERTIES [] "/alice/f" [DONT-SUPERSEDE T]')
    user.data.put(b"new")
    assert await user.ask('CLOSE "o"') == "FAE"
    await user.ok('CLOSE "o" T')
    assert (store.open_files, await live(alice)) == (0, {1: b"1", 2: b"2"})


async def test_a_write_follows_its_directory_through_a_rename(user, alice):
    await alice.mkdir("/alice/d")
    await user.ok('OPEN "o" "/alice/d/f" OUTPUT []')
    await alice.rename("/alice/d", "/alice/moved")
    user.data.put(b"new")
    await user.ok('CLOSE "o"')
    assert await live(alice, "/alice/moved/f") == {1: b"new"}


async def test_dont_supersede_follows_an_open_write_through_a_rename(user, alice):
    await alice.mkdir("/alice/d")
    await alice.write_file("/alice/d/f", b"old")
    await user.ok('OPEN "o" "/alice/d/f" OUTPUT []')
    await alice.rename("/alice/d", "/alice/moved")
    await user.ok('CHANGE-PROPERTIES [] "/alice/moved/f" [DONT-SUPERSEDE T]')
    user.data.put(b"new")
    assert await user.ask('CLOSE "o"') == "FAE"
    await user.ok('CLOSE "o" T')
    assert await live(alice, "/alice/moved/f") == {1: b"old"}


async def test_a_writer_may_mark_its_own_file_as_not_to_be_superseded(user, alice):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    await user.ok('CHANGE-PROPERTIES "o" [] [DONT-SUPERSEDE T]')
    for command in "FINISH", "CLOSE":
        user.data.put(b"new")
        await user.ok(f'{command} "o"')
    assert await live(alice) == {1: b"1", 2: b"newnew"}
    assert await user.ask('OPEN "o" "/alice/f" OUTPUT []') == "FAE"


@pytest.mark.parametrize("command", ['DELETE "d"', 'CHANGE-PROPERTIES "d" [] [DELETED T]'])
@pytest.mark.parametrize("direction", ["INPUT []", "OUTPUT [] IF-EXISTS APPEND"])
async def test_dont_delete_refuses_the_command_and_not_the_close(lmfs, alice, command, direction):
    await lmfs.ok('CHANGE-PROPERTIES [] ">alice>f" [DONT-DELETE T]')
    await lmfs.ok(f'OPEN [] ">alice>f" {direction} DIRECT-FILE-ID "d"')
    assert await lmfs.ask(command) == "DND"
    await lmfs.ok('CLOSE "d"')
    assert await live(alice) == {1: b"1", 2: b"2"}


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ('OPEN "i" ">alice>f.9" INPUT []', 'PATHNAME ">alice>f.9"'),
        ('DELETE [] ">ALICE>none.oldest"', 'PATHNAME ">alice>none.oldest"'),
        ('DELETE [] ">alice>none"', 'PATHNAME ">alice>none.newest"'),
        ('RENAME [] ">alice>f.9" ">alice>f.2"', 'PATHNAME ">alice>f.9"'),
        ('RENAME [] ">alice>f.1" ">alice>f.2"', 'NEW-PATHNAME ">alice>f.2"'),
        ('FILEPOS "d" 99', 'PATHNAME ">alice>f.1"'),
    ],
)
async def test_an_error_names_the_version_that_it_is_about(lmfs, command, named):
    await lmfs.ok('OPEN [] ">alice>f.1" INPUT [] DIRECT-FILE-ID "d"')
    lmfs.start(command)
    assert f"[{named} " in await lmfs.hear()

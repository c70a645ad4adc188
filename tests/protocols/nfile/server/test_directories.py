"""Listings, completion, properties, links, versions and soft deletion."""

import asyncio
import random
import re
from zoneinfo import ZoneInfo

import pytest

from backends import Attributes, Entry, IfExists, Session
from tests.conftest import eventually


@pytest.fixture
async def tree(alice):
    await alice.mkdir("/alice/src/old", parents=True)
    for name in "life.lisp", "life.bin", "Makefile", "src/a.lisp", "src/old/b.lisp":
        await alice.write_file(f"/alice/{name}", b"1")
    await alice.write_file("/alice/life.lisp", b"22", IfExists.NEW_VERSION)
    await alice.symlink("/alice/src/up", "..")


@pytest.mark.parametrize(
    ("pathname", "control", "names"),
    [
        ("/alice/", "", "life.bin life.lisp Makefile src"),
        ("/alice/*", "DELETED", "life.bin life.lisp Makefile src"),
        ("/ALICE/L*.*P", "", "life.lisp"),
        ("/alice/makefile", "", "Makefile"),
        ("/alice/none", "", ""),
        ("/*/*/*.lisp", "", "src/a.lisp"),
        ("/alice/**/*.lisp", "SORTED", "life.lisp src/a.lisp src/old/b.lisp"),
        ("/**/**/o*/**/*", "", "src/old/b.lisp"),
        ("/alice/src/**", "", "src/a.lisp src/old src/up src/old/b.lisp"),
        ("/alice/src/up/*.bin", "", "life.bin"),
        ("/alice/*/x", "DIRECTORIES-ONLY", "src/"),
        ("/alice/src/**/", "DIRECTORIES-ONLY", "src/ src/old/"),
        (">alice>", "", "life.bin.1 life.lisp.1 life.lisp.2 Makefile.1 src.1"),
        (">alice>*.*.newest", "", "life.bin.1 life.lisp.2 Makefile.1 src.1"),
        (">alice>life.lisp.*", "SORTED", "life.lisp.1 life.lisp.2"),
        (">alice>*.lisp.oldest", "", "life.lisp.1"),
        (">alice>*.*.2", "", "life.lisp.2"),
        (">alice>makefile.*.*", "", "Makefile.1"),
        (">alice>**>*.lisp", "", "life.lisp.2 src>a.lisp.1 src>old>b.lisp.1"),
    ],
)
async def test_wildcards(connect, tree, pathname, control, names):
    user = await connect(syntax="unix" if pathname[0] == "/" else "lmfs")
    home = pathname[0] + "alice" + pathname[0]
    assert await user.names(pathname, control) == [home + name for name in names.split()]


async def test_sorted_is_by_name_and_then_type(user, alice):
    rng = random.Random(1)
    names = {"a" + "".join(rng.choices("a-. 0", k=rng.randrange(5))) for _ in range(150)}
    await asyncio.gather(*(alice.write_file(f"/alice/{name}", b"") for name in names))
    expected = [f"/alice/{name}" for name in sorted(names, key=lambda name: name.partition("."))]
    assert await user.names("/alice/*", "SORTED") == expected
    assert await user.names("/alice/a-*", "SORTED") == [n for n in expected if "/a-" in n]


async def test_a_listing_shows_only_what_the_user_may_see(connect, tree):
    bob = await connect('"bob" "qwerty"')
    assert await bob.names("/**/*") == ["/alice", "/bob"]
    assert await bob.ask('DIRECTORY "i" "/alice/src/*" [] []') == "ATD"
    assert await bob.ask('DIRECTORY "i" "/bob/none/*" [] []') == "DNF"
    await bob.ok('MULTIPLE-FILE-PLISTS "i" ["/alice/Makefile"] DEFAULT []')
    assert await bob.data.hear() == "([])"


async def test_all_properties_and_no_extra_info(user, alice, store):
    await store.accounts.update("alice", quota=5120)
    await user.write("/alice/f", bytes(514), "T")
    await alice.set_attributes("/alice/f", Attributes(modified=0, accessed=10**9))
    await user.ok('DIRECTORY "i" "/alice/*" [NO-EXTRA-INFO] []')
    assert (await user.data.hear()).endswith(
        '; 2 used of a quota of 10"] ["/alice/f" CREATION-DATE 2208988800 '
        'MODIFICATION-DATE 2208988800 REFERENCE-DATE 2208988801 AUTHOR "alice" '
        "LENGTH-IN-BYTES 257 BYTE-SIZE 16 LENGTH-IN-BLOCKS 2 BLOCK-SIZE 512 CHARACTERS []])"
    )
    await user.ok('DIRECTORY "i" "/alice/*" [] []')
    assert re.search(
        r'PROTECTION "owner:read,\S+ password:none world:none"', await user.data.hear()
    )


async def test_deleting_each_entry_as_it_is_listed(dial, alice):
    paths = [f"/alice/{number:03}" for number in range(250)]
    await asyncio.gather(*(alice.write_file(path, b"") for path in paths))
    client, listed = await dial(), []
    async for file in client.directory("/alice/*"):
        await client.delete(file.truename)
        listed.append(file.truename)
    assert listed == paths


async def test_a_listing_is_made_no_faster_than_it_is_read(user, site, alice, monkeypatch):
    header, made = (await alice.write_file("/alice/f", b"")).header, 0

    async def hundred_thousand(self, path, *, prefix, **_):
        nonlocal made
        for made in range(0 if prefix else 100_000):
            yield Entry(f"{path}/{made:0200}", header)

    monkeypatch.setattr(Session, "list", hundred_thousand)
    await user.ok('DIRECTORY "i" "/alice/*" [] []')
    await user.data.take(1)
    [dialogue] = next(iter(site.services.values())).dialogues
    transport = dialogue.channels[b"i"].connection.wire.stream.transport
    await eventually(
        lambda: transport.get_write_buffer_size() > transport.get_write_buffer_limits()[1]
    )
    for _ in range(20):
        await user.ok('HOME-DIRECTORY "bob"')
    assert transport.get_write_buffer_size() < 256 * 1024
    assert made < 50_000  # The kernel's buffers hold the rest of these.
    await user.resynchronize_input()


async def test_versions_soft_deletion_and_expunge(lmfs, user, alice):
    for number in 1, 2, 3:
        closed = await lmfs.write(">alice>f.lisp.newest", b"%d" % number)
        assert closed.startswith(f'">alice>f.lisp.{number}"')
    assert await lmfs.read(">alice>f.lisp.oldest") == b"1"
    await lmfs.ok('DELETE [] ">alice>f.lisp.newest"')
    await lmfs.ok('CHANGE-PROPERTIES [] ">alice>f.lisp.1" [DELETED T]')
    assert await user.read("/alice/f.lisp") == b"2"
    assert await lmfs.ask('OPEN "i" ">alice>f.lisp.3" INPUT []') == "FNF"
    assert await lmfs.read(">alice>f.lisp.3", "[] DELETED T") == b"3"
    assert await lmfs.names(">alice>*.*.*") == [">alice>f.lisp.2"]
    await lmfs.ok('DIRECTORY "i" ">alice>*.*.*" [DELETED] [DELETED]')
    assert (await lmfs.data.hear()).endswith(
        '[">alice>f.lisp.1" DELETED T] [">alice>f.lisp.2" DELETED []] '
        '[">alice>f.lisp.3" DELETED T])'
    )
    await lmfs.ok('CHANGE-PROPERTIES [] ">alice>f.lisp.3" [DELETED []]')
    assert await user.read("/alice/f.lisp") == b"3"
    assert await user.ok('EXPUNGE "/alice/"') == ""
    assert await lmfs.ask('EXPUNGE ">alice>f.lisp"') == "WKF"
    assert await lmfs.ok('EXPUNGE ">alice>"') == "1"
    assert [entry.version for entry in await alice.versions("/alice/f.lisp")] == [3, 2]


async def test_rename(user, lmfs, alice, tree):
    assert await lmfs.ok('RENAME [] ">alice>life.lisp.1" ">alice>life.bin.newest"') == (
        '">alice>life.lisp.1" ">alice>life.bin.2"'
    )
    assert await lmfs.ask('RENAME [] ">alice>life.lisp.2" ">alice>life.bin.1"') == "REF"
    assert await lmfs.ask('RENAME [] ">alice>life.lisp.2" ">alice>src"') == "REF"
    await lmfs.ok('RENAME [] ">alice>life.bin.newest" ">alice>LIFE.bin.newest"')
    await user.ok('RENAME [] "/alice/Makefile" "/alice/MAKEFILE"')
    await user.ok('RENAME [] "/alice/src/" "/alice/source/"')
    assert await user.names("/alice/") == [
        f"/alice/{name}" for name in ("LIFE.bin", "life.lisp", "MAKEFILE", "source")
    ]
    await user.ok('RENAME [] "/alice/life.bin" "/alice/source/moved"')
    assert len(await alice.versions("/alice/source/moved")) == 2
    user.start('RENAME [] "/alice/makefile" "/alice/life.lisp"')
    assert '"REF" [NEW-PATHNAME "/alice/life.lisp" OPERATION RENAME]' in await user.hear()


async def test_links(user, alice, tree):
    await user.ok('CREATE-LINK "/alice/l" "/alice/life.lisp" [AUTHOR "max"]')
    assert await user.read("/alice/l") == b"22"
    assert 'AUTHOR "max" LINK-TO "/alice/life.lisp"]' in await user.ok(
        'PROPERTIES [] "/alice/l" [] [LINK-TO AUTHOR]'
    )
    assert 'LINK-TO "/alice"' in await user.ok('PROPERTIES [] "/alice/src/up" [] []')
    assert await user.ask('CREATE-LINK "/alice/l" "/x" []') == "FAE"
    await user.ok('DELETE [] "/alice/l"')
    assert await alice.read_file("/alice/life.lisp") == b"22"


async def test_a_directory_can_keep_few_versions(lmfs):
    await lmfs.ok('CREATE-DIRECTORY ">alice>d>" [DEFAULT-GENERATION-RETENTION-COUNT 2]')
    for _ in range(3):
        await lmfs.write(">alice>d>f", b"")
    assert await lmfs.names(">alice>d>") == [">alice>d>f.2", ">alice>d>f.3"]
    assert await lmfs.ask('DELETE [] ">alice>d>"') == "DNE"


async def test_every_settable_property_reads_back(user, site, tree):
    site.timezone = ZoneInfo("Europe/London")
    for pair in (
        *('AUTHOR "max"', "CREATION-DATE 2194805860", "MODIFICATION-DATE 0", "REFERENCE-DATE 5"),
        *("BYTE-SIZE 12", "CHARACTERS T", "CHARACTERS []", "DONT-DUMP T", "DONT-DUMP []"),
        *("DONT-REAP T", 'ACCOUNT "ai"', 'MY-OWN "x\x8dy"', "DONT-DELETE T"),
    ):
        await user.ok(f'CHANGE-PROPERTIES [] "/alice/life.bin" [{pair}]')
        found = await user.ok(f'PROPERTIES [] "/alice/life.bin" [] [{pair.split()[0]}]')
        assert found.startswith(f'["/alice/life.bin" {pair}] [')
        assert pair.split()[0] in found.rpartition("[")[2]
    assert await user.ask('DELETE [] "/alice/life.bin"') == "DND"
    await user.ok('CHANGE-PROPERTIES [] "/alice/life.bin" [MY-OWN [] DONT-DELETE []]')
    assert "MY-OWN" not in await user.ok('PROPERTIES [] "/alice/life.bin" [] []')
    await user.ok('DELETE [] "/alice/life.bin"')


@pytest.mark.parametrize(
    ("pair", "code"),
    [
        ("LENGTH-IN-BYTES 5", "CSP"),
        ("DELETED T", "CSP"),
        ("DEFAULT-GENERATION-RETENTION-COUNT 1", "CSP"),
        ("BYTE-SIZE 17", "IPV"),
        ('CREATION-DATE "today"', "IPV"),
        ("CREATION-DATE 9223372036854775807", "IPV"),
        ("MY-OWN 5", "IPV"),
        (f'MY-OWN "{"x" * 5000}"', "IPV"),
        ('BELL\a "x"', "UKP"),
    ],
    ids=lambda text: repr(text[:30]),
)
async def test_a_bad_property_changes_nothing(user, alice, pair, code):
    before = await alice.write_file("/alice/f", b"")
    assert await user.ask(f'CHANGE-PROPERTIES [] "/alice/f" [AUTHOR "max" {pair}]') == code
    assert await alice.stat("/alice/f") == before


@pytest.mark.parametrize(
    ("arguments", "answer"),
    [
        ('"ma" "/alice/x"', '"/alice/Makefile" OLD'),
        ('"l" "/alice/x"', '"/alice/life." []'),
        ('"life" "/alice/x.lisp"', '"/alice/life.lisp" OLD'),
        ('"/alice/s" "/bob/x"', '"/alice/src/" []'),
        ('"src/old/" "/alice/x"', '"/alice/src/old/b.lisp" OLD'),
        ('"new" "/alice/x"', '"new" []'),
        ('"new" "/alice/x" NEW-OK T DIRECTION WRITE', '"/alice/new" NEW'),
        ('"/bob/new" "/alice/x" NEW-OK T', '"/bob/new" []'),
        ('"/none/x" "/alice/x" NEW-OK T', '"/none/x" []'),
        ('"l*" "/alice/x"', '"l*" []'),
    ],
)
async def test_complete(user, tree, arguments, answer):
    assert await user.ask(f"COMPLETE {arguments}") == answer


async def test_complete_with_versions_and_deleted_files(lmfs, tree):
    await lmfs.ok('DELETE [] ">alice>Makefile"')
    assert await lmfs.ask('COMPLETE "m" ">alice>x"') == '"m" []'
    assert await lmfs.ask('COMPLETE "m" ">alice>x" DELETED T') == '">alice>Makefile.newest" OLD'
    assert await lmfs.ask('COMPLETE "life.lisp.1" ">alice>x"') == '">alice>life.lisp.1" OLD'
    assert await lmfs.ask('COMPLETE "life.lisp.3" ">alice>x"') == '"life.lisp.3" []'

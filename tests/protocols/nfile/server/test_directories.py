"""Listings, completion, properties, links, versions and soft deletion."""

import asyncio
import random
import re
from zoneinfo import ZoneInfo

import pytest

from backends import Access, Attributes, Entry, IfExists, Ref, Removal, Right, Session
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
        ("/alice/*", "DELETED", "life.bin life.lisp life.lisp.~version-1~ Makefile src"),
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
    assert await lmfs.ask('EXPUNGE ">alice>f.lisp"') == "WKF"
    assert await lmfs.ok('EXPUNGE ">alice>"') == "1"
    assert await user.ok('EXPUNGE "/alice/"') == ""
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


async def test_renaming_an_old_version_to_newest_makes_it_so(lmfs, alice, tree):
    rename = 'RENAME [] ">alice>life.lisp.{}" ">alice>life.lisp.newest"'
    assert await lmfs.ok(rename.format(1)) == '">alice>life.lisp.1" ">alice>life.lisp.3"'
    assert await lmfs.ok(rename.format(3)) == '">alice>life.lisp.3" ">alice>life.lisp.3"'
    assert await alice.read_file("/alice/life.lisp") == b"1"
    await lmfs.ok('OPEN "o" ">alice>life.lisp.2" OUTPUT [] IF-EXISTS APPEND')
    await lmfs.ok('RENAME "o" [] ">alice>life.lisp.newest"')
    lmfs.data.put(b"!")
    assert (await lmfs.ok('CLOSE "o"')).startswith('">alice>life.lisp.4"')
    assert await alice.read_file("/alice/life.lisp") == b"22!"


@pytest.mark.parametrize(
    ("options", "pairs", "result"),
    [
        ("[]", "BYTE-SIZE 8", "BYTE-SIZE 8 CHARACTERS T"),
        ("[]", "BYTE-SIZE 7", "BYTE-SIZE 7 CHARACTERS T"),
        ("[]", "BYTE-SIZE 16", "BYTE-SIZE 16 CHARACTERS []"),
        ("T", "BYTE-SIZE 8", "BYTE-SIZE 8 CHARACTERS []"),
        ("T", "CHARACTERS T", "BYTE-SIZE 8 CHARACTERS T"),
        ("T", "CHARACTERS T BYTE-SIZE 7", "BYTE-SIZE 7 CHARACTERS T"),
        (None, "BYTE-SIZE 8", "BYTE-SIZE 8"),
        (None, "BYTE-SIZE 4", "BYTE-SIZE 4 CHARACTERS []"),
    ],
)
async def test_a_byte_size_changes_the_kind_only_if_it_must(user, alice, options, pairs, result):
    await (user.write("/alice/f", b"ab", options) if options else alice.write_file("/alice/f", b""))
    await user.ok(f'CHANGE-PROPERTIES [] "/alice/f" [{pairs}]')
    found = await user.ok('PROPERTIES [] "/alice/f" [] [BYTE-SIZE CHARACTERS]')
    assert found.startswith(f'["/alice/f" {result}]')


@pytest.mark.parametrize(
    ("right", "names"),
    [
        (Right.READ, ""),
        (
            Right.MODIFY,
            "AUTHOR MODIFICATION-DATE CREATION-DATE REFERENCE-DATE BYTE-SIZE CHARACTERS",
        ),
    ],
)
async def test_only_what_this_user_may_set_is_called_settable(connect, alice, right, names):
    await alice.write_file("/alice/f", b"", attributes=Attributes(access=Access(world=right)))
    bob = await connect('"bob" "qwerty"')
    assert (await bob.ok('PROPERTIES [] "/alice/f" [] []')).endswith(f" [{names}]")


async def test_undeleting_by_handle(lmfs, alice, tree):
    await lmfs.ok('DELETE [] ">alice>Makefile"')
    await lmfs.ok('OPEN [] ">alice>Makefile" INPUT [] DELETED T DIRECT-FILE-ID "d"')
    await lmfs.ok('CHANGE-PROPERTIES "d" [] [DELETED []]')
    assert await alice.read_file("/alice/Makefile") == b"1"


async def test_a_directory_pathname_does_not_name_a_file(user, alice, tree):
    for command in 'DELETE [] "{}"', 'RENAME [] "{}" "/alice/x"', 'EXPUNGE "{}"':
        assert await user.ask(command.format("/alice/Makefile/")) == "WKF"
    assert await alice.read_file("/alice/Makefile") == b"1"


@pytest.mark.parametrize(
    ("home", "listed", "order"),
    [
        ("/alice/", "f f.~version-2~ f.~version-1~ f.~transient~", (2, 1, 0, 3)),
        (">alice>", "f.1 f.2 f.3 f.~transient~.newest", (0, 1, 2, 3)),
    ],
)
async def test_all_that_counts_against_a_quota_can_be_read_and_freed(
    connect, store, alice, home, listed, order
):
    user = await connect(syntax="unix" if home[0] == "/" else "lmfs")
    for data in b"1", b"2", b"3":
        await alice.write_file("/alice/f", data, IfExists.NEW_VERSION)
    await alice.remove(Ref("/alice/f", 1), Removal.SOFT)
    writer = await alice.create("/alice/f")
    await writer.write(b"4")
    await writer.abandon()
    names = await user.names(home, "DELETED")
    assert names == [home + name for name in listed.split()]
    for name in names:
        assert (await user.names(name, "DELETED"))[0] == name
        assert (await user.ok(f'PROPERTIES [] "{name}" [] []')).startswith(f'["{name}" ')
        assert (await user.ok(f'OPEN [] "{name}" PROBE [] DELETED T')).startswith(f'"{name}" ')
    names = [names[at] for at in order]
    assert [await user.read(name, "[] DELETED T") for name in names] == [b"1", b"2", b"3", b"4"]
    for name in names[1], names[3]:
        await user.ok(f'DELETE [] "{name}"')
        assert await alice.read_file("/alice/f") == b"3"
    await user.ok(f'DELETE [] "{names[2]}"')
    assert int(await user.ok(f'EXPUNGE "{home}"')) > 0
    assert store.usage(store.accounts.get("alice")).blocks == 0


async def test_a_real_file_comes_before_a_hidden_one_of_the_same_name(user, alice, tree):
    await alice.write_file("/alice/life.lisp.~version-1~", b"real")
    assert await user.read("/alice/life.lisp.~version-1~") == b"real"
    await user.ok('DELETE [] "/alice/life.lisp.~version-1~"')
    await user.ok('RENAME [] "/alice/life.lisp.~version-1~" "/alice/first"')
    assert (await user.read("/alice/first"), await user.read("/alice/life.lisp")) == (b"1", b"22")


async def test_stars_that_add_nothing_cost_nothing(user, tree):
    assert await user.names(f"/alice/l{'*' * 16_000}p") == ["/alice/life.lisp"]
    assert await user.ask(f'DIRECTORY "i" "/alice/{"*a" * 8000}" [] []') == "IWC"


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
        "REFERENCE-DATE []",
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
        ("BYTE-SIZE 16 CHARACTERS T", "IPV"),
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

"""Our clients against our servers: one file through every pair of dialects."""

from contextlib import aclosing
from zoneinfo import ZoneInfo

import pytest

from backends import Attributes, DataKind, IfExists, Ref
from protocols.edinburgh.client import Client1977, Client1983, Client1988
from tests.protocols.edinburgh.conftest import KINDS, nanoseconds, pattern

CLIENTS = {1977: Client1977, 1983: Client1983, 1988: Client1988}
NAMES = {1977: "ALICE.NOTES:TXT", 1983: "ALICE:NOTES.TXT", 1988: "alice:notes.txt"}
YEARS = pytest.mark.parametrize("year", KINDS)


@pytest.fixture
async def client(listen):
    made = []

    async def client(year):
        made.append(await CLIENTS[year].connect("127.0.0.1", await listen(KINDS[year])))
        await made[-1].logon("alice", "shrdlu")
        return made[-1]

    yield client
    for each in made:
        await each.disconnect()


async def read(client, name):
    return b"".join([chunk async for chunk in client.download(name)])


async def names(client):
    return sorted([info.name async for info in client.listing()])


@YEARS
async def test_what_one_dialect_writes_all_read(client, year):
    clients = {each: await client(each) for each in KINDS}
    for size in (0, 1, 511, 512, 513, 150_000):
        await clients[year].upload(NAMES[year], pattern(size))
        for each, reader in clients.items():
            assert await read(reader, NAMES[each]) == pattern(size)


@YEARS
async def test_list_rename_and_delete(client, admin, year):
    alice = await client(year)
    await alice.upload("ONE", b"1")
    await alice.upload("TWO", b"2")
    await alice.rename("ONE", "THREE")
    await alice.delete("TWO")
    assert await names(alice) == ["THREE"]
    assert await admin.read_file("/alice/three") == b"1"


@YEARS
async def test_each_world_has_its_name_for_a_file(site, admin, year):
    entry = await admin.write_file("/alice/notes.txt", b"")
    front_end = KINDS[year](site, KINDS[year].options_model())
    assert await front_end.name_of(entry) == NAMES[year]
    await admin.write_file("/alice/notes.txt", b"", IfExists.NEW_VERSION)
    await admin.mkdir("/alice/sub")
    others = [entry, await admin.write_file("/alice/sub/x", b""), await admin.write_file("/t", b"")]
    wanted = ["alice:notes.txt;-1", "alice:sub:x", "t:"] if year == 1988 else [None] * 3
    assert [await front_end.name_of(other) for other in others] == wanted


AWKWARD = [
    "quarterly-report-1987.txt", "quarterly-report-1988.txt", "a:b", "a;b", "a,b", "a>b", "*",
    "$HOME.txt", "1st", "caf\xe9", "new\nline", "n" * 200, "DIRECTORY", "blank ",
]  # fmt: skip


@YEARS
async def test_every_name_is_reachable_and_keeps_its_real_name(client, admin, year):
    for name in AWKWARD:
        await admin.write_file(f"/alice/{name}", name.encode())
    alice = await client(year)
    shown = await names(alice)
    assert max(map(len, shown)) <= (127 if year == 1988 else 12)
    assert sorted([(await read(alice, name)).decode() for name in shown]) == sorted(AWKWARD)
    for name in shown:
        await alice.upload(name, await read(alice, name) + b"!")
    await alice.logoff()
    for name in AWKWARD:
        assert await admin.read_file(f"/alice/{name}") == name.encode() + b"!"


@pytest.mark.parametrize("year", [1977, 1983])
async def test_an_alias_renames_and_deletes_its_own_file(client, admin, year):
    for name in AWKWARD[:2]:
        await admin.write_file(f"/alice/{name}", name.encode())
    alice = await client(year)
    by_content = {(await read(alice, name)).decode(): name for name in await names(alice)}
    await alice.delete(by_content[AWKWARD[0]])
    assert await names(alice) == [by_content[AWKWARD[1]]]
    await alice.rename(by_content[AWKWARD[1]], "Q88")
    assert await admin.read_file("/alice/Q88") == AWKWARD[1].encode()


@YEARS
async def test_a_temporary_file_never_replaces_a_permanent_one_with_a_dollar(client, admin, year):
    await admin.write_file("/alice/$HOME", b"kept")
    alice = await client(year)
    await alice.upload("$HOME", b"scratch")
    assert await read(alice, "$HOME") == b"scratch"
    await alice.logoff()
    assert [entry.name async for entry in admin.list("/alice")] == ["$HOME"]
    assert await admin.read_file("/alice/$HOME") == b"kept"


async def test_owners_get_aliases_too(store, admin, dial):
    for name in ("christopher", "lp"):
        await store.accounts.add(name, password="pw")
        await admin.write_file(f"/{name}/f", name.encode())
    for year in (1983, 1988):
        wire = await dial(year)
        await wire.say(b"L0CHRIST,PW\nZ1CHRIST:F\n", b"1\n1,O5\nchristopher")
        await wire.say(b"L0XLP,PW\nZ2XLP:F\n", b"2\n1,O>\nlp")


@YEARS
async def test_rename_of_case_alone_keeps_the_file(client, admin, year):
    await admin.write_file("/alice/notes", b"kept")
    await (await client(year)).rename("notes", "NOTES")
    assert (await admin.stat("/alice/notes")).name == "NOTES"
    assert await admin.read_file("/alice/notes") == b"kept"


@YEARS
async def test_dates_are_local_and_early_ones_still_list(client, site, admin, year):
    site.timezone = ZoneInfo("Europe/London")
    for name, when in [("a", (2020, 7, 1, 12, 0)), ("b", (1969, 7, 20, 20, 17))]:
        await admin.write_file(
            f"/alice/{name}", b"", attributes=Attributes(modified=nanoseconds(*when))
        )
    shown = [f"{info.modified:%y %H.%M}" async for info in (await client(year)).listing()]
    assert sorted(shown) == ["20 13.00", "69 21.17"]


@YEARS
async def test_a_copy_keeps_the_byte_size_and_bit_length(client, admin, year):
    kind = Attributes(data_kind=DataKind.BINARY, byte_size=12)
    async with await admin.create("/alice/odd", attributes=kind) as writer:
        await writer.write(b"\xff\xf0")
        await writer.set_bits(12)
    await (await client(year)).copy("ODD", "COPY")
    header = (await admin.stat("/alice/copy")).header
    assert (header.bits, header.byte_size, header.data_kind) == (12, 12, DataKind.BINARY)


@pytest.mark.parametrize("year", [1977, 1983])
async def test_flat_worlds_replace_and_delete_only_the_newest_version(client, admin, year):
    for text in (b"old", b"new"):
        await admin.write_file("/alice/f", text, IfExists.NEW_VERSION)
    alice = await client(year)
    await alice.upload("F", b"newer")
    assert await admin.read_file(Ref("/alice/f", -1)) == b"old"
    await alice.delete("F")
    assert await names(alice) == []
    assert await admin.read_file(Ref("/alice/f", deleted=True)) == b"old"


async def test_both_permission_models_on_one_file(logon, store):
    await store.accounts.set_directory_password("alice", "MUTUAL")
    early, late, bob = await logon(1977), await logon(1983), await logon(1977, b"BOB,QWERTY")
    await early.script("T,1,F,FRNA => 1\nK,1")
    assert (await late.text(b"F1,1\n")).startswith("F             FNA  ")
    await late.script("E1F,RN")
    assert (await early.whole(b"Z,1,DIRECTORY:A,,1\n")).startswith("F             RRNA  ")
    await bob.script("S,1,ALICE.F => -0D:NO AUTHORITY\nQ,1,MUTUAL\nS,1,ALICE.F => 1")
    await late.script("E1F,FF")
    await bob.script("Q,1\nT,1,ALICE.F => 2")


async def test_a_contiguous_file_downloads_even_if_never_written_sequentially(client):
    alice = await client(1977)
    await alice.create("DA", 2)
    assert await read(alice, "DA") == bytes(1024)


async def test_a_1977_download_may_be_left_early(client, admin):
    await admin.write_file("/alice/big", pattern(200_000))
    alice = await client(1977)
    async with aclosing(alice.download("BIG")) as chunks:
        assert await anext(chunks) == pattern(65536)
    await alice.logoff()

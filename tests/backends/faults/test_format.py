"""The format is as documented, and a store made by the first release opens for ever."""

import gzip
import hashlib
import json
import struct
from dataclasses import asdict
from pathlib import Path

import pytest

from backends import DataKind, Flag, Kind, Privilege, Ref, Store
from backends.extract import TRANSIENT
from protocols.edinburgh.codec.names import OWNERS
from tests.backends.faults import specimen
from tests.backends.faults.census import Census
from tests.backends.faults.specimen import LONG_NAME, MOON, PATTERN
from tests.backends.faults.workload import entries, put

SPARSE = (PATTERN[:70_000] + b"patch" + PATTERN[70_005:]).ljust(400_000, b"\0") + b"after a hole"
FILES = {
    ("/alice/$work", 1): b"brief",
    ("/alice/bits", 1): b"\xff\xff\xff\xe0",
    ("/alice/one", 1): b"was one\n",
    (f"/alice/{LONG_NAME}", 1): b"renamed",
    ("/alice/sparse", 1): SPARSE,
    ("/alice/Sub/notes", TRANSIENT): b"half",
    ("/alice/Sub/notes", 3): b"3",
    ("/alice/Sub/notes", 2): b"2",
    ("/alice/Sub/notes", 1): b"1",
    ("/alice/Sub/second name", 1): b"renamed",
    ("/alice/two", 1): b"was two\n",
    ("/users/bart/empty", 1): b"",
}


@pytest.fixture(params=["made now", "committed", "backed up"])
async def image(request, tmp_path):
    path = tmp_path / "store.img"
    if request.param == "made now":
        await specimen.make(path)
        return path
    path.write_bytes(gzip.decompress(Path(__file__).with_name("format-1.img.gz").read_bytes()))
    if request.param == "backed up":
        async with await Store.open(specimen.options(path)) as store:
            await store.backup(path := tmp_path / "backup.img")
    return path


def test_the_documented_format_accounts_for_every_block_and_record(image):
    reader = Census(image.read_bytes())
    files = {
        (path, v): reader.content(header)
        for path, v, entry, header in reader.walk()
        if not entry.kind
    }
    assert files == FILES and reader.depth == 2
    free = reader.free()
    assert sorted([*free, *reader.used]) == list(range(reader.root.blocks))
    assert {key[:1].decode() for key in reader.all} == set("ADFMNOSTUW")
    assert {k: v for k, v in reader.all.items() if k[:1] in b"NOTU"} == reader.derived()
    assert all(
        struct.unpack(">qq", mark)[0] < reader.root.next_number
        for mark in reader.under(b"W").values()
    )
    assert reader.long(b"Sspecimen\0") == b"s" * 2048
    assert reader.long(b"Sstore.last-user\0") == (1002).to_bytes(8)
    [alice] = [account for account in reader.accounts() if account["name"] == "alice"]
    _, cost, salt, digest = alice["filestore_password"].split("$")
    scrypt = hashlib.scrypt(
        b"SHRDLU", salt=bytes.fromhex(salt), n=2 ** int(cost), r=8, p=1, dklen=32
    )
    assert scrypt.hex() == digest


def spelled_out(access):
    grants = [[grant.token, grant.rights] for grant in access.groups]
    return [access.owner, access.password, access.local, access.world, grants]


async def test_the_store_and_the_extractor_agree_on_every_field(image):
    reader = Census(image.read_bytes())
    async with await Store.open(specimen.options(image)) as store:
        listed = [entry async for entry in entries(store.administrator(), "/")]
        accounts = [*store.accounts, store.accounts.find_group("staff")]
    stored = {account["id"]: account for account in reader.accounts()}
    assert stored == {account.id: json.loads(json.dumps(asdict(account))) for account in accounts}
    for ours, (path, version, entry, fields) in zip(listed, reader.walk(), strict=True):
        assert (ours.path, ours.version or TRANSIENT) == (path, version)
        assert (ours.serial, ours.deleted, ours.header.kind) == (
            entry.serial,
            entry.deleted,
            entry.kind,
        )
        fields["rewrite"] = fields.get("properties", {}).pop("store.rewrite", "")
        assert spelled_out(ours.header.access) == [*fields["rights"], fields.pop("groups", [])]
        defaults = ours.header.defaults
        assert (defaults and [*spelled_out(defaults), ours.header.default_flags]) == fields.get(
            "defaults"
        )
        for name in vars(ours.header).keys() - {"access", "defaults", "default_flags"}:
            assert (getattr(ours.header, name) or None) == (fields.get(name) or None), name


async def test_the_store_serves_all_that_is_in_it_and_takes_changes(image):
    async with await Store.open(specimen.options(image)) as store:
        assert (store.notices, (await store.check()).problems) == ([], [])
        admin, alice = store.administrator(), await store.logon("alice", "shrdlu")
        files = [entry async for entry in entries(admin, "/") if entry.header.kind is Kind.FILE]
        assert {
            (e.path, e.version or TRANSIENT): await admin.read_file(e.ref) for e in files
        } == FILES
        assert await alice.read_file("/alice/link") == b"2"
        assert (await alice.stat(Ref("/alice/far", follow=False))).header.target == "elsewhere:file"
        alice.present(read="SESAME")
        async with await alice.open("/alice/BITS") as opening:
            bits = opening.entry.header
        assert (bits.bits, bits.byte_size, bits.data_kind) == (27, 9, DataKind.BINARY)
        assert (bits.created, bits.author, bits.audit_id) == (MOON, "Ælfric", -8)
        assert Flag.DONT_DELETE in bits.flags and bits.properties == {"long": "p" * 3000}
        aliases = ["QUARTERLY:RE", "QUARTERLY.RE"]
        for world, alias in zip(specimen.WORLDS, aliases, strict=False):
            assert await alice.real_name("/alice", alias, world) == LONG_NAME
        bart = await store.logon("bartholomew", "anything", filestore=True)
        assert await admin.real_owner("BARTHO", OWNERS) == bart.account
        assert Privilege.ADMIN in bart.privileges and store.usage(bart.account).blocks == 9
        await alice.drop_temporaries()
        await put(store, "/alice/new", PATTERN)
        assert (await store.check()).problems == []


def without(files, *names):
    return {key: data for key, data in files.items() if key[0].split("/")[-1] not in names}


APPENDED = FILES | {key: b"renamed again" for key, data in FILES.items() if data == b"renamed"}
HELD = [FILES, without(FILES, "sparse"), without(APPENDED, "sparse"), without(APPENDED, "one")]
"""By each snapshot in turn, and then by the present."""


@pytest.fixture(params=["made now", "committed"])
async def second_image(request, tmp_path):
    path, name = tmp_path / "store.img", f"format-{1 + (request.param == 'committed')}.img.gz"
    path.write_bytes(gzip.decompress(Path(__file__).with_name(name).read_bytes()))
    if request.param == "made now":
        await specimen.add_snapshots(path)
    return path


def test_the_second_format_accounts_for_every_block_of_every_snapshot(second_image):
    present = Census(image := second_image.read_bytes())
    assert present.root.version == 2
    assert [(s.kind, s.taken == MOON) for s in present.snapshots().values()] == [
        (0, False),
        (1, True),
        (2, False),
    ]
    for name, held in zip([*present.snapshots(), None], HELD, strict=True):
        reader = Census(image, name)
        found = {
            (p, v): reader.content(header)
            for p, v, entry, header in reader.walk()
            if not entry.kind
        }
        assert found == held
        assert {k: v for k, v in reader.all.items() if k[:1] in b"NOTU"} == reader.derived()
        assert not name or reader.used - set(range(5)) == present.listed[name]
    unused = reader.free()
    assert sorted([*unused, *reader.used]) == list(range(reader.root.blocks))
    assert reader.chains <= unused - set().union(*reader.listed.values())
    for key, hint in reader.under(b"P").items():
        named = reader.under(b"D" + hint + b"\0").values()
        assert key[1:] in [entry[:8] for entry in named]
    assert reader.under(b"P")


async def test_the_store_serves_the_second_formats_snapshots_and_removes_them(second_image):
    async def files(store):
        admin = store.administrator()
        found = [entry async for entry in entries(admin, "/") if entry.header.kind is Kind.FILE]
        return {(e.path, e.version or TRANSIENT): await admin.read_file(e.ref) for e in found}

    async with await Store.open(specimen.options(second_image)) as store:
        assert (store.notices, (await store.check()).problems) == ([], [])
        await put(store, "/flood", bytes(store.space("A").free - 100_000))
        await store.administrator().remove("/flood")
        names = store.snapshots.names
        assert names[:2] == ["Released_1.0", "auto-1969-07-20-201740"]
        for name, held in zip(names, HELD, strict=False):
            async with await store.snapshots.open(name) as past:
                assert await files(past) == held
            await store.snapshots.remove(name)
        assert (await files(store), (await store.check()).problems) == (HELD[-1], [])
    reader = Census(second_image.read_bytes())
    assert (reader.root.version, reader.snapshots()) == (2, {})

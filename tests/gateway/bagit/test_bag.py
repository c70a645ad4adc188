"""`fsgate export` and `fsgate import`."""

import hashlib
import json
import os
import re
import subprocess
import zipfile
from dataclasses import replace

import bagit
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import Access, Attributes, Flag, Grant, IfExists, Kind, Ref, Removal, Right
from backends.errors import AccessDenied
from gateway import Gateway
from gateway.bagit import catalog
from gateway.locations.errors import LocationError
from gateway.name_rules import NAME_RULES
from protocols.edinburgh.codec.names import FILES_1983, OWNERS
from tests.gateway.samples import (
    AWKWARD,
    history,
    names_in,
    read_tree,
    write_tree,
    write_unusual_file,
    write_versions,
)
from tests.gateway.shell import configured


async def furnish(gateway, admin):
    """One of everything that the store can hold."""
    accounts = gateway.store.accounts
    bob, staff = accounts.token_of("bob"), accounts.token_of("staff")
    await write_unusual_file(gateway, "/alice/word")
    await write_versions(admin, "/alice/notes", b"1", b"22", b"333", b"4444", b"")
    await admin.remove(Ref("/alice/notes", 2), Removal.VERSION)
    await admin.remove(Ref("/alice/notes", 3), Removal.SOFT)
    await write_versions(admin, "/alice/gone", b"hidden", b"removed")
    await admin.remove("/alice/gone")
    for name in ("notes", "unfinished"):
        writer = await admin.create(f"/alice/{name}", IfExists.NEW_VERSION)
        await writer.write(b"half")
        await writer.abandon()
    await admin.mkdir("/alice/d/empty", parents=True)
    await write_versions(admin, "/alice/d/many", b"a", b"b", b"c")
    defaults = Access(groups=(Grant(staff, Right.APPEND), Grant(bob, Right.DENY | Right.READ)))
    await admin.set_attributes(
        "/alice/d", Attributes(keep_versions=1, defaults=defaults, default_flags=Flag.ARCHIVE)
    )
    await admin.link("/alice/word", "/alice/d/again")
    await admin.link(Ref("/alice/notes", 1), "/bob/first")
    await admin.symlink("/alice/near", "d/many")
    await admin.symlink("/alice/whole", "/alice/word")
    await admin.symlink("/alice/far", "elsewhere:x", external=True)
    guarded = Attributes(
        owner=bob,
        supervisor=staff,
        partition="B",
        reserved=9,
        static_id=7,
        audit_id=-8,
        flags=Flag.DONT_DELETE | Flag.CONTIGUOUS,
        read_password=await gateway.store.hash_password("SESAME"),
    )
    await admin.write_file("/alice/guarded", bytes(range(256)) * 1000, attributes=guarded)
    await admin.write_file("/alice/$work", b"w", attributes=Attributes(flags=Flag.TEMPORARY))
    for name in AWKWARD[:2] + AWKWARD[3:]:
        await admin.write_file(f"/bob/{name}", name.encode())


async def everything(store, path="/"):
    """Every entry with its data and its header, less the numbers that are one store's own."""
    session, name_of, found = store.administrator(), store.accounts.name_of, []

    def named(access):
        grants = [(name_of(grant.token), grant.rights) for grant in access.groups]
        return replace(access, groups=grants)

    async for entry in session.list(path, versions=True, deleted=True, transient=True):
        header = entry.header
        holders = {
            role: name_of(getattr(header, role)) for role in ("owner", "supervisor", "creator")
        }
        access = {
            "access": named(header.access),
            "defaults": header.defaults and named(header.defaults),
        }
        data = await session.read_file(entry.ref) if header.kind is Kind.FILE else None
        header = replace(header, id=0, content=0, extents=0, **holders, **access)
        found.append((replace(entry, header=header, serial=0, directory=0), data))
        if header.kind is Kind.DIRECTORY:
            found += await everything(store, entry.path)
    return found


def reseal(bag):
    """Make the manifests agree with whatever has been done to a bag."""
    bagit.Bag(str(bag)).save(manifests=True)


async def test_export_and_import_restore_everything(gateway, shell, admin, tmp_path):
    await furnish(gateway, admin)
    bag = tmp_path / "bag"
    exported = await shell.report("export", "store:/", bag)
    bagit.Bag(str(bag)).validate()
    assert (bag / "data/alice/d/many").read_bytes() == b"c"
    assert (bag / "data/bob/two_lines").read_bytes() == b"two\nlines"
    for each in exported["files"]:
        assert each["not_carried"] == []
        if each["kind"] == "file":
            data = (tmp_path / each["destination"]).read_bytes()
            assert hashlib.sha256(data).hexdigest() == each["sha256"]

    second = configured(tmp_path / "second", rest="")
    assert "The user alice is new here" in (await second("import", bag, "store:/")).stdout
    again = await second.report("import", bag, "store:/")
    assert {each["status"] for each in again["files"]} == {"unchanged"}
    async with Gateway(second.config) as other:
        assert await everything(other.store) == await everything(gateway.store)
        alice = other.store.accounts.get("alice")
        assert (alice.home, alice.password) == ("/alice", "")
        assert (await other.store.check()).problems == []


async def test_every_live_version_can_go_in_the_payload_and_import_undoes_that(
    gateway, shell, admin, tmp_path
):
    await furnish(gateway, admin)
    await write_versions(admin, "/alice/d/many.~1~", b"a real name")
    await write_versions(admin, "/alice/100%", b"old", b"new")
    await write_versions(admin, f"/alice/{'x' * 255}", b"long", b"longer")
    write_tree(tmp_path / "medley", {"A.~7~": b"twin", "A": b"twin"})
    await shell("copy", "-r", "--from-versions", "tilde", tmp_path / "medley", "store:/alice/m")
    bag = tmp_path / "bag"
    exported = await shell.report("export", "--to-versions", "tilde", "store:/", bag)
    bagit.Bag(str(bag)).validate()
    subprocess.run(["sha256sum", "--quiet", "-c", "manifest-sha256.txt"], cwd=bag, check=True)
    payload = {
        str(path.relative_to(bag / "data/alice")): path.read_bytes()
        for path in (bag / "data/alice").rglob("*")
        if path.is_file() and path.name.startswith(("notes", "many", "100", "A", "gone"))
    }
    assert payload == {
        "notes.~1~": b"1",
        "notes.~4~": b"4444",
        "notes": b"",
        "d/many.~1~": b"a real name",
        "d/many~2.~1~": b"a",
        "d/many.~2~": b"b",
        "d/many": b"c",
        "100_.~1~": b"old",
        "100_": b"new",
        "m/A.~7~": b"twin",
    }
    hidden = [path.read_bytes() for path in (bag / "fsgate/versions").iterdir()]
    assert sorted(hidden) == [b"333", b"half", b"half", b"hidden"]
    for each in (each for each in exported["files"] if each["kind"] == "file"):
        data = (tmp_path / each["destination"]).read_bytes()
        assert hashlib.sha256(data).hexdigest() == each["sha256"]

    second = configured(tmp_path / "second", rest="")
    await second("import", bag, "store:/")
    async with Gateway(second.config) as other:
        assert await everything(other.store) == await everything(gateway.store)


@pytest.mark.parametrize(("style", "name"), [("dot", "a.1"), ("hash", "a#1"), ("semicolon", "a;1")])
async def test_a_packed_bag_has_numbered_versions_too(shell, admin, tmp_path, style, name):
    await write_versions(admin, "/alice/a", b"old", b"new")
    packed = tmp_path / "bag.zip"
    await shell("export", "--to-versions", style, "--format", "zip", "store:/alice/a", packed)
    with zipfile.ZipFile(packed) as bag:
        assert (bag.read(f"bag/data/{name}"), bag.read("bag/data/a")) == (b"old", b"new")


async def appearance(store, path):
    """Each entry in the order of creation, with what every world calls it."""
    session = store.administrator()
    entries = [e async for e in session.list(path, versions=True, deleted=True, transient=True)]
    return [
        (e.name, e.version, [await session.shown_name(e, rules) for rules in NAME_RULES.values()])
        for e in sorted(entries, key=lambda entry: entry.serial)
    ]


@pytest.mark.parametrize("served", [False, True])
async def test_aliases_and_order_survive(gateway, shell, admin, tmp_path, served):
    for name in ("margaret1", "margaret2"):
        user = await gateway.store.accounts.add(name)
        await admin.shown_owner(user, OWNERS)
    await admin.mkdir("/alice/sub")
    for name in ("quarterly-gone.txt", "quarterly-1988.txt", "z", "quarterly-1987.txt"):
        await admin.write_file(f"/alice/sub/{name}", b"")
    await appearance(gateway.store, "/alice/sub")
    await admin.remove("/alice/sub/quarterly-gone.txt")
    await admin.write_file("/alice/sub/quarterly-new.txt", b"")
    await appearance(gateway.store, "/alice/sub")
    await admin.write_file("/alice/sub/quarterl.txt", b"an alias has this name")
    await admin.write_file("/alice/sub/z", b"2", IfExists.NEW_VERSION)
    await furnish(gateway, admin)
    places = ["/", "/alice", "/alice/sub", "/alice/d", "/bob"]
    before = [await appearance(gateway.store, place) for place in places]
    assert await admin.real_name("/alice/sub", "QUARTERL.TXT", FILES_1983) == "quarterly-new.txt"
    await shell("export", "store:/", bag := tmp_path / "bag")

    second = configured(tmp_path / "second", rest="users: {margaret2: {}, margaret1: {}}")
    if not served:
        assert "does not get" not in (await second("import", bag, "store:/")).stdout
    async with Gateway(second.config) as other:
        if served:
            assert "does not get" not in (await second("import", bag, "store:/")).stdout
        assert [await appearance(other.store, place) for place in places] == before
        owner = await other.store.administrator().real_owner("MARGA2", OWNERS)
        assert owner.name == "margaret2"
        assert (await other.store.check()).problems == []


async def test_a_bag_cannot_plant_bad_aliases(gateway, shell, admin, tmp_path):
    planted = {
        "illegal-name-1": "../X\x1b[2J",
        "illegal-name-2": "lower",
        "illegal-name-3": "",
        "illegal-name-4": "A" * 5000,
        "illegal-name-5": "\ud800",
        "known": "OTHER",
        "takes-a-name": "MINE",
        "takes-an-alias": "MY.LONG.NAME",
        "the-first-twin": "TWIN",
        "the-second-twin": "TWIN",
    }
    for name in planted:
        await admin.write_file(f"/alice/{name}", b"")
    for name in ("mine", "my-long-name", "known"):
        await admin.write_file(f"/bob/{name}", b"")
    await appearance(gateway.store, "/bob")
    await shell("export", "store:/alice", bag := tmp_path / "bag")
    file = bag / "fsgate/catalog.jsonl"
    preface, top, *lines = map(json.loads, file.read_text().splitlines())
    preface["aliases"] = {"alice": {OWNERS.world: "BOB"}, "nobody": {OWNERS.world: "X"}}
    for line in lines:
        line["aliases"] = {FILES_1983.world: planted[line["path"]], "no\0world": "X"}
        line["order"] = -(2**70)
    file.write_text("".join(json.dumps(line) + "\n" for line in (preface, top, *lines)))
    reseal(bag)

    said = (await shell("import", bag, "store:/bob")).stdout
    assert (said.count("illegal or taken"), said.count("unknown here")) == (10, 10)
    assert "\x1b" not in said
    aliases = await admin.aliases("/bob")
    assert {name: aliases[name][FILES_1983.world] for name in aliases.keys() & planted} == {
        "the-first-twin": "TWIN"
    }
    assert await admin.real_name("/bob", "MINE", FILES_1983) == "mine"
    assert await admin.real_name("/bob", "MY.LONG.NAME", FILES_1983) == "my-long-name"
    assert (await admin.real_owner("BOB", OWNERS)).name == "bob"


async def test_only_the_administrator_restores_aliases_and_order(gateway):
    alice = gateway.store.session(gateway.store.accounts.get("alice"))
    entry = await alice.write_file("/alice/f", b"")
    for call in (
        alice.aliases("/alice"),
        alice.adopt_aliases("/alice", {"f": "G"}, FILES_1983),
        alice.reorder([entry]),
    ):
        with pytest.raises(AccessDenied):
            await call


async def test_importing_into_anothers_directory_makes_it_theirs(gateway, shell, admin, tmp_path):
    await write_versions(admin, "/alice/f", b"1", b"2")
    before = (await admin.stat("/bob")).header
    await shell("export", "store:/alice/f", tmp_path / "bag")
    await shell("import", "--dry-run", tmp_path / "bag", "store:/bob")
    assert await names_in(admin, "/bob") == []
    await shell("import", tmp_path / "bag", "store:/bob")
    assert await history(admin, "/bob/f") == [b"1", b"2"]
    assert (await admin.stat("/bob/f")).header.owner == before.owner
    assert replace((await admin.stat("/bob")).header, modified=before.modified) == before


async def test_import_replaces_only_on_request(shell, admin, tmp_path):
    await admin.write_file("/alice/f", b"then")
    await shell("export", "store:/alice", tmp_path / "bag")
    await admin.write_file("/alice/f", b"now")
    await shell("import", tmp_path / "bag", "store:/alice", status=1)
    assert await history(admin, "/alice/f") == [b"now"]
    await shell("import", "--overwrite", tmp_path / "bag", "store:/alice")
    assert await history(admin, "/alice/f") == [b"then"]


@pytest.mark.parametrize("checksum", ["md5", "sha512"])
async def test_other_peoples_bags(shell, tmp_path, checksum):
    files = {"a": b"a", "d/é b": b"b", "Makefile": b"1", "makefile": b"2"}
    bagit.make_bag(str(write_tree(tmp_path / "bag", files)), checksums=[checksum])
    await shell("import", tmp_path / "bag", "store:/alice/new/deep")
    await shell("copy", "-r", "store:/alice/new/deep", tmp_path / "out")
    assert read_tree(tmp_path / "out") == files


async def test_a_bag_written_straight_from_the_rfc(shell, admin, tmp_path):
    digest = hashlib.sha256(b"x").hexdigest().upper()
    files = {
        "bagit.txt": b"BagIt-Version: 1.0\r\nTag-File-Character-Encoding: UTF-16\r\n",
        "manifest-sha256.txt": f"{digest}\tdata/100%25%0A.txt\r\n".encode("utf-16"),
        "data/100%\n.txt": b"x",
    }
    await shell("import", write_tree(tmp_path / "bag", files), "store:/alice")
    assert await names_in(admin, "/alice") == ["100%\n.txt"]


async def test_a_bag_of_ours_that_was_added_to(shell, admin, tmp_path):
    await write_versions(admin, "/alice/f", b"1", b"2")
    await shell("export", "store:/alice", tmp_path / "bag")
    reseal(write_tree(tmp_path / "bag", {"data/f": b"edited", "data/d/new": b"new"}))
    await shell("import", tmp_path / "bag", "store:/bob")
    assert await history(admin, "/bob/f") == [b"1", b"edited"]
    assert await history(admin, "/bob/d/new") == [b"new"]


def with_line(**fields):
    def damage(bag):
        line = {"path": "x", "kind": "file", "version": 1, "content": "data/f", "attributes": {}}
        with open(bag / "fsgate/catalog.jsonl", "a") as file:
            print(json.dumps(line | {"path": "l", "kind": "link", "target": "/bob"}), file=file)
            print(json.dumps(line | fields), file=file)
        reseal(bag)

    return damage


def with_link(bag):
    (bag / "data/secret").symlink_to(bag / "bagit.txt")
    reseal(bag)


DAMAGE = {
    "changed payload": lambda bag: write_tree(bag, {"data/f": b"3"}),
    "changed version": lambda bag: write_tree(bag, {"fsgate/versions/v1": b"3"}),
    "changed catalog": lambda bag: write_tree(bag, {"fsgate/catalog.jsonl": b""}),
    "missing payload": lambda bag: (bag / "data/f").unlink(),
    "missing catalog": lambda bag: (bag / "fsgate/catalog.jsonl").unlink(),
    "missing tag manifest": lambda bag: (bag / "tagmanifest-sha256.txt").unlink(),
    "missing declaration": lambda bag: (bag / "bagit.txt").unlink(),
    "extra payload": lambda bag: write_tree(bag, {"data/g": b""}),
    "binary manifest": lambda bag: write_tree(bag, {"manifest-sha256.txt": b"\xff\xfe\xfd"}),
    "manifest leads out": lambda bag: write_tree(bag, {"manifest-md5.txt": b"00 data/../../x\n"}),
    "pipe": lambda bag: os.mkfifo(bag / "data/pipe"),
    "link": with_link,
    "path leads out": with_line(path="../bob/x"),
    "path from the root": with_line(path="/bob/x"),
    "path through a link": with_line(path="l/x"),
    "link and directory": with_line(path="l", kind="directory"),
    "content from outside": with_line(content="../gateway/fsgate.yaml"),
    "bad attribute": with_line(attributes={"modified": "yesterday"}),
}


async def test_a_damaged_bag_is_refused(shell, admin, tmp_path):
    await admin.mkdir("/alice/d")
    await write_versions(admin, "/alice/d/f", b"1", b"2")
    await shell("export", "store:/alice/d", tmp_path / "bag")
    sound = read_tree(tmp_path / "bag")
    for name, damage in DAMAGE.items():
        damage(bag := write_tree(tmp_path / name, sound))
        result = await shell("import", bag, "store:/alice/in", status=1)
        [sentence] = result.stderr.splitlines()
        assert re.search("is damaged|not a bag|makes no sense", sentence), name
    assert (await names_in(admin, "/alice"), await names_in(admin, "/bob")) == (["d"], [])


async def test_a_bag_cannot_give_a_new_user_a_home_elsewhere(gateway, shell, admin, tmp_path):
    await shell("export", "store:/alice", bag := tmp_path / "bag")
    file = bag / "fsgate/catalog.jsonl"
    users = '"users": {"eve": "/alice/../../planted", "mal": "/bob", '
    file.write_text(file.read_text().replace('"users": {', users))
    reseal(bag)
    await shell("import", bag, "store:/alice/in")
    assert await names_in(admin, "/") == ["alice", "bob", "carol"]
    assert [gateway.store.accounts.get(name).home for name in ("eve", "mal")] == ["/", "/"]


async def test_export_needs_an_empty_directory(shell, tmp_path):
    write_tree(tmp_path / "bag", {"mine": b"mine"})
    await shell("export", "store:/alice", tmp_path / "bag", status=1)
    assert read_tree(tmp_path / "bag") == {"mine": b"mine"}
    write_tree(tmp_path / "killed", {".fsgate-export/fsgate/versions/1": b"half"})
    await shell("export", "store:/alice", tmp_path / "killed")
    bagit.Bag(str(tmp_path / "killed")).validate()
    assert not (tmp_path / "killed/.fsgate-export").exists()


values = st.recursive(
    st.none() | st.integers() | st.text(max_size=3) | st.sampled_from(["file", "world=read"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["access", "data_kind", "mode", "properties"]), inner)
    ),
    max_leaves=4,
)


@given(st.dictionaries(st.sampled_from(["path", "kind", "version", "attributes", "bits"]), values))
def test_fuzz_the_catalog(changes):
    line = {"path": "f", "kind": "file", "version": 1, "attributes": {}} | changes
    try:
        _, [record] = catalog.decode([b'{"format": 1, "origin": "/"}', json.dumps(line).encode()])
    except LocationError as error:
        assert "Line 2" in str(error)
    else:
        assert "/".join(record.item.path) == line["path"]

"""A store that uses every feature of the format.

format-1.img.gz was made by `python -m tests.backends.faults.specimen format-1.img` and gzip, and
format-2.img.gz by running that again with `--snapshots` on a copy. They stand for the stores that
people already have, so they must never be made again.
"""

import asyncio
import sys
from pathlib import Path

from backends import (
    Access,
    Attributes,
    DataKind,
    Flag,
    Grant,
    IfExists,
    Privilege,
    Removal,
    Right,
    Store,
)
from backends.devices.image import ImageBackend
from backends.maintenance.snapshots.schedule import SnapshotOptions
from protocols.edinburgh.codec.names import FILES_1977, FILES_1983, FILES_1988, OWNERS
from protocols.smfs.names import FILES as FILES_SMFS
from tests.conftest import store_options

WORLDS = [FILES_1977, FILES_1983, FILES_1988, FILES_SMFS]
MOON = -14_182_940 * 10**9
PATTERN = bytes(range(251)) * 600
LONG_NAME = "Quarterly réport, 1987 " + "x" * 200


def options(path):
    return store_options(ImageBackend(path=path, size="4MiB"), partitions={"A": 75, "B": 25})


async def make(path):
    for furnish in (_accounts, _names, _data):
        async with await Store.open(options(path)) as store:
            await furnish(store)


async def add_snapshots(path):
    """One of each kind, with a change between each and the next."""
    daily = options(path).model_copy(update={"snapshots": SnapshotOptions(daily=7)})
    async with await Store.open(daily) as store:
        admin = store.administrator()
        await store.snapshots.take("Released_1.0")
        await admin.remove("/alice/sparse")
        await store.snapshots.tend(MOON)
        async with await admin.modify("/alice/Sub/second name") as writer:
            await writer.write(b" again")
        await store.snapshots.take_automatic()
        await admin.remove("/alice/one")
        await store.snapshots.restore("Released_1.0", "/alice/sparse")


async def _accounts(store):
    accounts = store.accounts
    staff = await accounts.add_group("staff")
    alice = await accounts.add("alice", password="shrdlu", quota=2**20, groups=(staff.id,))
    await accounts.add(
        "bartholomew",
        password="a long password",
        home="/users/bart",
        partition="B",
        partition_quotas={"B": 2**19},
        privileges=Privilege.ADMIN | Privilege.READALL,
        supervisor=alice.id,
        full_name="Bartholomew",
        public_keys=("k" * 1500,),
        properties={"note": "é"},
    )
    await accounts.add("gone", enabled=False)
    await accounts.set_filestore_password("bartholomew", "")
    await accounts.set_directory_password("alice", "plugh")
    await store.set_setting("specimen", b"s" * 2048)


async def _names(store):
    admin, alice = store.administrator(), store.session(store.accounts.get("alice"))
    grant = Grant(store.accounts.token_of("staff"), Right.READ | Right.DENY)
    access = Access(Right.FREE, Right.READ, Right.OBEY, Right.APPEND, (grant,))
    rules = Attributes(defaults=access, default_flags=Flag.ARCHIVE, keep_versions=5)
    await alice.mkdir("/alice/Sub", rules)
    for version in b"123":
        await alice.write_file("/alice/Sub/notes", bytes([version]), IfExists.NEW_VERSION)
    await alice.remove("/alice/Sub/notes", Removal.SOFT)
    writer = await alice.create("/alice/Sub/notes")
    await writer.write(b"half")
    await writer.abandon()
    await alice.write_file("/alice/before", b"renamed")
    await alice.rename("/alice/before", f"/alice/{LONG_NAME}")
    await alice.link(f"/alice/{LONG_NAME}", "/alice/Sub/second name")
    await alice.symlink("/alice/link", "Sub/notes")
    await alice.symlink("/alice/far", "elsewhere:file", external=True)
    await alice.write_file("/alice/$work", b"brief", attributes=Attributes(flags=Flag.TEMPORARY))
    await admin.write_file("/users/bart/empty", b"", attributes=Attributes(reserved=9))
    for world in WORLDS:
        await alice.shown_name(await alice.stat(f"/alice/{LONG_NAME}"), world)
    await admin.shown_owner(store.accounts.get("bartholomew"), OWNERS)


async def _data(store):
    alice = store.session(store.accounts.get("alice"))
    text = Attributes(data_kind=DataKind.CHARACTERS)
    await alice.write_file("/alice/one", b"was two\n")
    await alice.write_file("/alice/two", b"was one\n", attributes=text)
    await alice.exchange("/alice/one", "/alice/two")
    await alice.write_file("/alice/sparse", PATTERN)
    async with await alice.modify("/alice/sparse") as writer:
        await writer.write_at(70_000, b"patch")
        await writer.write_at(400_000, b"after a hole")
    everything = Attributes(
        flags=Flag.ARCHIVE | Flag.CONTIGUOUS | Flag.DONT_DELETE,
        data_kind=DataKind.BINARY,
        byte_size=9,
        created=MOON,
        modified=MOON + 1,
        accessed=MOON + 2,
        author="Ælfric",
        creation_name="FIRST",
        static_id=7,
        audit_id=-8,
        read_password=await store.hash_password("SESAME"),
        write_password=await store.hash_password("XYZZY"),
        properties={"long": "p" * 3000},
    )
    async with await store.administrator().create("/alice/bits", attributes=everything) as writer:
        await writer.write(b"\xff" * 4)
        await writer.set_bits(27)


if __name__ == "__main__":
    asyncio.run((add_snapshots if "--snapshots" in sys.argv else make)(Path(sys.argv[1])))

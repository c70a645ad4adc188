"""Whatever an image holds, the only outcomes are a result or one of the store's errors."""

import asyncio
import gzip
import io
import json
from contextlib import aclosing, suppress
from functools import cache
from pathlib import Path

from hypothesis import example, given
from hypothesis import strategies as st
from xxhash import xxh3_64_digest

from backends import Kind, Order
from backends.catalog.records import join_values, split_value
from backends.errors import StoreError
from backends.extract import Image
from backends.volume.page import BLOCK, NOWHERE, block_of, pointer_to
from backends.volume.root import Root, write_root
from backends.volume.tree.builder import build
from tests.backends.faults.specimen import WORLDS
from tests.backends.faults.workload import open_on, put
from tests.faulty import FaultyDevice

IMAGE = gzip.decompress(Path(__file__).with_name("format-1.img.gz").read_bytes())
BLOCKS = {at: IMAGE[at : at + BLOCK] for at in range(0, len(IMAGE), BLOCK)}
ROOT = max((Root.decode(BLOCKS[n * BLOCK]) for n in range(4)), key=lambda root: root.epoch)

noise = st.binary(min_size=1, max_size=8) | st.sampled_from([b"\0" * 8, b"\xff" * 8, b"\x7f", b"0"])
anywhere = st.integers(0, 2**16)


@cache
def original_records():
    return dict(Image(io.BytesIO(IMAGE)).records(b"", []))


def overlaid(data, at, patch):
    at %= len(data) or 1
    return (data[:at] + patch + data[at + len(patch) :])[: len(data)]


def specimen():
    return FaultyDevice(ROOT.blocks * BLOCK, BLOCKS)


async def use(store):
    admin, directories = store.administrator(), ["/"]
    for path in directories:
        for order in (Order.NEWEST_FIRST, Order.NAME):
            with suppress(StoreError):
                listing = admin.list(path, order, versions=True, deleted=True, transient=True)
                async with aclosing(listing):
                    async for entry in listing:
                        if order is Order.NAME:
                            await use_entry(admin, entry, directories)
    for act in (
        lambda: store.logon("alice", "shrdlu"),
        lambda: put(store, "/alice/sparse", b"replaced"),
        lambda: admin.remove("/alice/Sub/notes"),
    ):
        with suppress(StoreError):
            await act()


async def use_entry(admin, entry, directories):
    with suppress(StoreError):
        await admin.shown_name(entry, WORLDS[0])
        if entry.header.kind is Kind.DIRECTORY and len(directories) < 12:
            directories.append(entry.path)
        async with await admin.open(entry.ref) as reader:
            await reader.read(0, 500_000)


def survive(device):
    """Use the store, repair it, and use it again. If it opens at all, the repair must succeed."""

    async def life():
        try:
            store = await open_on(device, partitions={"A": 75, "B": 25})
        except StoreError:
            return
        async with store:
            await use(store)
            assert (await store.check(repair=True)).problems == []
            await use(store)

    asyncio.run(life())


@given(st.lists(st.tuples(st.sampled_from(sorted(BLOCKS)), anywhere, noise), max_size=30))
def test_fuzz_bytes_that_fail_their_checksums(patches):
    device = specimen()
    for block, at, patch in patches:
        device.write(block, overlaid(device.read(block, BLOCK), at, patch))
    survive(device)


@given(st.integers(12, 130), noise)
@example(51, b"\1")  # The next file gets the root directory's number.
def test_fuzz_roots_that_pass_their_checksums(at, patch):
    body, device = overlaid(ROOT.encode()[:-8], at, patch), specimen()
    device.write(0, (body + xxh3_64_digest(body)) * 4)
    survive(device)


def rebuilt(records, spoil=lambda n, page: page):
    device, placed = specimen(), []

    def place(page):
        block, page = len(BLOCKS) + len(placed), spoil(len(placed), page)
        device.write(block * BLOCK, page)
        placed.append(pointer_to(block, page))
        return placed[-1]

    tree = build(sorted(records.items()), place)
    assert block_of(tree) < ROOT.blocks
    write_root(device, ROOT._replace(tree=tree, free_list=NOWHERE))
    return device


@given(st.integers(0, 5), st.integers(0, 400), noise)
def test_fuzz_pages_that_pass_their_checksums(which, at, patch):
    survive(rebuilt(original_records(), lambda n, p: overlaid(p, at, patch) if n == which else p))


deeds = st.sampled_from(["value", "value", "value", "key", "cut", "drop"])


@given(st.lists(st.tuples(deeds, anywhere, anywhere, noise), min_size=1, max_size=4))
@example([("cut", 32457, 27, b""), ("key", 13681, 39121, b"\xff" * 8)])  # A negative directory.
@example([("value", 65533, 65535, b"\x80")])  # A negative serial.
@example([("key", 42549, 106, b"{"), ("key", 19758, 29296, b"\xff" * 8)])  # A vast block number.
@example([("value", 707, 51544, b"\xff" * 8)])  # A vast count of blocks.
def test_fuzz_records_that_pass_their_checksums(changes):
    records = dict(original_records())
    for deed, which, at, patch in changes:
        value = records.pop(key := sorted(records)[which % len(records)])
        if deed == "key":
            records[overlaid(key, at, patch)] = value
        elif deed != "drop":
            records[key] = overlaid(value, at, patch) if deed == "value" else value[: at % 100]
    survive(rebuilt(records))


@given(
    anywhere, anywhere, st.sampled_from([None, -1, 2**70, 0.5, "x", "\ud800", [], [[]], {"": 0}])
)
def test_fuzz_json_members_of_the_wrong_type(which, member, wrong):
    records = dict(join_values(original_records().items()))
    holders = [key for key, value in records.items() if key[:1] in b"AF" and value.endswith(b"}")]
    key = holders[which % len(holders)]
    fixed, brace, rest = records[key].partition(b'{"')
    members = json.loads(brace + rest)
    members[sorted(members)[member % len(members)]] = wrong
    records[key] = fixed + json.dumps(members).encode()
    survive(rebuilt(dict(part for record in records.items() for part in split_value(*record))))

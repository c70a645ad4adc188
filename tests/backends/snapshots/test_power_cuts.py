"""The power is cut at every write and flush of the change of format, and of work with snapshots."""

import gzip
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random

import pytest

from backends.errors import WrongKind
from backends.maintenance.backup import init
from backends.volume.page import BLOCK
from tests.backends import faults
from tests.backends.faults.test_power_cuts import CUTS, cut_at_every_call
from tests.backends.faults.workload import Client, open_on, put
from tests.backends.snapshots.conftest import MIB, picture, picture_of
from tests.faulty import FaultyDevice, Given

pytestmark = [pytest.mark.usefixtures("no_threads"), pytest.mark.timeout(300 + CUTS // 5)]

PARTITIONS = {"A": 75, "B": 25}


@pytest.mark.parametrize("members", [1, 2])
async def test_the_first_snapshot_changes_the_format_whole_or_not_at_all(members):
    image = gzip.decompress((Path(faults.__file__).parent / "format-1.img.gz").read_bytes())
    blocks = {at: image[at : at + BLOCK] for at in range(0, len(image), BLOCK)}
    outcomes = Counter()
    for seed in range(CUTS // 1000 // members or 1):
        devices = [FaultyDevice(4 * MIB, blocks, f"disk {n}") for n in range(members)]
        async with await open_on(*devices, partitions=PARTITIONS) as store:
            whole, taken = await picture(store), [False]
            cuts = cut_at_every_call(devices, Random(seed), taken.copy)
            await store.snapshots.take("first")
            taken[0] = True
        for cut in cuts:
            async with await open_on(*cut.devices, partitions=PARTITIONS) as store:
                outcome = store._volume.root.format, *store.snapshots.names
                assert outcome in [(2, "first"), (1,)][: 1 if cut.allowed[0] else 2]
                assert (await picture(store), (await store.check()).problems) == (whole, [])
                if outcome == (1,):
                    await store.snapshots.take("first")
                assert await picture_of(store, "first") == whole
                outcomes[outcome] += 1
    assert len(outcomes) == 2


@pytest.mark.parametrize(("members", "sync"), [(1, "always"), (1, "1h"), (2, "always")])
async def test_no_block_of_a_snapshot_is_reused_and_none_is_leaked(members, sync):
    made, seed = 0, 0
    while made < CUTS // 50:
        random, seed = Random(f"{members} {sync} {seed}"), seed + 1
        devices = [FaultyDevice(2 * MIB, name=f"disk {n}") for n in range(members)]
        await init(Given(*devices))
        cuts, pictures = await work_with_snapshots(devices, random, sync)
        for cut in cuts:
            async with await open_on(*cut.devices) as store:
                assert store.read_only is None and cut.allowed <= set(store.snapshots.names)
                assert (await store.check()).problems == []
                for name in store.snapshots.names:
                    assert name not in pictures or await picture_of(store, name) == pictures[name]
                    await store.snapshots.remove(name)
                assert not store._volume.blocks.kept
        made += len(cuts)
    print(f"{made} cuts")


async def work_with_snapshots(devices, random, sync):
    """Return the cuts, each with the snapshots that must be there; and what each one holds."""
    client, pictures, promised = Client("x", random), {}, set()
    async with await open_on(*devices, sync=sync) as store:
        await client.step(store)
        cuts = cut_at_every_call(devices, random, promised.copy)
        for name in "abc":
            await put(store, f"/x/0{name}", random.randbytes(9000))
            for _ in range(2):
                await client.step(store)
            await store.accounts.update("x", quota=None)
            pictures[name] = await picture(store)
            await store.snapshots.take(name)
            promised.add(name)
            await store.administrator().remove(f"/x/0{name}")
            if name == "b":
                with suppress(WrongKind):
                    await store.snapshots.restore("a", "/x")
                promised.remove("a")
                await store.snapshots.remove("a")
    return cuts, pictures

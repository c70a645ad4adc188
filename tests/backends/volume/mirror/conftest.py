from random import Random

import pytest

from backends.maintenance.backup import init
from backends.volume.page import BLOCK
from tests.backends.faults.workload import open_on, put
from tests.faulty import FaultyDevice, Given

DATA = Random(1).randbytes(64 * BLOCK)


@pytest.fixture
def mirrored():
    """Make a mirror that holds /file. Return its members, and a function that damages the file."""

    async def make(names="ab"):
        await init(Given(*(members := [FaultyDevice(4 * 2**20, name=name) for name in names])))
        async with await open_on(*members) as store:
            await put(store, "/file", DATA)
            [extent] = await store.administrator().extents("/file")

        def spoil(member, blocks):
            for block in blocks:
                member.flip((extent.start + block) * BLOCK + members.index(member))

        return members, spoil

    return make

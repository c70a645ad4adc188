import pytest

from backends import Attributes, Flag, Kind, Removal
from backends.maintenance.snapshots.compare import _INCIDENTAL
from tests.backends.faults.workload import entries, open_on
from tests.faulty import FaultyDevice

MIB = 2**20


@pytest.fixture
async def small():
    """A store of 4 MiB, which must end up consistent."""
    async with await open_on(FaultyDevice.formatted(4 * MIB)) as store:
        yield store
        assert (await store.check()).problems == []


async def picture(store, directory="/"):
    """By path, all that a user can tell of each version there."""
    admin, seen = store.administrator(), {}
    async for entry in entries(admin, directory):
        header, is_file = entry.header, entry.header.kind is Kind.FILE
        ignored = {*_INCIDENTAL, *["modified"] * (header.kind is Kind.DIRECTORY)}
        attributes = {name: value for name, value in vars(header).items() if name not in ignored}
        data = await admin.read_file(entry.ref) if is_file else b""
        seen.setdefault(entry.path, []).append((entry.version, entry.deleted, attributes, data))
    return seen


async def picture_of(store, name, directory="/"):
    async with await store.snapshots.open(name) as past:
        return await picture(past, directory)


async def remove_tree(admin, path):
    for entry in reversed([entry async for entry in entries(admin, path)]):
        if Flag.DONT_DELETE in entry.header.flags:
            await admin.set_attributes(entry.ref, Attributes(flags=Flag.NONE))
        await admin.remove(entry.ref, Removal.VERSION)
    await admin.remove(path)

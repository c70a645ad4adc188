"""What every location must do, and what it must do if its features say that it can."""

import random
from contextlib import asynccontextmanager
from datetime import UTC
from functools import partial

import pytest

from backends import Access, DataKind, IfExists, Kind, Right
from gateway.administer import administer
from gateway.locations.errors import FAILURES, LocationError, Missing
from gateway.locations.model import Item, Metadata, by_name, resolve
from gateway.locations.permissions import Permissions
from gateway.locations.resolver import LocationResolver
from tests.gateway.shell import ON_CHAOSNET, SERVERS

JULY_1987 = 553_780_800 * 10**9


@pytest.fixture(params=["host", "store", "served store", *SERVERS, *ON_CHAOSNET])
async def place(request, gateway, homes, tmp_path):
    @asynccontextmanager
    async def directly(**_):
        yield gateway.administration()

    (tmp_path / "home").mkdir()
    homes |= {"host": str(tmp_path / "home"), "served store": "store:/alice"}
    reach = directly if request.param == "store" else partial(administer, gateway.config, live=True)
    async with LocationResolver(
        reach, lambda: gateway.config.timezone or UTC, None, lambda: gateway.config.chaosnet
    ) as places:
        yield await places.open(homes[request.param])


async def pieces(data, fail=False):
    for start in range(0, len(data), 1000):
        yield data[start : start + 1000]
    if fail:
        raise LocationError("The source broke.")


async def put(place, name, data, if_exists=IfExists.ERROR, bits=None, metadata=None):
    item = Item((*place.path, name), bits=bits or 8 * len(data), metadata=metadata or Metadata())
    written = await place.location.write(item, pieces(data), if_exists)
    if place.location.features.describes_later:
        await place.location.describe(written, item.metadata)
    return written


async def get(place, name, version=0):
    return await place.location.get((*place.path, name), version=version)


async def content(place, item):
    return b"".join([chunk async for chunk in place.location.read(item)])


async def test_files_of_every_size_come_back(place):
    for size in (0, 1, 511, 512, 513, 70_000):
        data = random.Random(size).randbytes(size)
        written = await put(place, f"F{size}", data)
        found = await get(place, f"F{size}")
        assert await content(place, written) == await content(place, found) == data
        assert found.kind is Kind.FILE
        assert found.size in (size, None)


async def test_a_length_need_not_be_known_in_advance(place):
    item = await place.location.write(Item((*place.path, "F")), pieces(b"abc"), IfExists.ERROR)
    assert await content(place, item) == b"abc"


async def test_what_is_missing_is_not_found(place):
    assert await place.location.find((*place.path, "NONE")) == []
    assert await place.location.find((*place.path, "NONE", "MORE"), follow=True) == []
    assert await place.location.is_directory(place.path)
    with pytest.raises(Missing):
        await get(place, "NONE")


async def test_listing(place):
    await put(place, "A", b"1")
    await put(place, "B", b"22")
    if not place.location.features.can_list:
        with pytest.raises(LocationError, match="--files-from"):
            await place.location.entries(place.path)
        return
    names = by_name(await place.location.entries(place.path))
    assert {name: await content(place, item) for name, [item] in names.items()} == {
        "A": b"1",
        "B": b"22",
    }


async def test_a_replacement_is_whole_or_not_at_all(place):
    await put(place, "F", b"old")
    for name, if_exists in (("F", IfExists.SUPERSEDE), ("G", IfExists.ERROR)):
        item = Item((*place.path, name), bits=8 * 100_000)
        with pytest.raises(LocationError, match="source broke"):
            await place.location.write(item, pieces(bytes(90_000), fail=True), if_exists)
    assert await content(place, await get(place, "F")) == b"old"
    assert not any(item.live for item in await place.location.find((*place.path, "G")))
    await put(place, "F", b"new", IfExists.SUPERSEDE)
    assert await content(place, await get(place, "F")) == b"new"


async def test_rename_and_remove(place):
    location = place.location
    await put(place, "A", b"a")
    await put(place, "B", b"b")
    with pytest.raises(FAILURES):
        await location.rename(await get(place, "A"), (*place.path, "B"))
    await location.rename(await get(place, "A"), (*place.path, "B"), overwrite=True)
    await location.rename(await get(place, "B"), (*place.path, "C"))
    assert await content(place, await get(place, "C")) == b"a"
    await location.remove(await get(place, "C"))
    for name in "ABC":
        with pytest.raises(Missing):
            await get(place, name)


async def test_it_holds_the_metadata_that_its_features_say(place):
    readable = Permissions(Access(world=Right.READ | Right.OBEY))
    metadata = Metadata(JULY_1987, author="moon", data_kind=DataKind.BINARY, byte_size=16)
    metadata.archive, metadata.protected, metadata.access, metadata.mode = (
        True,
        True,
        readable,
        0o754,
    )
    await put(place, "F", b"\1\2\3\0", bits=28, metadata=metadata)
    found, holds = await get(place, "F"), place.location.features.metadata
    lost = place.location.cannot_hold(Item(found.path, bits=28, metadata=metadata))
    assert set(lost) == metadata.known().keys() - holds | (
        set() if place.location.features.bits else {"bits"}
    )
    assert found.bits == 28 or "bits" in lost
    for name in holds & metadata.known().keys() - {"access"}:
        assert getattr(found.metadata, name) == getattr(metadata, name)
    assert not found.metadata.access or found.metadata.access.is_equivalent(readable)


async def test_it_has_the_structure_that_its_features_say(place):
    location, features = place.location, place.location.features
    first = await put(place, "F", b"one")
    wanted = {
        "directories": lambda: location.make(Item((*place.path, "D"), Kind.DIRECTORY)),
        "links": lambda: location.make(Item((*place.path, "L"), Kind.LINK, target="F")),
        "redirectors": lambda: location.make(Item((*place.path, "X"), Kind.EXTERNAL, target="b:c")),
        "hard_links": lambda: location.link(first, Item((*place.path, "H"))),
    }
    for feature, make in wanted.items():
        if getattr(features, feature):
            await make()
        else:
            with pytest.raises(LocationError, match="has no"):
                await make()
    if features.directories:
        assert await location.entries((await get(place, "D")).path) == []
    if features.links:
        assert resolve(place.path, (await get(place, "L")).target) == first.path
        assert (await location.get((*place.path, "L"), follow=True)).path == first.path
    if features.redirectors:
        assert (await get(place, "X")).target == "b:c"
    if features.hard_links:
        assert (await get(place, "H")).identity == (await get(place, "F")).identity is not None
    if features.versions:
        await put(place, "F", b"two", IfExists.NEW_VERSION)
        versions = await location.find(first.path)
        assert [await content(place, item) for item in versions] == [b"one", b"two"]
        assert await content(place, await get(place, "F", -1)) == b"one"

"""The policies that no flag of `copy` reaches, on an ordinary user's session."""

import pytest

from backends import Access, Attributes, Flag, IfExists, Ref, Removal, Right
from backends.errors import NoRoom
from gateway.locations.base import Place
from gateway.locations.model import Item
from gateway.locations.store import StoreLocation
from gateway.operations.copy import copy
from gateway.operations.policy import Carry, Clash, Policy
from gateway.operations.remove import remove
from gateway.operations.report import Report
from gateway.operations.source import selection_of
from gateway.operations.upload import upload
from tests.gateway.operations.moving import move
from tests.gateway.samples import history, names_in


@pytest.fixture
def alice(gateway):
    return gateway.store.session(gateway.store.accounts.get("alice"))


@pytest.fixture
def at(gateway, alice):
    location = StoreLocation(alice, gateway.store.accounts)
    return lambda path="": Place(location, ("alice", *filter(None, path.split("/"))))


async def fill(session, files):
    for name, data in files.items():
        await session.mkdir(f"/alice/{name}".rpartition("/")[0], parents=True)
        await session.write_file(f"/alice/{name}", data, IfExists.NEW_VERSION)


async def held(session, directory):
    """Each name's versions, at any depth."""
    found = {}
    async for entry in session.list(directory):
        if entry.header.kind.name == "DIRECTORY":
            inner = await held(session, entry.path)
            found |= {f"{entry.name}/{name}": data for name, data in inner.items()}
        else:
            found[entry.name] = await history(session, entry.path)
    return found


OLD, NEW = [b"old"], [b"new"]


@pytest.mark.parametrize("verb", ["copy", "move"])
@pytest.mark.parametrize(
    ("clash", "expected"),
    [
        (Clash.SKIP, {"f": OLD, "d/g": OLD}),
        (Clash.NEW_VERSION, {"f": OLD + NEW, "d/g": OLD + NEW}),
        (Clash.KEEP_BOTH, {"f": OLD, "f~2": NEW, "d/g": OLD, "d~2/g": NEW}),
    ],
)
async def test_a_selection_that_clashes(alice, at, verb, clash, expected):
    await fill(alice, {"f": b"new", "d/g": b"new", "other": b"", "to/f": b"old", "to/d/g": b"old"})
    report = Report()
    if verb == "copy":
        await copy(at(), at("to"), Policy(clash), report, selection_of(["f", "d"]))
    for name in "fd" if verb == "move" else "":
        await move(at(name), at("to"), Policy(clash), report)
    assert (await held(alice, "/alice/to"), report.failures) == (expected, 0)
    stays = verb == "copy" or clash is Clash.SKIP
    assert await names_in(alice, "/alice") == ["d", "f"] * stays + ["other", "to"]


async def test_a_merge_takes_soft_deleted_files_along(alice, at):
    await fill(alice, {"d/gone": b"gone", "to/d/g": b"old"})
    await alice.remove("/alice/d/gone", Removal.SOFT)
    await move(at("d"), at("to"), Policy(Clash.NEW_VERSION), Report())
    assert await names_in(alice, "/alice") == ["to"]
    await alice.undelete("/alice/to/d/gone")
    assert await held(alice, "/alice/to") == {"d/g": OLD, "d/gone": [b"gone"]}


async def test_what_is_in_the_way_is_set_aside(alice, at):
    await fill(alice, {"a/f": b"new", "a/d/g": b"new", "a/e": b"new", "a/same": b"old"})
    await fill(alice, {"b/f": b"old", "b/d": b"old", "b/e/g": b"old", "b/same": b"old"})
    await copy(at("a"), at("b"), Policy(Clash.SET_ASIDE), Report())
    assert await held(alice, "/alice/b") == {
        **dict.fromkeys(["f", "d/g", "e"], NEW),
        **dict.fromkeys(["f.~1~", "d.~1~", "e.~1~/g", "same"], OLD),
    }


async def test_a_description_keeps_numbers_marks_and_links_but_not_access(alice, at):
    shared = Attributes(access=Access(world=Right.READ), flags=Flag.ARCHIVE)
    await alice.mkdir("/alice/a")
    for number in (7, 328):
        await alice.write_file(Ref("/alice/a/f", number), b"x", IfExists.NEW_VERSION, shared)
    await alice.link("/alice/a/f", "/alice/a/g")
    await copy(at("a"), at("b"), Policy(carry=Carry.DESCRIPTION), Report())
    new, old = await alice.versions("/alice/b/f")
    assert (old.version, new.version) == (7, 328)
    assert (new.header.access, new.header.flags) == (Access(), Flag.ARCHIVE)
    assert (await alice.stat("/alice/b/g")).header.id == new.header.id


async def test_a_directory_that_may_not_be_deleted_is_not_emptied(alice, admin, at):
    await admin.mkdir("/bob/d", Attributes(access=Access(world=Right.FREE)))
    await admin.write_file("/bob/d/f", b"", attributes=Attributes(access=Access(world=Right.FREE)))
    await admin.set_attributes("/bob", Attributes(access=Access(world=Right.READ)))
    location = at().location
    await remove(location, [await location.find(("bob", "d"))], report := Report())
    assert [each.error for each in report.outcomes] == ["You may not delete /bob/d."]
    assert await names_in(admin, "/bob/d") == ["f"]


async def stream(data):
    yield data


async def test_uploads_find_their_own_names(alice, at):
    for clash in (Clash.REFUSE, Clash.NEW_VERSION):
        for name in ("Makefile", "makefile"):
            sent = stream(name.encode())
            assert not (await upload(Item((name,)), sent, at(), Policy(clash), Report())).error
    assert await held(alice, "/alice") == {
        "Makefile": [b"Makefile"] * 2,
        "makefile~2": [b"makefile"] * 2,
    }
    assert (await upload(Item(("makefile",)), stream(b""), at(), Policy(), Report())).error


async def test_an_upload_that_cannot_fit_ends_the_job(gateway):
    async def endless():
        while True:
            yield bytes(2**20)

    accounts, report = gateway.store.accounts, Report()
    home = Place(StoreLocation(gateway.store.session(accounts.get("carol")), accounts), ("carol",))
    report.stops_at += (NoRoom,)
    with pytest.raises(NoRoom):
        await upload(Item(("big",), bits=2**33), endless(), home, Policy(), report)
    assert await names_in(gateway.store.administrator(), "/carol") == []

"""One table of cases, run through the command and through the console, with the same result."""

from dataclasses import dataclass, field

import pytest

from backends import Attributes, Flag, IfExists, Kind, Ref, Removal
from backends.names import FORMER_NAME, former_name_record
from gateway.core import Gateway
from tests.gateway.running import CONFIG
from tests.gateway.web.calls import job

MARKED = Attributes(flags=Flag.ARCHIVE)
PROTECTED = Attributes(flags=Flag.DONT_DELETE)
STAND_IN = Attributes(properties={FORMER_NAME: former_name_record("makefile~2", "makefile")})


@dataclass
class Case:
    """`verb` is done to the folder `d`, whose destination is the folder `to`.

    A file is `PATH` or `PATH;VERSION`, with its data, or `=PATH` for a hard link, or `->TARGET`.
    A leading `-` makes it soft-deleted. `after` is every file and empty folder that there then is.
    """

    verb: str
    before: dict
    after: dict
    attributes: dict = field(default_factory=dict)
    marked: tuple = ()
    fails: bool = False


def copied(before, arrived, **more):
    """A merging copy, which leaves all that was there."""
    there = {name if ";" in name else f"{name};1": data for name, data in before.items()}
    return Case("copy", before, there | arrived, **more)


CASES = {
    "version numbers": copied({"d/f;7": "a", "d/f;328": "b"}, {"to/d/f;7": "a", "to/d/f;328": "b"}),
    "the Archive mark": copied(
        {"d/f": "f", "d/g": "g"},
        {"to/d/f;1": "f", "to/d/g;1": "g"},
        attributes={"d/f": MARKED},
        marked=("d/f;1", "to/d/f;1"),
    ),
    "a mark that is there": copied(
        {"d/f": "new", "to/d/f": "old"},
        {"to/d/f;2": "new"},
        attributes={"to/d/f": MARKED},
        marked=("to/d/f;1", "to/d/f;2"),
    ),
    "hard links": copied(
        {"d/f": "f", "d/sub/g": "=d/f"}, {"to/d/f;1": "f", "to/d/sub/g;1": "=to/d/f"}
    ),
    "a link": copied({"d/f": "f", "d/l": "->f"}, {"to/d/f;1": "f", "to/d/l;1": "->f"}),
    "a soft-deleted file": copied({"d/f": "f", "-d/g": "g"}, {"to/d/f;1": "f"}),
    "the same file": copied({"d/f": "f", "to/d/f": "f"}, {}),
    "later versions": copied(
        {"d/f;1": "a", "d/f;2": "b", "d/f;3": "c", "to/d/f": "a"},
        {"to/d/f;2": "b", "to/d/f;3": "c"},
    ),
    "a twin": copied({"d/makefile": "m", "to/d/Makefile": "M"}, {"to/d/makefile~2;1": "m"}),
    "a twin again": copied(
        {"d/makefile": "new", "to/d/Makefile": "M", "to/d/makefile~2": "old"},
        {"to/d/makefile~2;2": "new"},
        attributes={"to/d/makefile~2": STAND_IN},
    ),
    "twin folders": copied({"d/src/f": "s", "to/d/Src/f": "S"}, {"to/d/src~2/f;1": "s"}),
    "two Unicode forms": copied({"d/\xe9": "1", "to/d/e\u0301": "2"}, {"to/d/\xe9~2;1": "1"}),
    "a folder in the way": copied(
        {"d/f": "f", "d/g": "g", "to/d/f/x": "x"}, {"to/d/g;1": "g"}, fails=True
    ),
    "a move": Case(
        "move",
        {"d/f;7": "a", "d/f;328": "b", "-d/g": "g"},
        {"to/d/f;7": "a", "to/d/f;328": "b", "-to/d/g;1": "g"},
    ),
    "a move to a twin": Case(
        "move", {"d/f": "d", "to/D/f": "D"}, {"to/d~2/f;1": "d", "to/D/f;1": "D"}
    ),
    "a move to a taken name": Case(
        "move", {"d/f": "f", "to/d/g": "g"}, {"d/f;1": "f", "to/d/g;1": "g"}, fails=True
    ),
    "a removal": Case("delete", {"d/f;1": "a", "d/f;2": "b", "-d/s/g": "g"}, {"to": None}),
    "a protected file": Case(
        "delete",
        {"d/s/f": "f", "d/g": "g"},
        {"d/s/f;1": "f", "to": None},
        attributes={"d/s/f": PROTECTED},
        fails=True,
    ),
    "a protected folder": Case(
        "delete", {"d/f": "f"}, {"d/f;1": "f", "to": None}, attributes={"d": PROTECTED}, fails=True
    ),
}
COMMANDS = {
    "copy": "copy -r --new-version store:/alice/d store:/alice/to/d",
    "move": "mv store:/alice/d store:/alice/to",
    "delete": "rm -r store:/alice/d",
}
REQUESTS = {
    "copy": {"to": "/alice/to", "clash": "version"},
    "move": {"to": "/alice/to"},
    "delete": {"undo": False},
}


@pytest.fixture
async def gateway(config_file):
    config_file.write_text(CONFIG + "web: {tcp: 0}\n")
    async with Gateway(config_file) as gateway:
        yield gateway


async def lay_out(session, case):
    await session.mkdir("/alice/to")
    for name, data in case.before.items():
        path, _, version = f"/alice/{name.lstrip('-')}".partition(";")
        await session.mkdir(path.rpartition("/")[0], parents=True)
        if data.startswith("="):
            await session.link(f"/alice/{data[1:]}", path)
        elif data.startswith("->"):
            await session.symlink(path, data[2:])
        else:
            await session.write_file(
                Ref(path, int(version or 0)), data.encode(), IfExists.NEW_VERSION
            )
        if name.startswith("-"):
            await session.remove(path, Removal.SOFT)
    for name, attributes in case.attributes.items():
        await session.set_attributes(f"/alice/{name}", attributes)


async def survey(session):
    """Return what there is, as `Case.after` and `Case.marked` give it."""
    found, marked, first_names, folders = {}, [], {}, ["/alice"]
    for folder in folders:
        entries = [each async for each in session.list(folder, versions=True, deleted=True)]
        found |= {} if entries else {folder.removeprefix("/alice/"): None}
        for entry in entries:
            header, path = entry.header, entry.path.removeprefix("/alice/")
            name = f"{'-' * entry.deleted}{path};{entry.version}"
            marked += [name] * (Flag.ARCHIVE in header.flags)
            if header.kind is Kind.DIRECTORY:
                folders.append(entry.path)
            elif header.kind is Kind.LINK:
                found[name] = f"->{header.target}"
            elif (first := first_names.setdefault(header.id, path)) != path:
                found[name] = f"={first}"
            else:
                found[name] = (await session.read_file(entry.ref)).decode()
    return found, tuple(sorted(marked))


@pytest.mark.parametrize("way", ["command", "console"])
@pytest.mark.parametrize("title", CASES)
async def test_the_result_is_the_same(alice, http, fsgate, title, way):
    await lay_out(alice, case := CASES[title])
    if way == "command":
        await fsgate(*COMMANDS[case.verb].split(), status=int(case.fails))
    else:
        done = await job(http, case.verb, "d", **REQUESTS[case.verb])
        assert (done["done"], done["failed"]) == (True, case.fails), done["problems"]
    assert await survey(alice) == (case.after, case.marked)


@pytest.mark.parametrize("way", ["command", "console"])
async def test_each_version_keeps_its_own_attributes(gateway, alice, http, fsgate, way):
    async def attributes(path):
        headers = [entry.header for entry in await alice.versions(path)]
        return [(each.flags, each.read_password, dict(each.properties)) for each in headers]

    await alice.mkdir("/alice/d")
    await alice.mkdir("/alice/to")
    for data in b"1", b"2", b"3":
        await alice.write_file("/alice/d/f", data, IfExists.NEW_VERSION)
    password = await gateway.store.hash_password("secret")
    given = Attributes(flags=Flag.ARCHIVE, read_password=password, properties={"tape": "7"})
    await alice.set_attributes(Ref("/alice/d/f", 2), given)
    if way == "command":
        await fsgate(*COMMANDS["copy"].split())
    else:
        await job(http, "copy", "d", **REQUESTS["copy"])
    assert await attributes("/alice/to/d/f") == await attributes("/alice/d/f")

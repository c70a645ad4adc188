"""In every front end, a command that is refused changes nothing, at whichever of its steps."""

import itertools
import re
from contextlib import suppress
from dataclasses import replace

import pytest

from backends import SYSTEM, Access, Attributes, Flag, IfExists, Kind, Ref, Removal, Right
from backends.errors import InUse, StoreFull
from gateway import Gateway
from tests.conftest import eventually
from tests.gateway.conformance.front_ends import FRONT_ENDS
from tests.gateway.conformance.refusals import SENDERS
from tests.gateway.running import in_memory
from tests.protocols.transports.chaosnet.rig import SECTION

HOME = "/alice"


async def furnish(gateway):
    """Give alice a new home: F has three versions, and HIDDEN two that are soft-deleted."""
    store = gateway.store
    admin = store.administrator()
    await admin.rename(HOME, "/used" + str((await admin.stat(HOME)).header.id))
    await admin.mkdir(HOME, Attributes(owner=store.accounts.get("alice").id))
    await store.accounts.update("alice", quota=None)
    for name in "F", "F", "F", "HIDDEN", "HIDDEN", "G":
        await admin.write_file(f"{HOME}/{name}", b"old " + name.encode(), IfExists.NEW_VERSION)
    for _ in range(2):
        await admin.remove(f"{HOME}/HIDDEN", Removal.SOFT)
    contiguous = Attributes(flags=Flag.CONTIGUOUS, reserved=2)
    await admin.write_file(f"{HOME}/C", b"c" * 1024, attributes=contiguous)
    shared = replace(contiguous, owner=SYSTEM, creator=SYSTEM, access=Access(world=Right.FREE))
    await admin.write_file(f"{HOME}/SHARED", b"s" * 1024, attributes=shared)
    await admin.mkdir(f"{HOME}/D", Attributes(defaults=Access(owner=Right.READ)))


async def contents(store, directory=HOME):
    """Every entry beneath a directory, with its header, which changes whenever its data does."""
    admin, found = store.administrator(), {}
    async for entry in admin.list(directory, versions=True, deleted=True, transient=True):
        found[entry.ref] = entry.header
        if entry.header.kind is Kind.DIRECTORY:
            found |= await contents(store, entry.path)
    return found


def setting(ref, **attributes):
    return lambda store, admin: admin.set_attributes(ref, Attributes(**attributes))


def given_away(ref, rights):
    return setting(ref, owner=SYSTEM, creator=SYSTEM, access=Access(world=rights))


NEWEST, OLDEST = f"{HOME}/F", Ref(f"{HOME}/F", 1)
HIDDEN = Ref(f"{HOME}/HIDDEN", 1, deleted=True)
OBSTACLES = {
    "F is protected": setting(NEWEST, flags=Flag.DONT_DELETE),
    "G is protected": setting(f"{HOME}/G", flags=Flag.DONT_DELETE),
    "HIDDEN is partly protected": setting(HIDDEN, flags=Flag.DONT_DELETE),
    "F may only be changed": given_away(NEWEST, Right.READ | Right.MODIFY),
    "F has a version that may only be read": given_away(OLDEST, Right.READ),
    "the home may only be added to": setting(HOME, access=Access(owner=Right.READ | Right.APPEND)),
    "the home may only be read": setting(HOME, access=Access(owner=Right.READ)),
    "F is locked": lambda store, admin: admin.open(NEWEST, allow=Right.READ),
    "NEW is being written": lambda store, admin: admin.create(f"{HOME}/NEW"),
    "NEW has been taken": lambda store, admin: admin.mkdir(f"{HOME}/NEW"),
    "the quota is full": lambda store, admin: store.accounts.update("alice", quota=1),
}
"""One that starts with a file's name is tried only with the scripts that name the file."""


def full_after(changes, monkeypatch):
    """An obstacle: the store makes this many more changes, and then is full."""

    async def fill(store, admin):
        volume, count = admin._catalog.volume, itertools.count()
        change = volume.change

        async def limited(*arguments, **keywords):
            if next(count) >= changes:
                raise StoreFull("The store is full.")
            return await change(*arguments, **keywords)

        monkeypatch.setattr(volume, "change", limited)

    return fill


async def attempt(gateway, sender, script, obstacle=None):
    """Send the script, with the obstacle set before its last step, and hang up.

    Return True if that step succeeded. Otherwise require the store to be as it was.
    """
    store = gateway.store
    async with store.administrator() as admin:
        async with sender.enter(gateway) as send:
            for step in script[:-1]:
                assert await send(step), step
            with suppress(InUse):  # What alice is writing cannot be locked.
                await (obstacle(store, admin) if obstacle else admin.stat(HOME))
            before = await contents(store), list(store.accounts)
            succeeded = await send(script[-1])
        await eventually(lambda: not gateway.site.clients)
    after = await contents(store)
    if len(script) > 1 and sender.listener["protocol"].startswith("filestore"):
        # By the papers, a file that is not closed successfully is left transient.
        after = {ref: header for ref, header in after.items() if not ref.transient}
    assert succeeded or (after, list(store.accounts)) == before
    return succeeded


def test_every_protocol_has_scripts():
    assert {name.partition("+")[0] for name in FRONT_ENDS} - SENDERS.keys() == {"web"}


@pytest.mark.parametrize(
    ("name", "title"), [(name, title) for name in SENDERS for title in SENDERS[name].scripts]
)
async def test_a_refused_command_changes_nothing(name, title, monkeypatch):
    sender = SENDERS[name]
    script = sender.scripts[title]
    served = {"chaosnet": SECTION} if "chaos" in sender.listener else {}
    async with Gateway(in_memory(listeners=[sender.listener], **served)) as gateway:
        await furnish(gateway)
        if title.startswith("bad"):
            assert not await attempt(gateway, sender, script)
            return
        # Hidden versions go one at a time, which is how a full store can always let them.
        for changes in (9,) if title == "delete hidden versions" else range(5):
            with monkeypatch.context() as patch:
                if await attempt(gateway, sender, script, full_after(changes, patch)):
                    break
        else:
            pytest.fail("It never succeeded.")
        for description, obstacle in OBSTACLES.items():
            name = description.split()[0]
            if name.isupper() and not re.search(rf"(?<![A-Z-]){name}(?![A-Z-])", str(script)):
                continue
            print(description)
            await gateway.store.accounts.set_filestore_password("alice", "shrdlu")
            await furnish(gateway)
            await attempt(gateway, sender, script, obstacle)
        assert (await gateway.store.check()).problems == []

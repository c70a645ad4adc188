"""Random sharing, membership, versions and snapshots, checked in every way against a model.

ACCESS_SEEDS sets how many runs there are, and ACCESS_STEPS how long each is, up to 80.
"""

import os
import random
from contextlib import AsyncExitStack, suppress
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial

import aiohttp
import pytest

from backends import IfExists, Ref
from gateway import Gateway
from gateway.locations.store import StoreLocation
from gateway.sharing import share
from protocols.edinburgh.client import Client1977, Client1983, Client1988
from protocols.nfile.client import NfileClient
from protocols.qfile.client import QfileClient
from protocols.smfs.client import SmfsClient
from tests.gateway.conformance.front_ends import REFUSALS
from tests.gateway.running import in_memory
from tests.gateway.web.calls import lines
from tests.gateway.web.test_zips import fetch, unpacked
from tests.protocols.sftp.conftest import connect
from tests.protocols.transports.chaosnet.rig import GATEWAY, SECTION, visitor

SEEDS = range(int(os.environ.get("ACCESS_SEEDS", "1")))
STEPS = int(os.environ.get("ACCESS_STEPS", "8"))
USERS = ["alice", "bob", "carol"]
"""Each name is also the password. A shared one would be quoted, and give the owner's rights."""
GUESTS = ["world", "group:staff", "user:bob", "user:carol"]
HOME, FOLDER = "/alice", "/alice/D"
FILES = ["/alice/F", "/alice/D/G"]
DIALECTS = {
    "filestore-1977": Client1977,
    "filestore-1983": Client1983,
    "filestore-1988": Client1988,
}


@dataclass
class Model:
    """Alice owns everything. Each path has a level for each WHO, and each file its versions."""

    levels: dict = field(default_factory=lambda: {path: {} for path in (FOLDER, *FILES)})
    versions: dict = field(default_factory=lambda: {path: [] for path in FILES})
    passing: set = field(default_factory=set)
    """Those who were given a way through the folder, for the sake of the file in it."""
    staff: set = field(default_factory=set)

    def tokens(self, user):
        return {"world", f"user:{user}", *(["group:staff"] if user in self.staff else [])}

    def passes(self, tokens):
        return bool(tokens & (self.passing | self.levels[FOLDER].keys()))

    def share(self, top, who, level):
        if top == FOLDER:
            self.passing.discard(who)
        elif top.startswith(FOLDER) and level != "none":
            tokens = self.tokens(who[5:]) if who.startswith("user:") else {who, "world"}
            self.passing |= set() if self.passes(tokens) else {who}
        for path in (path for path in self.levels if path.startswith(top)):
            self.levels[path].pop(who, None)
            self.levels[path] |= {} if level == "none" else {who: level}

    def may(self, user, path, tokens=None):
        """Return "write", "read" or None. In a snapshot, `tokens` are those of the present."""
        tokens = tokens or self.tokens(user)
        if user == "alice":
            return "write"
        if path.startswith(f"{FOLDER}/") and not self.passes(tokens):
            return None
        return max((to for who, to in self.levels[path].items() if who in tokens), default=None)


async def joined(chunks):
    return b"".join([chunk async for chunk in chunks])


async def outcome(attempt):
    with suppress(*REFUSALS):
        return await attempt
    return None


class Person:
    """One account's logons in every protocol."""

    async def log_on(self, gateway, stack, name, number):
        enter, self.name, self.filestores = stack.enter_async_context, name, {}
        for protocol, dialect in DIALECTS.items():
            client = await enter(await dialect.connect(*gateway.address(protocol)))
            await client.logon(name.upper(), name.upper())
            self.filestores[protocol] = client
        smfs = [each for each in gateway.listeners if each.protocol == "smfs"][number]
        self.smfs = await enter(await SmfsClient.connect(*smfs.transport.address))
        self.nfile = await enter(await NfileClient.connect(*gateway.address("nfile"), name, name))
        host = await enter(visitor(gateway.address("chaosnet"), 0o3101 + number))
        self.qfile = await enter(QfileClient(await host.call(GATEWAY, "FILE")))
        await self.qfile.login(name, name)
        ssh = await enter(connect(gateway.address("sftp").port, name, password=name))
        self.sftp = await ssh.start_sftp_client()
        await self.browse(gateway, stack)
        await self.http.post("/api/logon", json={"name": name, "password": name})
        return self

    async def browse(self, gateway, stack):
        jar, base = aiohttp.CookieJar(unsafe=True), f"http://{gateway.address('web')}"
        http = aiohttp.ClientSession(base, cookie_jar=jar, raise_for_status=True)
        self.http = await stack.enter_async_context(http)
        return self

    def edinburgh_names(self, path):
        """1977, 1983 and SMFS see only the files that are directly in a home."""
        names = {"filestore-1988": path[1:].replace("/", ":")}
        if path == "/alice/F":
            names |= {"filestore-1977": "ALICE.F", "filestore-1983": "ALICE:F"}
        return names

    def reads(self, path):
        """Yield each way to read the newest version."""
        for protocol, name in self.edinburgh_names(path).items():
            yield protocol, joined(self.filestores[protocol].download(name))
        if path == "/alice/F":
            yield "smfs", self.smfs_read()
        yield "nfile", self.lispm_read(self.nfile, path)
        yield "qfile", self.lispm_read(self.qfile, path)
        yield "sftp", self.sftp_read(path)
        yield "console", self.download(path)
        yield "zip", self.unzip(path)

    def reads_of_oldest(self, path, versions):
        name = f"{path[1:].replace('/', ':')};-{versions - 1}"
        yield "filestore-1988", joined(self.filestores["filestore-1988"].download(name))
        yield "nfile", self.lispm_read(self.nfile, f"{path}.~version-1~")
        yield "qfile", self.lispm_read(self.qfile, f"{path}.~version-1~")
        folder, _, leaf = path.rpartition("/")
        yield "sftp", self.sftp_read(f"{folder}/.fsgate-versions/{leaf}.~1~")
        yield "console", self.download(path, version=1)

    def writes(self, path):
        """Yield each way to write, as a function of the data."""
        if path == "/alice/F":  # First, since it ends the reading that would keep Openmod out.
            yield "smfs", lambda data: self.smfs.replace("F", data, 8 * len(data))
        for protocol, name in self.edinburgh_names(path).items():
            client = self.filestores[protocol]  # From 1983, Openw needs rights in the folder too.
            write = client.upload if protocol == "filestore-1977" else partial(self.openmod, client)
            yield protocol, partial(write, name)
        yield "nfile", lambda data: self.lispm_write(self.nfile, path, data)
        yield "qfile", lambda data: self.lispm_write(self.qfile, path, data)
        yield "sftp", lambda data: self.sftp_write(path, data)
        yield "console", lambda data: self.upload(path, data)

    async def smfs_read(self):
        await self.smfs.rewind()
        return (await self.smfs.retrieve("F", 8 * 512)).data

    async def openmod(self, client, name, data):
        xno = (await client.openmod(name)).xno
        await client.writeda(xno, 0, data)
        await client.close(xno)

    async def lispm_read(self, client, path):
        async with await client.open_input(path) as file:
            return await joined(file)

    async def lispm_write(self, client, path, data):
        async with await client.open_output(path) as file:
            await file.write(data)

    async def sftp_read(self, path):
        async with self.sftp.open(path, "rb") as file:
            return await file.read()

    async def sftp_write(self, path, data):
        async with self.sftp.open(path, "wb") as file:
            await file.write(data)

    async def upload(self, path, data):
        await self.http.put("/api/content", params={"path": path, "again": "true"}, data=data)

    async def download(self, path, **more):
        return await (await self.http.get("/api/content", params={"path": path, **more})).read()

    async def unzip(self, path, **more):
        folder, _, name = path.rpartition("/")
        return unpacked(await fetch(self.http, name, path=folder, **more)).get(name)

    async def search(self, path, **more):
        """Return whether a search from the home finds the file."""
        wanted = {"path": HOME, "find": path[-1], **more}
        batches = await lines(await self.http.get("/api/entries", params=wanted))
        return any(row["name"] == path[-1] for each in batches for row in each.get("entries", ()))


class Run:
    """Makes each random change to both the store and the model, and then compares them."""

    def __init__(self, gateway, seed):
        self.store, self.random, self.model = gateway.store, random.Random(seed), Model()
        self.admin, self.snapshots, self.history = self.store.administrator(), {}, []

    def data(self):
        return self.random.randbytes(256).hex().encode()  # One block, so that no world pads it.

    async def add_version(self, path):
        await self.admin.write_file(path, self.data(), IfExists.NEW_VERSION)
        await self.note_versions(path)

    async def note_versions(self, path):
        newest, *older = await self.admin.versions(path)
        self.model.versions[path][len(older) :] = [await self.admin.read_file(newest.ref)]

    async def step(self, owner):
        choose, model, accounts = self.random.choice, self.model, self.store.accounts
        match change := choose(["share"] * 3 + ["unshare"] * 2 + ["group", "version", "snapshot"]):
            case "share" | "unshare":
                shared = [(path, who) for path in model.levels for who in model.levels[path]]
                anything = choose([*model.levels]), choose(GUESTS)
                top, who = choose(shared) if shared and change == "unshare" else anything
                level = choose(["read", "write"]) if change == "share" else "none"
                if choose([True, False]):
                    await owner.http.post("/api/share", json={"path": top, "levels": {who: level}})
                else:
                    await self.share(top, who, level)
                model.share(top, who, level)
                change = top, who, level
            case "group":
                model.staff ^= {user := choose(USERS[1:])}
                groups = (accounts.token_of("staff"),) * (user in model.staff)
                await accounts.update(user, groups=groups)
            case "version":
                await self.add_version(choose(FILES))
            case "snapshot":
                await self.take_snapshot()
        self.history.append(change)

    async def share(self, top, who, level):
        store = StoreLocation(self.admin, self.store.accounts)
        await share(store, await store.stat(top), {who: level}, store)

    async def take_snapshot(self):
        self.snapshots[(await self.store.snapshots.take()).name] = deepcopy(self.model)

    async def check(self, person, path):
        model, user = self.model, person.name
        may, versions, about = (
            model.may(user, path),
            model.versions[path],
            (user, path, self.history),
        )
        listed = path == "/alice/F" or model.may(user, FOLDER)
        for way, attempt in person.reads(path):
            assert await outcome(attempt) == (may and versions[-1]), (way, about)
        for way, attempt in person.reads_of_oldest(path, len(versions)):
            assert await outcome(attempt) == (may and versions[0]), (way, about)
        assert await person.search(path) == bool(may and listed), about
        name, then = self.random.choice([*self.snapshots.items()])
        could = may and then.may(user, path, model.tokens(user))
        for attempt in person.download(path, snapshot=name), person.unzip(path, snapshot=name):
            assert await outcome(attempt) == (could and then.versions[path][-1]), (name, about)
        listed = path == "/alice/F" or (listed and then.may(user, FOLDER, model.tokens(user)))
        assert await person.search(path, snapshot=name) == bool(could and listed), (name, about)
        for way, write in person.writes(path):
            await outcome(write(data := self.data()))
            assert (await self.admin.read_file(path) == data) == (may == "write"), (way, about)
            await self.note_versions(path)
        assert await self.admin.read_file(Ref(path, 1)) == versions[0]

    async def check_visitor(self, person, path):
        may, versions = self.model.may(None, path, {"world"}), self.model.versions[path]
        about = path, self.history
        for attempt in person.download(path), person.unzip(path):
            assert await outcome(attempt) == (may and versions[-1]), about
        assert await outcome(person.download(path, version=1)) == (may and versions[0]), about
        listed = not path.startswith(f"{FOLDER}/") or "world" in self.model.levels[FOLDER]
        assert bool(await outcome(person.search(path))) == bool(may and listed), about
        assert await outcome(person.download(path, snapshot=[*self.snapshots][-1])) is None
        await outcome(person.upload(path, self.data()))
        assert await self.admin.read_file(path) == versions[-1], about


@pytest.mark.parametrize("seed", SEEDS)
async def test_every_way_in_agrees_with_the_model(seed):
    listeners = [{"protocol": protocol, "tcp": 0} for protocol in (*DIALECTS, "nfile", "sftp")]
    listeners += [{"protocol": "smfs", "tcp": 0, "user": u, "directory": HOME} for u in USERS]
    configuration = in_memory(
        users={name: {"password": name} for name in USERS},
        listeners=[*listeners, {"protocol": "qfile", "chaos": "FILE"}],
        chaosnet=SECTION,
        web={"tcp": 0, "visitors": True},
    )
    async with Gateway(configuration) as gateway, AsyncExitStack() as stack:
        run = Run(gateway, seed)
        await gateway.store.accounts.add_group("staff")
        await run.admin.mkdir(FOLDER)
        for path in FILES * 2:
            await run.add_version(path)
        for grant in (FOLDER, "user:bob", "write"), (FILES[0], "user:carol", "read"):
            await run.share(*grant)  # So that the first snapshot has something to be closed.
            run.model.share(*grant)
        await run.take_snapshot()
        people = [await Person().log_on(gateway, stack, u, n) for n, u in enumerate(USERS)]
        stranger = await Person().browse(gateway, stack)
        for _ in range(STEPS):
            await run.step(people[0])
            for path in FILES:
                await run.check_visitor(stranger, path)
            for person in people:
                for path in FILES:
                    await run.check(person, path)

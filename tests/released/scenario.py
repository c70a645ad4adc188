"""The part of the surface that only a running gateway shows, from one run through all of it.

It gives routes, the fields that requests accept, the key paths of JSON, and metrics. A key path
such as `.clients[].peer` is spelt as `jq` spells it. The console refuses a field that it does not
know, so a request that succeeds shows that each of its fields is accepted. The exceptions are
`/api/activity`, `/api/disk` and `GET /api/zip`, which ignore one.
"""

import asyncio
import json
import logging
import socket
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

import aiohttp
import structlog
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from backends import Attributes, IfExists
from gateway import Gateway
from gateway.cli import fsgate
from protocols.edinburgh.client import Client1983
from tests.released.declared import describe_value

CONFIG = """\
store:
  backend: {type: memory, size: 16MiB}
  hash_cost: 4
  guess_delay: 0
  scrub: 30d
  snapshots: {hourly: 2}
users:
  alice: {password: shrdlu, privileges: [admin], groups: [staff], partition_quotas: {A: 8MiB}}
listeners:
  - {protocol: filestore-1983, tcp: 0}
web: {tcp: 0}
archive: {to: archive}
audit: {path: audit.jsonl}
chaosnet:
  address: "3060"
  udp: 0
  peers:
    CADR: {address: "3050", udp: "127.0.0.1:PEER_PORT"}
"""
RIGHTS = ["read", "modify", "append", "exchange", "link", "obey", "control"]
CHOICES = {"charset", "clash", "which"}
"""The fields of requests whose values are words from a fixed list."""
KEYED_BY_NAME = {".damage", ".ownerless", ".users"}
"""The objects whose keys are the names of devices or accounts, and so are no fields."""


def key_paths(value, path=""):
    if isinstance(value, dict) and path in KEYED_BY_NAME:
        value = list(value.values())
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from key_paths(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from key_paths(inner, f"{path}[]")


class Recorder:
    """Runs commands and makes requests, and keeps in `lines` what they show of the surface."""

    def __init__(self, config, http):
        self.config, self.http = config, http
        self.lines = set()

    def note_json(self, source, *values):
        self.lines.update(f"json {source} {path}" for each in values for path in key_paths(each))

    async def run(self, *words, statuses=(0,)):
        arguments = ["-c", str(self.config), *map(str, words)]
        result = await asyncio.to_thread(CliRunner().invoke, fsgate, arguments)
        assert result.exit_code in statuses, (words, result.output, result.exception)
        return result.stdout

    async def command(self, command, *arguments, **options):
        """`command` is the words that make it print JSON, such as `user list --json`."""
        output = await self.run(*command.split(), *arguments, **options)
        self.note_json(f"fsgate {command}", json.loads(output))
        return output

    async def open(self, route, status=200, /, **fields):
        """Make a request, and give its answer unread."""
        method, path = route.split()
        if method == "POST":
            answer = await self.http.post(path, json=fields)
        else:
            content = b"text\n" if method == "PUT" else None
            answer = await self.http.request(method, path, params=fields, data=content)
        assert answer.status == status, (route, fields, await answer.text())
        if answer.ok:
            self.lines.add(f"route {route}")
            self.lines.update(f"request {route} {name}" for name in fields)
            self.lines.update(f"request {route} {n} {fields[n]}" for n in CHOICES & set(fields))
        return answer

    async def ask(self, route, status=200, /, **fields):
        """Make a request, and give the JSON of its answer: one value, or one for each line."""
        answer = await self.open(route, status, **fields)
        body = await answer.read()
        values = [*map(json.loads, body.splitlines())] if "json" in answer.content_type else []
        self.note_json(f"{route} {status}", *values)
        return values


async def observe():
    """The lines, sorted."""
    with (
        TemporaryDirectory() as name,
        socket.socket(type=socket.SOCK_DGRAM) as peer,
        _logging_restored(),
    ):
        peer.bind(("127.0.0.1", 0))
        config = Path(name, "fsgate.yaml")
        config.write_text(CONFIG.replace("PEER_PORT", str(peer.getsockname()[1])))
        async with (
            Gateway(config) as gateway,
            await Client1983.connect(*gateway.address("filestore-1983")) as client,
            aiohttp.ClientSession(
                "http://{}:{}".format(*gateway.address("web")),
                cookie_jar=aiohttp.CookieJar(unsafe=True),
            ) as http,
        ):
            recorder = Recorder(config, http)
            await _fill(recorder, gateway, client)
            await _commands(recorder, gateway)
            await _comparing(recorder)
            await _logon(recorder)
            await _reading(recorder)
            await _changes(recorder)
            await _sharing(recorder)
            await _jobs(recorder)
            await _accounts(recorder)
            await _administration(recorder)
            await _traces(recorder, gateway, client)
            await _metrics(recorder)
            await _eviction(recorder, gateway)
            await _own_passwords(recorder)
            await recorder.ask("POST /api/logoff")
            recorder.lines |= {line async for line in _objects(gateway)}
        # The audit log is written in the background, so it is whole only once the gateway stops.
        for record in map(json.loads, config.with_name("audit.jsonl").read_text().splitlines()):
            recorder.note_json(f"audit {record['event']}", record)
        return sorted(recorder.lines)


@contextmanager
def _logging_restored():
    """A command sets up logging for its whole process. Until then it would go to its output."""
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    handlers = logging.root.handlers[:]
    try:
        yield
    finally:
        structlog.reset_defaults()
        logging.root.handlers[:] = handlers


async def _fill(recorder, gateway, client):
    """Leave something in each list, and each optional field, that an answer can have."""
    tree = recorder.config.with_name("tree.zip")
    with ZipFile(tree, "w") as archive:
        for name in ("plain", "folder/TWIN", "folder/twin"):  # One twin gets a `former_name`.
            archive.writestr(name, "text\n")
    await recorder.command("copy --report -", "-r", "--modes", f"zip:{tree}", "store:/alice/tree")
    await recorder.run("copy", "--to-charset", "ebcdic", f"zip:{tree}:/plain", "store:/alice/deck")

    session = gateway.store.session(gateway.store.accounts.get("alice"))
    for name in ("notes", "old", "draft"):
        for _ in range(2):
            await session.write_file(f"/alice/{name}", b"text\n", IfExists.NEW_VERSION)
    await session.remove("/alice/old")
    await session.symlink("/alice/link", "/alice/notes")
    await session.set_attributes("/alice/notes", Attributes(properties={"colour": "red"}))
    await recorder.run("permit", "store:/alice/notes", "group:staff=read")
    await gateway.store.snapshots.take("before")
    await session.write_file("/alice/later", b"text\n")
    await session.remove("/alice/draft")

    await client.logon("ALICE", "SHRDLU")
    await client.upload("LP:", b"text\n")
    for name in ("KEPT", "DROPPED"):
        await client.uclose(await client.openw(name))
    await client.openr("NOTES")


async def _commands(recorder, gateway):
    for command in ("status", "check", "user list", "user group list", "snapshot list"):
        await recorder.command(f"{command} --json")
    await recorder.command("user show --json", "alice")
    await recorder.command("snapshot diff --json", "before")
    await recorder.command("trim --json", statuses=(0, 1))
    host, port = gateway.address("filestore-1983")
    remote = f"filestore-1983://alice:shrdlu@{host}:{port}/ALICE"
    await recorder.command("ls --json", "-a", "-r", "store:/alice")
    await recorder.command("ls --json", remote)
    await recorder.command("stat --json", f"{remote}/NOTES")
    twins = [each.path async for each in gateway.store.administrator().list("/alice/tree/folder")]
    for path in ("/alice/tree", "/alice/notes", "/alice/link", "/alice/deck", *twins):
        await recorder.command("stat --json", f"store:{path}")
    bag = recorder.config.with_name("bag")
    await recorder.command("export --report -", "store:/alice/tree", bag)
    await recorder.command("import --report -", bag, "store:/alice/imported")


async def _comparing(recorder):
    tree, other = "store:/alice/tree", "store:/alice/imported"
    await recorder.run("mkdir", f"{other}/extra")
    await recorder.run("copy", "store:/alice/notes", f"{other}/extra")
    await recorder.command("diff --json", tree, other, statuses=(1,))
    report = recorder.config.with_name("report.json")
    report.write_text(await recorder.command("sync --report -", tree, other))
    await recorder.run("checksum", "--check", report, other)


async def _logon(recorder):
    await recorder.ask("GET /api/account", 401)
    await recorder.ask("POST /api/logon", 401, name="alice", password="wrong")
    await recorder.ask("POST /api/logon", name="alice", password="shrdlu")
    await recorder.ask("GET /api/account")


async def _reading(recorder):
    ask = recorder.ask
    await ask("GET /api/list", path="/alice")
    await ask("GET /api/list", path="/alice", after="link")
    await ask("GET /api/list", 400, path="/alice", no_such_field="1")
    await ask("GET /api/entries", path="/alice")
    await ask("GET /api/entries", path="/alice", find="plain")
    await ask("GET /api/entries", path="/alice", folders="true", snapshot="before")
    await ask("GET /api/entry", path="/alice/link")
    for route in ("GET /api/entry", "GET /api/text", "GET /api/content"):
        await ask(route, path="/alice/notes")
        await ask(route, path="/alice/notes", version=1, transient="false", snapshot="before")
        await ask(route, 404, path="/alice/missing")
    for charset in ("utf-8", "latin-1", "lispm", "lispm-raw", "ebcdic"):
        await ask("GET /api/text", path="/alice/notes", charset=charset, limit=4)
    await ask("GET /api/past")
    await ask("GET /api/deleted", path="/alice/draft")
    await ask("GET /api/rights", path="/alice/notes", version=1, transient="false")


async def _changes(recorder):
    ask = recorder.ask
    await ask("PUT /api/content", path="/alice/new")
    await ask("PUT /api/content", 409, path="/alice/new")
    await ask("PUT /api/content", path="/alice/new", again="true", modified=1e9)
    await ask("POST /api/rename", path="/alice/new", to="/alice/newer")
    await ask("POST /api/permit", path="/alice/newer", owner=RIGHTS, password=[], world=[])
    await ask("POST /api/mkdir", path="/alice/plain")
    await ask("POST /api/mkdir", path="/alice/PLAIN", exact_case=True)
    for change, name, version in [
        ("mkdir", "folder", 0),
        ("remove", "newer", 0),
        ("undelete", "newer", 1),
        ("keep", "KEPT", 0),
        ("discard", "DROPPED", 0),
        ("expunge", "folder", 0),
    ]:
        await ask(f"POST /api/{change}", path=f"/alice/{name}", version=version, transient=False)


async def _sharing(recorder):
    for level in ("write", "none", "read"):
        await recorder.ask("POST /api/share", path="/alice/tree", levels={"group:staff": level})
        recorder.lines.add(f"request POST /api/share levels {level}")


async def _jobs(recorder):
    async def job(verb, name, **fields):
        lines = await recorder.ask(f"POST /api/{verb}", path="/alice", names=[name], **fields)
        assert lines[-1] == {"done": True}, (verb, lines)

    await job("clashes", "notes")
    await job("count", "tree")
    await job("copy", "notes", to="/alice/folder")
    await recorder.ask("POST /api/clashes", path="/alice", names=["notes"], to="/alice/folder")
    await job("move", "later", to="/alice/folder")
    for clash in ("refuse", "skip", "version", "both"):
        await job("copy", "notes", to="/alice/plain", clash=clash)
        await job("move", "plain/notes", to="/alice/folder", clash=clash)
    for verb in ("delete", "purge"):
        await job(verb, "notes")
        await job(verb, "newer", undo=False)
    await job("restore", "tree", snapshot="before")
    await job("restore", "tree", snapshot="before", exact=True)
    await recorder.ask("POST /api/restore", path="/alice", names=["tree"], snapshot="missing")

    for past in ({}, {"snapshot": "before"}):
        order = await recorder.open("POST /api/zip", path="/alice", names=["tree"], **past)
        first = json.loads(await order.content.readline())
        await recorder.ask("GET /api/zip", ticket=first["ticket"])
        rest = map(json.loads, (await order.read()).splitlines())
        recorder.note_json("POST /api/zip 200", first, *rest)


async def _accounts(recorder):
    ask = recorder.ask
    fields = {"full_name": "Bob", "home": "/bob", "enabled": True, "quota": "1MiB"}
    fields |= {"groups": ["visitors"], "privileges": ["admin"]}
    await ask("POST /api/groups/add", name="visitors")
    await ask("POST /api/accounts/add", name="carol")
    await ask("POST /api/accounts/add", name="bob", password="qwerty", **fields)
    await ask("POST /api/accounts/change", name="bob", **fields)
    await ask("POST /api/accounts/change", name="bob", groups=[])
    await ask("POST /api/accounts/password", name="bob", password=None)
    for which in ("main", "filestore", "directory"):
        await ask("POST /api/accounts/password", name="bob", which=which, password="azerty")
    await ask("GET /api/accounts")
    await ask("POST /api/accounts/remove", name="carol")
    await ask("POST /api/accounts/remove", name="bob", files_to="alice")
    await ask("POST /api/groups/remove", name="visitors")


async def _own_passwords(recorder):
    for which in ("directory", "filestore", "main"):
        fields = {"name": "alice", "which": which, "present": "shrdlu", "password": "etaoin"}
        await recorder.ask("POST /api/account/password", **fields)


async def _administration(recorder):
    ask = recorder.ask
    await ask("POST /api/snapshots/take")
    await ask("POST /api/snapshots/take", name="after")
    await ask("POST /api/snapshots/remove", name="after")
    await ask("POST /api/scrub")
    for view in ("snapshots", "scrub", "clients", "queue", "disk"):
        await ask(f"GET /api/{view}")
    await ask("GET /api/disk", path="/alice/tree/plain")
    await ask("GET /api/disk", 404, path="/alice/missing")
    await ask("GET /api/disk", highlight="/alice/missing")
    [queue] = await ask("GET /api/queue")
    await ask("POST /api/queue/cancel", name=queue["jobs"][0]["name"])
    await ask("GET /api/activity", user="alice", event="write", path="notes", before=1000)
    await ask("GET /health")


async def _eviction(recorder, gateway):
    """Write a file for which there is room only if an automatic snapshot gives way."""
    session, content = gateway.store.administrator(), b"x" * (gateway.store.space().free * 2 // 3)
    await session.write_file("/large", content)
    await gateway.store.snapshots.take_automatic()
    await session.remove("/large")
    await session.write_file("/large", content)
    await recorder.command("status --json")
    await recorder.ask("GET /api/past")


async def _traces(recorder, gateway, client):
    tracing = asyncio.create_task(recorder.command("trace --json", "-n", 1))
    while not (await asyncio.wait([tracing], timeout=0.02))[0]:
        await client.datime()
    await tracing

    async with await recorder.open("GET /api/trace") as answer:
        traced = next(iter(gateway.site.clients.values()))
        for _ in range(5000):  # More than one batch holds, so that some are counted as missed.
            traced.trace("request", "DATIME")
        async for line in answer.content:
            if line.startswith(b"data:") and (batch := json.loads(line.removeprefix(b"data:"))):
                recorder.note_json("GET /api/trace 200", batch)
                break


async def _metrics(recorder):
    """The `process_*` metrics are the library's, and depend on the system."""
    answer = await recorder.open("GET /metrics")
    for family in text_string_to_metric_families(await answer.text()):
        for sample in family.samples if family.name.startswith("fsgate_") else ():
            labels = "".join(f" {key}={value}" for key, value in sample.labels.items())
            recorder.lines.add(f"metric {sample.name} {family.type}{labels}")


async def _objects(gateway):
    """The public members of objects whose classes have no public name."""
    evicted = await gateway.store.snapshots.evicted()
    for path, owner, names in [
        ("backends:Snapshots.evicted.result[]", evicted[0], "name time"),
        ("backends:Store.scrub", gateway.store.scrub, "status start finish"),
        ("gateway:Gateway.status.result", await gateway.status(), "health scrub archive chaosnet"),
    ]:
        for name in names.split():
            for line in describe_value(f"{path}.{name}", getattr(owner, name)):
                yield f"python {line}"

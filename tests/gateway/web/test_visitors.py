"""What a browser with no logon can see and do, when `web.visitors` is set."""

import asyncio
import io
import json
import re
import socket
import zipfile

import pytest
from aiohttp import web

from backends import Access, Attributes, Grant, IfExists, Ref, Right
from backends.errors import AccessDenied
from backends.visitor import Visitor
from gateway.web import logons
from gateway.web.routes.text import TextRoutes
from tests.gateway.web.calls import crowd, get, lines, plant, publish

READ = Attributes(access=Access(world=Right.READ))
CLOSED = Attributes(access=Access())
OPEN_TO_ANYONE = {"/", "/health", "/metrics", "/api/logon", "/api/logoff"}
READING = ["entries", "list", "entry", "text", "content"]
OPEN_TO_VISITORS = {("GET", f"/api/{route}") for route in [*READING, "account", "zip"]} | {
    ("POST", "/api/zip")
}


@pytest.fixture
def configuration(configuration):
    configuration["web"]["visitors"] = True
    configuration["store"]["snapshots"] = {"hourly": 2}
    return configuration


@pytest.fixture
async def visitor(visit, alice):
    """Alice has published `zork`, in a home that the world may only pass through."""
    await plant(alice, "/alice", {"diary": b"secret", "drafts/zork 2": b"secret"})
    await publish(alice, "/alice/zork")
    await plant(alice, "/alice/zork", {"dung.mud": b"old", "src/rooms.mud": b"west"})
    await alice.write_file("/alice/zork/dung.mud", b"new", IfExists.NEW_VERSION)
    await alice.write_file("/alice/zork/closed.mud", b"secret", attributes=CLOSED)
    return await visit()


async def listed(http, path, **more):
    said = await lines(await http.get("/api/entries", params={"path": path, **more}))
    rows = [row for line in said for row in line.get("entries", [])]
    return ["/".join(filter(None, [row.get("within"), row["name"]])) for row in rows]


async def zipped(http, path, *names, **more):
    async with http.post("/api/zip", json={"path": path, "names": names, **more}) as order:
        ticket = json.loads(await order.content.readline())["ticket"]
        data = await (await http.get("/api/zip", params={"ticket": ticket})).read()
    archive = zipfile.ZipFile(io.BytesIO(data))
    return {name: archive.read(name) for name in archive.namelist()}


def every_route(gateway):
    """Each method and path that the router has, with a pattern's choices written out."""
    for route in gateway._web._runner.app.router.routes():
        about = route.resource.get_info()
        if "path" in about:
            yield route.method, about["path"]
        else:
            (choices,) = re.findall(r"\(\?P<\w+>([\w|]+)\)", about["pattern"].pattern)
            for choice in choices.split("|"):
                yield route.method, re.sub("{.*}", choice, about["formatter"])


async def test_a_visitor_finds_what_is_published_and_nothing_beside_it(visitor):
    assert await listed(visitor, "/") == ["alice"]
    assert await listed(visitor, "/alice") == ["zork"]
    assert await listed(visitor, "/alice/zork") == ["dung.mud", "src"]
    assert [row["name"] for row in (await get(visitor, "list", path="/"))["entries"]] == ["alice"]
    assert await listed(visitor, "/", find="zork") == ["alice/zork"]
    assert await listed(visitor, "/", find="*.mud") == [
        "alice/zork/dung.mud",
        "alice/zork/src/rooms.mud",
    ]
    said = await lines(await visitor.get("/api/entries?path=/&find=secret"))
    assert said == [{"path": "/", "entries": [], "unsearched": 0}, {"done": True}]


async def test_a_visitor_reads_versions_and_zips(visitor):
    path = "/alice/zork/dung.mud"
    assert (await get(visitor, "text", path=path))["text"] == "new"
    assert await (await visitor.get(f"/api/content?path={path}&version=1")).read() == b"old"
    assert await zipped(visitor, "/", "alice") == {
        "alice/": b"",
        "alice/zork/": b"",
        "alice/zork/dung.mud": b"new",
        "alice/zork/src/": b"",
        "alice/zork/src/rooms.mud": b"west",
    }


async def test_a_folder_comes_and_goes_with_the_one_file_that_it_publishes(visitor, bob):
    await bob.write_file("/bob/letter", b"dear", attributes=READ)
    assert await listed(visitor, "/") == ["alice", "bob"]
    await bob.set_attributes("/bob/letter", CLOSED)
    assert await listed(visitor, "/") == ["alice"]


async def test_a_folder_that_the_world_only_passes_through_lists_no_file(visitor, alice):
    """Such as one that was moved out of the collection. Its link still works."""
    await alice.rename("/alice/zork/dung.mud", "/alice/withdrawn.mud")
    assert await listed(visitor, "/alice") == ["zork"]
    assert await listed(visitor, "/", find="*.mud") == ["alice/zork/src/rooms.mud"]
    assert "alice/withdrawn.mud" not in await zipped(visitor, "/", "alice")
    assert (await get(visitor, "text", path="/alice/withdrawn.mud"))["text"] == "new"
    await alice.set_attributes("/alice/zork", CLOSED)
    assert await listed(visitor, "/") == []


async def test_a_logon_hides_nothing_that_a_visitor_finds(visitor, visit, gateway):
    await gateway.store.snapshots.take("then")
    bob = await visit("bob", "qwerty")
    for path, more in ("/alice", {}), ("/", {"find": "*.mud"}):
        assert await listed(bob, path, **more) == await listed(visitor, path, **more)
    for query in "path=/alice/drafts", "path=/alice&snapshot=then":
        assert (await bob.get(f"/api/entries?{query}")).status == 403


async def test_closed_names_count_towards_a_searchs_bound(visitor, alice, monkeypatch):
    monkeypatch.setattr("gateway.web.routes.search._VISITOR_NAMES", 20)
    await alice.write_files([(f"/alice/zork/x{n}", b"", CLOSED) for n in range(30)])
    said = await lines(await visitor.get("/api/entries?path=/alice/zork&find=nothing"))
    assert said[0] == {"path": "/alice/zork", "entries": [], "unsearched": 0, "stopped": True}


async def test_what_is_closed_is_answered_as_if_it_were_not_there(visitor, alice, gateway):
    await alice.symlink("/alice/zork/peek", "/alice/diary")
    await alice.symlink("/alice/zork/away", "elsewhere", external=True)
    await alice.symlink("/alice/zork/round", "round")
    for version in (READ, CLOSED):  # Only the newest version has been closed.
        await alice.write_file("/alice/zork/letter", b"secret", IfExists.NEW_VERSION, version)
    locked = Attributes(read_password=await gateway.store.hash_password("SESAME"))
    await alice.write_file("/alice/zork/locked", b"secret", attributes=locked)
    assert await listed(visitor, "/alice/zork") == ["dung.mud", "src"]
    paths = ["/nobody", "/bob", "/BOB/x", "/bob/\0", "/bob/../alice/zork", "/alice/nothing"]
    paths += ["/alice/diary", "/alice/diary/x", "/alice/drafts", "/alice/drafts/../zork"]
    paths += [f"/alice/zork/{name}" for name in ("peek", "away", "round", "letter", "locked")]
    for path in paths:
        answers = [await visitor.get(f"/api/{route}", params={"path": path}) for route in READING]
        answers.append(await visitor.get("/api/content", params={"path": path, "version": 1}))
        for answer in answers:
            assert answer.status == 403, (path, answer.url)
            assert (await answer.json())["error"].startswith(f"Nothing is published at {path[:4]}")


async def test_a_link_to_what_is_published_is_followed(visitor, alice):
    await alice.symlink("/alice/zork/latest", "src/rooms.mud")
    assert await listed(visitor, "/alice/zork") == ["dung.mud", "latest", "src"]
    entry = await get(visitor, "entry", path="/alice/zork/latest")
    assert entry["leads_to"] == {"path": "/alice/zork/src/rooms.mud", "kind": "file"}


async def test_deleted_and_transient_files_and_snapshots_are_not_seen(visitor, alice, gateway):
    path = "/alice/zork/dung.mud"
    await gateway.store.snapshots.take("then")
    await alice.remove(path)
    await (await alice.create("/alice/zork/half")).abandon()
    assert await listed(visitor, "/alice/zork") == ["src"]
    assert (await get(visitor, "list", path="/alice/zork"))["deleted"] == 0
    for query in (f"path={path}&version=1", "path=/alice/zork/half&transient=true"):
        assert (await visitor.get(f"/api/content?{query}")).status == 403
    await alice.write_file(path, b"again")
    assert len(await alice.versions(path)) == 2
    assert len((await get(visitor, "entry", path=path))["versions"]) == 1
    for route in ("entries", "entry", "text", "content"):
        for snapshot in ("then", "never"):
            answer = await visitor.get(f"/api/{route}", params={"path": path, "snapshot": snapshot})
            assert answer.status == 401
    with pytest.raises(Exception, match=r"payload is not completed|disconnected"):
        await zipped(visitor, "/alice", "zork", snapshot="then")


async def test_no_account_is_named(visitor, gateway):
    grant = Grant(gateway.store.accounts.get("bob").id, Right.READ)
    given = Attributes(owner=grant.token, access=Access(world=Right.READ, groups=(grant,)))
    await gateway.store.administrator().write_file("/notice", b"hello", attributes=given)
    await gateway.store.administrator().set_attributes("/notice", Attributes(author="bob"))
    assert await get(visitor, "account") is None
    for query in ("entry?path=/notice", "entries?path=/", "list?path=/", "entries?path=/&find=not"):
        said = await (await visitor.get(f"/api/{query}")).text()
        assert "notice" in said and "bob" not in said.lower()


@pytest.fixture
def careless(monkeypatch):
    """Adds a route that asks for no logon. Name it before the gateway."""

    async def answer(request):
        return web.json_response({})

    added = [web.get("/api/later", answer), web.post("/api/text", answer), web.get("/new", answer)]
    routes = TextRoutes.routes
    monkeypatch.setattr(TextRoutes, "routes", lambda self: routes(self) + added)


async def test_every_route_is_closed_unless_it_is_listed(careless, visitor, alice, gateway):
    """The world has every right here, and still no request commits anything."""
    everything = Access(world=Right.ALL)
    path = "/alice/zork/dung.mud"
    for each in ("/alice", "/alice/zork"):
        await alice.set_attributes(each, Attributes(access=everything, defaults=everything))
    await alice.set_attributes(path, Attributes(access=everything, accessed=0))
    before = gateway.store.commits, await gateway.store.snapshots.list()
    routes, admitted = set(every_route(gateway)), set()
    assert {("GET", "/api/later"), ("POST", "/api/purge"), ("PUT", "/api/content")} < routes
    for method, route in routes:
        if route not in OPEN_TO_ANYONE and not route.startswith("/static/"):
            body = None if method in ("GET", "HEAD") else {"path": "/alice", "names": ["zork"]}
            async with visitor.request(method, route, params={"path": path}, json=body) as answer:
                if answer.status != 401:
                    admitted.add((method, route))
    assert admitted == OPEN_TO_VISITORS
    assert await zipped(visitor, "/alice/zork", "dung.mud") == {"dung.mud": b"new"}
    assert (await get(visitor, "entry", path=path))["rights"] == ["read", "obey"]
    assert (gateway.store.commits, await gateway.store.snapshots.list()) == before
    assert (await alice.stat(path)).header.accessed == 0


@pytest.fixture
def unwelcoming(configuration):
    del configuration["web"]["visitors"]


async def test_there_are_no_visitors_unless_asked_for(unwelcoming, careless, visitor, gateway):
    for method, route in every_route(gateway):
        if route not in OPEN_TO_ANYONE and not route.startswith("/static/"):
            answer = await visitor.request(method, route, params={"path": "/alice/zork"}, json={})
            assert answer.status == 401, route


async def test_an_ended_logon_does_not_pass_for_a_visitor(visitor, http, gateway):
    """Or a program would take a part of its folder for the whole."""
    await gateway.store.accounts.update("alice", enabled=False)
    assert (await http.get("/api/entries?path=/alice/zork")).status == 401
    await http.post("/api/logoff", json={})
    assert await listed(http, "/alice") == ["zork"]


async def test_the_store_itself_refuses_a_visitors_changes(visitor, alice, gateway):
    everything = Attributes(access=Access(world=Right.ALL))
    path = "/alice/zork/dung.mud"
    for each in ("/alice/zork", path):
        await alice.set_attributes(each, everything)
    session = Visitor(gateway.store.session(None))
    for change in (
        session.write_file("/alice/zork/new", b""),
        session.modify(path),
        session.mkdir("/alice/zork/new"),
        session.rename(path, "/alice/zork/new"),
        session.remove(path),
        session.set_attributes(path, CLOSED),
    ):
        with pytest.raises(AccessDenied):
            await change


async def test_a_visitors_download_holds_up_no_writer(visitor, alice, gateway):
    path = "/alice/zork/dung.mud"
    async with await Visitor(gateway.store.session(None)).open(path, allow=Right.NONE) as reader:
        async with await alice.modify(path, allow=Right.NONE) as writer:
            await writer.write(b"NEW")
        await alice.remove(Ref(path))
        assert await reader.read() == b"new"


@pytest.mark.parametrize(("limit", "found"), [("MATCHES", 20), ("NAMES", 16)])
async def test_a_search_is_bounded(visitor, http, alice, monkeypatch, limit, found):
    monkeypatch.setattr(f"gateway.web.routes.search._VISITOR_{limit}", 20)
    await crowd(alice, "/alice/zork/many", 30)
    for browser, expected in (visitor, (found, True)), (http, (30, None)):
        said = await lines(await browser.get("/api/entries?path=/alice/zork&find=file"))
        rows = sum(len(line.get("entries", [])) for line in said)
        assert (rows, said[-2].get("stopped")) == expected


async def test_a_zip_that_is_too_large_is_refused_before_it_begins(
    visitor, http, alice, monkeypatch
):
    async def refusal(browser, *names):
        async with browser.post("/api/zip", json={"path": "/alice/zork", "names": names}) as answer:
            return None if answer.ok else (answer.status, (await answer.json())["error"])

    too_much = 403, "A visitor's zip may hold 10,000 entries and 1 GiB. Take it in parts."
    assert (await refusal(visitor, *["dung.mud"] * 1000))[0] == 413
    monkeypatch.setattr("gateway.web.routes.zips._VISITOR_ENTRIES", 2)
    assert await refusal(visitor, "src") is None
    assert await refusal(visitor, "src", "dung.mud") == too_much
    assert await refusal(http, "src", "dung.mud") is None
    monkeypatch.setattr("gateway.web.routes.zips._VISITOR_BYTES", 3)
    assert await refusal(visitor, "dung.mud") is None
    assert await refusal(visitor, "src") == too_much


async def test_visitors_zips_leave_an_accounts_jobs_alone(visitor, http):
    selection = {"path": "/alice", "names": ["zork"]}
    orders = [await visitor.post("/api/zip", json=selection) for _ in range(9)]
    assert [order.status for order in orders] == [200] * 8 + [429]
    assert "alice" not in await orders[-1].text()
    assert "zork/dung.mud" in await zipped(http, "/alice", "zork")
    for order in orders:
        order.close()


@pytest.fixture
def impatient(configuration, monkeypatch):
    configuration["limits"] = {"request_timeout": "0.3s"}
    monkeypatch.setitem(logons._FOR_VISITORS, "GET /api/text", 1)


async def test_an_answer_that_is_not_taken_loses_its_place(impatient, visitor, alice, gateway):
    await alice.write_file("/alice/zork/nulls", bytes(2**20))
    deaf = socket.socket()
    deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    deaf.connect(tuple(gateway.address("web")))
    reader, writer = await asyncio.open_connection(sock=deaf)
    writer.write(b"GET /api/text?path=/alice/zork/nulls&limit=1048576 HTTP/1.1\r\n")
    writer.write(b"Host: localhost\r\n\r\n")
    assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"
    assert (await get(visitor, "text", path="/alice/zork/dung.mud"))["text"] == "new"
    assert len(await reader.read()) < 6 * 2**20
    writer.close()


async def test_an_idle_connection_keeps_no_answer(visitor, monkeypatch):
    answers = []
    respond = web.json_response
    monkeypatch.setattr(web, "json_response", lambda *a: answers.append(respond(*a)) or answers[-1])
    assert (await get(visitor, "text", path="/alice/zork/dung.mud"))["text"] == "new"
    assert [answer.body for answer in answers] == [None]

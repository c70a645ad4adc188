"""Who may use the console, and from where."""

import pytest

from backends import Access, Attributes, Privilege
from protocols.trace import TraceEvent

PRIVATE = ["account", "list?path=/", "entry?path=/", "content?path=/alice/f"]
ADMINISTRATIVE = ["clients", "trace", "disk", "queue"]


async def test_nothing_is_shown_or_changed_without_a_logon(visit):
    http = await visit()
    wrong = await http.post("/api/logon", json={"name": "alice", "password": "SHRDLU"})
    assert (wrong.status, wrong.cookies) == (401, {})
    for route in PRIVATE + ADMINISTRATIVE:
        assert (await http.get(f"/api/{route}")).status == 401
    for route in ("mkdir", "remove", "undelete", "expunge", "rename", "permit"):
        assert (await http.post(f"/api/{route}", json={"path": "/alice/f"})).status == 401
    assert (await http.put("/api/content?path=/alice/f", data=b"x")).status == 401


async def test_the_stores_access_rules_hold(visit, alice):
    await alice.write_file("/alice/f", b"private")
    bob = await visit("bob", "qwerty")
    assert (await (await bob.get("/api/list?path=/alice")).json())["entries"] == []
    for route in ["entry?path=/alice/f", "content?path=/alice/f", *ADMINISTRATIVE]:
        assert (await bob.get(f"/api/{route}")).status == 403
    opened = {"path": "/alice/f", "owner": [], "password": [], "world": ["read"]}
    assert (await bob.post("/api/permit", json=opened)).status == 403
    assert (await bob.post("/api/remove", json={"path": "/alice/f"})).status == 403
    assert (await bob.put("/api/content?path=/alice/f&again=true", data=b"x")).status == 403


@pytest.mark.parametrize("ending", ["logoff", "password", "disabled", "idle"])
async def test_a_logon_ends(gateway, http, visit, ending, monkeypatch):
    (cookie,) = http.cookie_jar
    assert (cookie["httponly"], cookie["samesite"]) == (True, "Strict")
    kept = {"Cookie": f"{cookie.key}={cookie.value}"}
    if ending == "logoff":
        await http.post("/api/logoff", json={})
    elif ending == "password":
        await gateway.store.accounts.set_password("alice", "another")
    elif ending == "disabled":
        await gateway.store.accounts.update("alice", enabled=False)
    else:
        monkeypatch.setattr("gateway.web.logons.time", type("", (), {"monotonic": lambda: 1e12}))
    assert (await (await visit()).get("/api/account", headers=kept)).status == 401


async def test_the_trace_stops_with_the_privilege(gateway, http):
    async with http.get("/api/trace") as trace:
        assert await trace.content.readline() == b"data: []\n"
        await gateway.store.accounts.update("alice", privileges=Privilege.NONE)
        (watcher,) = gateway.site.tracer.watchers
        watcher(TraceEvent(0, "nfile", 1, "peer", "request", "unseen", b""))
        assert await trace.content.read() == b"\n"
    assert gateway.site.tracer.watchers == []


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:8037", 200),
        ("[::1]:8037", 200),
        ("Files.Example", 200),
        ("other.example", 403),
        ("localhost.other.example", 403),
        ("other.example@localhost", 403),
        ("192.0.2.1", 403),
    ],
)
async def test_only_its_own_host_names_are_served(http, host, status):
    for route in ("/", "/metrics", "/api/account"):
        assert (await http.get(route, headers={"Host": host})).status == status


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Content-Type": "text/plain"},
    ],
)
async def test_cross_site_requests_are_refused(http, alice, headers):
    assert (await http.post("/api/mkdir", json={"path": "/alice/d"}, headers=headers)).status == 403
    assert [entry async for entry in alice.list("/alice")] == []
    assert (await http.get("/", headers=headers)).status == 200


async def test_a_download_is_never_a_page(http, alice):
    await alice.write_file('/alice/"\u00e9\n.html', b"<script></script>")
    answer = await http.get("/api/content", params={"path": '/alice/"\u00e9\n.html'})
    assert answer.content_type == "application/octet-stream"
    assert answer.headers["Content-Disposition"] == "attachment; filename*=UTF-8''%22%C3%A9%0A.html"
    assert answer.headers["X-Content-Type-Options"] == "nosniff"
    assert answer.headers["Content-Security-Policy"] == "default-src 'none'; sandbox"


async def test_only_whoever_controls_a_folder_shares_it_or_sees_with_whom(visit, http, alice):
    await alice.mkdir("/alice/d")
    bob, nobody = await visit("bob", "qwerty"), await visit()

    async def share(client, **levels):
        return await client.post("/api/share", json={"path": "/alice/d", "levels": levels})

    assert [(await share(each, world="read")).status for each in (bob, nobody)] == [403, 401]
    assert (await share(http, bob="write")).status == 200
    assert [(await share(bob, **levels)).status for levels in ({}, {"world": "read"})] == [403] * 2
    assert (await share(http, world="all")).status == 400
    await alice.set_attributes("/alice", Attributes(access=Access()))
    holders = (await (await share(http)).json())["holders"]
    assert [(each["who"], each["why"], each["shut"]) for each in holders] == [
        ("user:alice", "owner", []),
        ("user:bob", "granted", [["alice"]]),
    ]


async def test_an_owner_learns_the_members_only_of_a_group_that_has_access(visit, gateway):
    accounts, bob = gateway.store.accounts, await visit("bob", "qwerty")
    groups = [(await accounts.add_group(name)).id for name in ("staff", "board")]
    await accounts.add("carol", groups=tuple(groups))
    answer = await bob.post("/api/share", json={"path": "/bob", "levels": {"group:staff": "read"}})
    assert (await answer.json())["users"]["user:carol"] == ["group:staff"]

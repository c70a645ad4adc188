"""Managing accounts, and who may."""

import json

import pytest

from backends import Privilege
from tests.conftest import eventually
from tests.gateway.web.calls import begin, get

OPEN = {"/", "/health", "/metrics", "/api/logon", "/api/logoff"}
ADMINISTRATIVE = {"accounts", "groups", "snapshots", "scrub", "clients", "trace", "disk", "queue"}


def routes(gateway):
    for route in gateway._web._runner.app.router.routes():
        path = route.resource.canonical
        pattern = route.resource.get_info().get("pattern")
        words = pattern.pattern.rpartition(">")[2].rstrip(")").split("|") if pattern else [""]
        if path not in OPEN and not path.startswith("/static/"):
            yield from ((route.method, path.partition("{")[0] + word) for word in words)


async def test_every_route_refuses_whoever_it_is_not_for(gateway, http, visit):
    stranger, bob = await visit(), await visit("bob", "qwerty")
    await gateway.store.accounts.update("alice", enabled=False)
    refused = 0
    for method, path in routes(gateway):
        for client in (stranger, http):
            assert (await client.request(method, path, json={"name": "bob"})).status == 401, path
        if path.split("/")[2] in ADMINISTRATIVE:
            assert (await bob.request(method, path, json={"name": "bob"})).status == 403, path
            refused += method != "HEAD"
    assert refused == 17


async def test_the_privilege_must_last_until_the_form_has_arrived(gateway, http):
    body, logons = json.dumps({"name": "mallory"}).encode(), gateway._web._runner.server
    head = "Content-Type: application/json", f"Content-Length: {len(body)}"
    before = logons.requests_count
    reader, writer = await begin(gateway, http, "POST /api/accounts/add", *head)
    await eventually(lambda: logons.requests_count > before)
    await gateway.store.accounts.update("alice", privileges=Privilege.NONE)
    writer.write(body)
    assert (await reader.readline()).split()[1] == b"403"
    assert gateway.store.accounts.find("mallory") is None
    writer.close()


async def test_only_what_is_given_changes(gateway, http):
    accounts = gateway.store.accounts
    await accounts.add("carol", quota=512, full_name="Carol", groups=(accounts.get("bob").id,))
    staff = await accounts.add_group("staff")
    await http.post("/api/accounts/change", json={"name": "carol", "groups": ["STAFF"]})
    carol = accounts.get("carol")
    assert (carol.quota, carol.full_name) == (512, "Carol")
    assert carol.groups == (staff.id, accounts.get("bob").id)
    await http.post("/api/accounts/change", json={"name": "carol", "quota": None})
    await http.post("/api/groups/remove", json={"name": "staff"})
    alice, _, carol = (await get(http, "accounts"))["accounts"]
    assert (carol["quota"], carol["groups"], carol["governed"]) == (None, [], [])
    assert alice["governed"] == ["quota", "groups", "privileges"]
    assert alice["passwords"] == {"main": "set", "filestore": "set", "directory": "closed"}


async def test_anyone_changes_its_own_passwords_and_no_others(gateway, visit):
    bob, elsewhere = await visit("bob", "qwerty"), await visit("bob", "qwerty")
    before = list(gateway.store.accounts)

    async def change(**given):
        form = {"name": "bob", "present": "qwerty", "password": "azerty"} | given
        return (await bob.post("/api/account/password", json=form)).status

    assert await change(present="wrong") == 403
    assert await change(name="alice", present="shrdlu") == 403
    assert await change(password="") == await change(password=None) == 400
    assert list(gateway.store.accounts) == before
    assert await change(which="directory", password="guest") == await change() == 200
    assert set((await get(bob, "account"))["passwords"].values()) == {"set"}
    assert (await elsewhere.get("/api/account")).status == 401
    assert (await gateway.store.logon("bob", "azerty", filestore=True)).account.name == "bob"


@pytest.mark.parametrize(
    ("route", "given"),
    [
        ("change", {"name": "ALICE", "enabled": False}),
        ("change", {"name": "alice", "privileges": []}),
        ("remove", {"name": "alice"}),
        ("password", {"name": "alice", "password": None}),
        ("password", {"name": "bob", "which": "filestore", "password": ""}),
        ("password", {"name": "bob", "which": "filestore", "password": "much too long"}),
        ("change", {"name": "bob", "quota": "-1"}),
        ("change", {"name": "bob", "home": "relative"}),
        ("change", {"name": "bob", "groups": ["alice"]}),
        ("change", {"name": "bob", "privileges": ["root"]}),
        ("change", {"name": "bob", "quota": "10"}),
        ("change", {"name": "bob", "home": "/ALICE"}),
        ("add", {"name": "carol", "home": "/bob"}),
        ("remove", {"name": "alice", "files_to": "bob"}),
        ("remove", {"name": "bob", "files_to": "BOB"}),
        ("add", {"name": "a/b"}),
        ("add", {"name": "BOB"}),
    ],
)
async def test_a_bad_change_or_a_lockout_is_refused(gateway, http, route, given):
    before = list(gateway.store.accounts)
    assert (await http.post(f"/api/accounts/{route}", json=given)).status in (400, 409)
    assert list(gateway.store.accounts) == before

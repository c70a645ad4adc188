"""Searching the audit log."""

import json

import pytest

from tests.gateway.audit_log import new_records
from tests.gateway.web.calls import get, job


@pytest.fixture
def log(configuration, tmp_path):
    configuration["audit"] = {"path": tmp_path / "audit.jsonl"}
    return tmp_path / "audit.jsonl"


async def search(http, **filters):
    page = await get(http, "activity", **filters)
    lines = page["lines"]
    while page["before"]:
        page = await get(http, "activity", **filters, before=page["before"])
        lines += page["lines"]
    return lines


async def test_it_is_for_administrators(log, visit):
    assert (await (await visit()).get("/api/activity")).status == 401
    assert (await (await visit("bob", "qwerty")).get("/api/activity")).status == 403


async def test_without_a_log_it_says_how_to_have_one(http):
    answer = await http.get("/api/activity")
    assert (answer.status, "add `audit`" in await answer.text()) == (404, True)


async def test_filters_and_pages_lose_and_repeat_nothing(log, gateway, http, monkeypatch):
    monkeypatch.setattr("gateway.web.routes.monitoring._CHUNK", 500)
    await new_records(gateway)
    paths = ["/Alice/Report.txt", '/bob/"user": "alice"', "/é" * 30, "/a.c", "/abc\n"]
    records = [
        {"time": str(n), "user": ["alice", "al", None][n % 3], "event": ["logon", "set"][n % 2]}
        | {"path": paths[n % 5], "to": paths[n % 7 % 5]}
        for n in range(700)
    ]
    log.write_text("".join(json.dumps(record) + "\n" for record in records))
    for filters in (
        {},
        {"user": "AL"},
        {"user": "alice", "event": "set"},
        *({"path": part} for part in ["report", "alice", "é/", "a.c", '"', "c\n", "time", "("]),
    ):
        part = filters.get("path", "")
        assert list(map(json.loads, await search(http, **filters))) == [
            each
            for each in reversed(records)
            if filters.get("user", "").lower() in ("", each["user"])
            and filters.get("event") in (None, each["event"])
            and (part in each["path"].lower() or part in each["to"].lower())
        ]


async def test_foreign_lines_hide_no_record(log, gateway, http):
    await new_records(gateway)
    assert await search(http) == []
    line = '{"event": "write"}'
    log.write_bytes(f"{line}\n".encode() + b"\xff\0" * 400_000 + f'\n{line}\r\n{{"ev'.encode())
    assert await search(http, event="write") == [line, line]


async def test_the_administrator_who_changes_accounts_and_snapshots_is_named(
    log, undoable, gateway, http, alice
):
    await alice.write_file("/alice/f", b"")
    await new_records(gateway)
    await http.post("/api/groups/add", json={"name": "staff"}, raise_for_status=True)
    await job(http, "delete", "f")
    assert [tuple(record.values())[:4] for record in await new_records(gateway)] == [
        ("alice", "web", "127.0.0.1", event) for event in ("account", "snapshot", "remove")
    ]

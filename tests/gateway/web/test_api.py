"""Files, transfers and the operator's routes, over HTTP."""

import asyncio
import json
import random
from typing import get_args

import aiohttp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from backends import Access, Attributes, IfExists, Removal, Right
from backends.names import CONVERSION
from backends.volume.mirror.state import State
from backends.volume.root import format_devices
from gateway import Gateway
from gateway.web.routes.monitoring import _disk_map
from protocols.edinburgh.client import Client1983
from protocols.site import Limits
from tests.conftest import eventually
from tests.faulty import FaultyDevice
from tests.gateway.web.calls import begin, get

DATA = random.Random(1).randbytes(1_000_000)


async def test_uploads_come_back_exactly(http, alice):
    for size in (0, 1, 511, 512, 513, len(DATA)):
        route = f"/api/content?path=/alice/{size}"
        assert (await http.put(f"{route}&modified=-14182940.5", data=DATA[:size])).status == 200
        assert await (await http.get(route)).read() == DATA[:size]
        assert (await alice.stat(f"/alice/{size}")).header.modified == -14_182_940_500_000_000
    part = await http.get(route, headers={"Range": "bytes=65530-65539"})
    assert (part.status, await part.read()) == (206, DATA[65530:65540])
    assert (await http.get(route, headers={"Range": "bytes=1000000-"})).status == 416


async def test_an_upload_adds_a_version_and_only_when_asked(http):
    route = "/api/content?path=/alice/f"
    await http.put(route, data=b"one")
    assert (await (await http.put(route, data=b"two")).json())["kind"] == "AlreadyExists"
    await http.put(f"{route}&again=true", data=b"three")
    assert await (await http.get(route)).read() == b"three"
    assert await (await http.get(f"{route}&version=1")).read() == b"one"


@pytest.mark.parametrize(
    ("name", "kind"), [("d", "IsDirectory"), ("far", "Redirected"), ("no/f", "DirectoryNotFound")]
)
async def test_an_upload_says_what_is_in_its_way(http, alice, name, kind):
    await alice.mkdir("/alice/d")
    await alice.symlink("/alice/far", "elsewhere", external=True)
    answer = await http.put(f"/api/content?path=/alice/{name}&again=true", data=b"new")
    assert (await answer.json())["kind"] == kind


@pytest.mark.parametrize("ending", ["reset", "eof", "stall", "stop"])
async def test_an_unfinished_upload_leaves_the_old_content(gateway, http, alice, ending):
    await alice.write_file("/alice/f", b"old")
    request = "PUT /api/content?path=/alice/f&again=true"
    _, writer = await begin(gateway, http, request, "Content-Length: 100")
    await eventually(lambda: gateway.store.open_files)
    gateway.site.limits = Limits(transfer_timeout=0.05 if ending == "stall" else 300)
    writer.write(b"new")
    if ending == "reset":
        writer.transport.abort()
    elif ending == "eof":
        writer.write_eof()
    elif ending == "stop":
        await gateway._web.stop()
    await eventually(lambda: not gateway.store.open_files)
    assert await alice.read_file("/alice/f") == b"old"
    writer.close()


@pytest.mark.parametrize("sent", [b"", b"GET /health HTTP/1.1\r\nHo"])
async def test_a_request_that_never_arrives_is_cut_off(configuration, sent):
    async with Gateway(configuration | {"limits": {"request_timeout": "50ms"}}) as gateway:
        reader, writer = await asyncio.open_connection(*gateway.address("web"))
        writer.write(sent)
        await eventually(reader.at_eof)
        writer.close()


async def test_a_download_that_is_never_read_is_dropped(gateway, http, alice):
    async with await gateway.store.administrator().create("/bob/big") as sparse:
        await sparse.truncate(48 * 2**20)
    await gateway.store.accounts.update("alice", groups=(gateway.store.accounts.get("bob").id,))
    gateway.site.limits = Limits(transfer_timeout=0.1)
    reader, writer = await begin(gateway, http, "GET /api/content?path=/bob/big")
    assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"
    await eventually(lambda: not gateway.store.open_files)
    assert len(await reader.read()) < 24 * 2**20
    writer.close()


async def test_each_fault_has_its_status_and_the_old_content_stays(device, gateway, http, alice):
    route = "/api/content?path=/alice/f"
    await alice.write_file("/alice/f", DATA)
    for size, status in [(11 * 2**20, 413), (5 * 2**20, 507)]:
        head = f"PUT {route}&again=true", f"Content-Length: {size}"
        reader, writer = await begin(gateway, http, *head)
        assert int((await reader.readline()).split()[1]) == status
        writer.close()
    device.broken = {"read"}
    assert (await (await http.get(route)).json())["kind"] == "DeviceError"
    device.broken = set()
    device.flip(place := device.find(DATA[900_000:900_016]))
    with pytest.raises(aiohttp.ClientError):
        await (await http.get(route)).read()
    device.flip(place)
    device.fail("flush")
    assert (await http.put(f"{route}&again=true", data=b"new")).status == 500
    assert (await http.put(f"{route}&again=true", data=b"new")).status == 503
    assert await (await http.get(route)).read() == DATA
    assert "read-only" in (await get(http, "disk"))["notices"][0]
    health = await http.get("/health")
    assert (health.status, await health.json()) == (503, {"status": "read-only"})


async def test_bad_requests_get_a_sentence(http):
    for request, status in [
        (http.get("/api/list"), 400),
        (http.get("/api/list?path=/alice&after=a/b"), 400),
        (http.get("/api/entry?path=/alice/%00"), 400),
        (http.get("/api/content?path=/alice&version=x"), 400),
        (http.get("/api/content?path=/alice"), 409),
        (http.get("/api/disk?path=/missing"), 404),
        (http.put("/api/content?path=/alice/f&modified=nan"), 400),
        (http.post("/api/mkdir", json=[]), 400),
        (http.post("/api/mkdir", json={"path": "/alice/\ud800"}), 400),
        (http.post("/api/mkdir", json={"path": "x" * 70_000}), 413),
        (http.get("/static/..%2Fserver.py"), 404),
    ]:
        answer = await request
        assert (answer.status, bool((await answer.json())["error"])) == (status, True)


async def test_a_listing_pages_by_name_and_shows_what_can_be_restored(http, alice, monkeypatch):
    monkeypatch.setattr("gateway.web.routes.files._PAGE", 2)
    for name in "aabbbcc":
        await alice.write_file(f"/alice/{name}", b"", IfExists.NEW_VERSION)
    await alice.remove("/alice/b", Removal.SOFT)
    await alice.remove("/alice/c")
    first = await get(http, "list", path="/ALICE")
    second = await get(http, "list", path="/alice", after=first["next"])
    shown = [(e["name"], e["version"], e["deleted"]) for e in first["entries"] + second["entries"]]
    assert shown == [("a", 2, False), ("b", 2, False), ("c", 1, True)]
    assert (first["path"], first["deleted"], second["next"]) == ("/alice", 1, None)


async def test_transient_files_are_listed_and_can_be_kept_or_discarded(
    http, visit, alice, monkeypatch
):
    monkeypatch.setattr("gateway.web.routes.files._PAGE", 2)
    await alice.write_file("/alice/b", b"whole")
    for name in "abc":
        await (writer := await alice.create(f"/alice/{name}")).write(b"part")
        await writer.abandon()
    first = await get(http, "list", path="/alice")
    second = await get(http, "list", path="/alice", after=first["next"])
    shown = [(e["name"], e["transient"]) for e in first["entries"] + second["entries"]]
    assert shown == [("a", True), ("b", True), ("b", False), ("c", True)]
    route, bob = "/api/content?path=/alice/b&transient=true", await visit("bob", "qwerty")
    assert await (await http.get(route)).read() == b"part"
    assert (await bob.get(route)).status == 403
    for client, change, name, status in [
        (bob, "keep", "a", 403),
        (bob, "discard", "b", 403),
        (http, "keep", "a", 200),
        (http, "discard", "b", 200),
        (http, "discard", "b", 404),  # A page that is out of date must not delete the whole file.
    ]:
        answer = await client.post(f"/api/{change}", json={"path": f"/alice/{name}"})
        assert answer.status == status
    assert [await alice.read_file(f"/alice/{name}") for name in "ab"] == [b"part", b"whole"]


async def test_the_disk_highlights_a_files_blocks(http, alice):
    await alice.write_file("/alice/f", DATA[: 10 * 4096])
    disk = await get(http, "disk", path="/alice/f")
    blocks = {start + n for start, length in await alice.extents("/alice/f") for n in range(length)}
    assert (disk["cell"], len(blocks)) == (4096, 10)
    assert {at for at, count in enumerate(disk["chosen"]) if count} == blocks
    assert all(disk["used"][at] == 1 for at in blocks)
    assert disk["owners"][0] == {"name": "alice", "used": 40960, "quota": 10 * 2**20, "files": 2}


@given(st.sets(st.integers(1, 100_000), min_size=1, max_size=12))
def test_the_picture_accounts_for_every_block_in_use(edges):
    edges = sorted(edges)
    free = [(start, end - start) for start, end in zip(edges[::2], edges[1::2], strict=False)]
    picture = _disk_map(edges[-1], free, [])
    each = picture["cell"] // 4096
    used = (share * min(each, edges[-1] - n * each) for n, share in enumerate(picture["used"]))
    assert round(sum(used)) == edges[-1] - sum(length for _, length in free)


async def test_a_flood_of_trace_events_is_counted_not_kept(gateway, http):
    async with await Client1983.connect(*gateway.address("filestore-1983")):
        await eventually(lambda: gateway.site.clients)
        (client,) = gateway.site.clients.values()
        async with http.get("/api/trace") as trace:
            await trace.content.readuntil(b"\n\n")
            for number in range(1000):
                client.trace("request", str(number))
            batch = json.loads((await trace.content.readline()).removeprefix(b"data:"))
    assert (batch[0], len(batch), batch[-1]["text"]) == ({"missed": 750}, 251, "999")


async def test_metrics_and_health_need_no_logon(gateway, visit):
    http = await visit()
    assert await (await http.get("/health")).json() == {"status": "ok"}
    async with await Client1983.connect(*gateway.address("filestore-1983")) as client:
        await client.logon("ALICE", "SHRDLU")
        text = await (await http.get("/metrics")).text()
    samples = {
        (sample.name, sample.labels.get("protocol")): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["fsgate_clients", "filestore-1983"] == 1
    assert samples["fsgate_connections_total", "filestore-1983"] == 1
    assert samples["fsgate_connections_total", "nfile"] == 0
    assert samples["fsgate_store_free_bytes", None] == gateway.store.space().free
    assert "alice" not in text


async def test_a_mirror_that_loses_a_device_is_degraded(configuration, monkeypatch):
    format_devices(devices := [FaultyDevice(4 * 2**20) for _ in range(2)])
    monkeypatch.setattr("backends.devices.memory.MemoryBackend.open", lambda self: devices)
    async with (
        Gateway(configuration) as gateway,
        aiohttp.ClientSession(f"http://{gateway.address('web')}") as http,
    ):
        assert await (await http.get("/health")).json() == {"status": "ok"}
        devices[1].broken = {"read", "write", "flush"}
        await gateway.store.administrator().write_file("/alice/f", b"new")
        health = await http.get("/health")
        assert (health.status, await health.json()) == (200, {"status": "degraded"})
        metrics = await (await http.get("/metrics")).text()
        assert "fsgate_store_lost_devices 1.0" in metrics
        meaning = next(line for line in metrics.splitlines() if "HELP fsgate_store_lost" in line)
        assert all(state in meaning.partition("_devices")[2] for state in get_args(State))


async def test_only_a_reader_is_shown_a_conversions_digests(gateway, visit):
    recorded = Attributes(
        properties={CONVERSION: "text from its/lf"}, access=Access(world=Right.APPEND)
    )
    await gateway.store.administrator().write_file("/alice/old", b"x", attributes=recorded)
    await gateway.store.administrator().set_attributes(
        "/alice", Attributes(access=Access(world=Right.READ))
    )
    for logon, shown in ((("alice", "shrdlu"), "text from its/lf"), (("bob", "qwerty"), None)):
        assert (await get(await visit(*logon), "entry", path="/alice/old"))["conversion"] == shown

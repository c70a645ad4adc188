"""What is wrong with the devices and the data shows in `status`, /health and /metrics."""

import json

import aiohttp
import pytest

from backends.errors import Damaged
from gateway import Gateway
from tests.backends.faults.workload import put
from tests.conftest import eventually
from tests.faulty import FaultyDevice, Given
from tests.gateway.running import in_memory


@pytest.fixture
async def served(config_file, tmp_path, monkeypatch):
    """A gateway on a faulty device, which the `fsgate` command reaches by its socket."""
    monkeypatch.setattr("backends.maintenance.device_monitor.PERIOD", 0.01)
    config = in_memory(web={"tcp": 0}, control=str(config_file.with_suffix(".sock")))
    config["store"] |= {"backend": Given(device := FaultyDevice.formatted()), "scrub": "30d"}
    async with (
        Gateway(config) as gateway,
        aiohttp.ClientSession("http://{}:{}".format(*gateway.address("web"))) as http,
    ):
        yield gateway.store, device, http


async def health(http):
    async with http.get("/health") as answer:
        return answer.status, await answer.json()


async def test_a_lost_device_and_its_return(served, fsgate):
    store, device, http = served
    device.unplug()
    await eventually(lambda: store.read_only)
    status, said = await health(http)
    assert (status, said["status"]) == (503, "unavailable")
    assert "Health: unavailable\nDevice: the faulty device, lost" in (await fsgate("status")).stdout
    device.plug_in()
    await eventually(lambda: not store.read_only)
    assert (await health(http))[1]["status"] == "ok"


async def test_a_scrubs_progress_and_findings(served, fsgate, monkeypatch):
    store, device, http = served
    await put(store, "/healed", b"healed" * 500)
    await put(store, "/lost", b"lost" * 500)
    await put(store, "/large", bytes(5 * 2**20))
    device.rot(device.find(b"healedhealed"))
    device.flip(device.find(b"lostlost"))
    await store.scrub.step()
    assert 0 < (await health(http))[1]["scrub"]["progress"] < 1
    assert "% done; never finished" in (await fsgate("status")).stdout
    await store.scrub.finish()
    status, said = await health(http)
    scrub = said["scrub"]
    assert (status, said["status"]) == (200, "damaged")
    assert (scrub["progress"], scrub["healed"], scrub["faults"]) == (None, 1, 1)
    assert scrub["due"] - scrub["finished"] == pytest.approx(30 * 86400, abs=300)
    assert "1 bad place healed; DAMAGE in 1 place" in (await fsgate("status")).stdout
    async with http.get("/metrics") as answer:
        lines = (await answer.text()).splitlines()
    for line in ("scrub_running 0.0", "scrub_healed 1.0", "scrub_faults 1.0", "store_healthy 0.0"):
        assert f"fsgate_{line}" in lines


async def test_damage_that_a_client_meets_is_named_with_its_device(served, fsgate):
    store, device, http = served
    await put(store, "/file", b"precious" * 20_000)
    device.flip(device.find(b"precious"))
    with pytest.raises(Damaged):
        await store.administrator().read_file("/file")
    assert (await health(http))[1]["status"] == "damaged"
    said = (await fsgate("status")).stdout
    assert "damaged blocks on the faulty device: 16 still bad." in said
    assert "To do: Run `fsgate check` to learn which files are hurt." in said
    damage = json.loads((await fsgate("status", "--json")).stdout)["damage"]
    assert damage == {"the faulty device": {"bad": 16, "healed": 0}}
    async with http.get("/metrics") as answer:
        assert 'fsgate_store_bad_blocks{device="1"} 16.0' in await answer.text()

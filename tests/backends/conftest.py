import asyncio
from concurrent.futures import Future, ThreadPoolExecutor

import pytest
import structlog


class Inline(ThreadPoolExecutor):
    def submit(self, work, /, *args):
        done = Future()
        try:
            done.set_result(work(*args))
        except Exception as error:
            done.set_exception(error)
        return done


@pytest.fixture(autouse=True)
def _no_watching(monkeypatch):
    """A test says when the devices are seen to, with `store.reconnect()`."""
    monkeypatch.setattr("backends.maintenance.device_monitor.PERIOD", None)


@pytest.fixture
async def no_threads(monkeypatch):
    """Makes device calls in a fixed order, so that a seed replays exactly, and quickly."""
    monkeypatch.setattr("backends.volume.volume.ThreadPoolExecutor", Inline)
    monkeypatch.setattr(asyncio.get_running_loop(), "_default_executor", Inline())
    quiet = structlog.wrap_logger(structlog.ReturnLogger(), [lambda *_: ""])
    for module in ("store", "volume.volume", "volume.disks", "volume.roster", "volume.filling"):
        monkeypatch.setattr(f"backends.{module}.log", quiet)


@pytest.fixture
def alice(store):
    return store.session(store.accounts.get("alice"))


@pytest.fixture
def bob(store):
    return store.session(store.accounts.get("bob"))


@pytest.fixture
def admin(store):
    return store.administrator()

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
    monkeypatch.setattr("backends.volume.scan.medium.ThreadPoolExecutor", Inline)
    monkeypatch.setattr("backends.maintenance.backup.ThreadPoolExecutor", Inline)
    monkeypatch.setattr(asyncio.get_running_loop(), "_default_executor", Inline())
    quiet = structlog.wrap_logger(structlog.ReturnLogger(), [lambda *_: ""])
    in_volume = ("volume", "mirror.disks", "mirror.state", "resync")
    for module in ("store", *(f"volume.{name}" for name in in_volume)):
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

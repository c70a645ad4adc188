"""Fixtures for every test: a store that is checked afterwards, and servers on real sockets."""

import asyncio
import gc
import os
import signal
from contextlib import suppress

import pytest
import structlog
from hypothesis import HealthCheck, settings

from backends import Store, StoreOptions
from backends.devices.memory import MemoryBackend
from protocols.site import Site
from protocols.stream import Stream

settings.register_profile(
    "quick",
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("long", settings.get_profile("quick"), max_examples=2_000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# A shell's `&` has Control-C ignored, which the commands that tests interrupt would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

CHEAP_PASSWORDS = {"hash_cost": 4, "guess_delay": 0}


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """A third of a test's time goes in waiting, for a browser, a timer or a disk."""
    return 3 * (os.cpu_count() or 1) // 2


def pytest_collection_finish():
    """Spare the garbage collector the modules and the tests, as `fsgate serve` does."""
    gc.freeze()
    gc.set_threshold(20_000)


def store_options(backend=None, **options):
    """Options for a test's store: 64 MiB of memory, and passwords that are quick to check."""
    backend = backend or MemoryBackend(size="64MiB")
    return StoreOptions(backend=backend, **(CHEAP_PASSWORDS | options))


def allocated(path):
    """Return how much of a file is not holes. An image's reserve lies past its end, uncounted."""
    total = end = 0
    with path.open("rb", buffering=0) as file, suppress(OSError):  # No more data follows.
        while True:
            start = file.seek(end, os.SEEK_DATA)
            end = file.seek(start, os.SEEK_HOLE)
            total += end - start
    return total


async def eventually(condition):
    """Wait until `condition()` is true. The limit is generous, for a loaded machine."""
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.005)


@pytest.fixture
async def store():
    """A store with alice (password shrdlu) and bob (qwerty), which must end up consistent."""
    async with await Store.open(store_options()) as store:
        await store.accounts.add("alice", password="shrdlu")
        await store.accounts.add("bob", password="qwerty")
        yield store
        assert (await store.check()).problems == []


@pytest.fixture
async def site(store):
    site = Site(store)
    yield site
    await site.stop()


@pytest.fixture
async def listen(site, monkeypatch):
    """`await listen(FrontEndClass, **options)` serves the site on loopback, and gives the port.

    A front end that raises anything unexpected fails the test.
    """
    servers, tasks, crashes = [], [], []

    def note_crash(_logger, _level, event):
        if event.get("exc_info"):
            crashes.append(dict(event))
        return event

    renderer = structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
    log = structlog.wrap_logger(structlog.PrintLogger(), [note_crash, renderer])
    monkeypatch.setattr("protocols.frontend.log", log)

    async def listen(kind, **options):
        front_end = kind(site, kind.options_model(**options))
        await front_end.start()

        def connected(stream):
            host, port = stream.transport.get_extra_info("peername")
            tasks.append(asyncio.create_task(front_end.attend(stream, f"{host}:{port}", host)))

        loop = asyncio.get_running_loop()
        servers.append(await loop.create_server(lambda: Stream(connected), "127.0.0.1", 0))
        return servers[-1].sockets[0].getsockname()[1]

    yield listen
    for server in servers:
        server.close()
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    assert crashes == []

import asyncio
from contextlib import asynccontextmanager
from unittest.mock import patch

import pytest

from protocols.smfs.server import Smfs
from protocols.stream import Stream


def octets(text):
    """Hex, in which quoted text stands for its ASCII octets: `02 0000 01 'A' 00000008`."""
    parts = enumerate(text.split("'"))
    return b"".join(p.encode() if n % 2 else bytes.fromhex(p.replace(" ", "")) for n, p in parts)


class Caller:
    """A raw connection, which knows nothing of SMFS."""

    def __init__(self, stream):
        self.stream = stream
        stream.patience = 30

    @classmethod
    async def connect(cls, port):
        return cls(await Stream.connect("127.0.0.1", port))

    def send(self, text, data=b""):
        self.stream.write(octets(text) + data)

    async def expect(self, text, data=b""):
        expected = octets(text) + data
        while expected:
            arrived = await self.stream.read_some(len(expected))
            assert arrived and arrived == expected[: len(arrived)]
            expected = expected[len(arrived) :]

    async def exchange(self, command, response, data=b""):
        self.send(command, data)
        await self.expect(response)

    async def expect_close(self):
        assert await self.stream.read_some() == b""

    async def expect_in_step(self):
        """Nothing else has been sent, and the next octet is taken as an op code."""
        await self.exchange("0e", "0e")


@pytest.fixture
async def ucsb(store):
    """A session of the listener's account, as another world would have it."""
    return store.session(await store.accounts.add("ucsb"))


@pytest.fixture
async def call(listen, ucsb):
    """`await call(**options)` starts a listener and connects to it."""
    callers = []

    async def call(**options):
        port = await listen(Smfs, **{"user": "ucsb"} | options)
        callers.append(await Caller.connect(port))
        return callers[-1]

    yield call
    for caller in callers:
        caller.stream.abort()


@pytest.fixture
async def smfs(call):
    return await call()


@asynccontextmanager
async def serving(site, kind=Smfs, **options):
    """The port of a listener on a site of the test's own making."""
    front_end, tasks = kind(site, kind.options_model(**options)), []
    await front_end.start()

    def connected(stream):
        tasks.append(asyncio.create_task(front_end.attend(stream, "127.0.0.1:1", "127.0.0.1")))

    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: Stream(connected), "127.0.0.1", 0)
    try:
        with patch("protocols.frontend.log") as log:
            yield server.sockets[0].getsockname()[1]
        log.exception.assert_not_called()
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

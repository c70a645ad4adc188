"""A bare user side that shares none of QFILE's code. In its text, `|` stands for Return (215)."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from protocols.qfile.server.frontend import Qfile
from tests.protocols.transports.chaosnet.rig import GATEWAY, running, visitor

DATA, MARK, ASYNC_MARK, NOTIFICATION, WORDS, EOF = 0o200, 0o201, 0o202, 0o203, 0o300, 0o14


def octets(text):
    return text.replace("|", "\x8d").encode("latin-1")


def text_of(data):
    return data.decode("latin-1").replace("\x8d", "|")


class User:
    def __init__(self, host, control):
        self.host, self.control, self.data = host, control, None
        control.patience = 60

    def say(self, text):
        self.control.send(DATA, octets(text))

    async def hear(self, opcode=DATA):
        packet = await self.control.receive()
        assert packet.opcode == opcode, packet
        return text_of(packet.data)

    async def exchange(self, text):
        self.say(text)
        return await self.hear()

    async def ask(self, command):
        """Give `HANDLE COMMAND...`. Returns the code of an error, or what follows the name."""
        reply = await self.exchange(f"T1 {command}")
        handle, name = command.replace("|", " ").split(" ")[:2]
        if reply.startswith(f"T1 {handle} ERROR "):
            return reply.split(" ")[3]
        assert reply.startswith(f"T1 {handle} {name}"), reply
        return reply.removeprefix(f"T1 {handle} {name}")

    async def ok(self, command):
        reply = await self.ask(command)
        assert reply[:1] in " |", f"{command} gave {reply}"
        return reply

    async def data_connection(self, command="T1  DATA-CONNECTION I O"):
        called = asyncio.get_running_loop().create_future()
        stop = self.host.listen(command.split()[-1], called.set_result)
        assert await self.exchange(command) == command.rsplit(" ", 2)[0]
        self.data = await called
        self.data.patience = 60
        stop()

    async def take(self, until=EOF):
        """The data up to a packet of this opcode, which only an EOF may precede."""
        data = b""
        while (packet := await self.data.receive()).opcode != until:
            assert packet.opcode in (DATA, WORDS, EOF), packet
            data += packet.data
        return data

    def put(self, data, opcode=DATA, ending=(EOF, MARK)):
        self.data.send(opcode, data)
        for each in ending:
            self.data.send(each)

    async def write(self, pathname, data, options="CHARACTER"):
        await self.ok(f"O OPEN {options}|{pathname}|")
        self.put(data, WORDS if "BINARY" in options else DATA)
        return await self.ok("O CLOSE")

    async def fetch(self, command):
        await self.ok(f"I {command}")
        data = await self.take()
        await self.ok("I CLOSE")
        assert await self.take(MARK) == b""
        return data

    async def read(self, pathname, options="CHARACTER"):
        return await self.fetch(f"OPEN {options}|{pathname}|")


@pytest.fixture
async def connect(site):
    """`await connect(contact, login, **options)`. A front end that crashes fails the test."""
    tasks, crashes = [], []

    class Watched(Qfile):
        async def serve(self, client):
            try:
                await super().serve(client)
            except OSError:
                raise
            except Exception as error:
                crashes.append(error)

    async def connect(contact="FILE 1", login="alice shrdlu ", **options):
        front_end = Watched(site, Qfile.options_model(**options))
        await front_end.start()
        gateway = await stack.enter_async_context(running())
        gateway.listen(
            "FILE", lambda link: tasks.append(asyncio.create_task(front_end.attend(link, "p", "s")))
        )
        host = await stack.enter_async_context(visitor(gateway.udp))
        user = User(host, await host.call(GATEWAY, contact))
        user.front_end = front_end
        if login:
            await user.ok(f" LOGIN {login}")
            await user.data_connection()
        return user

    async with AsyncExitStack() as stack:
        yield connect
    await asyncio.gather(*tasks)
    assert crashes == []


@pytest.fixture
async def user(connect):
    return await connect()


@pytest.fixture
def alice(store):
    """Alice's files, as another world sees them."""
    return store.session(store.accounts.get("alice"))

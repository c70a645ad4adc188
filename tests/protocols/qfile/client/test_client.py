"""The client, against a script of what ITS's FILE server said."""

import asyncio
import re

import pytest

from protocols.errors import ProtocolViolation
from protocols.qfile.client import QfileClient, QfileError
from protocols.transports.chaosnet.packets import Opcode
from tests.protocols.transports.chaosnet.rig import GATEWAY, running, visitor

OPENED = b'OPEN 12/21/26 02:05:39 4 NIL NIL "DB"\x8dDB: DB; A B\x8d'
CLOSED = b"CLOSE 12/21/26 02:05:39 4 0\x8dDB: DB; A B\x8d"


class Script:
    def __init__(self, control):
        self.control = control

    async def hears(self, command):
        """A command, with `I` or `O` for its handle, which must be the next."""
        tid, handle, rest = (await self.control.receive()).data.split(b" ", 2)
        assert handle[:1] + b" " + rest == command
        self.prefix = b"%b %b " % (tid, handle)

    def says(self, reply, opcode=Opcode.DATA):
        self.control.send(opcode, self.prefix + reply)

    async def answers(self, command, reply):
        await self.hears(command)
        self.says(reply)

    async def connects(self):
        command = (await self.control.receive()).data
        tid, contact = re.fullmatch(
            rb"(\w{1,5})  DATA-CONNECTION I\w{4} (O\w{4})", command
        ).groups()
        self.control.send(Opcode.DATA, tid + b"  DATA-CONNECTION")
        self.data = await self.control.host.call(self.control.peer, contact.decode())

    async def packets(self, count):
        return [(p.opcode, p.data) for p in [await self.data.receive() for _ in range(count)]]


@pytest.fixture
async def ends():
    async with running() as server, visitor(server.udp) as caller:
        calls = asyncio.Queue()
        server.listen("FILE", calls.put_nowait)
        connecting = asyncio.create_task(QfileClient.connect(caller, GATEWAY, "db"))
        its = Script(await calls.get())
        await its.answers(b" LOGIN db  ", b"LOGIN DB DB\x8d???\x8d-")
        async with await connecting as client:
            assert (its.control.arguments, client.home) == ("1", "DB")
            yield client, its


async def read(client, **options):
    async with await client.open_input("DB; A B", **options) as file:
        return await file.read(), file.info


async def write(client, data, error=None):
    async with await client.open_output("DB; A B") as file:
        await file.write(data)
        if error:
            raise error
    return file.info


async def writing(client, its, *arguments):
    task = asyncio.create_task(write(client, *arguments))
    await its.connects()
    await its.answers(b"O OPEN WRITE BINARY BYTE-SIZE 8\x8dDB; A B\x8d", OPENED)
    return task


@pytest.mark.parametrize(
    ("size", "data", "version"), [(7, b"\x7f\1", b""), (12, b"\xff\x0f\1\2", b"-1 ")]
)
async def test_a_read_drops_the_bits_above_each_byte_and_ends_at_the_mark(
    ends, size, data, version
):
    client, its = ends
    task = asyncio.create_task(read(client, byte_size=size))
    await its.connects()
    opened = OPENED.replace(b"OPEN ", b"OPEN " + version)
    await its.answers(b"I OPEN READ BINARY BYTE-SIZE %d\x8dDB; A B\x8d" % size, opened)
    its.data.send(Opcode.WORDS, b"\xff\xff\1\2")
    its.data.send(Opcode.EOF, b"stale")
    await its.answers(b"I CLOSE", CLOSED)
    its.data.send(Opcode.MARK)
    assert await task == (data, ("DB: DB; A B", {"CREATION-DATE": 4006807539, "LENGTH": 4}))


@pytest.mark.parametrize(
    ("opcode", "error"), [(Opcode.ASYNC_MARK, QfileError), (Opcode.MARK, ProtocolViolation)]
)
async def test_a_read_that_is_cut_short_is_not_taken_for_the_whole(ends, opcode, error):
    client, its = ends
    task = asyncio.create_task(read(client, binary=False))
    await its.connects()
    await its.answers(b"I OPEN READ CHARACTER\x8dDB; A B\x8d", OPENED)
    its.data.send(Opcode.DATA, b"half")
    its.data.send(opcode, b"T1 I1 ERROR DAT F NON-RECOVERABLE DATA ERROR\x8d")
    if error is QfileError:
        await its.answers(b"I CLOSE", CLOSED)
        its.data.send(Opcode.MARK)
    with pytest.raises(error):
        await task


async def test_close_follows_the_acknowledgement_of_the_eof(ends):
    client, its = ends
    task = await writing(client, its, b"\1\xff")
    assert await its.packets(1) == [(0o300, b"\1\0\xff\0")]
    deleting = asyncio.create_task(client.delete("DB; X Y"))
    await its.answers(b" DELETE\x8dDB; X Y\x8d", b"DELETE")
    await deleting
    assert await its.packets(2) == [(0o14, b""), (0o201, b"")]
    await its.answers(b"O CLOSE", CLOSED)
    assert (await task).truename == "DB: DB; A B"


async def test_a_full_disk_ends_a_write_that_the_server_has_stopped_reading(ends):
    client, its = ends
    task = await writing(client, its, bytes(100_000))
    its.says(b"ERROR NMR R DEVICE FULL\x8d", Opcode.ASYNC_MARK)
    await its.answers(b"O DELETE", b"DELETE")
    await its.answers(b"O CLOSE", CLOSED)
    await its.answers(b"I UNDATA-CONNECTION", b"UNDATA-CONNECTION")
    with pytest.raises(QfileError, match=r"^DEVICE FULL \(NMR\)$"):
        await task


async def test_a_broken_write_is_never_closed_unless_it_has_been_deleted(ends):
    client, its = ends
    task = await writing(client, its, b"half", KeyError())
    await its.answers(b"O DELETE", b"ERROR UKC F Unknown command")
    with pytest.raises(ConnectionResetError):
        await its.control.receive()
    with pytest.raises(KeyError):
        await task


async def test_a_link_is_made_without_a_last_return(ends):
    client, its = ends
    task = asyncio.create_task(client.create_link("DB; A B", "DB; C D"))
    await its.answers(
        b" CREATE-LINK\x8dDB; A B\x8dDB; C D", b"ERROR DNF F NON-EXISTENT DIRECTORY\x8d"
    )
    with pytest.raises(QfileError, match="DNF"):
        await task


@pytest.mark.parametrize("reply", [b"nonsense", b"T999  DELETE"])
async def test_a_reply_to_nothing_ends_the_session(ends, reply):
    client, its = ends
    its.control.send(Opcode.DATA, reply)
    with pytest.raises(ProtocolViolation):
        await client.delete("DB; A B")

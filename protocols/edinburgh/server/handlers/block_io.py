"""Handlers for the commands that open a file, read or write its blocks, and close it."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from backends import Attributes, Flag, Right
from backends.errors import StoreError
from backends.model import sectors
from backends.turns import take_turn
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.codec.syntax import Request
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.info import date_stamp
from protocols.edinburgh.server.connection import NULL, Connection
from protocols.edinburgh.server.handlers import open_rules
from protocols.edinburgh.server.handlers.logons import checked_allocations
from protocols.edinburgh.server.line import WRITING, Line
from protocols.edinburgh.server.transactions import (
    DirectReading,
    DirectWriting,
    Modifying,
    Reading,
    Transaction,
    Writing,
)

_BLOCK_SIZES = frozenset({*range(2, BLOCK + 1, 2), *(BLOCK + 2**n for n in range(1, 10))})
_BLOCKS_PER_SEND = 128
"""A long read is answered this many blocks at a time."""
_ANONYMOUS_OPEN_LIMIT = 1024
"""Above this many open files, an anonymous user may open one only if its client has none open."""


async def openr(connection: Connection, request: Request) -> bytes:
    user, devices = connection.user(request), _devices(connection, request)
    transaction = await open_rules.for_reading(connection, user, request["filename"])
    async with transaction.abort_on_error():
        open_rules.require_sequential(connection, transaction)
    return await _finish_open(
        connection, transaction, *devices, sized=connection.dialect.year > 1977
    )


async def openw(connection: Connection, request: Request) -> bytes:
    user, devices = connection.user(request), _devices(connection, request)
    transaction = await open_rules.for_writing(
        connection, user, request["filename"], request["permission"], initial_allocation(request)
    )
    return await _finish_open(connection, transaction, *devices)


async def openmod(connection: Connection, request: Request) -> bytes:
    user, filename = connection.user(request), request["filename"]
    ref = (await connection.locate(user, filename)).ref
    writer = await user.session.modify(ref, Right.MODIFY | Right.READ, allow=open_rules.EXCLUSIVE)
    transaction = Modifying(user, filename, writer)
    if (stamp := date_stamp(writer.entry.header)) != writer.entry.header.created:
        async with transaction.abort_on_error():  # Writing will move the date that it comes from.
            await writer.amend(Attributes(created=stamp))
    return await _finish_open(connection, transaction, connection, connection, sized=True)


async def openda(connection: Connection, request: Request) -> bytes:
    user, filename, direction = connection.user(request), request["filename"], request["dirn"]
    size = request.number("blocksize", BLOCK)
    if direction not in ("R", "W", "U") or size not in _BLOCK_SIZES:
        raise Refusal(Code.INVALID_PARAMETERS)
    devices, ref = _devices(connection, request), (await connection.locate(user, filename)).ref
    transaction: Transaction
    if direction == "R":
        reader = await user.session.open(ref, note_access=True)
        transaction, header = DirectReading(user, filename, reader), reader.entry.header
    else:
        mode = Right.MODIFY | Right.READ if direction == "U" else Right.MODIFY
        writer = await user.session.modify(ref, mode, allow=open_rules.EXCLUSIVE)
        transaction = DirectWriting(user, filename, writer, readable=direction == "U")
        header = writer.entry.header
    transaction.block_size = size
    async with transaction.abort_on_error():
        if Flag.CONTIGUOUS not in header.flags:
            raise Refusal(Code.NOT_CONTIGUOUS)
    return await _finish_open(connection, transaction, *devices)


async def close(connection: Connection, request: Request) -> bytes:
    transaction = connection.transaction(request)
    with connection.with_culprit(transaction.filename):
        await transaction.close()
    return NULL


async def uclose(connection: Connection, request: Request) -> bytes:
    transaction = connection.transaction(request)
    with connection.with_culprit(transaction.filename):
        await transaction.uclose()
    return NULL


async def reset_1983(connection: Connection, request: Request) -> bytes:
    connection.transaction(request).reset(request.number("block", 0))
    return NULL


async def reset_1977(connection: Connection, request: Request) -> bytes:
    """Rewind a file. One being written is closed, and reopened for reading under the same xno."""
    old = connection.transaction(request)
    if not isinstance(old, Writing):
        old.reset(0)
    elif old.ref:
        if Right.READ not in await old.writer.rights():
            raise Refusal(Code.NO_AUTHORITY)
        await old.close()
        reader = await old.user.session.open(old.ref)
        new = open_rules.start_reading(connection, old.user, old.filename, reader)
        async with new.abort_on_error():
            if request.reference in connection.transactions:  # Another device took it meanwhile.
                raise Refusal(Code.TRY_AGAIN_LATER)
        new.begin(old.device, *old.holders)
        connection.issue_xno(new, request.reference)
    elif old.keep_unfinished:
        old.finished = True
        old.reset(0)
    else:
        raise Refusal(Code.NOT_ALLOWED)
    return NULL


async def readsq_1983(connection: Connection, request: Request) -> bytes:
    transaction, left = connection.transaction(request), _block_count(request)
    packet = connection.syntax.packet
    if left == 1:
        return packet(await transaction.read_next(1))
    while True:
        blocks = min(left, _BLOCKS_PER_SEND - transaction.position // BLOCK % _BLOCKS_PER_SEND)
        data = await transaction.read_next(blocks)
        starts = range(0, min(len(data) + 1, blocks * BLOCK), BLOCK)
        packets = b"".join([packet(data[start : start + BLOCK]) for start in starts])
        left -= blocks
        if not left or len(data) < blocks * BLOCK:
            return packets
        await _send_part(connection, packets)


async def readda_1983(connection: Connection, request: Request) -> bytes:
    transaction, first = connection.transaction(request), request.number("block")
    end, packet = first + _block_count(request), connection.syntax.packet
    packets = [packet(await transaction.read_at(first))]
    for block in range(first + 1, end):
        if block * BLOCK >= transaction.source.size:
            packets.append(packet(b""))
            break
        if len(packets) == _BLOCKS_PER_SEND:
            await _send_part(connection, b"".join(packets))
            packets.clear()
        packets.append(packet(await transaction.read_at(block)))
    return b"".join(packets)


async def readback(connection: Connection, request: Request) -> bytes:
    return connection.syntax.packet(await connection.transaction(request).read_back())


async def writesq_1983(connection: Connection, request: Request) -> bytes:
    data = await connection.receive_packet(request)
    transaction = connection.transaction(request)
    await transaction.check_write_next(len(data))
    await transaction.write_next(data)
    return NULL


async def writeda_1983(connection: Connection, request: Request) -> bytes:
    data = await connection.receive_packet(request)
    transaction, block = connection.transaction(request), request.number("block")
    if len(data) != BLOCK:
        raise Refusal(Code.INVALID_PARAMETERS, request["bytes"])
    transaction.check_write_at(block)
    await transaction.write_at(block, data)
    return NULL


async def readsq_1977(connection: Connection, request: Request) -> bytes | None:
    transaction = connection.transaction(request)
    if transaction.exhausted:
        raise Refusal(Code.NOT_ALLOWED)

    async def read() -> tuple[bytes, bytes]:
        data = await transaction.read_next(1)
        transaction.exhausted = not data
        return b"%X\n" % len(data), data

    return await _send_block(connection, transaction.device, read)


async def readda_1977(connection: Connection, request: Request) -> bytes | None:
    transaction, block = connection.transaction(request), request.number("block")
    if isinstance(transaction, Reading):
        raise Refusal(Code.NOT_ALLOWED)

    async def read() -> tuple[bytes, bytes]:
        return NULL, await transaction.read_at(block)

    return await _send_block(connection, transaction.device, read)


async def writesq_1977(connection: Connection, request: Request) -> None:
    transaction, count = connection.transaction(request), request.number("bytes", BLOCK)
    if count > BLOCK:
        raise Refusal(Code.INVALID_PARAMETERS)
    await transaction.check_write_next(count)
    await _receive_block(connection, transaction, count, transaction.write_next)


async def writeda_1977(connection: Connection, request: Request) -> None:
    transaction, block = connection.transaction(request), request.number("block")
    transaction.check_write_at(block)
    await _receive_block(
        connection,
        transaction,
        transaction.block_size,
        lambda data: transaction.write_at(block, data),
    )


def initial_allocation(request: Request) -> int:
    """Return the initial allocation requested, in blocks, or zero for the default."""
    if request["iall"] or request["sall"]:
        checked_allocations(request.number("iall", 0xFF), request.number("sall", 1))
    return request.number("iall", 0) or request.number("blocks", 0)


def size_fields(connection: Connection, size: int) -> str:
    """Format a file's size as its number of blocks, and the unused bytes in the last block."""
    return ",".join(map(connection.syntax.number, (sectors(size), -size % BLOCK)))


def _devices(connection: Connection, request: Request) -> tuple[Connection, Connection]:
    """Return the devices that the request names as command pair, and as inlet or outlet."""
    control = connection.device(request["command"])
    return control, connection.device(request["data"]) if request["data"] else control


async def _finish_open(
    connection: Connection,
    transaction: Transaction,
    control: Connection,
    device: Connection,
    sized: bool = False,
) -> bytes:
    async with transaction.abort_on_error():
        if control.line.ended or device.line.ended:
            raise Refusal(Code.UNKNOWN_DEVICE)
        over_limit = connection.site.store.open_files > _ANONYMOUS_OPEN_LIMIT
        if over_limit and transaction.user.token is None and control.transactions:
            raise Refusal(Code.TOO_MANY_TRANSACTIONS)
        xno = control.free_number(control.transactions, Code.TOO_MANY_TRANSACTIONS)
    connection.register(transaction, device)
    control.issue_xno(transaction, xno)
    size = f",{size_fields(connection, transaction.source.size)}" if sized else ""
    return f"{connection.syntax.reference(xno)}{size}\n".encode()


def _block_count(request: Request) -> int:
    if count := request.number("blocks", 1):
        return count
    raise Refusal(Code.INVALID_PARAMETERS, request["blocks"])


async def _send_part(connection: Connection, packets: bytes) -> None:
    connection.line.begin_transfer(WRITING)
    connection.respond(packets)
    await connection.stream.drain()
    await take_turn()


async def _send_block(
    connection: Connection, outlet: Line, read: Callable[[], Awaitable[tuple[bytes, bytes]]]
) -> bytes | None:
    """Call `read` once the outlet is free. The client gets its response, the outlet its block."""
    if outlet is connection.line:
        return b"".join(await read())

    async def job() -> None:
        try:
            response, data = await read()
        except (Refusal, StoreError) as error:
            response, data = connection.failure(error), b""
        connection.respond(response)
        outlet.begin_transfer(WRITING)
        outlet.stream.write(data)
        await outlet.stream.drain()

    await outlet.submit(job)
    return None


async def _receive_block(
    connection: Connection,
    transaction: Transaction,
    count: int,
    write: Callable[[bytes], Awaitable[None]],
) -> None:
    """Respond, then read a block from the inlet. The next command reports any write error."""
    inlet = transaction.device

    async def job() -> None:
        connection.respond(NULL)
        try:
            data = await inlet.read_block(count)
        except TimeoutError:
            transaction.failure = Refusal(Code.DISC_TRANSFER_ERROR)
            raise
        inlet.quick_ack()
        with suppress(StoreError):
            await write(data)

    await (job() if inlet is connection.line else inlet.submit(job))

"""Handlers for Readfile, WRITEFILE and Boot, which move a whole file "without protocol"."""

import asyncio
import posixpath
from contextlib import aclosing, suppress

import structlog

from backends import Reader, Ref, Session, Store
from backends.errors import StoreError
from backends.names import fold
from protocols.edinburgh.codec.commands import EOT
from protocols.edinburgh.codec.syntax import Request
from protocols.edinburgh.configuration import ListenerOptions1977
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.server import boot_area
from protocols.edinburgh.server.connection import NULL, Connection
from protocols.edinburgh.server.handlers import open_rules
from protocols.edinburgh.server.handlers.block_io import initial_allocation, size_fields
from protocols.edinburgh.server.line import COMMAND, QUIET, READING, WRITING
from protocols.edinburgh.server.transactions import Reading, Writing
from protocols.edinburgh.server.users import User

log = structlog.get_logger()

_BY_EOT, _BY_BIT9 = 1, 2


async def readfile(connection: Connection, request: Request) -> None:
    user, terminator = connection.user(request), _terminator(request)
    outlet = connection.device(request["data"])
    transaction = await open_rules.for_reading(connection, user, request["filename"])
    response = NULL
    if connection.dialect.year > 1977:
        response = f"{size_fields(connection, transaction.source.size)}\n".encode()

    async def job() -> None:
        connection.register(transaction, outlet)
        connection.respond(response)
        await _send(outlet, transaction)
        if terminator == _BY_EOT:
            outlet.stream.write(EOT)
        elif terminator == _BY_BIT9 and not outlet.client.permanent:
            outlet.stream.write_eof()
            outlet.line.ended = True
            await outlet.line.discard_input(connection.site.limits.request_timeout)

    async with transaction.abort_on_error():
        open_rules.require_sequential(connection, transaction)
        await transaction.source.read(0, 1)  # After the response, an error could not be reported.
        if outlet is not connection:
            await outlet.line.submit(job, wait=False)
            return
    await job()


async def writefile(connection: Connection, request: Request) -> None:
    user, terminator = connection.user(request), _terminator(request)
    inlet, initial = connection.device(request["data"]), initial_allocation(request)
    transaction = await open_rules.for_writing(
        connection, user, request["filename"], request["permission"], initial
    )

    async def job() -> None:
        connection.register(transaction, inlet)
        connection.respond(NULL)
        await _WritefileReceiver(inlet, transaction, terminator).run()

    if inlet is connection:
        await job()
        return
    async with transaction.abort_on_error():
        await inlet.line.submit(job, wait=False)


async def boot(connection: Connection, request: Request | None = None) -> None:
    """Clear the client's users and transactions, and send its boot file. BOOT calls this too."""
    await connection.line.submit(connection.clear, force=True)
    with connection.with_culprit("(boot)"):
        if not (path := await boot_file(connection)):
            raise Refusal(Code.FILE_DOES_NOT_EXIST)
        session, reader = await _open_boot_file(connection.site.store, path)
    transaction = Reading(User(session, ""), path, reader)

    async def job() -> None:
        connection.register(transaction)
        await _send(connection, transaction)

    async with transaction.abort_on_error():
        await connection.line.submit(job, wait=False)


async def boot_file(connection: Connection) -> str | None:
    """Return the path of the client's boot file: as configured, else in `$BootArea`, else None."""
    settings = connection.shared.client_settings(connection.name)
    if settings and settings.boot:
        return settings.boot
    if connection.name.startswith("#"):
        return None
    return await boot_area.file_for(connection.site.store, connection.name)


async def _open_boot_file(store: Store, path: str) -> tuple[Session, Reader]:
    """Open a boot file with its owner's rights, or with the public's if a link leads to it.

    Otherwise anyone who may add a link along the path could have any file sent.
    """
    entry, session = await store.administrator().stat(path), store.session(None)
    if fold(entry.path) == fold(posixpath.normpath("/" + path.lstrip("/"))):
        owner = store.accounts.by_id(entry.header.owner)
        session = (
            store.session(owner if owner.enabled else None) if owner else store.administrator()
        )
    reader = await session.open(Ref(entry.path, follow=False), obey=True)
    if fold(reader.entry.path) != fold(entry.path):  # A link has since entered the path.
        await reader.abort()
        raise Refusal(Code.NO_AUTHORITY)
    return session, reader


def _terminator(request: Request) -> int:
    """Return the terminator, which the paper's examples put in either of the last two fields."""
    terminator = request.number("terminator", request.number("gap", 0))
    if terminator > _BY_BIT9 or (request["gap"] and request["terminator"]):
        raise Refusal(Code.INVALID_PARAMETERS)
    return terminator


async def _send(outlet: Connection, transaction: Reading) -> None:
    stream = outlet.stream
    outlet.line.begin_transfer(WRITING)
    try:
        async with aclosing(transaction.chunks()) as pieces:
            async for piece in pieces:
                stream.write(piece)
                transaction.position += len(piece)
                await stream.drain()
    except StoreError as error:
        # The protocol cannot report this: any message would be taken for part of the file.
        raise ConnectionAbortedError(f"a file could not be sent whole: {error}") from error
    finally:
        await transaction.close()
    if outlet.client.traced:
        outlet.client.trace("reply", f"(a file of {transaction.position} bytes)")


class _WritefileReceiver:
    """Receives the data of one WRITEFILE, all of it even after an error, which cannot be sent."""

    def __init__(self, inlet: Connection, transaction: Writing, terminator: int) -> None:
        self._inlet = inlet
        self._transaction = transaction
        self._terminator = terminator
        self._read_timeout: asyncio.Timeout | None = None
        self._bit9_given = False
        self._done = asyncio.Event()

    async def run(self) -> None:
        inlet, transaction = self._inlet, self._transaction
        inlet.line.begin_transfer(READING)
        if inlet.client.permanent:
            inlet.stream.patience = None
        inlet.line.bit9 = self._bit9
        try:
            complete = await self._receive()
            inlet.line.activity = COMMAND
            await (transaction.close() if complete else transaction.uclose())
        except (StoreError, Refusal) as error:
            log.warning("WRITEFILE failed", file=transaction.filename, cause=repr(error))
        finally:
            inlet.line.bit9 = None
            self._done.set()
        if inlet.client.traced:
            inlet.client.trace("request", f"(a file of {transaction.position} bytes)")

    async def _receive(self) -> bool:
        """Read and store the data. Return True if the file ended properly."""
        stream, transaction = self._inlet.stream, self._transaction
        while (data := await self._next_data()) is not None:
            if not data:
                options = self._inlet.options
                by_close = isinstance(options, ListenerOptions1977) and options.close_is_bit9
                return by_close and self._terminator != _BY_EOT
            end = b""
            if self._terminator == _BY_EOT:
                data, end, rest = data.partition(EOT)
                stream.unread(rest)
            await transaction.append_what_fits(data)
            if end:
                self._inlet.line.after_data = True
                break
        return True

    async def _next_data(self) -> bytes | None:
        """Return the next data, or None once BIT9 has been given and data in transit has come."""
        try:
            async with asyncio.timeout(QUIET if self._bit9_given else None) as self._read_timeout:
                data = await self._inlet.stream.read_some()
        except TimeoutError:
            if not self._bit9_given:
                raise
            return await self._inlet.stream.read_some() if self._inlet.stream.buffered else None
        finally:
            self._read_timeout = None
        return None if self._bit9_given and not data else data

    async def _bit9(self) -> None:
        if self._read_timeout and not self._bit9_given:
            self._read_timeout.reschedule(asyncio.get_running_loop().time() + QUIET)
        self._bit9_given = True
        with suppress(TimeoutError):
            async with asyncio.timeout(self._inlet.site.limits.request_timeout):
                await self._done.wait()

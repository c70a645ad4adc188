"""The QFILE client's open files: reading, writing, and the mark that ends each transfer."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Iterable, Mapping
from contextlib import suppress
from datetime import tzinfo
from typing import Self

from protocols.errors import ClientError, ProtocolViolation
from protocols.qfile.client.session import DataConnection, QfileError, Session, error_of, message_of
from protocols.qfile.codec.messages import Message
from protocols.qfile.codec.properties import Record, format_properties, parse_date
from protocols.qfile.codec.words import from_words, to_words
from protocols.transports.chaosnet.packets import MAX_DATA, Opcode

_CHUNK_SIZE = 64 * MAX_DATA
_ABORT_TIMEOUT = 30.0


def opening_of(reply: Message, zone: tzinfo) -> Record:
    """Parse the reply to OPEN or CLOSE. Protocol version 0 puts the file's version first."""
    words = reply.words[0 if "/" in "".join(reply.words[:1]) else 1 :]
    properties: dict[str, object] = {}
    if (date := parse_date(" ".join(words[:2]), zone)) is not None:
        properties["CREATION-DATE"] = date
    if (length := "".join(words[2:3])).isascii() and length.isdigit():
        properties["LENGTH"] = int(length)
    return Record("".join(reply.lines[:1]), properties)


class _Transfer:
    """An open file. A byte of up to 8 bits is one octet, and a larger one two, low half first."""

    info: Record

    def __init__(
        self, session: Session, connection: DataConnection, byte_size: int | None, zone: tzinfo
    ) -> None:
        """`byte_size` is None for characters."""
        self._session, self._connection, self._link = session, connection, connection.link
        self._byte_size, self._zone = byte_size, zone
        self._opcode = Opcode.WORDS if byte_size else Opcode.DATA

    async def start(self, command: str, handle: str, words: Iterable[str], pathname: str) -> Self:
        self._handle = handle
        try:
            reply = await self._session.call(command, handle, words, [pathname])
        except (QfileError, ValueError):
            self._session.release(self._connection)
            raise
        except BaseException:  # It may yet be opened, and no one would close it.
            self._session.abort()
            raise
        self.info = opening_of(reply, self._zone)
        return self

    async def __aenter__(self) -> Self:
        return self

    async def change_properties(self, properties: Mapping[str, object]) -> None:
        """Set properties, omitting false ones: a new file has those, and few servers know them."""
        true = {name: value for name, value in properties.items() if value is not False}
        if lines := format_properties(true, self._zone):
            await self._session.call("CHANGE-PROPERTIES", self._handle, (), lines)


class InputFile(_Transfer):
    """A file being read. Use it in `async with`, which closes it however much has been read."""

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        session = self._session
        if kind and issubclass(kind, asyncio.CancelledError | OSError | ProtocolViolation):
            return session.abort()
        skipping = asyncio.create_task(self._skip_to_mark())
        try:
            await session.call("CLOSE", self._connection.input)
            await skipping
        except BaseException as error:
            session.abort()
            await asyncio.gather(skipping, return_exceptions=True)
            if not (kind and isinstance(error, ClientError | OSError)):
                raise
        else:
            session.release(self._connection)
        return None

    async def __aiter__(self) -> AsyncGenerator[bytes, None]:
        piece = bytearray()
        while (packet := await self._link.receive()).opcode == self._opcode:
            piece += packet.data[: len(packet.data) & ~1] if self._byte_size else packet.data
            if len(piece) >= _CHUNK_SIZE:
                yield self._octets(piece)
                piece = bytearray()
        if packet.opcode == Opcode.ASYNC_MARK:
            raise error_of(message_of(packet))
        if packet.opcode != Opcode.EOF:
            raise ProtocolViolation(f"The server sent opcode {packet.opcode:o} within a file.")
        if piece:
            yield self._octets(piece)

    async def read(self) -> bytes:
        return b"".join([piece async for piece in self])

    def _octets(self, data: bytearray) -> bytes:
        return from_words(bytes(data), self._byte_size) if self._byte_size else bytes(data)

    async def _skip_to_mark(self) -> None:
        while (await self._link.receive()).opcode != Opcode.MARK:
            pass


class OutputFile(_Transfer):
    """A file being written. Use it in `async with`; after an exception the server discards it."""

    _odd_octet = b""

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind:
            return await self._abort()
        try:
            if self._odd_octet:
                raise ValueError("A byte of more than 8 bits needs two octets.")
            self._link.send(Opcode.EOF)
            await self._wait_or_raise(self._link.acknowledged())  # Wait, or ITS drops late data.
        except BaseException:
            await self._abort()
            raise
        return await self._close()

    async def write(self, data: bytes) -> None:
        if self._byte_size and self._byte_size > 8:
            data = self._odd_octet + data
            data, self._odd_octet = data[: len(data) & ~1], data[len(data) & ~1 :]
        for at in range(0, len(data), _CHUNK_SIZE):
            piece, size = data[at : at + _CHUNK_SIZE], self._byte_size
            self._link.send(self._opcode, to_words(piece, size) if size else piece)
            await self._wait_or_raise(self._link.drain())

    async def _wait_or_raise(self, waiting: Awaitable[None]) -> None:
        """Await `waiting`, but raise on an asynchronous mark, since the server may stop reading."""
        error, task = self._connection.error, asyncio.ensure_future(waiting)
        try:
            await asyncio.wait((task, error), return_when=asyncio.FIRST_COMPLETED)
        finally:
            if not task.cancel():
                task.exception()
        if error.done():
            raise error.result()
        task.result()

    async def _close(self) -> None:
        session, connection = self._session, self._connection
        self._link.send(Opcode.MARK)
        try:
            self.info = opening_of(await session.call("CLOSE", connection.output), self._zone)
        except QfileError:
            await self._abort(marked=True)  # The server may be waiting for CONTINUE.
            raise
        except BaseException:
            session.abort()
            raise
        if connection.error.done():
            await session.discard(connection)
            raise connection.error.result()
        session.release(connection)

    async def _abort(self, marked: bool = False) -> None:
        """Discard the file with DELETE and then CLOSE. If either fails, end the whole session.

        A CLOSE is safe only after a DELETE. `marked` means that the final mark was already sent.
        """
        session, connection, clean = self._session, self._connection, False
        self._link.withdraw()
        try:
            with suppress(ClientError, OSError):
                async with asyncio.timeout(_ABORT_TIMEOUT):
                    try:
                        await session.call("DELETE", connection.output)
                    except QfileError as error:
                        if not (marked and error.code == "CNO"):  # Already closed.
                            raise
                    else:
                        if not marked:
                            self._link.send(Opcode.MARK)
                        await session.call("CLOSE", connection.output)
                    await session.discard(connection)
                    clean = True
        finally:
            if not clean:
                session.abort()

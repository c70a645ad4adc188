"""Open files on the client's side: their data, and the marks with which each transfer ends."""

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
from protocols.transports.chaosnet.packets import MOST_DATA, Opcode

_PIECE = 64 * MOST_DATA
_TO_ABORT = 30.0


def opening_of(reply: Message, zone: tzinfo) -> Record:
    """What OPEN or CLOSE says of a file. In version 0 its version comes before its date."""
    words = reply.words[0 if "/" in "".join(reply.words[:1]) else 1 :]
    properties: dict[str, object] = {}
    if (date := parse_date(" ".join(words[:2]), zone)) is not None:
        properties["CREATION-DATE"] = date
    if (length := "".join(words[2:3])).isascii() and length.isdigit():
        properties["LENGTH"] = int(length)
    return Record("".join(reply.lines[:1]), properties)


class _Transfer:
    """Bytes of up to 8 bits are an octet each here, and larger ones two, low half first."""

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
        """What is false is left out: it is so already of a new file, and few servers know it."""
        true = {name: value for name, value in properties.items() if value is not False}
        if lines := format_properties(true, self._zone):
            await self._session.call("CHANGE-PROPERTIES", self._handle, (), lines)


class InputFile(_Transfer):
    """Use it in `async with`, which closes it however much has been read."""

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
            if len(piece) >= _PIECE:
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
    """Use it in `async with`. If that ends in an error, the server keeps nothing."""

    _odd_octet = b""

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind:
            return await self._abort()
        try:
            if self._odd_octet:
                raise ValueError("A byte of more than 8 bits needs two octets.")
            self._link.send(Opcode.EOF)
            await self._unless_marked(self._link.acknowledged())  # Or ITS drops what comes late.
        except BaseException:
            await self._abort()
            raise
        return await self._close()

    async def write(self, data: bytes) -> None:
        if self._byte_size and self._byte_size > 8:
            data = self._odd_octet + data
            data, self._odd_octet = data[: len(data) & ~1], data[len(data) & ~1 :]
        for at in range(0, len(data), _PIECE):
            piece, size = data[at : at + _PIECE], self._byte_size
            self._link.send(self._opcode, to_words(piece, size) if size else piece)
            await self._unless_marked(self._link.drain())

    async def _unless_marked(self, waiting: Awaitable[None]) -> None:
        """A server that has sent an asynchronous mark may read no more."""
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
            await self._abort(marked=True)  # It may be waiting for CONTINUE.
            raise
        except BaseException:
            session.abort()
            raise
        if connection.error.done():
            await session.discard(connection)
            raise connection.error.result()
        session.release(connection)

    async def _abort(self, marked: bool = False) -> None:
        """A CLOSE is safe only after a DELETE. If there is any doubt, the whole session ends."""
        session, connection, clean = self._session, self._connection, False
        self._link.withdraw()
        try:
            with suppress(ClientError, OSError):
                async with asyncio.timeout(_TO_ABORT):
                    try:
                        await session.call("DELETE", connection.output)
                    except QfileError as error:
                        if not (marked and error.code == "CNO"):  # The CLOSE did end it.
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

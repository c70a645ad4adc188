"""A client for SMFS. docs/python.md has an example.

A failure raises `SmfsError`. A server signals the end of a file by closing the connection, so the
client reconnects when it next needs to. One task at a time may use a client.
"""

import asyncio
import os
import secrets
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import aclosing, contextmanager
from functools import partial
from typing import Self

from bitarray import bitarray

from protocols.errors import ClientError, ProtocolViolation, ServerRefused
from protocols.smfs import names
from protocols.smfs.bits import BitJoiner, BitReader, bits_of
from protocols.smfs.codec import COUNT, Field, counted, encode_command
from protocols.smfs.codes import MOST_BITS, SOCKET, UCSB, Code, Flags, Op
from protocols.smfs.segments import Content, OutgoingSegment, Segment, bit_count
from protocols.stream import Stream
from protocols.transports import arpanet

__all__ = ["Code", "Segment", "SmfsClient", "SmfsError"]

_CLEANUP_TIMEOUT = 15
"""Seconds for removing the temporary file of an upload that has failed or been cancelled."""
_MOST_WHOLE_OCTETS = MOST_BITS - 7


class SmfsError(ServerRefused):
    """The server answered with a completion code that means failure."""

    def __init__(self, code: Code, subject: str) -> None:
        super().__init__(f"SMFS refused {subject}: {code.title} (code {code.value}).")
        self.code = code


class SmfsClient:
    """An SMFS client. Successive reads of a file with one password continue from the last."""

    _stream: Stream
    _reader: BitReader

    def __init__(
        self,
        dial: Callable[[], Awaitable[Stream]],
        *,
        packed: bool = False,
        ebcdic: bool = False,
        timeout: float | None = 300,
    ) -> None:
        """`packed` must match the server's `input` option. `timeout` is in seconds of silence."""
        self._dial = dial
        self._packed = packed
        self._ebcdic = ebcdic
        self._timeout = timeout
        self._connected = False
        self._server_closing = False
        self._output = BitJoiner()
        self._login = b""
        self._series: tuple[Field, str, str | None] | None = None
        self._exhausted: tuple[Field, str, str | None] | None = None

    @classmethod
    async def connect(
        cls,
        host: str,
        port: int = SOCKET,
        *,
        packed: bool = False,
        ebcdic: bool = False,
        timeout: float | None = 300,
    ) -> Self:
        """Connect by TCP."""
        dial = partial(Stream.connect, host, port)
        return await cls(dial, packed=packed, ebcdic=ebcdic, timeout=timeout)._ensure_connected()

    @classmethod
    async def call(
        cls,
        daemon: str | os.PathLike[str],
        host: int = UCSB,
        socket: int = SOCKET,
        *,
        packed: bool = False,
        ebcdic: bool = False,
        timeout: float | None = 300,
    ) -> Self:
        """Connect over an ARPANET, through the Unix socket of an `ncpd`."""
        dial = partial(arpanet.connect, daemon, host, socket)
        return await cls(dial, packed=packed, ebcdic=ebcdic, timeout=timeout)._ensure_connected()

    async def __aenter__(self) -> Self:
        return await self._ensure_connected()

    async def __aexit__(self, *exception: object) -> None:
        await self.disconnect()

    async def disconnect(self) -> None:
        self._series = None
        if self._connected:
            self._connected = False
            await self._stream.close()

    async def login(self, user_name: str, account_number: str) -> None:
        """LGI: log in. The login is repeated whenever the client reconnects."""
        command = (
            bytes([Op.LGI])
            + counted(names.USER_NAME.encode(user_name, ebcdic=self._ebcdic))
            + counted(names.ACCOUNT_NUMBER.encode(account_number, ebcdic=self._ebcdic))
        )
        await self._ask(command, user_name)
        self._login = command

    async def logout(self) -> None:
        """LGO: log out."""
        self._login = b""
        await self._ask(bytes([Op.LGO]), "")

    async def nop(self) -> None:
        """NOP: do nothing. This does not end a series of reads or writes."""
        await self._ensure_connected()
        await self._send(bytes([Op.NOP]))

    async def rewind(self) -> None:
        """FNO: the next read starts at the beginning of its file."""
        self._series = self._exhausted = None
        if self._connected and not (self._reader.remaining or self._server_closing):
            await self._send(bytes([Op.FNO]))

    async def allocate(
        self,
        name: str,
        bits: int,
        *,
        access_password: str | None = None,
        modification_password: str | None = None,
    ) -> None:
        """ALF: make an empty file with room for `bits`. A formatted segment takes 32 more."""
        access, first = self._password(Field.ACCESS_PASSWORD, access_password)
        modification, second = self._password(Field.MODIFICATION_PASSWORD, modification_password)
        fields = [self._name(name), *first, *second]
        await self._ask(
            encode_command(Op.ALF, access | modification, *fields, bit_count(bits)), name
        )

    async def update(
        self,
        name: str,
        content: Content,
        bits: int | None = None,
        *,
        password: str | None = None,
        formatted: bool = False,
    ) -> None:
        """UDF: append the content. `bits` is its exact length; `bytes` default to whole octets."""
        await self._write(Op.UDF, name, OutgoingSegment(content, bits), password, formatted)

    async def replace(
        self,
        name: str,
        content: Content,
        bits: int | None = None,
        *,
        password: str | None = None,
        formatted: bool = False,
    ) -> None:
        """RPF: as `update`, but the segment takes the place of all that the file held."""
        await self._write(Op.RPF, name, OutgoingSegment(content, bits), password, formatted)

    async def retrieve(
        self, name: str, bits: int | None, *, password: str | None = None
    ) -> Segment:
        """RTF: return a file's next `bits` or, for None, the next segment of a formatted file."""
        count, ended = await self._read(Op.RTF, name, bits, password)
        data = b"".join([piece.data async for piece in self._pieces(count, ended)])
        return Segment(data, count, ended)

    async def space(self, name: str, bits: int | None, *, password: str | None = None) -> int:
        """SPF: skip what `retrieve` would return, and return the number of bits skipped."""
        count, ended = await self._read(Op.SPF, name, bits, password)
        if ended:
            await self.disconnect()
        return count

    async def delete(self, name: str, *, password: str | None = None) -> None:
        """DLF: delete a file."""
        flags, secret = self._password(Field.MODIFICATION_PASSWORD, password)
        await self._ask(encode_command(Op.DLF, flags, self._name(name), *secret), name)

    async def rename(self, name: str, new_name: str, *, password: str | None = None) -> None:
        """RNF: rename a file."""
        flags, secret = self._password(Field.MODIFICATION_PASSWORD, password)
        fields = self._name(name), *secret, self._name(new_name)
        await self._ask(encode_command(Op.RNF, flags, *fields), name)

    async def length(self, name: str, *, password: str | None = None) -> int:
        """Return a file's length in bits, found by spacing to its end."""
        await self.rewind()
        total = 0
        while not self._exhausted:
            total += await self.space(name, MOST_BITS, password=password)
        await self.rewind()
        return total

    async def download(
        self, name: str, *, password: str | None = None
    ) -> AsyncGenerator[Segment, None]:
        """Yield a whole file as it arrives. Only the last piece can end within an octet."""
        await self.rewind()
        while not self._exhausted:
            count, ended = await self._read(Op.RTF, name, _MOST_WHOLE_OCTETS, password)
            async with aclosing(self._pieces(count, ended)) as pieces:
                async for piece in pieces:
                    yield piece
        await self.rewind()

    async def records(
        self, name: str, *, password: str | None = None
    ) -> AsyncGenerator[Segment, None]:
        """Yield each segment of a formatted file. A truncated segment has `end_of_data` set."""
        await self.rewind()
        while not self._exhausted:
            record = await self.retrieve(name, None, password=password)
            if record.bits or not record.end_of_data:
                yield record
        await self.rewind()

    async def upload(
        self,
        name: str,
        content: Content,
        bits: int | None = None,
        *,
        overwrite: bool = False,
        access_password: str | None = None,
        modification_password: str | None = None,
    ) -> None:
        """Store a whole file under a temporary name, and then rename it, as section V.G advises.

        With `overwrite`, a file of that name is deleted once all of the new one has arrived.
        """
        self._name(name)
        source, password = OutgoingSegment(content, bits), modification_password
        temporary = f"FSGATE {secrets.token_hex(8).upper()}"
        allocated = deleting = False
        try:
            await self.allocate(
                temporary,
                max(source.bits, 1),
                access_password=access_password,
                modification_password=password,
            )
            allocated = True
            await self._write(Op.UDF, temporary, source, password, False)
            try:
                await self.rename(temporary, name, password=password)
            except SmfsError as error:
                if not overwrite or error.code != Code.DUPLICATE_FILENAME:
                    raise SmfsError(error.code, f"RNF to {name!r}") from None
                deleting = True
                try:
                    await self.delete(name, password=password)
                except SmfsError:
                    deleting = False
                    raise
                await self.rename(temporary, name, password=password)
        except (Exception, asyncio.CancelledError) as error:
            if deleting:
                error.add_note(f"The new content is in the file {temporary!r}.")
            elif allocated or isinstance(error, asyncio.CancelledError):
                try:
                    async with asyncio.timeout(_CLEANUP_TIMEOUT):
                        await self.delete(temporary, password=password)
                except (ClientError, OSError, EOFError) as failure:
                    if getattr(failure, "code", None) != Code.FILE_NOT_FOUND:
                        error.add_note(f"The file {temporary!r} may be left on the server.")
            raise

    async def _ensure_connected(self) -> Self:
        """Connect if need be, first dropping a connection that has an unread response."""
        if self._connected and (self._reader.remaining or self._server_closing):
            self._reset_connection()  # A download was left unfinished.
        if not self._connected:
            self._stream = await self._dial()
            self._stream.patience = self._timeout
            self._reader = BitReader(self._stream, packed=False)
            self._output = BitJoiner()
            self._connected, self._server_closing = True, False
            if self._login:
                await self._ask(self._login, "")
        return self

    def _reset_connection(self) -> None:
        self._connected, self._series = False, None
        self._stream.reset()

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        """Reset the connection on any error but a refusal, since the two ends are out of sync."""
        try:
            yield
        except SmfsError:
            self._series = None
            raise
        except BaseException:
            self._reset_connection()
            raise

    async def _ask(self, command: bytes, subject: str) -> None:
        await self._ensure_connected()
        self._series = self._exhausted = None
        with self._exchange():
            await self._send(command)
            await self._completion(Op(command[0]), subject)

    async def _write(
        self, op: Op, name: str, source: OutgoingSegment, password: str | None, formatted: bool
    ) -> None:
        await self._ensure_connected()
        flags, fields = self._file_fields(Field.MODIFICATION_PASSWORD, name, password)
        flags |= Flags.FORMATTED if formatted else Flags.NONE
        with self._exchange():
            self._put(bits_of(encode_command(op, flags, *fields, source.bits)))
            async with aclosing(source.pieces()) as pieces:
                async for piece in pieces:
                    if self._stream.buffered:  # Section VI: no need to send what will be flushed.
                        try:
                            await self._completion(op, name)
                            raise ProtocolViolation("SMFS acknowledged data that it had not got.")
                        finally:
                            self._reset_connection()
                    self._put(piece)
                    await self._stream.drain()
            await self._send(b"")
            await self._completion(op, name)

    async def _read(
        self, op: Op, name: str, bits: int | None, password: str | None
    ) -> tuple[int, bool]:
        """Send RTF or SPF. Return the response's bit count, and whether the file ended."""
        series = Field.ACCESS_PASSWORD, name.upper(), password
        if self._exhausted == series:
            return 0, True  # Asking again on a new connection would start the file again.
        asked = () if bits is None else (bit_count(bits),)
        await self._ensure_connected()
        flags, fields = self._file_fields(Field.ACCESS_PASSWORD, name, password)
        flags |= Flags.FORMATTED if bits is None else Flags.NONE
        with self._exchange():
            await self._send(encode_command(op, flags, *fields, *asked))
            ended = await self._completion(op, name) == Code.END_OF_DATA
            (count,) = COUNT.unpack(await self._reader.octets(COUNT.size))
            if bits is not None and (count > bits or (count < bits and not ended)):
                raise ProtocolViolation(f"SMFS was asked for {bits} bits, and offered {count}.")
        self._exhausted, self._server_closing = series if ended else None, ended
        return count, ended

    async def _pieces(self, count: int, ended: bool) -> AsyncGenerator[Segment, None]:
        reader = self._reader
        reader.remaining = count
        async for bits in reader.data():
            yield Segment(bits.tobytes(), len(bits))
        if reader.remaining:
            raise ProtocolViolation(f"SMFS closed with {reader.remaining} bits still to send.")
        if ended:
            await self.disconnect()

    async def _completion(self, op: Op, subject: str) -> int:
        (code,) = await self._reader.octets(1)
        if code == op or (code == Code.END_OF_DATA and op in (Op.RTF, Op.SPF)):
            return code
        try:
            failure = Code(code)
        except ValueError:
            raise ProtocolViolation(f"SMFS answered {op.name} with the code {code}.") from None
        if failure == Code.INVALID_OP_CODE:
            self._reset_connection()
        raise SmfsError(failure, f"{op.name} {subject!r}" if subject else op.name)

    def _put(self, bits: bitarray) -> None:
        self._stream.write(self._output.join(bits))

    async def _send(self, octets: bytes) -> None:
        """Send the end of a command. In packed input, the first bits of a NOP fill its octet."""
        self._put(bits_of(octets))
        used = len(self._output.tail)
        self._stream.write(self._output.finish())
        if self._packed:
            self._output.tail = bitarray(used)
        await self._stream.drain()

    def _file_fields(
        self, which: Field, name: str, password: str | None
    ) -> tuple[Flags, list[bytes]]:
        """Return the flags and fields that name a file. Within a series the fields default."""
        series = which, name.upper(), password
        if self._series == series:
            return Flags.FILENAME_DEFAULTS | which.defaults, []
        flags, secret = self._password(which, password)
        fields = [self._name(name), *secret]
        self._series, self._exhausted = series, None
        return flags, fields

    def _name(self, name: str) -> bytes:
        return names.FILENAME.encode(name, ebcdic=self._ebcdic)

    def _password(self, which: Field, password: str | None) -> tuple[Flags, list[bytes]]:
        if not password:
            return Flags.NONE, []
        return Flags(which.appears), [names.PASSWORD.encode(password, ebcdic=self._ebcdic)]

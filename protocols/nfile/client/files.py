"""The client's open files: input streams, output streams and direct access (section 5)."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from typing import Self

from protocols.errors import ClientError, ProtocolViolation
from protocols.nfile.client.connections import Channel, Reply, UserSide
from protocols.nfile.client.responses import FileInfo, NfileError, error_of, opening_of, text_at
from protocols.nfile.codec.tokens import Keyword, show
from protocols.nfile.token_stream import EOF, Event


def flatten(pairs: Mapping[str, object]) -> list[object]:
    """Return `pairs` as a flat list of keywords and values, leaving out values that are None."""
    return [
        part
        for key, value in pairs.items()
        if value is not None
        for part in (Keyword(key.upper()), value)
    ]


def unexpected(event: Event) -> ClientError:
    """Return the exception to raise for an unexpected event on an input channel."""
    if isinstance(event, list) and event[:1] == ["ASYNC-ERROR"]:
        return error_of(event)
    return ProtocolViolation(f"The server sent {show(event)[:80]} on a data channel.")


async def _receive(channel: Channel) -> bytes:
    """Return the next data on an input channel, or `b""` at EOF."""
    event = await channel.wire.receive()
    if not isinstance(event, memoryview):
        if isinstance(event, Keyword) and event == EOF:
            return b""
        raise unexpected(event)
    return channel.wire.join_data(event)


async def _drain(channel: Channel) -> None:
    """Wait until the send buffer drains. Raise the channel's asynchronous error if one arrives."""
    stream = channel.wire.stream
    if not channel.error and (
        stream.transport.is_closing() or stream.transport.get_write_buffer_size()
    ):
        drained = asyncio.create_task(stream.drain())
        failed = asyncio.create_task(channel.error_arrived.wait())
        try:
            await asyncio.wait([drained, failed], return_when=asyncio.FIRST_COMPLETED)
        finally:
            failed.cancel()
            if not drained.cancel():
                drained.result()
    if channel.error:
        raise channel.error


class RemoteFile:
    """An open file. Leaving `async with` closes it, or after an exception close-aborts it."""

    def __init__(self, side: UserSide, handle: bytes, info: FileInfo) -> None:
        self.info = info
        """The response to OPEN, replaced later by the response to FINISH or CLOSE."""
        self.closed = False
        self._side = side
        self._handle = handle

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        try:
            if error is None and not self.closed:
                await self.close()
        finally:
            with suppress(ClientError, OSError):
                await self.abort()

    async def close(self) -> FileInfo:
        await self._close_or_finish("CLOSE")
        self._release()
        return self.info

    async def abort(self) -> None:
        """Close-abort: leave the file as it was when opened, or last finished."""
        if not self.closed:
            try:
                await self._side.call("CLOSE", self._handle, True)
            finally:
                self._release()

    async def finish(self) -> FileInfo:
        """Put what has been written on stable storage, and keep the file open."""
        await self._close_or_finish("FINISH")
        return self.info

    async def delete(self) -> None:
        """Mark the file to be deleted when it is closed."""
        await self._side.call("DELETE", self._handle)

    async def rename(self, to_pathname: str) -> tuple[str, str]:
        values = await self._side.call("RENAME", self._handle, None, to_pathname)
        return text_at(values, 0), text_at(values, 1)

    async def properties(self, *names: str) -> FileInfo:
        return await self._side.properties(self._handle, None, names)

    async def change_properties(self, properties: Mapping[str, object]) -> None:
        await self._side.call("CHANGE-PROPERTIES", self._handle, None, flatten(properties))

    async def _close_or_finish(self, command: str) -> None:
        self._check_open()
        values = await self._side.call(command, self._handle)
        self.info = opening_of(values, self._side.index_table)

    def _check_open(self) -> None:
        if self.closed:
            raise ValueError("The file is closed.")

    def _release(self) -> None:
        self.closed = True


class InputStream(RemoteFile):
    """A file being read from the server. Iterate over it to get its data in chunks."""

    def __init__(self, side: UserSide, channel: Channel, info: FileInfo) -> None:
        super().__init__(side, channel.handle, info)
        self._channel = channel
        self._at_end = False

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while data := await self.read_some():
            yield data

    async def read_some(self) -> bytes:
        """Return the next chunk of the file, or `b""` at its end."""
        self._check_open()
        data = b"" if self._at_end else await _receive(self._channel)
        self._at_end = not data
        return data

    async def read(self) -> bytes:
        """Return the rest of the file."""
        return b"".join([data async for data in self])

    async def seek(self, position: int) -> None:
        """Move to `position` (FILEPOS), counted in bytes of the opening's byte size."""
        self._check_open()
        identifier = self._side.new_identifier(b"resync-")
        at_end, self._at_end = self._at_end, False
        try:
            await self._side.call("FILEPOS", self._handle, position, identifier)
        except (NfileError, ValueError):  # The position has not changed.
            self._at_end = at_end
            raise
        await self._channel.wire.seek_mark(identifier)

    async def resume(self) -> None:
        """Send CONTINUE, to resume the transfer after a restartable error."""
        await self._side.call("CONTINUE", self._handle)

    def _release(self) -> None:
        super()._release()
        self._side.release(self._channel, safe=self._at_end)


class _Output(RemoteFile):
    """The base class of open files that send data, and so may get an asynchronous error."""

    _channel: Channel | None = None
    _eof_sent = False  # Whether the EOF that goes with CLOSE or DIRECT-OUTPUT has been sent.
    _pending_reply: Reply | None = None  # That command's reply, if its wait was cancelled.
    _needs_resync = False  # Whether a refusal has left the channel in need of resynchronizing.

    async def resume(self) -> None:
        """Send CONTINUE after a restartable error. Do not repeat the `write` that raised it."""
        if self._channel:
            error = self._channel.error
            self._channel.clear_error()
            try:
                await self._side.call("CONTINUE", self._channel.handle)
            except NfileError:
                self._channel.error = error
                raise

    async def _call_with_eof(self, command: str, *arguments: object) -> None:
        """Send a command and the EOF that it consumes. A retried CLOSE reuses the first EOF."""
        self._check_open()
        last = command in ("CLOSE", "DIRECT-OUTPUT")
        if self._eof_sent and not last:
            raise ValueError("A close of the file has to be repeated.")
        reply = self._pending_reply or self._side.send(command, self._handle, *arguments)
        self._send_eof()
        self._eof_sent, self._pending_reply = last, reply if last else None
        try:
            values = await self._side.wait(asyncio.shield(reply) if last else reply)
        except NfileError as error:
            self._pending_reply, self._needs_resync = None, True
            if error.code == "EPC" and self._channel and self._channel.error:
                raise self._channel.error from None
            raise
        self._eof_sent, self._pending_reply = False, None
        if values:
            self.info = opening_of(values, self._side.index_table)

    def _send_eof(self) -> None:
        if self._channel and not self._eof_sent:
            self._channel.wire.send_data(b"", eof=True)

    async def _close_or_finish(self, command: str) -> None:
        await self._call_with_eof(command)

    async def abort(self) -> None:
        self._send_eof()  # So that the server need not wait to see whether one is coming.
        self._eof_sent = True
        if self._pending_reply:
            self._pending_reply.cancel()
        await super().abort()

    async def close(self) -> FileInfo:
        try:
            await self._close_or_finish("CLOSE")
        except NfileError as error:
            if error.code != "NMR":  # Only "no more room" can be retried, so abort the file.
                with suppress(ClientError, OSError):
                    await self.abort()
            raise
        self._free_channel(safe=True)
        self._release()
        return self.info

    def _free_channel(self, *, safe: bool) -> None:
        if self._channel:
            self._side.release(self._channel, safe=safe and not self._needs_resync)
            self._channel, self._needs_resync = None, False

    def _release(self) -> None:
        super()._release()
        self._free_channel(safe=False)

    async def _send(self, data: bytes) -> None:
        if self._channel is None or self._eof_sent:
            raise ValueError("The file is closed, or a close of it has to be repeated.")
        self._channel.wire.send_data(bytes(data))
        await _drain(self._channel)


class OutputStream(_Output):
    """A file being written to the server.

    An asynchronous error is raised by the next `write`, `finish` or `close`. If it is
    restartable, make room, call `resume`, and carry on. A `write` that raised has still sent its
    data, while `finish` and `close` must be repeated.
    """

    def __init__(self, side: UserSide, channel: Channel, info: FileInfo) -> None:
        super().__init__(side, channel.handle, info)
        self._channel = channel

    async def write(self, data: bytes) -> None:
        await self._send(data)

    async def seek(self, position: int) -> None:
        """Move to `position` (FILEPOS), counted in bytes of the opening's byte size."""
        await self._call_with_eof("FILEPOS", position)


class DirectFile(_Output):
    """A direct access opening. Positions and counts are in bytes of its byte size.

    Asynchronous errors in writing are as for `OutputStream`.
    """

    async def read(self, count: int | None = None, position: int | None = None) -> bytes:
        """Read `count` bytes, or all that remain."""
        return b"".join([data async for data in self.chunks(count, position)])

    async def chunks(
        self, count: int | None = None, position: int | None = None
    ) -> AsyncIterator[bytes]:
        """Like `read`, but yield the data in chunks. Closing the iterator early sends ABORT."""
        await self._unbind()
        wide = self.info.binary and self.info.properties.get("BYTE-SIZE", 16) > 8
        remaining = -1 if count is None else count * (2 if wide else 1)
        channel, started, done = await self._side.acquire("input"), False, False
        try:
            where = flatten({"FILEPOS": position})
            await self._side.call("READ", self._handle, channel.handle, count, *where)
            started = True
            while remaining and (data := await _receive(channel)):
                remaining -= len(data)
                yield data
            done = True
        finally:
            try:
                if started and not done:
                    with suppress(ClientError, OSError):
                        await self._side.call("ABORT", channel.handle)
            finally:
                self._side.release(channel, safe=done)

    async def write(self, data: bytes, position: int | None = None) -> None:
        """Write at `position`, or where the last transfer ended."""
        if position is not None:
            await self.seek(position)
        if self._pending_reply:
            await self._unbind()
        if self._channel is None:
            self._check_open()
            self._channel = await self._side.acquire("output")
            try:
                await self._side.call("DIRECT-OUTPUT", self._handle, self._channel.handle)
            except BaseException as error:
                if not isinstance(error, NfileError):  # The server may still bind the channel.
                    with suppress(ClientError, OSError):
                        self._side.send("DIRECT-OUTPUT", self._handle).cancel()
                        self._send_eof()
                self._free_channel(safe=False)
                raise
        await self._send(data)

    async def seek(self, position: int) -> None:
        await self._unbind()
        await self._side.call("FILEPOS", self._handle, position)

    async def _close_or_finish(self, command: str) -> None:
        await self._unbind()
        await RemoteFile._close_or_finish(self, command)

    async def _unbind(self) -> None:
        if self._channel:
            await self._call_with_eof("DIRECT-OUTPUT")
            self._free_channel(safe=True)

"""The server side of the original scp protocol, which OpenSSH before 9.0 uses in place of SFTP.

asyncssh's own scp server is not used, because it keeps a file whose transfer was cut short.
"""

import getopt
import posixpath
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import cast

import asyncssh
from asyncssh import SFTPAttrs, SFTPError

from backends.names import LONGEST_NAME
from protocols.sftp.errors import reason
from protocols.sftp.filesystem.requests import FileSystem
from protocols.site import Client
from protocols.stream import LineTooLong, Stream

_ENTRY = re.compile(rb"([CD])([0-7]{4}) (\d{1,19}) ((?!\.\.?$)[^/]+)")
_TIMES = re.compile(rb"T(-?\d{1,20}) \d{1,6} (-?\d{1,20}) \d{1,6}")
_REPLACE = asyncssh.FXF_WRITE | asyncssh.FXF_CREAT | asyncssh.FXF_TRUNC


@dataclass(frozen=True)
class Command:
    """A parsed command line: `scp -t PATH` receives files, and `scp -f PATH...` sends them."""

    flags: frozenset[str]
    paths: list[bytes]

    @classmethod
    def parse(cls, program: str, words: list[str]) -> "Command | None":
        """Return None unless this is a valid scp command. Raise `GetoptError` for a bad option."""
        options, paths = getopt.getopt(words, "dfpqrtv")
        flags = frozenset(option[1] for option, _ in options)
        if program != "scp" or not paths or ("t" in flags) == ("f" in flags):
            return None
        if "t" in flags and len(paths) > 1:
            return None
        return cls(flags, [path.encode() for path in paths])


class Scp:
    """Runs one scp command. Each line and file is answered by byte 0, or byte 1 and an error."""

    def __init__(self, client: Client, stream: Stream, files: FileSystem, command: Command) -> None:
        self.failed = False
        self._client = client
        self._stream = stream
        self._files = files
        self._command = command

    async def run(self) -> None:
        self._stream.patience = self._client.site.limits.transfer_timeout
        try:
            if "t" in self._command.flags:
                await self._sink(await self._files.expand(self._command.paths[0]))
            elif await self._read_ack():
                for pattern in self._command.paths:
                    await self._source(await self._files.expand(pattern))
        except SFTPError as error:
            await self._send_error(error)

    async def _sink(self, target: bytes) -> None:
        into = await self._is_directory(target)
        if "d" in self._command.flags and not into:
            raise asyncssh.SFTPFailure(f"{target.decode()} is not a directory.")
        entered: list[tuple[bytes, SFTPAttrs]] = []
        attrs = SFTPAttrs()
        await self._send(b"\0")
        while await self._stream.wait_readable(self._stream.patience):
            line = await self._read_line()
            if times := _TIMES.fullmatch(line):
                attrs.mtime, attrs.atime = int(times[1]), int(times[2])
                await self._send(b"\0")
                continue
            if line.startswith((b"\1", b"\2")):
                self.failed = True
                continue
            entry = _ENTRY.fullmatch(line)
            if not entry and not (line == b"E" and entered):
                raise asyncssh.SFTPBadMessage("That line is not part of the scp protocol.")
            try:
                if entry:
                    path = posixpath.join(entered[-1][0] if entered else target, entry[4])
                    path = path if entered or into else target
                    attrs.permissions = int(entry[2], 8)
                    if entry[1] == b"C":
                        await self._receive(path, int(entry[3]), attrs)
                    else:
                        await self._enter(path, attrs)
                        entered.append((path, attrs))
                elif (left := entered.pop())[1].mtime is not None:
                    await self._files.setstat(*left)
                await self._send(b"\0")
            except SFTPError as error:
                await self._send_error(error)
            attrs = SFTPAttrs()

    async def _enter(self, path: bytes, attrs: SFTPAttrs) -> None:
        if "r" not in self._command.flags:
            raise asyncssh.SFTPFailure("A directory needs scp -r.")
        if not await self._is_directory(path):
            await self._files.mkdir(path, SFTPAttrs(permissions=(attrs.permissions or 0) | 0o700))

    async def _receive(self, path: bytes, size: int, attrs: SFTPAttrs) -> None:
        files, offset = self._files, 0
        upload = await files.open(path, _REPLACE, attrs)
        try:
            await files.reserve(upload, size)  # libssh2 ignores errors once it begins to send.
            await self._send(b"\0")
            while offset < size:
                if not (data := await self._stream.read_some(size - offset)):
                    raise EOFError("the channel closed in mid-file")
                # A refused write is reported by the close, after all that the client will send.
                with suppress(SFTPError):
                    await files.write(upload, offset, data)
                offset += len(data)
            if await self._sender_confirms():
                if attrs.mtime is not None:
                    await files.fsetstat(upload, attrs)
                await files.close(upload)
        finally:
            await files.discard(upload)

    async def _sender_confirms(self) -> bool:
        """Return False if the client reports an error after a file. libssh2 just disconnects."""
        try:
            verdict = await self._stream.read_some(1)
        except (ConnectionError, TimeoutError):
            return True
        if verdict in (b"\1", b"\2"):
            await self._read_line()
            self.failed = True
        elif verdict not in (b"", b"\0"):
            raise ConnectionAbortedError("the file is longer than was announced")
        return verdict in (b"", b"\0")

    async def _source(self, pattern: bytes) -> None:
        async for path in self._matches(pattern):
            await self._send_path(path, ancestors=())

    async def _matches(self, pattern: bytes) -> AsyncIterator[bytes]:
        """Yield the paths that match wildcards in the last name, as a shell would expand them."""
        directory, name = posixpath.split(pattern)
        matched = False
        if re.search(rb"[*?[]", name) and len(name) <= LONGEST_NAME:
            async for found in self._files.scandir(directory):
                filename = cast(bytes, found.filename)
                hidden = filename.startswith(b".") and not name.startswith(b".")
                if filename == name or (fnmatchcase(filename, name) and not hidden):
                    matched = True
                    yield posixpath.join(directory, filename)
                await self._stream.drain()
        if not matched:
            yield pattern

    async def _send_path(self, path: bytes, ancestors: tuple[bytes, ...]) -> None:
        files = self._files
        try:
            name = posixpath.basename(path.rstrip(b"/"))
            if name in (b"", b".", b".."):
                name = posixpath.basename(await files.realpath(path)) or b"store"
            if b"\n" in name:
                raise asyncssh.SFTPFailure(f"scp cannot carry the line feed in {name!r}.")
            attrs = await files.stat(path)
            if attrs.type != asyncssh.FILEXFER_TYPE_DIRECTORY or "r" not in self._command.flags:
                await self._send_file(path, name)
            elif (true_path := await files.realpath(path)) in ancestors:
                raise asyncssh.SFTPLinkLoop(f"{name!r} leads round in a circle of links.")
            elif await self._send_header(b"D", attrs, name):
                await self._send_directory(path, (*ancestors, true_path))
        except SFTPError as error:
            await self._send_error(error)

    async def _send_directory(self, path: bytes, ancestors: tuple[bytes, ...]) -> None:
        try:
            async for found in self._files.scandir(path):
                await self._send_path(posixpath.join(path, cast(bytes, found.filename)), ancestors)
        except SFTPError as error:
            await self._send_error(error)
        await self._send(b"E\n")
        await self._read_ack()

    async def _send_file(self, path: bytes, name: bytes) -> None:
        reader = await self._files.open(path, asyncssh.FXF_READ, SFTPAttrs())
        try:
            attrs = await self._files.fstat(reader)
            if not await self._send_header(b"C", attrs, name):
                return
            size, chunk, failure = attrs.size or 0, self._files.longest_read, None
            for offset in range(0, size, chunk):
                count = min(chunk, size - offset)
                try:
                    if len(data := await self._files.read(reader, offset, count)) < count:
                        raise asyncssh.SFTPFailure(f"{name!r} has become shorter.")
                except SFTPError as error:  # The length was promised, so the gap must be filled.
                    data, failure = bytes(count), error
                await self._write(data)
            await (self._send_error(failure) if failure else self._send(b"\0"))
            await self._read_ack()
        finally:
            await self._files.discard(reader)

    async def _send_header(self, kind: bytes, attrs: SFTPAttrs, name: bytes) -> bool:
        if "p" in self._command.flags:
            await self._send(f"T{attrs.mtime} 0 {attrs.atime} 0\n".encode())
            if not await self._read_ack():
                return False
        mode = (attrs.permissions or 0) & 0o777
        await self._send(b"%s%04o %d %s\n" % (kind, mode, attrs.size or 0, name))
        return await self._read_ack()

    async def _is_directory(self, path: bytes) -> bool:
        try:
            return (await self._files.stat(path)).type == asyncssh.FILEXFER_TYPE_DIRECTORY
        except SFTPError:
            return False

    async def _read_ack(self) -> bool:
        if await self._stream.read_exactly(1) == b"\0":
            return True
        await self._read_line()
        self.failed = True
        return False

    async def _read_line(self) -> bytes:
        try:
            line = await self._stream.read_line(self._client.site.limits.line)
        except LineTooLong as error:
            raise ConnectionAbortedError(str(error)) from None
        self._client.requests += 1
        if self._client.traced:
            self._client.trace("request", f"scp {line.decode(errors='backslashreplace')}", line)
        return line

    async def _send_error(self, error: SFTPError) -> None:
        self.failed = True
        await self._send(f"\1scp: {reason(error)}\n".encode())

    async def _send(self, message: bytes) -> None:
        if self._client.traced:
            text = message.strip(b"\0\1\n").decode(errors="backslashreplace")
            self._client.trace("reply", f"scp {text or 'OK'}", message)
        await self._write(message)

    async def _write(self, data: bytes) -> None:
        self._stream.write(data)
        await self._stream.drain()

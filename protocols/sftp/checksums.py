"""Answers `md5sum`, `sha1sum` and their kin on an exec channel, as rclone asks. No shell runs."""

import asyncio
import getopt
import hashlib
import re
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass
from typing import cast

import asyncssh
from asyncssh import SFTPAttrs, SFTPError

from protocols.checksum_lines import format_line
from protocols.sftp.errors import reason
from protocols.sftp.filesystem.requests import FileSystem
from protocols.site import Client
from protocols.stream import Stream
from protocols.trace import printable

_PROGRAM = re.compile(r"(md5|sha1|sha256|sha512)sum")
_INPUT = "-"


@dataclass(frozen=True)
class ChecksumCommand:
    """A parsed command line, such as `md5sum PATH...`. With no path it reads standard input."""

    algorithm: str
    paths: list[str]

    @classmethod
    def parse(cls, program: str, words: list[str]) -> "ChecksumCommand | None":
        """Return None for another program. Raise `GetoptError` for any option."""
        match = _PROGRAM.fullmatch(program)
        return cls(match[1], getopt.gnu_getopt(words, "")[1] or [_INPUT]) if match else None


@dataclass
class Checksums:
    """Runs a checksum command. It opens and reads each file as an SFTP client would."""

    client: Client
    stream: Stream
    files: FileSystem
    slots: asyncio.Semaphore
    """Limits how many files the account's channels read at once."""

    async def run(self, command: ChecksumCommand) -> bool:
        """Print each file's line as coreutils does, or an error. Return True if any failed."""
        self.stream.patience = self.client.site.limits.transfer_timeout
        failed = False
        for path in command.paths:
            self.client.requests += 1
            self.client.trace("request", f"{command.algorithm}sum {path}")
            try:
                line = format_line(await self._digest(command.algorithm, path), path)
                self.stream.write(f"{line}\n".encode())
            except SFTPError as error:
                failed, line = True, printable(f"{command.algorithm}sum: {path}: {reason(error)}")
                channel = cast("asyncssh.SSHServerChannel[bytes]", self.stream.transport)
                channel.write_stderr(f"{line}\n".encode())
            self.client.trace("reply", line)
            await self.stream.drain()
        return failed

    async def _digest(self, algorithm: str, path: str) -> str:
        digest = hashlib.new(algorithm, usedforsecurity=False)
        async with aclosing(self._content(path)) as content:
            async for data in content:
                digest.update(data)
                await self.stream.drain()  # Takes a turn, and raises if the client has gone.
        return digest.hexdigest()

    async def _content(self, path: str) -> AsyncGenerator[bytes, None]:
        if path == _INPUT:
            while data := await self.stream.read_some(self.files.longest_read):
                yield data
            return
        async with self.slots:
            handle = await self.files.open(path.encode(), asyncssh.FXF_READ, SFTPAttrs())
            try:
                offset = 0
                while data := await self.files.read(handle, offset, self.files.longest_read):
                    yield data
                    offset += len(data)
            finally:
                await self.files.discard(handle)

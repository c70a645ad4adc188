"""Clients for the three dialects. A method is named for the command that it sends.

Names are in the dialect's own syntax. A failure response raises `FilestoreError`. The protocol is
half-duplex, so one task at a time may use a client.
"""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from typing import ClassVar, Self, TypeVar

from protocols.edinburgh.codec.commands import BLOCK, BOOT, EOT
from protocols.edinburgh.codec.syntax import SYNTAX_1977, SYNTAX_1983, SYNTAX_1988, Syntax
from protocols.edinburgh.errors import Code, FilestoreError, Refusal
from protocols.edinburgh.info import FileInfo, format_date, parse_date
from protocols.edinburgh.permissions import Permissions
from protocols.errors import ProtocolViolation
from protocols.stream import LineTooLong, Stream

__all__ = [
    "Client1977",
    "Client1983",
    "Client1988",
    "Code",
    "FileInfo",
    "FilestoreClient",
    "FilestoreError",
    "Opened",
    "Permissions",
]

_LONGEST_TEXT = 1024 * 1024
_CHUNK = 64 * 1024
_LONGEST_DIRECTORY = 16 * 2**20

T = TypeVar("T")
Content = bytes | AsyncIterable[bytes]


@dataclass(frozen=True, slots=True)
class Opened:
    """The result of opening a file: the transaction number, and the file's size in bytes."""

    xno: int
    size: int


def _parsed(parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except (ValueError, Refusal) as error:
        raise ProtocolViolation(f"The filestore's response {text!r} makes no sense.") from error


async def _blocks(content: Content) -> AsyncGenerator[bytes, None]:
    """Yield `content` in whole blocks, then one short block if any bytes are left."""
    if not isinstance(content, AsyncIterable):
        for start in range(0, len(content), BLOCK):
            yield content[start : start + BLOCK]
        return
    rest = b""
    async for chunk in content:
        rest += chunk
        whole = len(rest) - len(rest) % BLOCK
        for start in range(0, whole, BLOCK):
            yield rest[start : start + BLOCK]
        rest = rest[whole:]
    if rest:
        yield rest


class FilestoreClient(ABC):
    """The base class of the clients, with the commands that all three dialects share."""

    _syntax: ClassVar[Syntax]

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.user = 0
        """The user number that commands carry. `logon` sets it; set it to switch users."""

    @classmethod
    async def connect(cls, host: str, port: int, *, timeout: float | None = 300) -> Self:
        """Connect by TCP. A filestore silent for `timeout` seconds raises `TimeoutError`."""
        stream = await Stream.connect(host, port)
        stream.patience = timeout
        return cls(stream)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.disconnect()

    async def disconnect(self) -> None:
        await self.stream.close()

    async def logon(self, owner: str, password: str = "") -> int:
        self.user = self._number(await self._ask("logon", 0, owner, password))
        return self.user

    async def logoff(self) -> None:
        await self._ask("logoff", self.user)
        self.user = 0

    async def quote(self, password: str = "") -> None:
        await self._ask("quote", self.user, password)

    async def setdir(self, owner: str = "") -> None:
        """Set the default directory. The 1977 paper calls this command OWNER."""
        await self._ask("setdir", self.user, owner)

    async def delete(self, name: str) -> None:
        await self._ask("delete", self.user, name)

    async def rename(self, name: str, new_name: str) -> None:
        await self._ask("rename", self.user, name, new_name)

    async def permit(self, name: str, permission: str) -> None:
        """Set a file's permissions, such as `FRV`, or in 1977 (PERMS) such as `FRNV`."""
        await self._ask("permit", self.user, name, permission)

    async def copy(self, name: str, new_name: str) -> None:
        await self._ask("copy", self.user, name, new_name)

    async def openw(self, name: str) -> int:
        return self._number(await self._ask("openw", self.user, name))

    async def close(self, xno: int) -> None:
        await self._ask("close", xno)

    async def uclose(self, xno: int) -> None:
        await self._ask("uclose", xno)

    async def reset(self, xno: int) -> None:
        await self._ask("reset", xno)

    async def readsq(self, xno: int) -> bytes:
        """Return the next block, which is short at the end of the file and empty beyond it."""
        self._send("readsq", xno)
        return await self._packet()

    @abstractmethod
    async def writesq(self, xno: int, block: bytes) -> None: ...

    async def datime(self) -> datetime:
        return _parsed(parse_date, await self._enquire("datime"))

    async def control(self, command: str) -> str:
        """Run an operator's command, such as `USERS`, and return its output."""
        return await self._enquire("control", command)

    async def boot(self, quiet: float = 1) -> bytes:
        """Return this client's boot file, whose only end marker is `quiet` seconds of silence."""
        self.stream.write(BOOT)
        self.user = 0
        parts = [await self.stream.read_some()]
        with suppress(TimeoutError):
            while await self.stream.wait_readable(quiet):
                parts.append(await self.stream.read_some())
        return b"".join(parts)

    async def upload(self, name: str, content: Content) -> None:
        """Write a whole file. On failure any old file is kept, and the new one is transient."""
        xno = await self.openw(name)
        try:
            async for block in _blocks(content):
                await self.writesq(xno, block)
        except (ConnectionError, EOFError, TimeoutError, ProtocolViolation):
            self.stream.abort()
            raise
        except Exception:
            with suppress(FilestoreError):
                await self.uclose(xno)
            raise
        await self.close(xno)

    @abstractmethod
    def download(self, name: str) -> AsyncGenerator[bytes, None]:
        """Yield a whole file in chunks. Finish or close the generator before the next command."""

    @abstractmethod
    def listing(self, directory: str = "") -> AsyncGenerator[FileInfo, None]:
        """Yield a `FileInfo` for each file of an owner, or in 1988 of any directory."""

    @abstractmethod
    async def _enquire(self, operation: str, *values: str | int) -> str:
        """Send a command whose response is text, and return the text."""

    def _send(self, operation: str, reference: int, *values: str | int | None) -> None:
        self.stream.write(self._syntax.request(operation, reference, *values))

    async def _ask(self, operation: str, reference: int, *values: str | int | None) -> str:
        self._send(operation, reference, *values)
        return await self._acknowledgement()

    async def _acknowledgement(self) -> str:
        try:
            line = (await self.stream.read_line(_LONGEST_TEXT)).removesuffix(b"\r")
        except LineTooLong as error:
            raise ProtocolViolation("The filestore's response has no end.") from error
        if line.startswith(b"-"):
            raise self._syntax.parse_failure(line)
        return line.decode("latin-1")

    async def _packet(self, longest: int = BLOCK) -> bytes:
        size = self._number(await self._acknowledgement() or "0")
        if size > longest:
            raise ProtocolViolation(f"The filestore announced a packet of {size} bytes.")
        return await self.stream.read_exactly(size)

    def _number(self, text: str) -> int:
        return _parsed(self._syntax.parse_number, text)


class Client1977(FilestoreClient):
    """A client for the 1977 dialect (*The Filestore*).

    The `command` and `data` arguments name other devices to carry a transaction's commands and
    data.
    """

    _syntax = SYNTAX_1977

    async def set_passwords(self, logon: str = "", directory: str = "") -> None:
        """Set the logon and directory passwords (PASS). Any password matches an empty one."""
        await self._ask("pass", self.user, logon, directory)

    async def defall(self, initial: int = 1, subsequent: int = 1) -> None:
        await self._ask("defall", self.user, initial, subsequent)

    async def free(self, partition: str = "") -> str:
        return await self._ask("free", self.user, partition)

    async def create(self, name: str, sectors: int, permission: str = "") -> None:
        await self._ask("create", self.user, name, permission, sectors)

    async def rename(self, name: str, new_name: str, permission: str = "") -> None:
        await self._ask("rename", self.user, name, new_name, permission)

    async def copy(self, name: str, new_name: str, permission: str = "") -> None:
        await self._ask("copy", self.user, name, new_name, permission)

    async def openr(self, name: str, *, command: str = "", data: str = "") -> int:
        return self._number(await self._ask("openr", self.user, name, command, data))

    async def openw(
        self,
        name: str,
        permission: str = "",
        initial: int | None = None,
        subsequent: int | None = None,
        *,
        command: str = "",
        data: str = "",
    ) -> int:
        values = name, permission, initial, subsequent, command, data
        return self._number(await self._ask("openw", self.user, *values))

    async def openda(
        self, name: str, direction: str, size: int = BLOCK, *, command: str = "", data: str = ""
    ) -> int:
        """Open a contiguous file in blocks of `size`, to read (R), write (W) or update (U)."""
        values = direction, name, size, command, data
        return self._number(await self._ask("openda", self.user, *values))

    async def writesq(self, xno: int, block: bytes) -> None:
        await self._ask("writesq", xno, len(block))
        self.stream.write(block)

    async def readda(self, xno: int, number: int, size: int = BLOCK) -> bytes:
        await self._ask("readda", xno, number)
        return await self.stream.read_exactly(size)

    async def writeda(self, xno: int, number: int, block: bytes) -> None:
        await self._ask("writeda", xno, number)
        self.stream.write(block)

    async def readfile(self, name: str, terminator: int = 1, *, data: str = "") -> bytes:
        """Return a file, read up to an EOT (terminator 1) or the end of the connection (2).

        With terminator 0, or with another outlet in `data`, this returns no bytes, and the caller
        must read the file from the stream.
        """
        await self._ask("readfile", self.user, name, data, None, terminator)
        content = bytearray()
        while terminator and not data and (chunk := await self.stream.read_some()):
            if terminator == 1 and EOT in chunk:
                last, _, rest = chunk.partition(EOT)
                self.stream.unread(rest)
                return bytes(content + last)
            content += chunk
        if terminator == 1 and not data:
            raise EOFError("the connection closed in mid-file")
        return bytes(content)

    async def writefile(
        self,
        name: str,
        content: bytes = b"",
        permission: str = "",
        terminator: int = 1,
        *,
        data: str = "",
    ) -> None:
        """Write a file that ends at an EOT (terminator 1) or at BIT9. Write errors go unseen."""
        if terminator == 1 and EOT in content:
            raise ValueError("A file that holds an EOT cannot end with one; use upload.")
        values = name, permission, None, None, data, None, terminator
        await self._ask("writefile", self.user, *values)
        if not data:
            self.stream.write(content + EOT if terminator == 1 else content)
            await self.stream.drain()

    async def download(self, name: str) -> AsyncGenerator[bytes, None]:
        try:
            xno, direct = await self.openr(name), False
        except FilestoreError as error:
            if error.code != Code.NOT_ALLOWED:
                raise
            xno, direct = await self.openda(name, "R"), True  # A direct-access-only file.
        chunk = bytearray()
        try:
            for number in count():
                block = await (self._sector(xno, number) if direct else self.readsq(xno))
                chunk += block
                if chunk and (len(block) < BLOCK or len(chunk) >= _CHUNK):
                    yield bytes(chunk)
                    chunk.clear()
                if len(block) < BLOCK:
                    break
        except (FilestoreError, GeneratorExit):
            await self.uclose(xno)
            raise
        await self.close(xno)

    async def listing(self, directory: str = "") -> AsyncGenerator[FileInfo, None]:
        name = f"{directory}.DIRECTORY:A" if directory else "DIRECTORY:A"
        data = bytearray()
        async with aclosing(self.download(name)) as chunks:
            async for chunk in chunks:
                data += chunk
                if len(data) > _LONGEST_DIRECTORY:
                    raise ProtocolViolation(f"{name} has more than {_LONGEST_DIRECTORY:,} bytes.")
        for line in data.decode("latin-1").splitlines():
            yield _parsed(FileInfo.parse_directory_line, line)

    async def _sector(self, xno: int, number: int) -> bytes:
        try:
            return await self.readda(xno, number)
        except FilestoreError as error:
            if error.code != Code.BLOCK_NOT_IN_FILE:
                raise
            return b""

    async def _enquire(self, operation: str, *values: str | int) -> str:
        return await self._ask(operation, self.user, *values)


class Client1983(FilestoreClient):
    """A client for the 1983 dialect (*The Filestore*, second revision)."""

    _syntax = SYNTAX_1983

    async def set_password(self, password: str = "") -> None:
        """Set the user's password (Pass). Any password matches an empty one."""
        await self._ask("pass", self.user, password)

    async def openr(self, name: str) -> Opened:
        return await self._open("openr", name)

    async def openmod(self, name: str) -> Opened:
        return await self._open("openmod", name)

    async def openw(self, name: str, blocks: int | None = None) -> int:
        return self._number(await self._ask("openw", self.user, name, blocks))

    async def reset(self, xno: int, number: int = 0) -> None:
        await self._ask("reset", xno, number)

    async def readsq(self, xno: int, blocks: int = 1) -> bytes:
        self._send("readsq", xno, blocks if blocks != 1 else None)
        return await self._packets(blocks)

    async def readda(self, xno: int, number: int, blocks: int = 1) -> bytes:
        self._send("readda", xno, number, blocks if blocks != 1 else None)
        return await self._packets(blocks)

    async def readback(self, xno: int) -> bytes:
        self._send("readback", xno)
        return await self._packet()

    async def writesq(self, xno: int, block: bytes) -> None:
        self.stream.write(self._syntax.request("writesq", xno, len(block)) + block)
        await self._acknowledgement()

    async def writeda(self, xno: int, number: int, block: bytes) -> None:
        self.stream.write(self._syntax.request("writeda", xno, number, len(block)) + block)
        await self._acknowledgement()

    async def finfo(self, directory: str, number: int) -> str:
        """Return the line for file `number` (1 is the newest, 0 a summary), or "" if none."""
        return await self._enquire("finfo", directory, number)

    async def listing(self, directory: str = "") -> AsyncGenerator[FileInfo, None]:
        for number in count(1):
            if not (line := await self.finfo(directory, number)):
                return
            yield _parsed(FileInfo.parse_finfo, line)

    async def download(self, name: str) -> AsyncGenerator[bytes, None]:
        """Yield a file by Readfile. That cannot be stopped, so closing early disconnects."""
        left = self._size(await self._ask("readfile", self.user, name))
        try:
            while left:
                if not (chunk := await self.stream.read_some(left)):
                    raise EOFError("the connection closed in mid-file")
                left -= len(chunk)
                yield chunk
        finally:
            if left:
                self.stream.abort()

    async def _open(self, operation: str, name: str) -> Opened:
        xno, _, size = (await self._ask(operation, self.user, name)).partition(",")
        return Opened(self._number(xno), self._size(size))

    def _size(self, text: str) -> int:
        blocks, _, pad = text.partition(",")
        if (size := self._number(blocks) * BLOCK - self._number(pad)) < 0:
            raise ProtocolViolation(f"The filestore gave {text!r} as a file's size.")
        return size

    async def _packets(self, most: int) -> bytes:
        packets = [await self._packet()]
        while len(packets) < most and len(packets[-1]) == BLOCK:
            packets.append(await self._packet())
        return b"".join(packets)

    async def _enquire(self, operation: str, *values: str | int) -> str:
        self._send(operation, self.user, *values)
        return (await self._packet(_LONGEST_TEXT)).decode("latin-1").removesuffix("\n")


class Client1988(Client1983):
    """A client for the 1988 dialect (*The New Filestores*, figure 3.1).

    A path is written `a:b:c` or `:b:c`, and a version `c;-1`.
    """

    _syntax = SYNTAX_1988

    async def set_password(self, password: str = "", old_password: str = "") -> None:
        await self._ask("pass", self.user, password, old_password)

    async def credir(self, name: str) -> None:
        await self._ask("credir", self.user, name)

    async def ninfo(self, name: str) -> FileInfo:
        return _parsed(FileInfo.parse_finfo, await self._enquire("ninfo", name))

    async def dchange(self, name: str, when: datetime) -> None:
        """Set a file's date, in the filestore's local time. The year must be 1970 to 2069."""
        if not 1970 <= when.year <= 2069:
            raise ValueError(f"The year {when.year} cannot be written in two digits.")
        await self._ask("dchange", self.user, name, format_date(when))

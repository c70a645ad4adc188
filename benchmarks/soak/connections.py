"""Each protocol's client, reduced to what the soak does with it."""

import asyncio
import warnings
from abc import ABC, abstractmethod
from collections.abc import AsyncIterable
from typing import Any, Self

from benchmarks.clients.wire import LOOPBACK
from benchmarks.installation import CHAOSNET, USER
from protocols.edinburgh.client import Client1977, Client1983, Client1988, Code, FilestoreError
from protocols.nfile.client import NfileClient, NfileError
from protocols.qfile.client import QfileClient, QfileError
from protocols.smfs.client import SmfsClient
from protocols.stream import Stream
from protocols.transports.chaosnet.host import Host
from protocols.transports.chaosnet.options import ChaosnetOptions

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "DSA is deprecated")
    import asyncssh


class Connection(ABC):
    @abstractmethod
    async def open(self, port: int, password: str) -> Self: ...

    @abstractmethod
    async def read(self, name: str) -> bytes: ...

    @abstractmethod
    async def write(self, name: str, pieces: AsyncIterable[bytes], size: int) -> None: ...

    @abstractmethod
    async def drop(self) -> None:
        """Close the sockets without a word, as the system does for a process that is killed."""

    @abstractmethod
    def means_in_use(self, error: Exception) -> bool:
        """Whether this is the refusal that sharing a file can earn."""


class _Edinburgh(Connection):
    def __init__(self, dialect: type[Client1977 | Client1983]) -> None:
        self._dialect = dialect

    async def open(self, port: int, password: str) -> Self:
        self._client = await self._dialect.connect(LOOPBACK, port)
        await self._client.logon(USER, password)
        return self

    async def read(self, name: str) -> bytes:
        return b"".join([chunk async for chunk in self._client.download(name)])

    async def write(self, name: str, pieces: AsyncIterable[bytes], size: int) -> None:
        await self._client.upload(name, pieces)

    async def drop(self) -> None:
        self._client.stream.abort()

    def means_in_use(self, error: Exception) -> bool:
        return isinstance(error, FilestoreError) and error.code == Code.FILE_IN_USE


class _Smfs(Connection):
    """The client dials again after each read, since END-OF-DATA ends a connection."""

    async def open(self, port: int, password: str) -> Self:
        async def dial() -> Stream:
            self._stream = await Stream.connect(LOOPBACK, port)
            return self._stream

        self._client = SmfsClient(dial)
        await self._client.nop()
        return self

    async def read(self, name: str) -> bytes:
        data = b"".join([segment.data async for segment in self._client.download(name)])
        await self._client.nop()  # So that it idles connected, like the others.
        return data

    async def write(self, name: str, pieces: AsyncIterable[bytes], size: int) -> None:
        await self._client.replace(name, pieces, 8 * size)

    async def drop(self) -> None:
        self._stream.abort()

    def means_in_use(self, error: Exception) -> bool:
        return False  # It waits its turn.


class _Nfile(Connection):
    _client: NfileClient | QfileClient

    async def open(self, port: int, password: str) -> Self:
        self._client = await NfileClient.connect(LOOPBACK, port, USER, password)
        return self

    async def read(self, name: str) -> bytes:
        return await self._client.read_file(f"/{USER}/{name}")

    async def write(self, name: str, pieces: AsyncIterable[bytes], size: int) -> None:
        path = f"/{USER}/{name}"
        async with await self._client.open_output(path, if_exists="SUPERSEDE") as file:
            async for piece in pieces:
                await file.write(piece)

    async def drop(self) -> None:
        await self._client.close()

    def means_in_use(self, error: Exception) -> bool:
        return isinstance(error, NfileError) and error.code in ("LCK", "FOO")


class _Qfile(_Nfile):
    """Each is a host of its own, whose address the gateway lends it."""

    async def open(self, port: int, password: str) -> Self:
        gateway = ChaosnetOptions.model_validate(CHAOSNET | {"udp": port})
        self._host = await Host.join(gateway)
        self._client = await QfileClient.connect(self._host, gateway.address, USER, password)
        return self

    async def drop(self) -> None:
        await super().drop()
        await self._host.close()

    def means_in_use(self, error: Exception) -> bool:
        return isinstance(error, QfileError) and error.code in ("LCK", "FOO")


class _Sftp(Connection):
    async def open(self, port: int, password: str) -> Self:
        self._ssh = await asyncssh.connect(
            LOOPBACK,
            port,
            username=USER,
            password=password,
            config=None,
            known_hosts=None,
            client_keys=None,
            agent_path=None,
            preferred_auth="password",
        )
        self._sftp = await self._ssh.start_sftp_client()
        return self

    async def read(self, name: str) -> bytes:
        async with self._sftp.open(f"/{USER}/{name}", "rb", encoding=None) as file:
            data: bytes = await file.read()
        return data

    async def write(self, name: str, pieces: AsyncIterable[bytes], size: int) -> None:
        async with self._sftp.open(f"/{USER}/{name}", "wb", encoding=None) as file:
            async for piece in pieces:
                await file.write(piece)

    async def drop(self) -> None:
        self._ssh.abort()

    def means_in_use(self, error: Exception) -> bool:
        """Version 3 has no code for it."""
        return isinstance(error, asyncssh.SFTPError) and "try again later" in error.reason


def report_unless_dropped(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """An exception handler. A killed SFTP client leaves requests that no one waits for."""
    if not isinstance(context.get("exception"), asyncssh.SFTPConnectionLost):
        loop.default_exception_handler(context)


async def connect(protocol: str, port: int, password: str) -> Connection:
    connections: dict[str, Connection] = {
        "filestore-1977": _Edinburgh(Client1977),
        "filestore-1983": _Edinburgh(Client1983),
        "filestore-1988": _Edinburgh(Client1988),
        "smfs": _Smfs(),
        "nfile": _Nfile(),
        "qfile": _Qfile(),
        "sftp": _Sftp(),
    }
    return await connections[protocol].open(port, password)

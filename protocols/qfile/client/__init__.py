"""An asyncio client for QFILE version 1. Its methods have the same names as the NFILE client's.

Pathnames are in the server's syntax, and text is in the Lisp machine character set.
"""

from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from datetime import UTC, tzinfo
from typing import Self

from protocols.lispm.pathnames import LMFS, UNIX, Syntax
from protocols.qfile.client.files import InputFile, OutputFile
from protocols.qfile.client.session import QfileError, Session
from protocols.qfile.codec.properties import ListingReader, Record, format_properties
from protocols.transports.chaosnet.link import Link, Network

__all__ = ["InputFile", "OutputFile", "QfileClient", "QfileError", "Record"]


class QfileClient:
    """One QFILE session. Tasks may share it: data connections are made as they are needed."""

    def __init__(self, link: Link, zone: tzinfo = UTC, timeout: float | None = 300) -> None:
        """`zone` is the server's time zone. QFILE sends all dates in the server's local time."""
        self.home = ""
        """The home directory as LOGIN returned it. Its form shows the kind of server host."""
        self.syntax: Syntax = UNIX
        """The pathname syntax, which is valid only if the server is like Unix or a Lisp machine."""
        self._zone = zone
        self._session = Session(link, timeout)

    @classmethod
    async def connect(
        cls,
        host: Network,
        address: int,
        user: str,
        password: str = "",
        *,
        zone: tzinfo = UTC,
        timeout: float | None = 300,
    ) -> Self:
        """Connect from `host` to `address`, and log in. `timeout` limits each wait for a reply."""
        client = cls(await host.call(address, "FILE 1"), zone, timeout)
        try:
            await client.login(user, password)
        except BaseException:
            await client.close()
            raise
        return client

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._session.close()

    async def login(self, user: str, password: str = "") -> None:
        if " " in user + password:
            raise ValueError("QFILE cannot carry a user's name or a password with a space in it.")
        reply = await self._session.call("LOGIN", "", (user, password, ""))
        self.home = " ".join(reply.words[1:])
        self.syntax = LMFS if self.home.startswith(">") else UNIX

    async def read_file(self, pathname: str) -> bytes:
        """Return a whole file, as octets."""
        async with await self.open_input(pathname) as file:
            return await file.read()

    async def write_file(self, pathname: str, data: bytes) -> None:
        async with await self.open_output(pathname) as file:
            await file.write(data)

    async def open_input(
        self, pathname: str, *options: str, binary: bool = True, byte_size: int = 8
    ) -> InputFile:
        """Open a file to read. `options` are more words for OPEN, such as RAW or PRESERVE-DATES."""
        size, connection = byte_size if binary else None, await self._session.acquire()
        file = InputFile(self._session, connection, size, self._zone)
        return await file.start(
            "OPEN", connection.input, ["READ", *_mode(size), *options], pathname
        )

    async def open_output(
        self,
        pathname: str,
        *options: str,
        binary: bool = True,
        byte_size: int | None = None,
        if_exists: str | None = None,
        if_does_not_exist: str | None = None,
    ) -> OutputFile:
        size, connection = (byte_size or 8) if binary else None, await self._session.acquire()
        words = ["WRITE", *_mode(size), *options]
        words += ["IF-EXISTS", if_exists] if if_exists else []
        words += ["IF-DOES-NOT-EXIST", if_does_not_exist] if if_does_not_exist else []
        file = OutputFile(self._session, connection, size, self._zone)
        return await file.start("OPEN", connection.output, words, pathname)

    async def directory(self, pathname: str, *options: str) -> AsyncGenerator[Record, None]:
        """Yield the matching files. `options` are words such as DELETED."""
        pattern = pathname + "*" if pathname.endswith("/") else pathname
        connection, reader = await self._session.acquire(), ListingReader(self._zone)
        file = InputFile(self._session, connection, None, self._zone)
        await file.start("DIRECTORY", connection.input, options, pattern)
        async with file, aclosing(aiter(file)) as pieces:
            async for piece in pieces:
                for record in reader.feed(piece):
                    if record.truename:
                        yield record
        for record in reader.finish():
            if record.truename:
                yield record

    async def properties(self, pathname: str) -> Record:
        """Return a file's properties by DIRECTORY, which every server has. Links are not followed.

        A link's record has LINK-TO.
        """
        async with aclosing(self.directory(pathname)) as records:
            async for record in records:
                return record
        raise QfileError("FNF", f"{pathname} does not exist")

    async def change_properties(self, pathname: str, properties: Mapping[str, object]) -> None:
        lines = format_properties(properties, self._zone)
        await self._session.call("CHANGE-PROPERTIES", lines=[pathname, *lines])

    async def create_directory(self, pathname: str) -> None:
        await self._session.call("CREATE-DIRECTORY", lines=[pathname])

    async def create_link(
        self, pathname: str, target: str, properties: Mapping[str, object] | None = None
    ) -> None:
        """Create a link. `properties` is ignored: most servers would set them on the target."""
        await self._session.call("CREATE-LINK", lines=[pathname, target])

    async def delete(self, pathname: str) -> None:
        await self._session.call("DELETE", lines=[pathname])

    async def rename(self, pathname: str, to_pathname: str) -> None:
        await self._session.call("RENAME", lines=[pathname, to_pathname])

    async def expunge(self, directory: str) -> int | None:
        """Expunge a directory, and return the storage units freed, if the server reports them."""
        freed = "".join((await self._session.call("EXPUNGE", lines=[directory])).words[:1])
        return int(freed) if freed.isascii() and freed.isdigit() else None


def _mode(byte_size: int | None) -> list[str]:
    return ["BINARY", "BYTE-SIZE", str(byte_size)] if byte_size else ["CHARACTER"]

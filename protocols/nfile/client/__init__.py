"""An asyncio client for every NFILE command. docs/protocols/nfile.md has an example.

Pathnames are in the server's syntax. File data is not translated, so a character opening's data
is in the NFILE character set: translate it with `TO_UNIX` and `FROM_UNIX`.
"""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping, Sequence
from contextlib import aclosing, suppress
from typing import Any, Literal, Self, TypedDict, Unpack

from protocols.errors import ClientError, ProtocolViolation
from protocols.lispm.characters import FROM_UNIX, TO_UNIX
from protocols.lispm.pathnames import LMFS, UNIX, Syntax
from protocols.lispm.properties import UNIX_EPOCH
from protocols.nfile.client.connections import Channel, UserSide, keywords
from protocols.nfile.client.files import DirectFile, InputStream, OutputStream, flatten, unexpected
from protocols.nfile.client.responses import (
    FileInfo,
    NfileError,
    opening_of,
    pairs_of,
    text_at,
)
from protocols.nfile.codec.tokens import Element, Keyword, Listing, Token
from protocols.stream import Stream

__all__ = [
    "FROM_UNIX",
    "TO_UNIX",
    "UNIX_EPOCH",
    "DirectFile",
    "FileInfo",
    "InputStream",
    "NfileClient",
    "NfileError",
    "OutputStream",
]


class OpenOptions(TypedDict, total=False):
    """The options of OPEN (section 8.20.1). With none, an opening is binary, of 8-bit bytes."""

    binary: bool | None
    """False for characters, and None to let the server decide."""
    byte_size: int | None
    """None for the server's default."""
    if_exists: str
    if_does_not_exist: str
    estimated_length: int
    deleted: bool
    preserve_dates: bool
    raw: bool
    super_image: bool
    temporary: bool
    submit: bool


def _open_arguments(direction: str, options: OpenOptions) -> list[object]:
    binary = options.get("binary", True)
    pairs: dict[str, object] = {"BYTE-SIZE": 8 if binary else None}
    for name, value in options.items():
        if name != "binary":
            pairs[name.upper().replace("_", "-")] = (
                Keyword(value.upper()) if isinstance(value, str) else value
            )
    return [Keyword(direction), Keyword("DEFAULT") if binary is None else binary, *flatten(pairs)]


class NfileClient:
    """One NFILE session. Tasks may share it: data connections are made as they are needed."""

    def __init__(self, stream: Stream, timeout: float | None = 300) -> None:
        self.syntax: Syntax = UNIX
        """The server's pathname syntax, inferred from the home directory that LOGIN returns."""
        self.home: str | None = None
        self.disk_space = ""
        """The DISK-SPACE-DESCRIPTION of the last listing."""
        self._side = UserSide(stream, timeout)

    @classmethod
    async def connect(
        cls,
        host: str,
        port: int = 59,
        user: str | None = None,
        password: str | None = None,
        *,
        timeout: float | None = 300,
    ) -> Self:
        """Connect, and log in if given a user. `timeout` limits each wait for the server."""
        async with asyncio.timeout(timeout):
            client = cls(await Stream.connect(host, port), timeout)
        try:
            if user is not None:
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
        """End the session. The server close-aborts whatever is still open."""
        await self._side.close()

    def on_notification(self, receiver: Callable[[str], object] | None) -> None:
        """Call `receiver` with the text of each NOTIFICATION."""
        self._side.on_notification = receiver

    async def login(
        self, user: str, password: str | None = None, file_system: Sequence[object] | None = None
    ) -> dict[str, Any]:
        options = flatten({"FILE-SYSTEM": file_system, "USER-VERSION": 2})
        pairs = pairs_of(await self._side.call("LOGIN", user, password, *options))
        self._side.index_table = pairs.get("PROPERTY-INDEX-TABLE") or ()
        self.home = pairs.get("HOMEDIR-PATHNAME") or None
        self.syntax = LMFS if str(self.home).startswith(">") else UNIX
        return pairs

    async def home_directory(self, user: str) -> str:
        return text_at(await self._side.call("HOME-DIRECTORY", user), 0)

    async def enable_capabilities(
        self, capability: str, password: str | None = None
    ) -> dict[str, bool]:
        secret = () if password is None else (password,)
        return _outcomes(await self._side.call("ENABLE-CAPABILITIES", capability, *secret))

    async def disable_capabilities(self, capability: str) -> dict[str, bool]:
        return _outcomes(await self._side.call("DISABLE-CAPABILITIES", capability))

    async def read_file(self, pathname: str, **options: Unpack[OpenOptions]) -> bytes:
        async with await self.open_input(pathname, **options) as file:
            return await file.read()

    async def write_file(
        self, pathname: str, data: bytes, **options: Unpack[OpenOptions]
    ) -> FileInfo:
        async with await self.open_output(pathname, **options) as file:
            await file.write(data)
        return file.info

    async def open_input(self, pathname: str, **options: Unpack[OpenOptions]) -> InputStream:
        channel = await self._side.acquire("input")
        return InputStream(self._side, channel, await self._open(channel, pathname, options))

    async def open_output(self, pathname: str, **options: Unpack[OpenOptions]) -> OutputStream:
        channel = await self._side.acquire("output")
        return OutputStream(self._side, channel, await self._open(channel, pathname, options))

    async def open_direct(
        self,
        pathname: str,
        direction: Literal["INPUT", "OUTPUT", "IO"] = "INPUT",
        **options: Unpack[OpenOptions],
    ) -> DirectFile:
        handle = self._side.new_identifier(b"file")
        arguments = *_open_arguments(direction, options), Keyword("DIRECT-FILE-ID"), handle
        try:
            values = await self._side.call("OPEN", None, pathname, *arguments)
        except (asyncio.CancelledError, TimeoutError):
            with suppress(ClientError, OSError):  # It may yet be opened, and no one would close it.
                self._side.send("CLOSE", handle, True).cancel()
            raise
        return DirectFile(self._side, handle, opening_of(values, self._side.index_table))

    async def probe(
        self,
        pathname: str,
        direction: Literal["PROBE", "PROBE-LINK", "PROBE-DIRECTORY"] = "PROBE",
        **options: Unpack[OpenOptions],
    ) -> FileInfo:
        values = await self._side.call("OPEN", None, pathname, *_open_arguments(direction, options))
        return opening_of(values, self._side.index_table)

    async def properties(self, pathname: str, *names: str) -> FileInfo:
        """Return the named properties, or all. A link is not followed, and has LINK-TO."""
        return await self._side.properties(None, pathname, names)

    async def change_properties(self, pathname: str, properties: Mapping[str, object]) -> None:
        await self._side.call("CHANGE-PROPERTIES", None, pathname, flatten(properties))

    async def directory(
        self, pathname: str, *control: str, properties: Iterable[str] = ()
    ) -> AsyncGenerator[FileInfo, None]:
        """Yield the matching files as they arrive. `control` is keywords such as "SORTED"."""
        arguments = pathname, keywords(control), keywords(properties)
        async with aclosing(self._read_listing("DIRECTORY", *arguments)) as elements:
            async for element in elements:
                pairs = pairs_of(element[1:], self._side.index_table)
                if element[:1] == [[]]:
                    self.disk_space = pairs.get("DISK-SPACE-DESCRIPTION", "")
                else:
                    yield FileInfo(text_at(element, 0), pairs)

    async def multiple_file_plists(
        self,
        pathnames: Iterable[str],
        characters: bool | None = None,
        properties: Iterable[str] = (),
    ) -> list[FileInfo | None]:
        """Return each file's properties, in order, or None where there is no such file."""
        kind = Keyword("DEFAULT") if characters is None else characters
        arguments = list(pathnames), kind, keywords(properties)
        table = self._side.index_table
        async with aclosing(self._read_listing("MULTIPLE-FILE-PLISTS", *arguments)) as elements:
            return [
                FileInfo(text_at(element, 0), pairs_of(element[1:], table)) if element else None
                async for element in elements
            ]

    async def complete(
        self,
        string: str,
        default: str,
        *,
        direction: Literal["READ", "WRITE"] = "READ",
        new_ok: bool = False,
        deleted: bool = False,
    ) -> tuple[str, str | None]:
        """Return the completed string, and "OLD", "NEW" or None."""
        options = flatten({"DIRECTION": Keyword(direction), "NEW-OK": new_ok, "DELETED": deleted})
        values = await self._side.call("COMPLETE", string, default, *options)
        return text_at(values, 0), text_at(values, 1) if any(values[1:2]) else None

    async def create_directory(
        self, pathname: str, properties: Mapping[str, object] | None = None
    ) -> str:
        pairs = flatten(properties or {})
        return text_at(await self._side.call("CREATE-DIRECTORY", pathname, pairs), 0)

    async def create_link(
        self, pathname: str, target: str, properties: Mapping[str, object] | None = None
    ) -> str:
        pairs = flatten(properties or {})
        return text_at(await self._side.call("CREATE-LINK", pathname, target, pairs), 0)

    async def delete(self, pathname: str) -> None:
        await self._side.call("DELETE", None, pathname)

    async def rename(self, pathname: str, to_pathname: str) -> tuple[str, str]:
        """Rename a file, and return its old and new truenames."""
        values = await self._side.call("RENAME", None, pathname, to_pathname)
        return text_at(values, 0), text_at(values, 1)

    async def expunge(self, directory: str) -> int | None:
        """Expunge a directory, and return the storage units freed, if the server reports them."""
        values = await self._side.call("EXPUNGE", directory)
        return values[0] if values and isinstance(values[0], int) else None

    async def data_connection(self) -> tuple[bytes, bytes]:
        """Make a data connection ahead of need, and return its two handles."""
        return await self._side.add_data_connection()

    async def undata_connection(self, input_handle: bytes, output_handle: bytes) -> None:
        await self._side.remove_data_connection(input_handle, output_handle)

    async def resynchronize(self) -> None:
        """Resynchronize the control connection. Data channels are resynchronized on next use."""
        await self._side.resynchronize()

    async def _open(self, channel: Channel, pathname: str, options: OpenOptions) -> FileInfo:
        try:
            arguments = _open_arguments(channel.direction.upper(), options)
            values = await self._side.call("OPEN", channel.handle, pathname, *arguments)
            return opening_of(values, self._side.index_table)
        except BaseException as error:
            self._side.release(channel, safe=isinstance(error, NfileError) and error.code != "BUG")
            raise

    async def _read_listing(
        self, command: str, *arguments: object
    ) -> AsyncGenerator[list[Token], None]:
        channel, safe = await self._side.acquire("input"), False
        try:
            try:
                await self._side.call(command, channel.handle, *arguments)
            except NfileError:
                safe = True
                raise
            while isinstance(event := await channel.wire.receive(), Element):
                yield event.tokens
            if event is not Listing.END and event != []:
                raise unexpected(event)
            safe = True
        finally:
            self._side.release(channel, safe=safe)


def _outcomes(values: list[Token]) -> dict[str, bool]:
    if len(values) % 2:
        raise ProtocolViolation("The server named a capability without its outcome.")
    return {text_at(values, at): values[at + 1] is True for at in range(0, len(values), 2)}

"""The SMFS server: the listener's options, its front end, and the loop for each connection."""

import asyncio
from contextlib import aclosing, suppress
from typing import Annotated, Literal

import structlog
from pydantic import Field

from backends import Account, Entry, Kind
from backends.errors import DeviceError, NotFound, StoreError
from backends.options import Duration, Options
from protocols.frontend import FrontEnd, ListenerError
from protocols.site import Client, Site
from protocols.smfs.bits import BitReader
from protocols.smfs.codec import Command, Decoder
from protocols.smfs.codes import Code, Op
from protocols.smfs.files import FileOperations, Refusal, code_of

log = structlog.get_logger()

_QUIET = 0.25
"""Seconds of silence after which a serial line is assumed to be between commands."""


class SmfsOptions(Options):
    """The keys of an `smfs` listener."""

    user: str
    """The account that every caller acts as."""
    directory: Annotated[str, Field(pattern="^/")] | None = None
    """The directory that holds the files. By default it is that account's home."""
    input: Literal["padded", "packed"] = "padded"
    """Whether a command's DATA is filled to an octet, or the next op code follows its last bit."""
    max_bits: Annotated[int, Field(ge=1)] = 25_000_000
    """The largest file, in bits, that ALF may allocate."""
    wait: Annotated[Duration, Field(gt=0)] = 60
    """How long a command waits for a file that someone else is modifying."""


class Smfs(FrontEnd[SmfsOptions]):
    """The SMFS front end. Every caller acts as one account, within one directory."""

    protocol = "smfs"
    options_model = SmfsOptions

    def __init__(self, site: Site, options: SmfsOptions) -> None:
        super().__init__(site, options)
        self._hashing = asyncio.Lock()

    async def start(self) -> None:
        user, account = self.options.user, self._account()
        if not account.enabled:
            log.warning("SMFS refuses every caller while its account is disabled", user=user)
            return
        session, directory = self.site.store.session(account), self._directory(account)
        try:
            try:
                entry = await session.stat(directory)
            except NotFound:
                entry = await session.mkdir(directory, parents=True)
        except StoreError as error:
            raise ListenerError(f"SMFS cannot use {directory} as {user}. {error}") from error
        if entry.header.kind is not Kind.DIRECTORY:
            raise ListenerError(f"SMFS cannot use {directory}, which is not a directory.")
        if (account.password or account.filestore_password) and entry.path == account.home:
            log.warning(
                "SMFS has no logon, so any caller can use this home; give it an account of its own",
                user=user,
                directory=directory,
            )

    async def serve(self, client: Client) -> None:
        try:
            files = self._files(client.source)
        except ListenerError as error:
            if client.permanent:  # Wait for input, or the line would reconnect at once.
                await client.stream.read_some()
            raise ConnectionRefusedError(str(error)) from error
        async with files.session:
            await _Connection(client, files, packed=self.options.input == "packed").run()

    async def name_of(self, entry: Entry) -> str | None:
        with suppress(StoreError, ListenerError):
            return await self._files("").name_of(entry)
        return None

    def _account(self) -> Account:
        if account := self.site.store.accounts.find(self.options.user):
            return account
        raise ListenerError(
            f"SMFS is to act as {self.options.user!r}; add that name under `users`."
        )

    def _directory(self, account: Account) -> str:
        return self.options.directory or account.home

    async def _hash(self, password: str) -> str:
        """Hash one password at a time, since anyone may ask and logons need the same threads."""
        async with self._hashing:
            return await self.site.store.hash_password(password)

    def _files(self, source: str) -> FileOperations:
        store, account = self.site.store, self._account()
        directory = self._directory(account)
        session = store.session(account, source=source, confine=directory)
        session.patience = self.options.wait
        session.present()
        return FileOperations(self._hash, session, directory, self.options.max_bits)


class _Connection:
    """Serves one client: reads its commands, runs them and sends the responses."""

    def __init__(self, client: Client, files: FileOperations, *, packed: bool) -> None:
        self._client = client
        self._files = files
        self._stream = client.stream
        self._site = client.site
        self._input = BitReader(client.stream, packed=packed)
        self._decoder = Decoder()
        self._answered = False
        self._finished = False

    async def run(self) -> None:
        while not self._finished and await self._next_request():
            session, client = self._files.session, self._client
            if session.ended and not client.permanent:
                self._stream.reset()
                raise ConnectionRefusedError("the listener's account has been disabled, or reset")
            if session.ended and client.sessions:
                return  # The line gets a new session, which works once the account is enabled.
            client.sessions[:] = [session]  # From now on the client is not evicted for a new one.
            command = await self._read_command()
            self._stream.patience = self._site.limits.transfer_timeout
            if command.op != Op.NOP:
                await self._execute(command)
        if self._finished:
            await self._files.end_series()
            await self._linger(in_sync=command.fault != Code.INVALID_OP_CODE)

    async def _next_request(self) -> bool:
        if self._files.retrieving:
            try:
                await self._stream.wait_readable(self._site.limits.transfer_timeout)
            except TimeoutError:
                await self._files.close_reader()
        return await self._client.next_request()

    async def _read_command(self) -> Command:
        decoder, self._answered = self._decoder, False
        while not (command := decoder.feed(await self._input.octets(decoder.wanted))):
            if decoder.command.fault and not self._answered:
                self._trace_request(decoder.command)
                await self._respond(decoder.command, decoder.command.fault)
        if not self._answered:
            self._trace_request(command)
        return command

    async def _execute(self, command: Command) -> None:
        """Run a command. If it is aborted, respond at once and discard the rest of its DATA."""
        self._input.remaining = command.data_bits
        await self._files.end_series_unless_continued(command)
        try:
            if command.fault:
                raise Refusal(command.fault)
            await self._dispatch(command)
        except (Refusal, StoreError) as error:
            cause = error.__cause__ if isinstance(error, Refusal) else error
            if isinstance(cause, DeviceError):
                log.error("command failed", peer=self._client.peer, cause=str(cause))
            await self._files.end_series()
            if not self._answered:
                code = error.code if isinstance(error, Refusal) else code_of(error, command.op)
                await self._respond(command, code)
            elif not command.fault:
                self._stream.reset()  # Success has been reported, and the data cannot follow.
                raise ConnectionAbortedError("a file could not be read to its end") from error
            async for _ in self._input.data():
                pass

    async def _dispatch(self, command: Command) -> None:
        files = self._files
        match command.op:
            case Op.FNO:
                return
            case Op.ALF:
                await files.allocate(command)
            case Op.UDF:
                await files.update(command, self._input.data())
            case Op.RPF:
                await files.replace(command, self._input.data())
            case Op.RTF | Op.SPF:
                await self._retrieve(command)
                return
            case Op.DLF:
                await files.delete(command)
            case Op.RNF:
                await files.rename(command)
            case Op.LGI:
                who = {"user_name": command.user_name, "account_number": command.account_number}
                log.info("SMFS login", peer=self._client.peer, **who)
            case Op.LGO:
                log.info("SMFS logout", peer=self._client.peer)
        await self._respond(command, command.op)

    async def _retrieve(self, command: Command) -> None:
        span = await self._files.space(command)
        code = Code.END_OF_DATA if span.end_of_data else command.op
        if command.op == Op.SPF:
            await self._respond(command, code, span.count)
            return
        async with aclosing(span.octets()) as pieces:
            piece = await anext(pieces, b"")  # Read first, while a failure can be reported.
            self._stream.writelines([self._response(command, code, span.count), piece])
            await self._stream.drain()
            async for piece in pieces:
                self._stream.write(piece)
                await self._stream.drain()

    async def _respond(self, command: Command, code: int, count: int | None = None) -> None:
        self._stream.write(self._response(command, code, count))
        with suppress(ConnectionError):  # What a client sent before it closed still counts.
            await self._stream.drain()

    def _response(self, command: Command, code: int, count: int | None) -> bytes:
        response = command.response(code, count)
        self._answered = True
        self._finished = code in (Code.END_OF_DATA, Code.INVALID_OP_CODE)
        if self._client.traced:
            outcome = Code(code).title if isinstance(code, Code) else f"{Op(code).name} SUCCESSFUL"
            bits = "" if count is None else f", {count} bits"
            self._client.trace("reply", f"{code:d} {outcome}{bits}", response)
        return response

    def _trace_request(self, command: Command) -> None:
        if self._client.traced:
            self._client.trace("request", str(command), command.masked)

    async def _linger(self, *, in_sync: bool) -> None:
        """Half-close and drain the input, since closing with it unread loses the last response."""
        stream = self._stream
        if self._client.permanent and not in_sync:  # What follows must not be obeyed.
            with suppress(TimeoutError):
                while await stream.wait_readable(_QUIET):
                    await stream.read_some()
        elif not self._client.permanent and stream.transport.can_write_eof():
            stream.write_eof()
            with suppress(TimeoutError, ConnectionError):
                async with asyncio.timeout(self._site.limits.request_timeout):
                    while await stream.read_some():
                        pass

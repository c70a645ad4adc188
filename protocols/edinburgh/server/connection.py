"""A client's connection: its users and transactions, and the dispatch of its requests."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import structlog

from backends.errors import NotFound, Redirected, StoreError
from backends.names import fold
from protocols.edinburgh.codec.commands import BLOCK, BOOT, BOOT_COMMAND, Level
from protocols.edinburgh.codec.syntax import Request, Syntax, format_redirect
from protocols.edinburgh.configuration import DEVICE_NAME, ListenerOptions
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.server import boot_area, telnet
from protocols.edinburgh.server.error_codes import code_for
from protocols.edinburgh.server.fast_path import FastPath
from protocols.edinburgh.server.line import Line
from protocols.edinburgh.server.monitor import Monitor, MonitorFlags
from protocols.edinburgh.server.namespaces import Location, Namespace
from protocols.edinburgh.server.transactions import Transaction
from protocols.edinburgh.server.users import SharedState, User
from protocols.site import Client, Service, Site
from protocols.stream import LineTooLong

log = structlog.get_logger()

NULL = b"\n"
"""The null response."""
MAX_USERS = 4096

Handler = Callable[["Connection", Request], Awaitable[bytes | None]]
"""A command's handler. It returns the response, or None if it has sent the response itself."""


@dataclass(frozen=True)
class Dialect:
    """Everything that differs between the 1977, 1983 and 1988 servers."""

    year: int
    syntax: Syntax
    names: Namespace
    codes: dict[type[StoreError], Code]
    handlers: Mapping[str, Handler]
    """The handler for each operation, including `boot`."""


class ConnectionRegistry(Service):
    """The site's Edinburgh connections, which commands and the operator look up by name."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.connections: list[Connection] = []
        self.monitor_flags: dict[str, MonitorFlags] = {}

    async def start(self) -> None:
        self.shared = await self.site.service(SharedState)

    def named(self, name: str) -> list["Connection"]:
        """Return the connections with this name or this `#number`, the newest last."""
        return [c for c in self.connections if name in (c.name, f"#{c.client.number}")]


class Connection:
    """One connected client. Reads its requests, calls their handlers and sends the responses."""

    def __init__(
        self,
        registry: ConnectionRegistry,
        dialect: Dialect,
        options: ListenerOptions,
        client: Client,
    ) -> None:
        self.registry, self.shared = registry, registry.shared
        name = options.client or self.shared.client_name_at(client.source)
        self.name = name or f"#{client.number}"
        self.client = client
        self.site = client.site
        self.stream = client.stream
        self.dialect = dialect
        self.syntax = dialect.syntax
        self.options = options
        self.line = Line(client, may_idle=bool(name))
        flags = registry.monitor_flags.get(self.name, MonitorFlags.NOTHING)
        self.monitor = Monitor(client, self.name, self.syntax, flags)
        self.users = {0: User(self.site.store.session(None, source=client.source), "")}
        self.transactions: dict[int, Transaction] = {}
        """The transactions for which this client is the control device, by xno."""
        self.involved: set[Transaction] = set()
        """The transactions that this client opened, controls or carries data for."""
        self._request: Request | None = None
        self._fast_path = FastPath(self.line, self.syntax, self.monitor, self.transactions)

    async def serve(self) -> None:
        self.registry.connections.append(self)
        self.stream.shortcut = self._fast_path.handle
        try:
            await self.line.run(self._serve_request)
        finally:
            self.stream.shortcut = None
            self.registry.connections.remove(self)
            clearing = asyncio.create_task(self.clear(keep_temporaries=True))
            try:
                await asyncio.shield(clearing)
            finally:
                await clearing

    def user(self, request: Request) -> User:
        """Return the request's user, or raise `Refusal`. A disabled account may only log off."""
        if not (user := self.users.get(request.reference)):
            raise Refusal(Code.INVALID_USER)
        user.last_used = time.time()
        if user.session.ended and request.command.operation != "logoff":
            raise Refusal(Code.NO_AUTHORITY)
        return user

    def transaction(self, request: Request) -> Transaction:
        if not (transaction := self.transactions.get(request.reference)):
            raise Refusal(Code.INVALID_XNO)
        transaction.user.last_transaction = time.time()
        if transaction.user.session.ended:
            transaction.failure = Refusal(Code.NO_AUTHORITY)
            if request.command.operation not in ("close", "uclose"):
                raise transaction.failure
        return transaction

    def free_uno(self) -> int:
        """Return an unused user number. `MAX_USERS`, site-wide, never refuses a first logon."""
        if (
            len(self.users) > 1
            and sum(len(c.users) - 1 for c in self.registry.connections) >= MAX_USERS
        ):
            raise Refusal(Code.TOO_MANY_USERS)
        return self.free_number(self.users, Code.TOO_MANY_USERS)

    def free_number(self, taken: Mapping[int, object], otherwise: Code) -> int:
        for number in range(1, self.syntax.highest_reference + 1):
            if number not in taken:
                return number
        raise Refusal(otherwise)

    def device(self, name: str) -> "Connection":
        """Return the connection that a 1977 command names as a device, by default this one."""
        if name and not DEVICE_NAME.fullmatch(name):
            raise Refusal(Code.INVALID_PARAMETERS)
        if name in ("", self.name):
            return self
        found = [other for other in self.registry.named(name) if other.dialect is self.dialect]
        if not found or self.shared.is_protected(name):
            raise Refusal(Code.UNKNOWN_DEVICE)
        return found[-1]

    def register(self, transaction: Transaction, device: "Connection | None" = None) -> None:
        """Register a transaction, to be Uclosed if this client or its data `device` disconnects."""
        device = device or self
        transaction.begin(device.line, self.involved, device.involved)

    def issue_xno(self, transaction: Transaction, xno: int) -> None:
        self.transactions[xno] = transaction
        self.involved.add(transaction)
        transaction.cleanup.callback(self.involved.discard, transaction)
        transaction.cleanup.callback(self.transactions.pop, xno)

    async def directory(self, user: User, current: str | None, ownername: str) -> str:
        if self.dialect.names.hierarchic:
            await boot_area.prepare(self.site.store, user.session, f"{ownername}:")
        return await self.dialect.names.directory(user.session, current, ownername)

    async def locate(
        self, user: User, filename: str, *, nullable: bool = False, anywhere: bool = False
    ) -> Location:
        """Resolve a filename. Unless `anywhere` is set, refuse one in `LP:` or `$:`."""
        names, session = self.dialect.names, user.session
        if names.hierarchic:
            await boot_area.prepare(self.site.store, session, filename)
        location = await names.locate(session, user.directory, filename, nullable=nullable)
        if not (location.in_store or anywhere):
            raise Refusal(Code.NO_AUTHORITY)
        if location.temporary and location.name:
            with suppress(NotFound):
                entry = await session.stat(replace(location.ref, transient=True))
                if self.shared.is_hidden_temporary(entry.header, user):
                    raise Refusal(Code.FILE_DOES_NOT_EXIST)
        return location

    async def log_off(self, uno: int, *, keep_temporaries: bool = False) -> None:
        user = self.users.pop(uno)
        self.client.sessions.remove(user.session)
        await user.session.close()
        if user.token is not None:
            keep = keep_temporaries or user.session.ended
            await self.shared.count_logoff(user.token, None if keep else user.session)

    async def kill(self) -> None:
        """Uclose every transaction that involves this client."""
        self._fast_path.cancel_due_block()
        while self.involved:
            transaction = self.involved.pop()
            try:
                await transaction.uclose()
            except (StoreError, Refusal) as error:
                log.warning("transaction lost", client=self.name, cause=repr(error))

    async def clear(self, *, keep_temporaries: bool = False) -> None:
        """Uclose the client's transactions and log off its users: the paper's "clean slate"."""
        await self.kill()
        await self.users[0].session.close()
        for uno in [uno for uno in self.users if uno]:
            await self.log_off(uno, keep_temporaries=keep_temporaries)

    def respond(self, response: bytes) -> None:
        self.stream.write(response)
        if self.site.tracer.watchers or self.monitor.flags:
            self.monitor.response(self._request, response)

    def failure(self, error: Refusal | StoreError) -> bytes:
        refusal = self._refusal(error, None)
        return self.syntax.failure(refusal.code, refusal.culprit or "")

    async def receive_packet(self, request: Request) -> bytes:
        """Read the data that follows a 1983 write command. Even a refused write must read it."""
        count = request.number("bytes")
        if self.stream.buffered < count:
            self.line.quick_ack()
        if count <= BLOCK:
            return await self.line.read_block(count)
        while count:
            count -= len(await self.line.read_block(min(count, 64 * BLOCK)))
        raise Refusal(Code.INVALID_PARAMETERS, request["bytes"])

    @contextmanager
    def with_culprit(self, culprit: str, *kinds: type[StoreError]) -> Iterator[None]:
        """Report `culprit`, not the request's filename, for errors of `kinds` (by default all)."""
        try:
            yield
        except StoreError as error:
            if kinds and not isinstance(error, kinds):
                raise
            raise self._refusal(error, culprit) from error
        except Refusal as refusal:
            if refusal.culprit is None and not kinds:
                refusal.culprit = culprit
            raise

    async def _serve_request(self) -> None:
        if self._fast_path.block_due:
            await self._fast_path.receive_block()
            return
        self._request, self.line.last_used = None, time.time()
        try:
            if not (request := await self._read_request()):
                return
            if request.surplus:
                if self.dialect.year > 1977 and request["bytes"]:
                    await self.receive_packet(request)
                raise Refusal(Code.INVALID_PARAMETERS, request.surplus)
            response = await self.dialect.handlers[request.command.operation](self, request)
        except (Refusal, StoreError) as error:
            response = self.failure(error)
        if response:
            self.respond(response)

    async def _read_request(self) -> Request | None:
        """Read and parse one request. Return None for a Telnet command or a Return after data."""
        first = await self.stream.read_some(1)
        if first == telnet.IAC and await telnet.take_command(self.stream):
            return None
        if first == BOOT:
            self._request = Request(self.syntax, BOOT_COMMAND, 0, {})
            if self.client.traced:
                self.client.trace("request", "Boot", BOOT)
            return self._request
        try:
            rest = self.site.limits.line - 1
            line = b"" if first == b"\n" else first + await self.stream.read_line(rest)
        except LineTooLong:
            await self.stream.skip_line()
            if self.client.traced:
                self.client.trace("request", "(an over-long line)")
            raise Refusal(Code.INVALID_PARAMETERS, "(line too long)") from None
        after_data, self.line.after_data = self.line.after_data, False
        if after_data and line in (b"", b"\r"):
            return None
        if (interrupt := line.find(telnet.INTERRUPT)) >= 0:  # Discard what was typed before it.
            self.stream.unread(line[interrupt:] + b"\n")
            self.line.after_data = True
            return None
        try:
            self._request = self._fast_path.parse(line)
        finally:
            if self.site.tracer.watchers or self.monitor.flags:
                self.monitor.request(line, self._request, self.users)
        return self._request

    def _refusal(self, error: Refusal | StoreError, culprit: str | None) -> Refusal:
        request = self._request
        if culprit is None and request:
            culprit = request["filename"] or request["ownername"]
            if request.command.level is Level.TRANSACTION:
                transaction = self.transactions.get(request.reference)
                culprit = transaction.filename if transaction else ""
        if isinstance(error, Refusal):
            return error if error.culprit is not None else Refusal(error.code, culprit)
        code = code_for(error, self.dialect.codes, request.command.operation if request else "")
        if isinstance(error, Redirected) and code is Code.REDIRECT:
            culprit = format_redirect(error.target, error.rest)
        if isinstance(error, NotFound) and fold(error.path or "") in self.shared.creating:
            code = Code.FILE_IN_USE
        return Refusal(code, culprit)

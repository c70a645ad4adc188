"""Proxies for the store's objects, which forward each call over the control socket.

A command is handed an `AnyAdministration`, so mypy lets it use only what both the real object and
its proxy have. To make a coroutine available, add a `Forwarded` line to the proxy, and list any new
type that it takes or returns in `codec._TYPES`.
"""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeAlias, TypeVar

from backends import Account, Accounts, Entry, Group, Order
from backends.accounts.users import Register
from backends.errors import BadValue
from gateway.control import codec
from gateway.control.client import Connection
from gateway.control.codec import OpeningState
from gateway.errors import GatewayError

if TYPE_CHECKING:
    from backends import Opening, Session, Snapshots, Writer
    from gateway.control.administration import Administration

P = ParamSpec("P")
T = TypeVar("T")

AnyAdministration: TypeAlias = "Administration | RemoteAdministration"
AnySession: TypeAlias = "Session | RemoteSession"


class _Remote:
    """The base of the proxies. `target` is the gateway's name or handle for the real object."""

    def __init__(self, connection: Connection, target: str | int) -> None:
        self._connection = connection
        self._target = target

    async def _call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        result = await self._connection.call(self._target, method, *arguments, **keywords)
        return RemoteOpening(self._connection, result) if type(result) is OpeningState else result


class Forwarded(Generic[P, T]):
    """A proxy's method, with the name and signature of the real one, which `real` returns.

    Only mypy looks at `real`, so that a command need not spend time importing the store.
    """

    def __init__(self, real: Callable[[], Callable[Concatenate[Any, P], Awaitable[T]]]) -> None:
        pass

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, proxy: _Remote, owner: type) -> Callable[P, Coroutine[Any, Any, T]]:
        return partial(proxy._call, self._name)


def _opener(
    real: Callable[[], Callable[Concatenate[Any, P], Awaitable["Opening"]]],
) -> Forwarded[P, "RemoteOpening"]:
    """Forward a method that opens a file, for which the caller gets a proxy."""
    return Forwarded[P, Any](real)


class RemoteAdministration(_Remote):
    """A proxy for an `Administration`. Make one with `over`."""

    status = Forwarded(lambda: Administration.status)
    names = Forwarded(lambda: Administration.names)
    store_devices = Forwarded(lambda: Administration.store_devices)
    usage = Forwarded(lambda: Administration.usage)
    remove_account = Forwarded(lambda: Administration.remove_account)
    check = Forwarded(lambda: Administration.check)
    backup = Forwarded(lambda: Administration.backup)
    sees_directory = Forwarded(lambda: Administration.sees_directory)
    confirm_backup = Forwarded(lambda: Administration.confirm_backup)
    read_backup = Forwarded(lambda: Administration.read_backup)
    progress = Forwarded(lambda: Administration.progress)
    trim = Forwarded(lambda: Administration.trim)
    console = Forwarded(lambda: Administration.console)
    console_commands = Forwarded(lambda: Administration.console_commands)
    start_tracing = Forwarded(lambda: Administration.start_tracing)
    traced = Forwarded(lambda: Administration.traced)

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection, "administration")
        self.session = RemoteSession(connection, "session")
        self.accounts = RemoteAccounts(connection)
        self.snapshots = RemoteSnapshots(connection, "snapshots")

    @classmethod
    async def over(cls, connection: Connection) -> Self:
        self = cls(connection)
        await self.accounts.refresh()
        return self

    async def open_snapshot(self, name: str) -> "RemoteSession":
        return RemoteSession(self._connection, await self._call("open_snapshot", name))


class RemoteSnapshots(_Remote):
    """A proxy for `Snapshots`."""

    list = Forwarded(lambda: Snapshots.list)
    evicted = Forwarded(lambda: Snapshots.evicted)
    take = Forwarded(lambda: Snapshots.take)
    take_automatic = Forwarded(lambda: Snapshots.take_automatic)
    remove = Forwarded(lambda: Snapshots.remove)
    diff = Forwarded(lambda: Snapshots.diff)
    restore = Forwarded(lambda: Snapshots.restore)


class RemoteSession(_Remote):
    """A proxy for a `Session`. It fetches a listing one page at a time."""

    open = _opener(lambda: Session.open)
    create = _opener(lambda: Session.create)
    modify = _opener(lambda: Session.modify)
    stat = Forwarded(lambda: Session.stat)
    versions = Forwarded(lambda: Session.versions)
    rights = Forwarded(lambda: Session.rights)
    similar_names = Forwarded(lambda: Session.similar_names)
    shown_name = Forwarded(lambda: Session.shown_name)
    shown_owner = Forwarded(lambda: Session.shown_owner)
    aliases = Forwarded(lambda: Session.aliases)
    adopt_aliases = Forwarded(lambda: Session.adopt_aliases)
    reorder = Forwarded(lambda: Session.reorder)
    read_file = Forwarded(lambda: Session.read_file)
    read_files = Forwarded(lambda: Session.read_files)
    list_matching = Forwarded(lambda: Session.list_matching)
    write_file = Forwarded(lambda: Session.write_file)
    write_files = Forwarded(lambda: Session.write_files)
    create_files = Forwarded(lambda: Session.create_files)
    mkdir = Forwarded(lambda: Session.mkdir)
    symlink = Forwarded(lambda: Session.symlink)
    link = Forwarded(lambda: Session.link)
    remove = Forwarded(lambda: Session.remove)
    remove_files = Forwarded(lambda: Session.remove_files)
    remove_plain_files = Forwarded(lambda: Session.remove_plain_files)
    undelete = Forwarded(lambda: Session.undelete)
    expunge = Forwarded(lambda: Session.expunge)
    rename = Forwarded(lambda: Session.rename)
    make_accessible = Forwarded(lambda: Session.make_accessible)
    exchange = Forwarded(lambda: Session.exchange)
    set_attributes = Forwarded(lambda: Session.set_attributes)

    async def list(
        self, path: str, order: Order = Order.NAME, *, after: Entry | None = None, **options: Any
    ) -> AsyncGenerator[Entry, None]:
        more = True
        while more:
            page, more = await self._call("list", path, order, after=after, **options)
            for after in page:
                yield after


class RemoteOpening(_Remote):
    """A proxy for a `Reader` or a `Writer`."""

    entry: Entry
    size: int
    bits: int
    closed: bool

    read = Forwarded(lambda: Writer.read)
    write = Forwarded(lambda: Writer.write)
    write_at = Forwarded(lambda: Writer.write_at)
    truncate = Forwarded(lambda: Writer.truncate)
    set_bits = Forwarded(lambda: Writer.set_bits)
    amend = Forwarded(lambda: Writer.amend)
    flush = Forwarded(lambda: Writer.flush)
    close = Forwarded(lambda: Writer.close)
    abandon = Forwarded(lambda: Writer.abandon)

    def __init__(self, connection: Connection, state: OpeningState) -> None:
        super().__init__(connection, state.handle)
        connection.on_state[state.handle] = self._update_state
        self._update_state(state)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and not self.closed:
                await self.close()
        finally:
            await self.abort()

    async def abort(self) -> None:
        if not self.closed:
            with suppress(BadValue, GatewayError):
                await self._call("abort")
            self.closed = True

    async def chunks(
        self, offset: int = 0, count: int | None = None
    ) -> AsyncGenerator[memoryview, None]:
        """Yield the content in pieces, requesting each while the caller uses the one before."""
        end = self.size if count is None else min(self.size, offset + count)

        def ask(at: int) -> asyncio.Task[bytes]:
            return asyncio.create_task(self.read(at, min(codec.BUFFER, end - at)))

        if offset >= end:
            return
        coming = ask(offset)
        try:
            for following in range(offset + codec.BUFFER, end, codec.BUFFER):
                data, coming = await coming, ask(following)
                yield memoryview(data)
            yield memoryview(await coming)
        finally:
            if not coming.cancel() and not coming.cancelled():
                coming.exception()

    def _update_state(self, state: OpeningState) -> None:
        self.entry, self.size, self.bits = state.entry, state.size, state.bits
        self.closed = state.closed
        if state.closed:
            del self._connection.on_state[state.handle]


class RemoteAccounts(_Remote, Accounts):
    """A proxy for `Accounts`. Look-ups use a local copy, updated after each change made here."""

    add = Forwarded(lambda: Accounts.add)
    update = Forwarded(lambda: Accounts.update)
    remove = Forwarded(lambda: Accounts.remove)
    add_group = Forwarded(lambda: Accounts.add_group)
    remove_group = Forwarded(lambda: Accounts.remove_group)
    skip_ids = Forwarded(lambda: Accounts.skip_ids)
    set_password = Forwarded(lambda: Accounts.set_password)
    set_filestore_password = Forwarded(lambda: Accounts.set_filestore_password)
    set_directory_password = Forwarded(lambda: Accounts.set_directory_password)

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection, "accounts")
        self._register = Register()

    async def refresh(self) -> None:
        register = Register()
        for holder in await self._connection.call("administration", "users_and_groups"):
            register.set(holder.id, holder)
        self._register = register

    async def _call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        result = await super()._call(method, *arguments, **keywords)
        if isinstance(result, Account | Group):
            self._register.set(result.id, result)
        else:
            await self.refresh()
        return result

"""Proxies for the store's objects, which forward each call over the control socket."""

import asyncio
import inspect
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, Self

from backends import Account, Accounts, Entry, Group, Order
from backends.accounts.users import Register
from backends.errors import BadValue
from gateway.control import codec
from gateway.control.client import Connection
from gateway.control.codec import OpeningState
from gateway.errors import GatewayError


class _Remote:
    """A proxy that forwards any public method it does not define to the gateway's object."""

    def __init__(self, connection: Connection, target: str | int) -> None:
        self._connection = connection
        self._target = target

    def __getattr__(self, method: str) -> Callable[..., Awaitable[Any]]:
        if method.startswith("_"):
            raise AttributeError(method)
        return partial(self._call, method)

    async def _call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        result = await self._connection.call(self._target, method, *arguments, **keywords)
        return RemoteOpening(self._connection, result) if type(result) is OpeningState else result


class RemoteAdministration(_Remote):
    """A proxy for an `Administration`. Make one with `over`."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection, "administration")
        self.session = RemoteSession(connection)
        self.accounts = RemoteAccounts(connection)
        self.snapshots = _Remote(connection, "snapshots")

    @classmethod
    async def over(cls, connection: Connection) -> Self:
        self = cls(connection)
        await self.accounts.refresh()
        return self

    async def open_snapshot(self, name: str) -> "RemoteSession":
        return RemoteSession(self._connection, *await self._call("open_snapshot", name))


class RemoteSession(_Remote):
    """A proxy for a `Session`. It fetches a listing one page at a time."""

    def __init__(
        self, connection: Connection, target: str = "session", extras: str = "extras"
    ) -> None:
        super().__init__(connection, target)
        self._extras = extras
        self._patience = 0.0

    @property
    def patience(self) -> float:
        return self._patience

    @patience.setter
    def patience(self, seconds: float) -> None:
        self._patience = seconds
        self._connection.post(self._extras, "set_patience", (seconds,), {})

    async def list(
        self, path: str, order: Order = Order.NAME, *, after: Entry | None = None, **options: Any
    ) -> AsyncGenerator[Entry, None]:
        more = True
        while more:
            page, more = await self._connection.call(
                self._extras, "page", path, order, after=after, **options
            )
            for after in page:
                yield after


class RemoteOpening(_Remote):
    """A proxy for a `Reader` or a `Writer`."""

    entry: Entry
    size: int
    bits: int
    closed: bool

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
            return asyncio.create_task(self._call("read", at, min(codec.BUFFER, end - at)))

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


class RemoteAccounts(_Remote):
    """A proxy for `Accounts`. Look-ups use a local copy, updated after each change made here."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection, "accounts")
        self._register = Register()

    def __iter__(self) -> Any:
        return iter(_AccountsCopy(self._register))

    def __getattr__(self, method: str) -> Any:
        local = getattr(_AccountsCopy(self._register), method)
        return super().__getattr__(method) if inspect.iscoroutinefunction(local) else local

    async def refresh(self) -> None:
        register = Register()
        for holder in await self._connection.call("extras", "register"):
            register.set(holder.id, holder)
        self._register = register

    async def _call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        result = await super()._call(method, *arguments, **keywords)
        if isinstance(result, Account | Group):
            self._register.set(result.id, result)
        else:
            await self.refresh()
        return result


class _AccountsCopy(Accounts):
    """An `Accounts` with no store behind it, so that only its look-ups work."""

    def __init__(self, register: Register) -> None:
        self._register = register

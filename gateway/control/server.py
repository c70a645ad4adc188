"""The control socket, through which commands reach the store that a gateway holds open.

A call is `(number, target, method, arguments, keywords)`, where the target is a name or an open
file's handle. Its reply is `(number, result or error, the state of that file)`. Calls start in
order and run concurrently, so that their changes share commits.
"""

import asyncio
import inspect
import itertools
from collections.abc import Callable
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import structlog

from backends import Entry, Reader, Session, Writer
from backends.errors import BadValue, StoreError
from gateway.control import codec
from gateway.control.administration import Administration
from gateway.control.codec import OpeningState
from gateway.errors import GatewayError
from protocols.transports.unix import BoundSocket, is_listening

log = structlog.get_logger()

_IN_FLIGHT = 1024
_PAGE = 256


def require_no_gateway(path: Path) -> None:
    """Raise `GatewayError` if a gateway answers at this socket, or the path is unusable."""
    try:
        taken = is_listening(path)
    except OSError as error:
        raise _unusable(path, error) from None
    if taken:
        raise GatewayError(
            f"The store is already in use by a running gateway, which answers at {path};"
            " stop that first."
        )


def _unusable(path: Path, error: OSError) -> GatewayError:
    return GatewayError(
        f"The control socket cannot be made at {path}: {(error.strerror or '').lower()};"
        " set `control:` in the configuration to a path that suits."
    )


class ControlServer:
    """Listens on the control socket, and gives each connection its own `Administration`."""

    _server: asyncio.Server

    def __init__(self, administration: Callable[[], Administration], bound: BoundSocket) -> None:
        self._administration = administration
        self._bound = bound
        self._tasks: set[asyncio.Task[None]] = set()

    @classmethod
    async def start(cls, administration: Callable[[], Administration], path: Path) -> Self:
        try:
            self = cls(administration, BoundSocket(path, private=True))
        except OSError as error:
            raise _unusable(path, error) from None
        self._server = await asyncio.start_unix_server(
            self._connected, sock=self._bound.socket, limit=codec.BUFFER
        )
        return self

    async def stop(self) -> None:
        self._bound.unlink()
        self._server.close()
        await _cancel(self._tasks)

    def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(_ServerConnection(self._administration(), writer).serve(reader))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: writer.transport.abort())


class _ServerConnection:
    """Serves one command's connection. Files left open are aborted when it disconnects."""

    def __init__(self, administration: Administration, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._administration = administration
        self._openings: dict[int, Reader | Writer] = {}
        self._handles = itertools.count(1)
        self._calls: set[asyncio.Task[None]] = set()
        self._slots = asyncio.Semaphore(_IN_FLIGHT)
        self._targets: dict[str, object] = {
            "administration": administration,
            "session": administration.session,
            "accounts": administration.accounts,
            "snapshots": administration.snapshots,
        }

    async def serve(self, reader: asyncio.StreamReader) -> None:
        try:
            while True:
                await self._slots.acquire()
                task = asyncio.create_task(self._answer(*await codec.receive(reader)))
                self._calls.add(task)
                task.add_done_callback(self._calls.discard)
        except (EOFError, OSError):
            pass
        except (TypeError, ValueError) as error:
            log.warning("control connection dropped", cause=str(error))
        finally:
            self._administration.stop_tracing()
            await _cancel(self._calls)
            await self._administration.close()

    async def _answer(
        self, number: int, target: str | int, method: str, arguments: Any, keywords: Any
    ) -> None:
        opening = self._openings.get(target) if isinstance(target, int) else None
        try:
            result = await self._method(opening or target, method)(*arguments, **keywords)
            if isinstance(result, Reader | Writer):
                result = self._state(next(self._handles), result)
            elif isinstance(result, Session):
                result = self._add_session(result)
        except Exception as error:
            result = error
            if not codec.can_encode(error):
                log.exception("control call failed", method=method)
                result = GatewayError(f"The gateway failed ({error!r}); its log has more.")
        state = self._state(int(target), opening) if opening else None
        try:
            reply = codec.encode((number, result, state))
        except GatewayError as error:
            reply = codec.encode((number, error, state))
        if not self._writer.is_closing():
            self._writer.writelines(reply)
            with suppress(OSError):
                await self._writer.drain()
        self._slots.release()

    def _method(self, target: Reader | Writer | str | int, name: str) -> Any:
        if isinstance(target, int):
            raise BadValue("The file has been closed.")
        subject = self._targets.get(target) if isinstance(target, str) else target
        if isinstance(subject, Session) and name == "list":  # A generator cannot cross the socket.
            return partial(_page, subject)
        found = getattr(subject, name, None)
        if name.startswith("_") or not inspect.iscoroutinefunction(found):
            raise GatewayError(f"The gateway cannot {name}; if fsgate was upgraded, restart it.")
        return found

    def _add_session(self, session: Session) -> str:
        """Register another session as a call target, and return its name."""
        name = f"session {next(self._handles)}"
        self._targets[name] = session
        return name

    def _state(self, handle: int, opening: Reader | Writer) -> OpeningState:
        self._openings[handle] = opening
        if opening.closed:
            del self._openings[handle]
        return OpeningState(handle, opening.entry, opening.size, opening.bits, opening.closed)


async def _page(session: Session, *arguments: Any, **keywords: Any) -> tuple[list[Entry], bool]:
    """Return a listing's first page, and whether more follows. Defer an error to the next."""
    page: list[Entry] = []
    try:
        async with aclosing(session.list(*arguments, **keywords)) as entries:
            async for entry in entries:
                page.append(entry)
                if len(page) == _PAGE:
                    return page, True
    except StoreError:
        if not page:
            raise
        return page, True
    return page, False


async def _cancel(tasks: set[asyncio.Task[None]]) -> None:
    if tasks:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

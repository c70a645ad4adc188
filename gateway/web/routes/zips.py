"""Routes that download a selection as a zip.

A browser downloads only by GET, whose address cannot hold a large selection. So a POST gives the
selection a ticket, and then streams the progress of the GET that presents that ticket.
"""

import asyncio
import re
import secrets
import time
from collections.abc import Iterable
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from aiohttp import web

from backends import Entry, Kind, Ref, Session
from backends.devices import Buffer
from backends.errors import AccessDenied, LogonEnded, StoreError
from backends.names import fold, numbered
from backends.turns import take_turn
from gateway.locations.archives.members import Member
from gateway.locations.archives.zipstream import ZipStream, as_content
from gateway.locations.errors import LocationError
from gateway.locations.model import Item
from gateway.operations.walk import Step, walk
from gateway.web.jobs import Tally, abort_connection
from gateway.web.routes.base import Routes
from gateway.web.routes.transfers import attachment
from gateway.web.selection import ConsoleStore, Selection

OMISSIONS = "NOT INCLUDED.txt"
_VISITOR_ENTRIES, _VISITOR_BYTES = 10_000, 2**30

_UNSAFE = re.compile(
    r"[\0-\x1f\x7f\\]"
    r"|(?<=\A[A-Za-z]):"  # A drive.
    r"|\.(?=[. ]*\Z)"  # Windows drops these, which would make `.. ` the folder above.
    r"|%(?=[01][0-9A-F]|7F|5C|3A|2E|25)",  # So that no two names become one.
    re.IGNORECASE,
)


def safe_path(names: Iterable[str]) -> str:
    """A path that no unpacker takes for anything but names. What might be is written as `%5C`."""
    return "/".join(_UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", name) for name in names)


class ZipRequest(Selection):
    snapshot: str | None = None


class _ZipTally(Tally):
    """A zip leaves out only what the account may not read, and links. Other trouble ends it."""

    def can_continue(self, error: Exception) -> bool:
        return isinstance(error, AccessDenied) and not isinstance(error, LogonEnded)


@dataclass
class _PendingZip:
    session: Session
    wanted: ZipRequest
    tally: Tally = field(default_factory=_ZipTally)
    begun: asyncio.Event = field(default_factory=asyncio.Event)
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    fault: str | None = "The download was stopped."


class ZipRoutes(Routes):
    @cached_property
    def _orders(self) -> dict[str, _PendingZip]:
        """The zips whose download has not begun, by ticket."""
        return {}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/zip", self._order),
            web.get("/api/zip", self._download, allow_head=False),
        ]

    async def _order(self, request: web.Request) -> web.StreamResponse:
        session, ticket = self._logons.session(request), secrets.token_urlsafe(16)

        async def watch() -> None:
            try:
                await asyncio.wait_for(order.begun.wait(), self._site.limits.request_timeout)
            except TimeoutError:
                raise StoreError("The browser did not begin the download.") from None
            await order.ended.wait()
            if order.fault:
                raise StoreError(f"The zip is not complete. {order.fault}")

        with self._jobs.slot(session):
            wanted = await self._logons.form(request, ZipRequest, Selection.largest)
            total = Tally()
            for path in () if session.account else map(wanted.path_of, wanted.names):
                await _require_small(session, await session.stat(Ref(path, follow=False)), total)
            self._orders[ticket] = order = _PendingZip(session, wanted)
            try:
                return await self._jobs.stream_progress(request, order.tally, watch, ticket=ticket)
            finally:
                self._orders.pop(ticket, None)

    async def _download(self, request: web.Request) -> web.StreamResponse:
        present, ticket = self._logons.session(request), request.query.get("ticket", "")
        order = self._orders.get(ticket)
        if not order or order.session is not present:
            raise web.HTTPNotFound(text="That zip is no longer on order; ask for it again.")
        del self._orders[ticket]
        order.begun.set()
        wanted = order.wanted
        title = wanted.names[0] if len(wanted.names) == 1 else wanted.path.rstrip("/")
        response = attachment(f"{title.rpartition('/')[2] or 'store'}.zip")

        async def send(data: Buffer) -> None:
            async with asyncio.timeout(self._site.limits.transfer_timeout):
                await response.write(data)

        try:
            with self._jobs.slot(present), ZipStream(send, self._site.timezone, level=1) as stream:
                await response.prepare(request)
                async with self._logons.as_of(present, wanted.snapshot) as session:
                    await _pack(ConsoleStore(session, self._accounts), wanted, stream, order.tally)
            order.fault = None
        except (StoreError, LocationError, OSError) as error:
            order.fault = str(error) or "The browser stalled."
        finally:
            order.ended.set()
            if order.fault:
                abort_connection(request)
        return response


async def _require_small(visitor: Session, entry: Entry, total: Tally) -> None:
    """Add the entry and all below it to `total`, and refuse more than a visitor's zip may hold."""
    total.files, total.size = total.files + 1, total.size + entry.header.size
    if total.files > _VISITOR_ENTRIES or total.size > _VISITOR_BYTES:
        raise AccessDenied("A visitor's zip may hold 10,000 entries and 1 GiB. Take it in parts.")
    if entry.header.kind is Kind.DIRECTORY:
        async for each in visitor.list(entry.path):
            await _require_small(visitor, each, total)


async def _pack(store: ConsoleStore, wanted: Selection, stream: ZipStream, tally: Tally) -> None:
    for name, top in (await wanted.items(store, tally)).items():
        async for visit in walk(store, [top]):
            item = visit.item
            with tally.attempt(store.show(item.path)):
                if item.live and visit.step is not Step.LEAVE:
                    path = safe_path((*name.split("/"), *item.path[len(top.path) :]))
                    await _add(store, item, path, stream, tally)
                if visit.error:
                    raise visit.error
    if tally.failed:
        taken = {fold(name.partition("/")[0]) for name in wanted.names}
        name = next(n for at in count(1) if fold(n := numbered(OMISSIONS, at)) not in taken)
        untold = tally.failed - len(tally.problems)
        lines = [*tally.problems, *[f"There are {untold:,} more."] * bool(untold)]
        text = "".join(f"{line}\n" for line in lines).encode()
        member = Member(name, Kind.FILE, len(text), time.time_ns(), 0o644)
        await stream.add(member, as_content([text]))
    await stream.finish()


async def _add(store: ConsoleStore, item: Item, path: str, stream: ZipStream, tally: Tally) -> None:
    await take_turn()
    if item.kind is Kind.DIRECTORY:
        await stream.add(Member(path, Kind.DIRECTORY, 0, item.metadata.modified, 0o755))
        tally.folders += 1
    elif item.kind is not Kind.FILE:  # Once unpacked, a link could lead anywhere on the host.
        tally.fail(f"{store.show(item.path)} is a link to {item.target}.")
    else:
        reader = await store.session.open(Ref(store.show(item.path), item.version, follow=False))
        async with reader, aclosing(reader.chunks()) as chunks:
            modified = reader.entry.header.modified
            await stream.add(Member(path, Kind.FILE, reader.size, modified, 0o644), chunks)
        tally.files += 1
        tally.size += reader.size

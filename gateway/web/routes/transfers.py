"""Routes that upload and download a file. Both stream, so any size takes little memory."""

import asyncio
import re
from contextlib import aclosing, suppress
from typing import Annotated
from urllib.parse import quote

import structlog
from aiohttp import web
from pydantic import Field

from backends import Kind, Reader
from backends.errors import AlreadyExists, IsDirectory, NotFound, StoreError
from backends.options import Options
from gateway.locations.model import Content, Item, Metadata
from gateway.operations.naming import assign_one
from gateway.operations.policy import Clash, Policy
from gateway.operations.report import Report, Status
from gateway.operations.upload import upload
from gateway.web.jobs import abort_connection
from gateway.web.routes.base import Routes
from gateway.web.routes.files import ReadRequest
from gateway.web.selection import ConsoleStore
from protocols.trace import printable

log = structlog.get_logger()

_PIECE = 256 * 1024
_RANGE = re.compile(r"bytes=(\d{1,19})-(\d{0,19})", re.ASCII)


class UploadRequest(Options):
    path: str
    again: bool = False
    """If True, add a version to an existing file instead of refusing."""
    modified: Annotated[float, Field(gt=-9e9, lt=9e9)] | None = None


class TransferRoutes(Routes):
    """`GET` and `PUT /api/content`."""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/content", self._download, allow_head=False),
            web.put("/api/content", self._upload),
        ]

    async def _upload(self, request: web.Request) -> web.Response:
        session = self._logons.session(request)
        given = UploadRequest.model_validate(dict(request.query))
        encoding = request.headers.get("Content-Encoding", "identity").lower()
        if encoding != "identity" or "Content-Range" in request.headers:
            raise web.HTTPBadRequest(text="An upload must be the whole file, as it is.")
        modified = None if given.modified is None else round(given.modified * 1000) * 10**6
        store = ConsoleStore(session, self._store.accounts)
        folder, name = await store.split(given.path)
        if given.again:
            with suppress(NotFound):  # A link passes the new version on to its file.
                path = (await assign_one(Item((name,)), folder)).path
                there = await store.stat(store.show(path), follow=True)
                if there.kind is Kind.DIRECTORY:
                    raise IsDirectory(f"{store.show(path)} is not a file.")
                if there.path != path:
                    folder, name = await store.split(store.show(there.path))
        size = request.content_length
        item = Item((name,), bits=size and 8 * size, metadata=Metadata(modified))
        policy, report = Policy(Clash.NEW_VERSION if given.again else Clash.SKIP), Report()
        report.stops_at = (Exception,)  # Each error has its own HTTP status.
        outcome = await upload(item, self._body(request), folder, policy, report)
        if outcome.status is not Status.COPIED:
            raise AlreadyExists(f"{outcome.destination} already exists.")
        return web.json_response({})

    async def _body(self, request: web.Request) -> Content:
        while not request.content.at_eof():
            async with asyncio.timeout(self._site.limits.transfer_timeout):
                data = await request.content.readany()
            yield data

    async def _download(self, request: web.Request) -> web.StreamResponse:
        present = self._logons.session(request)
        target = ReadRequest.model_validate(dict(request.query))
        async with (
            self._logons.as_of(present, target.snapshot) as session,
            await session.open(target.ref, note_access=session is present) as reader,
        ):
            response = attachment(reader.entry.name)
            start, end = 0, reader.size
            # Any other kind of range, or a conditional one, rightly gets the whole file.
            wanted = _RANGE.fullmatch(request.headers.get("Range", ""))
            if wanted and "If-Range" not in request.headers:
                start, end = int(wanted[1]), min(end, int(wanted[2] or end) + 1)
                if start >= end:
                    raise web.HTTPRequestRangeNotSatisfiable(text="The file ends before that.")
                response.set_status(206)
                response.headers["Content-Range"] = f"bytes {start}-{end - 1}/{reader.size}"
            response.content_length = end - start
            await reader.read(start, 1)  # Fail now, while the HTTP status can still be set.
            await self._send(request, response, reader, start)
        return response

    async def _send(
        self, request: web.Request, response: web.StreamResponse, reader: Reader, start: int
    ) -> None:
        """Send the range. On an error abort the connection, so that a part is not taken for all."""
        try:
            await response.prepare(request)
            async with aclosing(reader.chunks(start, response.content_length)) as chunks:
                async for chunk in chunks:
                    for at in range(0, len(chunk), _PIECE):
                        async with asyncio.timeout(self._site.limits.transfer_timeout):
                            await response.write(chunk[at : at + _PIECE])
        except (StoreError, TimeoutError, ConnectionError) as error:
            cause = printable(str(error) or "the browser stalled")
            log.info("download cut short", path=printable(reader.entry.path), cause=cause)
            abort_connection(request)


def attachment(name: str) -> web.StreamResponse:
    """Return a response that a browser saves under this name, and never renders."""
    return web.StreamResponse(
        headers={
            "Content-Type": "application/octet-stream",
            "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
            "Content-Security-Policy": "default-src 'none'; sandbox",
        }
    )

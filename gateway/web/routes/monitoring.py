"""Routes that show administrators the clients, the trace, the disk, the queue and activity."""

import asyncio
import json
import re
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from aiohttp import web

from backends.errors import StoreError
from gateway.status import health_advice, health_sentence
from gateway.web.logons import describe_usage
from gateway.web.routes.accounts import NameRequest
from gateway.web.routes.base import Routes
from protocols.edinburgh.spooler import Spooler
from protocols.trace import TraceEvent

_BLOCK = 4096
_SQUARES = 1024
_EVENTS_AT_ONCE = 250
_TRACE_INTERVAL = 0.1
_HEARTBEAT = 15
_CHUNK, _ENOUGH_LINES = 256 * 1024, 100
_FILTERS = "user", "event", "path"
_IN_A_PATH = r'"(?:path|to)": "(?:[^"\\]|\\.)*?%s'


class MonitoringRoutes(Routes):
    """`/api/clients`, `/api/trace`, `/api/disk`, `/api/queue` and `/api/activity`."""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/clients", self._clients),
            web.get("/api/trace", self._trace, allow_head=False),
            web.get("/api/disk", self._disk),
            web.get("/api/queue", self._queue),
            web.post("/api/queue/cancel", self._cancel),
            web.get("/api/activity", self._activity),
        ]

    async def _clients(self, request: web.Request) -> web.Response:
        self._logons.administrator(request)
        status = await self._status()
        return web.json_response(
            {
                "listeners": [asdict(listener) for listener in status.listeners],
                "clients": [asdict(client) for client in status.clients],
                "chaosnet": status.chaosnet and asdict(status.chaosnet),
            }
        )

    async def _trace(self, request: web.Request) -> web.StreamResponse:
        """Stream batches as server-sent events, with a count of any that were dropped."""
        self._logons.administrator(request)
        events: deque[TraceEvent] = deque(maxlen=_EVENTS_AT_ONCE)
        arrived, missed = asyncio.Event(), 0

        def note(event: TraceEvent) -> None:
            nonlocal missed
            missed += len(events) == events.maxlen
            events.append(event)
            arrived.set()

        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        ends = (web.HTTPError, TimeoutError, ConnectionError)
        with self._site.tracer.watch(note), suppress(*ends):
            await response.prepare(request)
            while self._logons.administrator(request):
                batch: list[object] = [{"missed": missed}] if missed else []
                batch += [asdict(event) | {"raw": event.raw.hex()} for event in events]
                events.clear()
                arrived.clear()
                missed = 0
                async with asyncio.timeout(self._site.limits.transfer_timeout):
                    await response.write(f"data: {json.dumps(batch)}\n\n".encode())
                await asyncio.sleep(_TRACE_INTERVAL)
                with suppress(TimeoutError):
                    await asyncio.wait_for(arrived.wait(), _HEARTBEAT)
        return response

    async def _disk(self, request: web.Request) -> web.Response:
        """`path` and `highlight` name a file to mark. Only a bad `path` fails the request."""
        session, store = self._logons.administrator(request), self._store
        entry, chosen, path_error = None, [], None
        try:
            if path := request.query.get("path") or request.query.get("highlight"):
                entry = await session.stat(path)
                chosen = await session.extents(entry.ref)
        except StoreError as error:
            if "path" in request.query:
                raise
            path_error = str(error)
        picture = await asyncio.to_thread(_disk_map, *store.free_extents(), chosen)
        owners = [{"name": each.name, **describe_usage(store, each)} for each in store.accounts]
        extents = entry.header.extents if entry else 0
        notices = [f"The store is read-only: {store.read_only}"] if store.read_only else []
        picture["notices"] = list(dict.fromkeys(notices + store.notices))
        picture["path_error"] = path_error
        picture["backup"] = asdict((await self._status()).backup)
        picture["health"], picture["summary"] = store.health, health_sentence(store)
        picture["advice"], damage = health_advice(store), store.damage
        picture["devices"] = [d._asdict() | damage[d.name]._asdict() for d in store.devices]
        return web.json_response(
            {**asdict(store.space()), **picture, "extents": extents, "owners": owners}
        )

    async def _queue(self, request: web.Request) -> web.Response:
        self._logons.administrator(request)
        spooler = self._site.services.get(Spooler)
        if not isinstance(spooler, Spooler):
            return web.json_response({"state": "no printer", "fault": None, "jobs": []})
        await spooler.drop_removed()
        jobs = [asdict(job) for job in spooler.jobs()]
        return web.json_response({"state": spooler.state, "fault": spooler.fault, "jobs": jobs})

    async def _cancel(self, request: web.Request) -> web.Response:
        name = (await self._logons.admin_form(request, NameRequest)).name
        await (await self._site.service(Spooler)).cancel(name)
        return web.json_response({})

    async def _activity(self, request: web.Request) -> web.Response:
        self._logons.administrator(request)
        audit, before = self._store.audit, request.query.get("before", "")
        if not audit.path:
            raise web.HTTPNotFound(text="There is no audit log; add `audit` to the configuration.")
        end = int(before[:18]) if before.isdecimal() else 2**63
        lines, end = await asyncio.to_thread(_search_log, audit.path, request.query, end)
        return web.json_response({"lines": lines, "before": end, "fault": audit.fault})


def _search_log(path: Path, query: Mapping[str, str], end: int) -> tuple[list[str], int]:
    """Return some matching lines before offset `end`, newest first, and the offset reached."""
    wanted = {key: json.dumps(query[key])[1:-1].lower() for key in _FILTERS if query.get(key)}
    found: list[str] = []
    with suppress(OSError), path.open("rb") as file:
        end = min(end, path.stat().st_size)
        while end and len(found) < _ENOUGH_LINES:
            start = file.seek(max(end - _CHUNK, 0))
            chunk = file.read(end - start)
            first = chunk.find(b"\n", 0, -1) + 1 if start else 0
            lines, end = chunk[first:].splitlines(), start + first
            for key, text in wanted.items():
                form = _IN_A_PATH if key == "path" else f'"{key}": "%s"'
                pattern = re.compile((form % re.escape(text)).encode(), re.IGNORECASE)
                lines = [*filter(pattern.search, lines)] if text.encode() in chunk.lower() else []
            found += (line.decode(errors="replace") for line in reversed(lines))
        return found, end
    return found, 0


def _disk_map(
    blocks: int, free: Iterable[tuple[int, int]], chosen: Iterable[tuple[int, int]]
) -> dict[str, object]:
    """Map the disk, as far as its last used block, to squares of a power of two blocks each."""
    free = list(free)
    reach = next((start for start, length in free if start + length == blocks), blocks)
    each = 1 << ((reach - 1) // _SQUARES).bit_length()
    sizes = [min(each, blocks - at) for at in range(0, min(blocks, each * _SQUARES), each)]
    vacant = _coverage(free, each, len(sizes))
    return {
        "cell": each * _BLOCK,
        "used": [1 - count / size for count, size in zip(vacant, sizes, strict=True)],
        "chosen": _coverage(chosen, each, len(sizes)),
    }


def _coverage(runs: Iterable[tuple[int, int]], each: int, squares: int) -> list[int]:
    """Return how many blocks of each square lie in these runs."""
    counts = [0] * squares
    for start, length in runs:
        end = min(start + length, each * squares)
        for square in range(start // each, -(-end // each)):
            counts[square] += min(end, (square + 1) * each) - max(start, square * each)
    return counts

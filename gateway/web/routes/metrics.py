"""`/metrics` and `/health`. They need no logon, so they name no user, file or device."""

from collections.abc import Iterator
from dataclasses import dataclass

from aiohttp import web
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from gateway.status import Status
from gateway.web.routes.base import Routes

_TRAFFIC = {
    "connections": ("connections", "Connections accepted."),
    "refused": ("refused_connections", "Connections refused at the limit."),
    "requests": ("requests", "Requests received."),
    "received": ("received_bytes", "Bytes received from clients."),
    "sent": ("sent_bytes", "Bytes sent to clients."),
}


class MetricsRoutes(Routes):
    """Prometheus metrics, and a health check for monitors."""

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/metrics", self._metrics), web.get("/health", self._health)]

    async def _metrics(self, request: web.Request) -> web.Response:
        registry = CollectorRegistry()
        registry.register(_StatusCollector(await self._status()))
        ProcessCollector(registry=registry)
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(registry), headers=headers)

    async def _health(self, request: web.Request) -> web.Response:
        store = self._store
        answer: dict[str, object] = {"status": store.health}
        if (scrub := store.scrub.status).in_use:
            answer["scrub"] = scrub._asdict()
        serving = store.health not in ("read-only", "unavailable")
        return web.json_response(answer, status=200 if serving else 503)


@dataclass(eq=False)
class _StatusCollector(Collector):
    status: Status

    def collect(self) -> Iterator[Metric]:
        status = self.status
        protocols = sorted({*status.traffic, *(each.protocol for each in status.listeners)})
        for field, (name, meaning) in _TRAFFIC.items():
            counter = CounterMetricFamily(f"fsgate_{name}", meaning, labels=["protocol"])
            for protocol in protocols:
                traffic = status.traffic.get(protocol)
                counter.add_metric([protocol], getattr(traffic, field) if traffic else 0)
            yield counter
        clients = GaugeMetricFamily("fsgate_clients", "Clients connected.", labels=["protocol"])
        for protocol in protocols:
            clients.add_metric([protocol], sum(c.protocol == protocol for c in status.clients))
        yield clients
        yield CounterMetricFamily("fsgate_store_commits", "Commits to the store.", status.commits)
        not_ok = sum(device.state != "ok" for device in status.devices)
        for name, meaning, value in [
            ("open_files", "Files open.", status.open_files),
            ("size_bytes", "The room for file data.", status.space.total),
            ("free_bytes", "The room that is left.", status.space.free),
            ("free_extents", "The pieces that the free room is in.", status.space.free_extents),
            ("read_only", "1 if the store refuses changes.", bool(status.read_only)),
            ("healthy", "1 if /health says ok.", status.health == "ok"),
            ("lost_devices", "Devices that are not ok: lost, stalled or behind.", not_ok),
            ("notices", "Notices about the devices, in `fsgate status`.", len(status.notices)),
        ]:
            yield GaugeMetricFamily(f"fsgate_store_{name}", meaning, value)
        for state, meaning in ("bad", "still bad"), ("healed", "healed since the start"):
            blocks = GaugeMetricFamily(
                f"fsgate_store_{state}_blocks", f"Damaged blocks, {meaning}.", labels=["device"]
            )
            for number, device in enumerate(status.devices, 1):
                blocks.add_metric([str(number)], getattr(status.damage[device.name], state))
            yield blocks
        for name, meaning, figure in _maintenance(status):
            yield GaugeMetricFamily(f"fsgate_{name}", meaning, figure or 0)
        if chaosnet := status.chaosnet:
            meaning = "Chaosnet packets, by what became of them."
            packets = CounterMetricFamily("fsgate_chaosnet_packets", meaning, labels=["fate"])
            for fate, count in chaosnet.packets.items():
                packets.add_metric([fate], count)
            yield packets
            yield GaugeMetricFamily("fsgate_chaosnet_peers", "Peers known.", len(chaosnet.peers))


def _maintenance(status: Status) -> Iterator[tuple[str, str, float | None]]:
    yield "backup_succeeded_timestamp_seconds", "When one was last stored.", status.backup.succeeded
    if (scrub := status.scrub).in_use:
        yield "scrub_running", "1 while a pass is under way.", scrub.progress is not None
        yield "scrub_progress_ratio", "How much of that pass is done.", scrub.progress
        yield "scrub_finished_timestamp_seconds", "When the last pass ended.", scrub.finished
        yield "scrub_healed", "Bad copies rewritten in the latest pass.", scrub.healed
        yield "scrub_faults", "Places that could not be put right.", scrub.faults
    if archive := status.archive:
        yield "archive_finished_timestamp_seconds", "When all was last archived.", archive.finished
        yield "archive_copied_files", "Files copied in the latest period.", archive.copied
        yield "archive_failed_files", "Failures in the latest period.", archive.failed

"""Configuring the gateway's Chaosnet host, and reporting its status."""

from dataclasses import asdict
from time import monotonic, time

import structlog

from gateway.errors import GatewayError
from gateway.status import ChaosnetStatus, PeerStatus
from protocols.transports.chaosnet.host import Host
from protocols.transports.chaosnet.options import ChaosnetOptions
from protocols.transports.tcp import CLEARTEXT_WARNING, explain_listen_error

log = structlog.get_logger()


async def configure(host: Host, options: ChaosnetOptions) -> None:
    """Start or reconfigure the host. On failure, raise `GatewayError` and leave it unchanged."""
    try:
        await host.configure(options)
    except OSError as error:
        cause = explain_listen_error(error)
        raise GatewayError(f"Chaosnet cannot listen on UDP {options.udp}: {cause}.") from None
    for name, peer in options.peers.items():
        if not peer.udp.loopback:
            log.warning(CLEARTEXT_WARNING, protocol="chaosnet", peer=name, address=str(peer.udp))


def status_of(host: Host) -> ChaosnetStatus:
    node, epoch = host.node, time() - monotonic()
    peers = tuple(
        PeerStatus(
            peer.name,
            f"{address:o}",
            str(peer.udp),
            None if peer.heard is None else epoch + peer.heard,
            len(peer.connections),
            peer.received,
            peer.sent,
            peer.retransmissions,
        )
        for address, peer in sorted(node.peers.known.items())
    )
    own = node.options
    return ChaosnetStatus(own.name, f"{own.address:o}", str(host.udp), peers, asdict(node.counts))

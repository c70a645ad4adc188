"""The services that a Chaosnet host provides itself: STATUS, TIME, UPTIME and HOSTAB."""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from protocols.transports.chaosnet.connection import WINDOW, Connection
from protocols.transports.chaosnet.options import ChaosnetOptions
from protocols.transports.chaosnet.packets import Opcode

_FROM_1900 = 2_208_988_800
_RETURN = b"\x8d"
_MAX_QUERY = 256


@dataclass(slots=True)
class Counts:
    """Counts of datagrams since the host started."""

    received: int = 0
    sent: int = 0
    forwarded: int = 0
    retransmitted: int = 0
    corrupt: int = 0
    """Those that were short, or had a wrong length or checksum."""
    stray: int = 0
    """Those from a stranger, or for a host or a connection that is not here."""
    overrun: int = 0
    """Those that were dropped since too many were waiting for their peer."""


def status(options: ChaosnetOptions, counts: Counts) -> bytes:
    """Return STATUS's answer: a name, and a subnet's counters (400 + its number means 32-bit)."""
    meters = counts.received, counts.sent, 0, counts.overrun, counts.corrupt, 0, 0, counts.stray
    block = struct.pack("<HH", 0o400 + (options.address >> 8), 2 * len(meters))
    return options.name.encode().ljust(32, b"\0") + block + b"".join(map(_long, meters))


def time(unix_time: float) -> bytes:
    return _long(unix_time + _FROM_1900)


def uptime(seconds: float) -> bytes:
    return _long(seconds * 60)


def _long(number: float) -> bytes:
    return (int(number) % 2**32).to_bytes(4, "little")


class HostTable:
    """Serves HOSTAB: answers each line that names a host with its description, and an EOF."""

    def __init__(self, connection: Connection, options: Callable[[], ChaosnetOptions]) -> None:
        self._connection = connection
        self._options = options
        self._input = b""
        connection.on_change = self._answer
        self._answer()

    def _answer(self) -> None:
        connection = self._connection
        while connection.queued < WINDOW:
            if _RETURN in self._input:
                name, _, self._input = self._input.partition(_RETURN)
                lines = self._describe(name.decode("ascii", "replace").strip().upper())
                connection.send(Opcode.DATA, b"".join(line.encode() + _RETURN for line in lines))
                connection.send(Opcode.EOF)
            elif len(self._input) > _MAX_QUERY:
                connection.close("That is too long for a host's name")
                return
            elif connection.next_opcode is None:
                return
            elif (packet := connection.take()).opcode == Opcode.DATA:
                self._input += packet.data

    def _describe(self, wanted: str) -> list[str]:
        options = self._options()
        hosts = [(options.name, options.address, "UNIX")] + [
            (name, peer.address, peer.system or "") for name, peer in options.peers.items()
        ]
        for name, address, system in hosts:
            if address == options.address_of(wanted):
                kind = [f"SYSTEM-TYPE {system}"] if system else []
                return [f"NAME {name}", *kind, f"CHAOS {address:o}"]
        return ["ERROR No such host"]

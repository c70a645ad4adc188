"""A bare asyncio server that exchanges datagrams of Chaosnet's size, within Chaosnet's window.

It runs on the gateway's event loop. A packet of opcode 200 asks for as many as the one argument
says, all alike, and what is sent to it is dropped. It has no checksums, timers or connections.
"""

import asyncio
import socket
import struct
import sys
from typing import Any, cast

try:
    from uvloop import run
except ImportError:
    from asyncio import run  # type: ignore[assignment]

STS, EOF, DATA, WORDS = 0o7, 0o14, 0o200, 0o300
WINDOW = 13
HEADER = struct.Struct(">4xB5xH4xHH")
"""The opcode, the index of the connection at the far end, the number and the acknowledgement."""
FULL, STATUS = bytes(488 + 6), bytes(4 + 6)


class Exchange(asyncio.DatagramProtocol):
    sent = acknowledged = last = received = told = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.send = cast(asyncio.DatagramTransport, transport).sendto

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        opcode, _, number, acknowledged = HEADER.unpack_from(data)
        if opcode == STS:
            self.acknowledged += (acknowledged - self.acknowledged) & 0xFFFF
        else:
            self.received, self.told = number, self.told + 1
            if self.told > WINDOW // 3 or opcode == EOF:
                self.told = 0
                self.send(HEADER.pack(STS, 1, 0, number) + STATUS, addr)
            if opcode != DATA:
                return
            self.last += int(sys.argv[1]) + 1
        while self.sent < min(self.acknowledged + WINDOW, self.last):
            self.sent += 1
            kind = WORDS if self.sent < self.last else EOF
            self.send(HEADER.pack(kind, 1, self.sent & 0xFFFF, self.received) + FULL, addr)


async def main() -> None:
    loop = asyncio.get_running_loop()
    await loop.create_datagram_endpoint(Exchange, sock=socket.socket(fileno=0))
    await loop.create_future()


if __name__ == "__main__":
    run(main())

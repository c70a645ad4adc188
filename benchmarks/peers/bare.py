"""A bare asyncio server that exchanges the bytes of Readsq and Writesq, and does nothing else.

It runs on the gateway's event loop. Every file is the same block, as many times as the one
argument says, and what is written is dropped.
"""

import asyncio
import socket
import sys

try:
    from uvloop import run
except ImportError:
    from asyncio import run  # type: ignore[assignment]

BLOCK = bytes(range(256)) * 2


async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    in_1977 = b"," in (await reader.readline())[:2]
    packet, left = (b"200\n" if in_1977 else b"P0\n") + BLOCK, 0
    writer.write(b"1\n")
    while line := await reader.readline():
        match line[:1]:
            case b"X":
                writer.write(packet if left else b"0\n")
                left -= 1
            case b"Y" if in_1977:
                writer.write(b"\n")
                await reader.readexactly(len(BLOCK))
            case b"Y":
                await reader.readexactly(len(BLOCK))
                writer.write(b"\n")
            case _:
                left = int(sys.argv[1])
                writer.write(b"1\n")
    writer.close()


async def main() -> None:
    server = await asyncio.start_server(serve, sock=socket.socket(fileno=0))
    await server.serve_forever()


if __name__ == "__main__":
    run(main())

"""The `serial` transport: a serial line, as one permanent client."""

import asyncio
from contextlib import suppress
from typing import Annotated, Literal

import structlog
from pydantic import BeforeValidator, Field

from backends.options import HostPath, Options
from protocols.stream import Stream
from protocols.transports import Arrival, ArrivalCallback, Transport

log = structlog.get_logger()

_REOPEN_AFTER = 1.0


class SerialOptions(Options):
    """A serial line's settings in YAML."""

    device: HostPath
    baud: Annotated[int, Field(ge=1, lt=2**31)] = 9600
    parity: Annotated[Literal["none", "even", "odd"], BeforeValidator(lambda v: str(v).lower())] = (
        "none"
    )
    stop_bits: Annotated[int, Field(ge=1, le=2)] = 1
    rtscts: bool = False


class SerialTransport(Transport):
    """Opens a serial line as one client, and reopens it after it has been unplugged."""

    def __init__(self, options: SerialOptions, arrived: ArrivalCallback) -> None:
        super().__init__(arrived)
        self._options = options

    def __str__(self) -> str:
        return f"serial:{self._options.device}"

    async def open(self) -> None:
        self._stream = await self._connect()
        self._reopen_task = asyncio.create_task(self._keep_open())

    async def close(self) -> None:
        """Release the device at once, so that another listener can open it."""
        self._reopen_task.cancel()
        await asyncio.wait([self._reopen_task])
        self._stream.abort()
        await self._stream.wait_closed()

    async def _connect(self) -> Stream:
        import serialx

        options, stream = self._options, Stream()
        try:
            await serialx.create_serial_connection(
                asyncio.get_running_loop(),
                lambda: stream,
                str(options.device),
                options.baud,
                parity=serialx.Parity[options.parity.upper()],
                stopbits=serialx.StopBits(options.stop_bits),
                rtscts=options.rtscts,
            )
        except OSError:
            raise
        except Exception as error:  # termios and serialx have errors of their own.
            raise OSError(f"it is not a serial line that takes these settings ({error})") from None
        self._arrived(Arrival(stream, str(options.device), str(self), permanent=True))
        return stream

    async def _keep_open(self) -> None:
        while True:
            await self._stream.wait_closed()
            log.warning("serial line lost", line=str(self))
            while self._stream.transport.is_closing():
                await asyncio.sleep(_REOPEN_AFTER)
                with suppress(OSError):
                    self._stream = await self._connect()
            log.info("serial line back", line=str(self))

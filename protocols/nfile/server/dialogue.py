"""What the server knows of one NFILE session (section 3): who it is, its channels and openings."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.lispm.view import View
from protocols.nfile.codec.tokens import show
from protocols.nfile.server.channel import Channel
from protocols.nfile.server.data_connection import DataConnection
from protocols.nfile.server.input_channel import InputChannel
from protocols.nfile.server.listener_options import NfileOptions
from protocols.nfile.server.output_channel import OutputChannel
from protocols.nfile.server.responder import Responder
from protocols.site import Client

ChannelT = TypeVar("ChannelT", bound=Channel)
T = TypeVar("T")

_KINDS: dict[type[Channel], str] = {InputChannel: "an input", OutputChannel: "an output"}


class Dialogue:
    def __init__(self, client: Client, options: NfileOptions) -> None:
        self.client = client
        self.options = options
        self.syntax = options.pathnames
        self.responder = Responder(client, options)
        self.user: View | None = None
        self.channels: dict[bytes, Channel] = {}
        self.direct: dict[bytes, Opening] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._crash: BaseException | None = None

    @property
    def view(self) -> View:
        if self.user is None:
            raise Refusal("NLI", "Log in first")
        return self.user

    def channel(self, handle: bytes, kind: type[ChannelT]) -> ChannelT:
        if not isinstance(channel := self.channels.get(handle), kind):
            raise Refusal("BUG", f"{show(handle)} is not {_KINDS[kind]} channel")
        return channel

    def any_channel(self, handle: bytes) -> Channel:
        if handle not in self.channels:
            raise Refusal("BUG", f"{show(handle)} is not a data channel")
        return self.channels[handle]

    def inputs(self) -> list[InputChannel]:
        return [each for each in self.channels.values() if isinstance(each, InputChannel)]

    def outputs(self) -> list[OutputChannel]:
        return [each for each in self.channels.values() if isinstance(each, OutputChannel)]

    def receivers(self, handle: bytes) -> list[OutputChannel]:
        """The output channels on which a command about this handle may have sent an EOF."""
        if channel := self.channels.get(handle):
            return [channel] if isinstance(channel, OutputChannel) else []
        opening = self.direct.get(handle)
        return self.bound(opening, OutputChannel) if opening else []

    def find_opening(self, handle: bytes) -> Opening | None:
        """The opening that a handle stands for (section 7.3)."""
        if channel := self.channels.get(handle):
            return None if not channel.opening or channel.opening.direct else channel.opening
        return self.direct.get(handle)

    def opening(self, handle: bytes) -> Opening:
        if opening := self.find_opening(handle):
            return opening
        raise Refusal("BUG", f"No file is open as {show(handle)}")

    def bound(self, opening: Opening, kind: type[ChannelT]) -> list[ChannelT]:
        return [c for c in self.channels.values() if c.opening is opening and isinstance(c, kind)]

    def retire(self, connection: DataConnection) -> None:
        """Break a data connection that the user will not resynchronize, to force a new one."""
        if connection.wire and not any(
            channel.active for channel in self.channels.values() if channel.connection is connection
        ):
            connection.wire.stream.reset()

    def require_unused(self, *handles: bytes) -> None:
        for at, handle in enumerate(handles):
            if handle in self.channels or handle in self.direct or handle in handles[:at]:
                raise Refusal("BUG", f"The handle {show(handle)} is already in use")

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Start a task that ends with the dialogue, and whose failure ends the dialogue."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    async def end(self) -> None:
        """Close every data connection, and close-abort every opening (section 8.25)."""
        openings = [*self.direct.values(), *(c.opening for c in self.channels.values())]
        for channel in self.channels.values():
            channel.close()
            channel.connection.close()
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)
        for opening in filter(None, openings):
            await opening.abort()
        if self._crash:
            raise self._crash

    def _reap(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._crash = error
            self.client.stream.abort()

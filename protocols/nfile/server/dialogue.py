"""The server's state for one NFILE session (section 3): its user, channels and openings."""

from typing import TypeVar

from protocols.lispm.dialogue import BaseDialogue
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.nfile.codec.tokens import Keyword, show
from protocols.nfile.server.channel import Channel
from protocols.nfile.server.data_connection import DataConnection
from protocols.nfile.server.input_channel import InputChannel
from protocols.nfile.server.listener_options import NfileOptions
from protocols.nfile.server.output_channel import OutputChannel
from protocols.nfile.server.responder import Responder
from protocols.site import Client

ChannelT = TypeVar("ChannelT", bound=Channel)

_KINDS: dict[type[Channel], str] = {InputChannel: "an input", OutputChannel: "an output"}


class Dialogue(BaseDialogue):
    """One NFILE session. Finds its channels and openings by handle, for the command handlers."""

    def __init__(self, client: Client, options: NfileOptions) -> None:
        super().__init__(client, options.pathnames, options.replace)
        self.options = options
        self.responder = Responder(client, options)
        self.channels: dict[bytes, Channel] = {}
        self.direct: dict[bytes, Opening] = {}

    def notify(self, text: str) -> None:
        """Send the user a NOTIFICATION (section 10.1)."""
        self.responder.send(Keyword("NOTIFICATION"), "", text)

    def channel(self, handle: bytes, kind: type[ChannelT]) -> ChannelT:
        if not isinstance(channel := self.channels.get(handle), kind):
            raise Refusal("BUG", f"{show(handle)} is not {_KINDS[kind]} channel")
        return channel

    def any_channel(self, handle: bytes) -> Channel:
        if handle not in self.channels:
            raise Refusal("BUG", f"{show(handle)} is not a data channel")
        return self.channels[handle]

    def outputs(self) -> list[OutputChannel]:
        return [each for each in self.channels.values() if isinstance(each, OutputChannel)]

    def receivers(self, handle: bytes) -> list[OutputChannel]:
        """Return the output channels that may carry an EOF for a command about this handle."""
        if channel := self.channels.get(handle):
            return [channel] if isinstance(channel, OutputChannel) else []
        opening = self.direct.get(handle)
        return self.bound(opening, OutputChannel) if opening else []

    def find_opening(self, handle: bytes) -> Opening | None:
        """Return the opening that a handle or direct file identifier names (section 7.3)."""
        if channel := self.channels.get(handle):
            return None if not channel.opening or channel.opening.direct else channel.opening
        return self.direct.get(handle)

    def opening(self, handle: bytes) -> Opening:
        if opening := self.find_opening(handle):
            return opening
        raise Refusal("BUG", f"No file is open as {show(handle)}")

    def bound(self, opening: Opening, kind: type[ChannelT]) -> list[ChannelT]:
        among = self.channels.values() if opening.direct else [self.channels.get(opening.handle)]
        return [each for each in among if isinstance(each, kind) and each.opening is opening]

    def misled(self, command: str, handle: bytes | None) -> list[OutputChannel]:
        """Return the channels that this command shows the user to believe bound, wrongly."""
        if handle in self.channels:
            return []
        return [each for each in self.outputs() if (command, handle) in each.stray_commands]

    def reset_if_idle(self, connection: DataConnection) -> None:
        """Reset an idle data connection that the user will not resynchronize, forcing a new one."""
        if connection.wire and not any(
            channel.active for channel in self.channels.values() if channel.connection is connection
        ):
            connection.wire.stream.reset()

    def require_unused(self, *handles: bytes) -> None:
        for at, handle in enumerate(handles):
            if handle in self.channels or handle in self.direct or handle in handles[:at]:
                raise Refusal("BUG", f"The handle {show(handle)} is already in use")

    def _close_channels(self) -> list[Opening | None]:
        for channel in self.channels.values():
            channel.close()
            channel.connection.close()
        return [*self.direct.values(), *(channel.opening for channel in self.channels.values())]

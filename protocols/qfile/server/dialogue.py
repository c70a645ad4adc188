"""The server's state for one QFILE session: its user, responder and channels."""

from datetime import tzinfo
from typing import TypeVar

from protocols.lispm.characters import encode_string
from protocols.lispm.dialogue import BaseDialogue
from protocols.lispm.errors import Refusal
from protocols.lispm.listener import LispmOptions
from protocols.lispm.openings import Opening
from protocols.qfile.server.channel import Channel
from protocols.qfile.server.pathnames import SYNTAXES
from protocols.qfile.server.responder import Responder
from protocols.site import Client
from protocols.transports.chaosnet.packets import MAX_DATA

ChannelT = TypeVar("ChannelT", bound=Channel)

_NOTIFICATION = 0o203


class Dialogue(BaseDialogue):
    """One QFILE session. Finds its channels and openings by handle, for the command handlers."""

    def __init__(self, client: Client, options: LispmOptions) -> None:
        super().__init__(client, SYNTAXES[options.syntax], options.replace)
        self.options = options
        self.responder = Responder(client)
        self.channels: dict[str, Channel] = {}

    @property
    def zone(self) -> tzinfo:
        return self.client.site.timezone

    def notify(self, text: str) -> None:
        self.responder.control.send(_NOTIFICATION, encode_string(text)[:MAX_DATA])

    def channel(self, handle: str, kind: type[ChannelT]) -> ChannelT:
        if handle not in self.channels:
            raise Refusal("UFH", f"There is no file handle {handle!r}")
        if not isinstance(channel := self.channels[handle], kind):
            raise Refusal("IFH", f"The handle {handle} is for the other direction")
        return channel

    def opening(self, handle: str) -> Opening:
        if opening := self.channel(handle, Channel).opening:
            return opening
        raise Refusal("CNO", f"No file is open on {handle}")

    def _close_channels(self) -> list[Opening | None]:
        for channel in self.channels.values():
            channel.close()
            channel.connection.close()
        return [channel.opening for channel in self.channels.values()]

"""Every NFILE session of a site, so that the operator's notifications can reach them."""

from protocols.nfile.codec.tokens import Keyword
from protocols.nfile.server.control import ControlConnection
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.listener_options import NfileOptions
from protocols.site import Client, ConsoleCommand, ConsoleError, Service, Site


def _notify(dialogue: Dialogue, text: str) -> None:
    """Section 10.1."""
    dialogue.responder.send(Keyword("NOTIFICATION"), "", text)


class Switchboard(Service):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.dialogues: set[Dialogue] = set()

    async def start(self) -> None:
        self.site.commands["NOTIFY"] = ConsoleCommand("NOTIFY text", self._notify_all)

    async def stop(self) -> None:
        del self.site.commands["NOTIFY"]

    async def serve(self, client: Client, options: NfileOptions) -> None:
        self.dialogues.add(dialogue := Dialogue(client, options))
        try:
            await ControlConnection(dialogue).run()
        finally:
            self.dialogues.remove(dialogue)
            await dialogue.end()

    def notify(self, options: NfileOptions, text: str) -> None:
        """Tell the clients of the listener that has these options."""
        for dialogue in self.dialogues:
            if dialogue.options is options:
                _notify(dialogue, text)

    async def _notify_all(self, text: str) -> str:
        if not text:
            raise ConsoleError("NOTIFY needs a message, as in: NOTIFY Going down at six.")
        for dialogue in self.dialogues:
            _notify(dialogue, text)
        count = len(self.dialogues)
        return f"Notified {count} NFILE client{'' if count == 1 else 's'}."

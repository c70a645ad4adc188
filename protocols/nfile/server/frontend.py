"""The NFILE front end."""

from backends import Entry
from protocols.frontend import FrontEnd
from protocols.nfile.codec.tokens import Keyword
from protocols.nfile.server.control import ControlConnection
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.listener_options import NfileOptions
from protocols.site import Client, ConsoleCommand, ConsoleError, Service, Site

__all__ = ["Nfile", "NfileOptions"]


def _notify(dialogue: Dialogue, text: str) -> None:
    """Section 10.1."""
    dialogue.responder.send(Keyword("NOTIFICATION"), "", text)


class Notifier(Service):
    """The operator's NOTIFY command, which reaches the clients of every NFILE listener."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.dialogues: set[Dialogue] = set()

    async def start(self) -> None:
        self.site.commands["NOTIFY"] = ConsoleCommand("NOTIFY text", self._notify_all)

    async def stop(self) -> None:
        del self.site.commands["NOTIFY"]

    async def _notify_all(self, text: str) -> str:
        if not text:
            raise ConsoleError("NOTIFY needs a message, as in: NOTIFY Going down at six.")
        for dialogue in self.dialogues:
            _notify(dialogue, text)
        count = len(self.dialogues)
        return f"Notified {count} NFILE client{'' if count == 1 else 's'}."


class Nfile(FrontEnd[NfileOptions]):
    protocol = "nfile"
    options_model = NfileOptions

    def __init__(self, site: Site, options: NfileOptions) -> None:
        super().__init__(site, options)
        self._dialogues: set[Dialogue] = set()

    async def start(self) -> None:
        await self.site.service(Notifier)

    async def serve(self, client: Client) -> None:
        dialogue, notifier = Dialogue(client, self.options), await self.site.service(Notifier)
        self._dialogues.add(dialogue)
        notifier.dialogues.add(dialogue)
        try:
            await ControlConnection(dialogue).run()
        finally:
            self._dialogues.remove(dialogue)
            notifier.dialogues.remove(dialogue)
            await dialogue.end()

    async def before_stop(self) -> None:
        for dialogue in self._dialogues:
            _notify(dialogue, "The file server is shutting down.")

    async def name_of(self, entry: Entry) -> str | None:
        syntax = self.options.pathnames
        if entry.transient or (entry.deleted and not syntax.versions):
            return None
        return syntax.file(entry.path, entry.version)

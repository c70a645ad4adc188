"""The QFILE front end: the entry point that a listener calls with each new client."""

from backends import Entry
from protocols.lispm.listener import LispmFrontEnd, LispmOptions
from protocols.qfile.server.pathnames import SYNTAXES
from protocols.site import Client


class Qfile(LispmFrontEnd[LispmOptions]):
    """Serves a QFILE session on each Chaosnet control connection."""

    protocol = "qfile"
    options_model = LispmOptions
    transports = ("chaos",)

    async def serve(self, client: Client) -> None:
        from protocols.qfile.server.control import ControlConnection
        from protocols.qfile.server.dialogue import Dialogue

        async with Dialogue(client, self.options) as dialogue, self.registered(dialogue):
            await ControlConnection(dialogue).run()

    async def name_of(self, entry: Entry) -> str | None:
        syntax = SYNTAXES[self.options.syntax]
        return await super().name_of(entry) and syntax.file(entry.path, entry.version)

"""The NFILE front end: the entry point that a listener calls with each new client."""

from protocols.lispm.listener import LispmFrontEnd
from protocols.nfile.server.listener_options import NfileOptions
from protocols.site import Client

__all__ = ["Nfile", "NfileOptions"]


class Nfile(LispmFrontEnd[NfileOptions]):
    """Serves an NFILE session on each control connection."""

    protocol = "nfile"
    options_model = NfileOptions

    async def serve(self, client: Client) -> None:
        from protocols.nfile.server.allowance import MemoryPool
        from protocols.nfile.server.control import ControlConnection
        from protocols.nfile.server.dialogue import Dialogue

        async with Dialogue(client, self.options) as dialogue, self.registered(dialogue):
            await ControlConnection(dialogue, await self.site.service(MemoryPool)).run()

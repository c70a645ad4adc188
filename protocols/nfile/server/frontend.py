"""The NFILE front end."""

from protocols.lispm.listener import LispmFrontEnd
from protocols.nfile.server.listener_options import NfileOptions
from protocols.site import Client

__all__ = ["Nfile", "NfileOptions"]


class Nfile(LispmFrontEnd[NfileOptions]):
    protocol = "nfile"
    options_model = NfileOptions

    async def serve(self, client: Client) -> None:
        from protocols.nfile.server.allowance import Pool
        from protocols.nfile.server.control import ControlConnection
        from protocols.nfile.server.dialogue import Dialogue

        async with Dialogue(client, self.options) as dialogue, self.reachable(dialogue):
            await ControlConnection(dialogue, await self.site.service(Pool)).run()

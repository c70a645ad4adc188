"""The NFILE front end."""

from typing import TYPE_CHECKING

from backends import Entry
from protocols.frontend import FrontEnd
from protocols.nfile.server.listener_options import NfileOptions
from protocols.site import Client

if TYPE_CHECKING:
    from protocols.nfile.server.switchboard import Switchboard

__all__ = ["Nfile", "NfileOptions"]


class Nfile(FrontEnd[NfileOptions]):
    protocol = "nfile"
    options_model = NfileOptions

    async def start(self) -> None:
        await self._switchboard()

    async def serve(self, client: Client) -> None:
        await (await self._switchboard()).serve(client, self.options)

    async def before_stop(self) -> None:
        (await self._switchboard()).notify(self.options, "The file server is shutting down.")

    async def _switchboard(self) -> "Switchboard":
        # Not at the top: every command imports this module, only to check the YAML.
        from protocols.nfile.server.switchboard import Switchboard

        return await self.site.service(Switchboard)

    async def name_of(self, entry: Entry) -> str | None:
        syntax = self.options.pathnames
        if entry.transient or (entry.deleted and not syntax.versions):
            return None
        return syntax.file(entry.path, entry.version)

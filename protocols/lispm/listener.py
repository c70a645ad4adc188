"""What NFILE's and QFILE's listeners share: their keys in YAML, and the operator's NOTIFY."""

from collections import Counter
from collections.abc import AsyncIterator, Sized
from contextlib import asynccontextmanager
from typing import Annotated, Literal, Protocol, TypeVar

from pydantic import BeforeValidator, Field

from backends import Entry
from backends.options import Options
from protocols.frontend import FrontEnd
from protocols.lispm.errors import Refusal
from protocols.lispm.pathnames import LMFS, UNIX, Syntax
from protocols.site import Client, ConsoleCommand, ConsoleError, Service, Site

ANY_CASE = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)

_MANY, _FEW = 512, 4
"""Each data connection holds buffers, so while there are many in all, a session gets few."""


class LispmOptions(Options):
    syntax: Annotated[Literal["unix", "lmfs"], ANY_CASE] = "unix"
    data_connections: Annotated[int, Field(ge=1)] = 32
    """How many each client may have."""

    @property
    def pathnames(self) -> Syntax:
        return LMFS if self.syntax == "lmfs" else UNIX


OptionsT = TypeVar("OptionsT", bound=LispmOptions)


class Party(Protocol):
    client: Client

    @property
    def channels(self) -> Sized: ...

    def notify(self, text: str) -> None: ...


class Switchboard(Service):
    """Every session of either protocol, and the listener that it came to."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.dialogues: dict[Party, object] = {}

    async def start(self) -> None:
        self.site.commands["NOTIFY"] = ConsoleCommand("NOTIFY text", self._notify_all)

    async def stop(self) -> None:
        del self.site.commands["NOTIFY"]

    def require_room(self, party: Party, most: int) -> None:
        """Refuse it another data connection, which is two channels, if it has had its share."""
        own = len(party.channels) // 2
        if own >= most:
            raise Refusal("NER", f"A session may have {most} data connections")
        if own >= _FEW and sum(len(each.channels) for each in self.dialogues) >= 2 * _MANY:
            raise Refusal("NER", f"While the server is busy, {_FEW} data connections are the most")

    async def _notify_all(self, text: str) -> str:
        if not text:
            raise ConsoleError("NOTIFY needs a message, as in: NOTIFY Going down at six.")
        for dialogue in self.dialogues:
            dialogue.notify(text)
        counts = Counter(each.client.protocol.upper() for each in self.dialogues) or {"NFILE": 0}
        told = (f"{n} {name} client{'' if n == 1 else 's'}" for name, n in sorted(counts.items()))
        return f"Notified {' and '.join(told)}."


class LispmFrontEnd(FrontEnd[OptionsT]):
    """Every command imports a subclass to check the YAML, so it imports its server in `serve`."""

    async def start(self) -> None:
        await self.site.service(Switchboard)

    @asynccontextmanager
    async def reachable(self, dialogue: Party) -> AsyncIterator[None]:
        dialogues = (await self.site.service(Switchboard)).dialogues
        dialogues[dialogue] = self
        try:
            yield
        finally:
            del dialogues[dialogue]

    async def before_stop(self) -> None:
        for dialogue, listener in (await self.site.service(Switchboard)).dialogues.items():
            if listener is self:
                dialogue.notify("The file server is shutting down.")

    async def name_of(self, entry: Entry) -> str | None:
        syntax = self.options.pathnames
        if entry.transient or (entry.deleted and not syntax.versions):
            return None
        return syntax.file(entry.path, entry.version)

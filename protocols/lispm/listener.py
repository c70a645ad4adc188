"""The base of the NFILE and QFILE front ends: YAML options, and a registry of live sessions."""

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

_BUSY_TOTAL, _BUSY_LIMIT = 512, 4
"""Data connections hold buffers, so once the site has this total, each session has this limit."""


class LispmOptions(Options):
    """The YAML keys that NFILE and QFILE listeners share."""

    syntax: Annotated[Literal["unix", "lmfs"], ANY_CASE] = "unix"
    replace: Annotated[Literal["supersede", "new-version"], ANY_CASE] = "supersede"
    """What an OPEN with no IF-EXISTS does to an existing file, in Unix syntax."""
    data_connections: Annotated[int, Field(ge=1)] = 32
    """The maximum number of data connections for each client."""

    @property
    def pathnames(self) -> Syntax:
        return LMFS if self.syntax == "lmfs" else UNIX


OptionsT = TypeVar("OptionsT", bound=LispmOptions)


class RegisteredDialogue(Protocol):
    """What the registry needs of an NFILE or QFILE dialogue."""

    client: Client

    @property
    def channels(self) -> Sized: ...

    def notify(self, text: str) -> None: ...


class DialogueRegistry(Service):
    """Maps each live NFILE or QFILE session to its listener, and provides the NOTIFY command."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.dialogues: dict[RegisteredDialogue, object] = {}

    async def start(self) -> None:
        self.site.commands["NOTIFY"] = ConsoleCommand("NOTIFY text", self._notify_all)

    async def stop(self) -> None:
        del self.site.commands["NOTIFY"]

    def check_connection_limit(self, dialogue: RegisteredDialogue, most: int) -> None:
        """Raise `Refusal` if the session may not have another data connection (two channels)."""
        own = len(dialogue.channels) // 2
        if own >= most:
            raise Refusal("NER", f"A session may have {most} data connections")
        if (
            own >= _BUSY_LIMIT
            and sum(len(each.channels) for each in self.dialogues) >= 2 * _BUSY_TOTAL
        ):
            raise Refusal(
                "NER", f"While the server is busy, {_BUSY_LIMIT} data connections are the most"
            )

    async def _notify_all(self, text: str) -> str:
        if not text:
            raise ConsoleError("NOTIFY needs a message, as in: NOTIFY Going down at six.")
        for dialogue in self.dialogues:
            dialogue.notify(text)
        counts = Counter(each.client.protocol.upper() for each in self.dialogues) or {"NFILE": 0}
        told = (f"{n} {name} client{'' if n == 1 else 's'}" for name, n in sorted(counts.items()))
        return f"Notified {' and '.join(told)}."


class LispmFrontEnd(FrontEnd[OptionsT]):
    """The base class of the NFILE and QFILE front ends.

    Every fsgate command imports a subclass to check the YAML, so a subclass imports its server
    only in `serve`.
    """

    async def start(self) -> None:
        await self.site.service(DialogueRegistry)

    @asynccontextmanager
    async def registered(self, dialogue: RegisteredDialogue) -> AsyncIterator[None]:
        dialogues = (await self.site.service(DialogueRegistry)).dialogues
        dialogues[dialogue] = self
        try:
            yield
        finally:
            del dialogues[dialogue]

    async def before_stop(self) -> None:
        for dialogue, listener in (await self.site.service(DialogueRegistry)).dialogues.items():
            if listener is self:
                dialogue.notify("The file server is shutting down.")

    async def name_of(self, entry: Entry) -> str | None:
        syntax = self.options.pathnames
        if entry.transient or (entry.deleted and not syntax.versions):
            return None
        return syntax.file(entry.path, entry.version)

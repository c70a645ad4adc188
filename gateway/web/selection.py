"""A request's selection of names, and the account's own view of the store for the engine."""

from collections.abc import AsyncGenerator
from dataclasses import replace
from functools import reduce
from typing import ClassVar

from backends import Session
from backends.errors import DirectoryNotFound, NotFound
from backends.names import check_name, join
from backends.options import Options
from backends.turns import take_turn
from gateway.locations.base import Place
from gateway.locations.features import STORE
from gateway.locations.model import Item, Path
from gateway.locations.store import StoreLocation
from gateway.web.jobs import Tally


class ConsoleStore(StoreLocation):
    """The store on an account's session. Its paths are shown bare, as the console's pages do."""

    session: Session
    features = replace(STORE, concurrency=64)  # So that no wave of work holds up other clients.

    def show(self, path: Path) -> str:
        return "/" + "/".join(path)

    async def split(self, path: str) -> tuple[Place, str]:
        """Return the folder that a new file's path means, and the name that is wanted there."""
        above, _, name = path.rpartition("/")
        check_name(name)
        try:
            folder = await self.stat(self.show(await self.meant(tuple(above.split("/")))), True)
        except NotFound:
            raise DirectoryNotFound(f"The directory {above} does not exist.") from None
        return Place(self, folder.path), name


class Selection(Options):
    largest: ClassVar[int] = 8 * 2**20
    """The most bytes of JSON, which is some 300,000 short names."""

    path: str
    names: list[str]
    """Each is a name in that folder, or from a search a path below it."""

    def path_of(self, name: str) -> str:
        return reduce(join, name.split("/"), self.path)

    async def outermost(self) -> AsyncGenerator[str, None]:
        """Each name once, but for those that lie in a folder which is itself selected."""
        chosen = dict.fromkeys(self.names)
        for name in chosen:
            await take_turn()
            above = name
            while (above := above.rpartition("/")[0]) and above not in chosen:
                pass
            if not above:
                yield name

    async def items(self, store: StoreLocation, tally: Tally) -> dict[str, Item]:
        """Return each outermost name's newest version. One that cannot be had fails in `tally`."""
        found = {}
        async for name in self.outermost():
            with tally.attempt(name):
                found[name] = await store.stat(self.path_of(name))
        return found

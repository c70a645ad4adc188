"""Copying one file from a stream, such as the body of a web request."""

from dataclasses import replace

from backends.model import IfExists, Removal
from gateway.locations.base import Location, Place
from gateway.locations.features import TAR
from gateway.locations.model import Content, Item, Path
from gateway.operations.naming import assign_unlisted
from gateway.operations.policy import Policy
from gateway.operations.report import Outcome, Report
from gateway.operations.transfer import Transfer


async def upload(
    item: Item, content: Content, directory: Place, policy: Policy, report: Report
) -> Outcome:
    """Put a file in a directory, with the name and metadata of `item`.

    The content can be read only once, so it counts as different from any file that is there.
    """
    source = _Stream(content)
    [job] = await assign_unlisted(source, [[item]], directory, policy)
    [outcome] = await Transfer(source, directory.location, policy, report).deliver(job)
    return outcome


class _Stream(Location):
    features = replace(TAR, name="an upload", rereadable=False)

    def __init__(self, content: Content) -> None:
        self._content = content

    def show(self, path: Path) -> str:
        return "/".join(path)

    def read(self, item: Item) -> Content:
        return self._content

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        self.refuse("directories")

    async def entries(self, directory: Path) -> list[Item]:
        self.refuse("directories")

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        self.refuse("writing")

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        self.refuse("deletion")

"""The store as one user of a Lisp machine sees it."""

from dataclasses import dataclass, replace

from backends import Entry, Ref, Removal, Session
from backends.errors import NotFound
from backends.names import fold
from protocols.lispm.errors import Refusal
from protocols.lispm.pathnames import Pathname, Syntax


@dataclass(frozen=True)
class View:
    """A session, and the syntax that it is seen in, with or without versions."""

    session: Session
    syntax: Syntax

    def ref(self, pathname: str | Pathname, *, deleted: bool = False, follow: bool = True) -> Ref:
        parsed = self.syntax.parse(pathname) if isinstance(pathname, str) else pathname
        if parsed.wild:
            raise Refusal("WNA", "This pathname must name one file; write \\* for a star in a name")
        return Ref(
            parsed.path, parsed.version or 0, deleted and self.syntax.versions, follow=follow
        )

    def truename(self, entry: Entry) -> str:
        return self.syntax.file(entry.path, entry.version)

    async def find(self, ref: str | Ref) -> Entry | None:
        try:
            return await self.session.stat(ref)
        except NotFound as error:
            if type(error) is NotFound:
                return None
            raise

    async def delete(self, ref: Ref) -> None:
        await self.session.remove(ref, Removal.SOFT if self.syntax.versions else Removal.NAME)

    async def rename(self, entry: Entry, to: Ref) -> Entry:
        """With versions one moves, and `.newest` makes it a new version. Without, all move."""
        if not self.syntax.versions or (fold(entry.path) == fold(to.path) and not to.version):
            return await self.session.rename(entry.path, to)
        if not to.version and (taken := await self.session.versions(to.path)):
            to = replace(to, version=max(each.version for each in taken) + 1)
        return await self.session.rename(entry.ref, to)

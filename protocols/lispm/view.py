"""The store as an NFILE or QFILE user sees it: pathnames to store references, and back."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from backends import Directories, Entry, Kind, Ref, Removal, Session
from backends.errors import BadName, NotFound
from backends.model import TRANSIENT
from backends.names import fold
from protocols.lispm.errors import Refusal
from protocols.lispm.pathnames import Pathname, Syntax
from protocols.lispm.properties import require_supersedable

_HIDDEN = re.compile(r"(.*[^/])\.~(?:transient|version-([1-9][0-9]{0,8}))~", re.DOTALL)


@dataclass(frozen=True)
class View:
    """A store session and its pathname syntax, which decides whether versions are visible."""

    session: Session
    syntax: Syntax
    if_exists: str
    """The default IF-EXISTS action, for a pathname with no version number."""
    home: str = ""
    """The directory pathname to which others are relative. If empty, all must be full."""

    def parse(self, pathname: str | Pathname) -> Pathname:
        """Parse a full or relative pathname. Raise `BadPathname` if it is empty or malformed."""
        if not isinstance(pathname, str):
            return pathname
        relative = pathname and not pathname.startswith(self.syntax.separator)
        return self.syntax.parse(self.home + pathname if relative else pathname)

    def ref(self, pathname: str | Pathname, *, deleted: bool = False, follow: bool = True) -> Ref:
        """Return the store reference for a pathname. Raise `Refusal` if it has a wildcard."""
        parsed = self.parse(pathname)
        if parsed.wild:
            raise Refusal("WNA", "This pathname must name one file; write \\* for a star in a name")
        return Ref(
            parsed.path, parsed.version or 0, deleted and self.syntax.versions, follow=follow
        )

    async def locate(
        self, pathname: str | Pathname, *, deleted: bool = False, follow: bool = True
    ) -> Ref:
        """Like `ref`, for an existing file, but also accept the hidden names of `truename`."""
        parsed = self.parse(pathname)
        ref = self.ref(parsed, deleted=deleted, follow=follow)
        if parsed.name is None:
            entry = await self.session.stat(ref)
            if entry.header.kind is Kind.FILE:
                raise Refusal("WKF", f"{entry.path} is not a directory", entry.path)
        elif hidden := _HIDDEN.fullmatch(ref.path):
            with suppress(BadName):  # The ending may have made it too long for a name.
                if await self.session.versions(ref.path):
                    return ref
            number = int(hidden[2] or TRANSIENT)
            return Ref(hidden[1], number, deleted=True, transient=not hidden[2], follow=False)
        return ref

    def truename(self, entry: Entry, *, by_number: bool = False) -> str:
        """Return the entry's pathname. With `by_number`, it must name just this version.

        A version that has no pathname in this syntax gets a made-up one, its hidden name.
        """
        if entry.transient or ((entry.deleted or by_number) and not self.syntax.versions):
            which = "transient" if entry.transient else f"version-{entry.version}"
            return self.syntax.file(f"{entry.path}.~{which}~")
        return self.syntax.file(entry.path, entry.version)

    async def find(self, ref: str | Ref) -> Entry | None:
        try:
            return await self.session.stat(ref)
        except NotFound as error:
            if type(error) is NotFound:
                return None
            raise

    async def is_newest(self, entry: Entry) -> bool:
        newest = await self.find(Ref(entry.path, follow=False))
        return newest is not None and newest.serial == entry.serial

    async def delete(self, ref: Ref) -> None:
        if self.syntax.versions:
            await self.session.remove(ref, Removal.SOFT)
        else:
            hidden = ref.version and not await self.is_newest(await self.session.stat(ref))
            await self.session.remove(ref, Removal.VERSION if hidden else Removal.NAME)

    def rename(self, directories: Directories, entry: Entry, to: Ref) -> Entry:
        """Rename one version, or all if the syntax has none, as part of an atomic change.

        With versions, renaming to the `.newest` of another name adds a new version there.
        """
        versions, same_name = self.syntax.versions, fold(entry.path) == fold(to.path)
        if not versions or (same_name and not to.version):
            newest = _newest(directories.versions(entry.path))
            if newest and newest.serial == entry.serial:
                return directories.rename(Ref(entry.path), to)
        taken = directories.versions(to.path) if versions else []
        if not same_name and (newest := _newest(taken)):
            require_supersedable(newest)
        if taken and not to.version:
            to = replace(to, version=max(each.version for each in taken) + 1)
        return directories.rename(entry.ref, to)


def _newest(versions: list[Entry]) -> Entry | None:
    return next((each for each in versions if not (each.deleted or each.transient)), None)

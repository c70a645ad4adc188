"""Resolution of each dialect's filenames to paths in the store, and back."""

import re
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from backends import Account, Entry, Kind, Ref, Session, Store
from backends.access import BOOT_AREA
from backends.errors import NotFound, Redirected
from backends.names import fold, join
from backends.turns import take_turn
from protocols.aliases import NameRules
from protocols.edinburgh.codec.names import (
    FILES_1977,
    FILES_1983,
    FILES_1988,
    OWNERS,
    PRINTER,
    ROOT_1988,
)
from protocols.edinburgh.errors import Code, Refusal

SPOOL, STATISTICS = f"{PRINTER}:", "$:"
"""Virtual directories. They cannot clash with the store's paths, which all start with a slash."""


@dataclass(frozen=True, slots=True)
class Location:
    """A resolved filename: its directory, stored name and version. The file need not exist."""

    directory: str
    shown: str = ""
    """The last part, as the client wrote it. It is empty for the null filename."""
    name: str = ""
    version: int = 0
    pseudo: bool = False
    """Whether the filename is 1977's DIRECTORY pseudo-file."""

    @property
    def temporary(self) -> bool:
        return self.shown.startswith("$")

    @property
    def in_store(self) -> bool:
        return self.directory not in (SPOOL, STATISTICS)

    @property
    def ref(self) -> Ref:
        """The store's reference to the file. Raises `Refusal` for a virtual or null filename."""
        if not self.in_store:
            raise Refusal(Code.NO_AUTHORITY)
        if not self.name:
            raise Refusal(Code.NOT_ALLOWED if self.pseudo else Code.INVALID_PARAMETERS)
        return Ref(join(self.directory, self.name), self.version)


def parent(entry: Entry) -> str:
    return entry.path.rpartition("/")[0] or "/"


async def _stored_name(session: Session, directory: str, shown: str, rules: NameRules) -> str:
    """Return the stored name, in the case that the client typed so that Rename can change case."""
    name, typed = await session.real_name(directory, shown, rules), rules.unspell(shown)
    return typed if fold(typed) == fold(name) else name


async def _exists(session: Session, path: str) -> bool:
    try:
        await session.rights(Ref(path, follow=False))
    except NotFound:
        return False
    return True


class Namespace(ABC):
    """One dialect's view of the store. `current` is the user's default directory, if any."""

    hierarchic: bool

    def is_printer(self, current: str | None, filename: str) -> bool:
        """Return True if a file written under this name goes to the printer."""
        return filename.upper().startswith(SPOOL) or (current == SPOOL and filename.find(":") < 1)

    async def owner(self, session: Session, ownername: str) -> Account:
        if not OWNERS.is_legal(ownername.upper()):
            raise Refusal(Code.INVALID_PARAMETERS, ownername)
        if account := await session.real_owner(ownername.upper(), OWNERS):
            return account
        raise Refusal(Code.UNKNOWN_OWNER, ownername)

    @abstractmethod
    async def directory(self, session: Session, current: str | None, ownername: str) -> str:
        """Return the path of the directory that the parameter of Setdir or Finfo names."""

    @abstractmethod
    async def locate(
        self, session: Session, current: str | None, filename: str, *, nullable: bool = False
    ) -> Location:
        """Resolve a filename. If `nullable`, one that ends in a separator is the null filename."""

    @abstractmethod
    async def rename_target(
        self, session: Session, current: str | None, old: Location, newname: str
    ) -> Location:
        """Resolve Rename's second parameter, the new name of the file at `old`."""

    @abstractmethod
    async def listed_name(self, session: Session, entry: Entry) -> str:
        """Return the entry's name as a listing shows it."""

    @abstractmethod
    async def full_name(self, store: Store, entry: Entry) -> str | None:
        """Return the entry's complete filename, or None if this dialect cannot name it."""


class FlatNamespace(Namespace):
    """Filenames before 1988: an owner, a separator, and a file directly in that owner's home."""

    hierarchic = False

    def __init__(self, rules: NameRules, separator: str) -> None:
        self._rules = rules
        self._separator = separator

    async def directory(self, session: Session, current: str | None, ownername: str) -> str:
        if ownername.upper() == PRINTER:
            return SPOOL
        if ownername:
            return (await self.owner(session, ownername)).home
        if current is None:
            raise Refusal(Code.UNKNOWN_OWNER, "")
        return current

    async def locate(
        self, session: Session, current: str | None, filename: str, *, nullable: bool = False
    ) -> Location:
        ownername, separator, shown = filename.rpartition(self._separator)
        if ownername == "$" and shown.upper() in ("SPACE", "UNOS", "PORTS"):
            return Location(STATISTICS, shown)
        if (separator and not OWNERS.is_legal(ownername.upper())) or not self._is_legal(shown):
            raise Refusal(Code.INVALID_PARAMETERS, filename)
        return await self._locate_in(
            session, await self.directory(session, current, ownername), shown
        )

    async def rename_target(
        self, session: Session, current: str | None, old: Location, newname: str
    ) -> Location:
        if not self._is_legal(newname):
            raise Refusal(Code.INVALID_PARAMETERS, newname)
        return await self._locate_in(session, old.directory, newname)

    async def listed_name(self, session: Session, entry: Entry) -> str:
        return await session.shown_name(entry, self._rules)

    async def full_name(self, store: Store, entry: Entry) -> str | None:
        session, home = store.administrator(), fold(parent(entry))
        owner = next((account for account in store.accounts if fold(account.home) == home), None)
        if not owner or entry.header.kind not in (Kind.FILE, Kind.LINK) or entry.deleted:
            return None
        if await relative_version(store, entry):
            return None
        ownername = await session.shown_owner(owner, OWNERS)
        return ownername + self._separator + await self.listed_name(session, entry)

    def _is_legal(self, shown: str) -> bool:
        return not shown or (shown.isascii() and self._rules.is_legal(shown.upper()))

    async def _locate_in(self, session: Session, directory: str, shown: str) -> Location:
        if directory == SPOOL:
            return Location(directory, shown)
        if not shown or self._rules.reserved(shown):
            return Location(directory, shown, pseudo=bool(shown))
        return Location(
            directory, shown, await _stored_name(session, directory, shown, self._rules)
        )


class FlatNamespace1977(FlatNamespace):
    """The 1977 filenames, in which `*` is the printer and `.NAME` means `PUB.NAME`."""

    def is_printer(self, current: str | None, filename: str) -> bool:
        return filename == "*"

    async def directory(self, session: Session, current: str | None, ownername: str) -> str:
        if ownername == PRINTER:  # In 1977 the printer is a file, and only the console's device.
            raise Refusal(Code.UNKNOWN_OWNER, ownername)
        return await super().directory(session, current, ownername)

    async def locate(
        self, session: Session, current: str | None, filename: str, *, nullable: bool = False
    ) -> Location:
        complete = "PUB" + filename if filename.startswith(".") else filename
        return await super().locate(session, current, complete)


class TreeNamespace(Namespace):
    """The hierarchical paths of *The New Filestores*, section 3.1.

    For the sake of 1983 clients, an ownername also leads to that owner's home, wherever it is.
    """

    hierarchic = True

    def __init__(self) -> None:
        self._plain: WeakKeyDictionary[Session, tuple[str, int] | None] = WeakKeyDictionary()
        """Each session's last directory, if it needed no translation, and the store's revision."""

    async def owner(self, session: Session, ownername: str) -> Account:
        if not FILES_1988.is_legal(ownername):
            raise Refusal(Code.INVALID_PARAMETERS, ownername)
        if account := await self._account(session, ownername):
            return account
        raise Refusal(Code.UNKNOWN_OWNER, ownername)

    async def directory(self, session: Session, current: str | None, ownername: str) -> str:
        if (special := f"{ownername.upper()}:") in (SPOOL, STATISTICS):
            return special
        if ownername and ":" not in ownername and ownername != "..":
            with suppress(Refusal):
                return (await self.owner(session, ownername)).home
            with suppress(Refusal, NotFound):
                return await self.directory(session, current, f":{ownername}:")
        whole = ownername if ownername.endswith(":") else f"{ownername}:"
        location = await self.locate(session, current, whole, nullable=True)
        if not location.in_store:
            return location.directory
        entry = await session.stat(location.directory)
        if entry.header.kind is not Kind.DIRECTORY:
            raise Refusal(Code.UNKNOWN_OWNER, ownername)
        return entry.path

    async def locate(
        self, session: Session, current: str | None, filename: str, *, nullable: bool = False
    ) -> Location:
        path, semicolon, version = filename.partition(";")
        names = path.removeprefix(":").split(":")
        if not nullable and names[1:] and not names[-1]:
            names.pop()
        if names[-1] == "..":
            names.append("")
        *parents, last = names
        if not all(map(FILES_1988.is_legal, names if last else parents)) or (
            semicolon and not (last and re.fullmatch("-?0|-[0-9]{1,9}", version))
        ):
            raise Refusal(Code.INVALID_PARAMETERS, filename)
        typed = path.removesuffix(":").rpartition(":")[0]
        plain, seen = "/" + typed.replace(":", "/"), (typed, session.structure_revision)
        if names[0] == "..":
            directory = current if current and current.startswith("/") else "/"
        elif last and parents and self._plain.get(session) == seen:
            directory, parents = plain, []  # Looking up the last name checks access to them all.
        elif ":" in path and not path.startswith(":"):
            if not parents and await self._is_special(session, last):
                return Location(f"{last.upper()}:")
            directory = await self._top_directory(session, parents.pop(0)) if parents else "/"
        elif current is None:
            raise Refusal(Code.UNKNOWN_OWNER, "")
        else:
            directory = current
        if directory in (SPOOL, STATISTICS):
            if parents or int(version or 0):
                raise Refusal(Code.FILE_DOES_NOT_EXIST)
            return Location(directory, last)
        try:
            for step, shown in enumerate(parents):
                real = await self._stored_component(session, directory, shown)
                directory = f"{directory.rstrip('/')}/{real}"
                if step:  # Each name costs a walk from the root.
                    await take_turn()
            step = len(parents)
            name = last and await self._stored_component(session, directory, last)
        except Redirected as error:
            error.rest += tuple(filter(None, [*parents[step:], last]))
            raise
        self._plain[session] = seen if last and directory == plain else None
        return Location(directory, last, name, int(version or 0))

    async def rename_target(
        self, session: Session, current: str | None, old: Location, newname: str
    ) -> Location:
        return await self.locate(session, current if ":" in newname else old.directory, newname)

    async def listed_name(self, session: Session, entry: Entry) -> str:
        if fold(entry.path) == fold(f"/{BOOT_AREA}") and entry.header.kind is Kind.DIRECTORY:
            return entry.name
        return await session.shown_name(entry, ROOT_1988 if parent(entry) == "/" else FILES_1988)

    async def full_name(self, store: Store, entry: Entry) -> str | None:
        if entry.deleted or entry.path == "/":
            return None
        session, step = store.administrator(), entry
        names: list[str] = []
        while step.path != "/":
            names.insert(0, await self.listed_name(session, step))
            step = await session.stat(parent(step))
        if entry.header.kind is Kind.DIRECTORY or len(names) == 1:
            names.append("")
        version = await relative_version(store, entry)
        return ":".join(names) + (f";{version}" if version else "")

    async def _stored_component(self, session: Session, directory: str, shown: str) -> str:
        if shown == "..":
            return shown
        if directory != "/":
            return await _stored_name(session, directory, shown, FILES_1988)
        name = await _stored_name(session, directory, shown, ROOT_1988)
        if fold(shown) == fold(BOOT_AREA) and not await _exists(session, f"/{name}"):
            return shown  # It is the one permanent name that starts with a dollar.
        return name

    async def _is_special(self, session: Session, shown: str) -> bool:
        """Return True if `NAME:` is a virtual directory. A temporary file called `$` hides one."""
        if f"{shown.upper()}:" not in (SPOOL, STATISTICS):
            return False
        return not await _exists(session, "/" + await self._stored_component(session, "/", shown))

    async def _top_directory(self, session: Session, shown: str) -> str:
        if (special := f"{shown.upper()}:") in (SPOOL, STATISTICS):
            return special
        path = "/" + await self._stored_component(session, "/", shown)
        return path if await _exists(session, path) else (await self.owner(session, shown)).home

    async def _account(self, session: Session, ownername: str) -> Account | None:
        return await session.real_owner(ownername, FILES_1988) or await session.real_owner(
            ownername.upper(), OWNERS
        )


async def relative_version(store: Store, entry: Entry) -> int:
    """Return 0 for the newest version, -1 for the one before, and so on, whoever may see them."""
    if entry.transient:
        return 0
    admin = store.administrator()
    with suppress(NotFound):
        if (await admin.stat(Ref(entry.path, follow=False))).version == entry.version:
            return 0
    await take_turn()
    versions = await admin.versions(entry.path)
    return -sum(other.version > entry.version and not other.deleted for other in versions)


NAMESPACES = {
    1977: FlatNamespace1977(FILES_1977, "."),
    1983: FlatNamespace(FILES_1983, ":"),
    1988: TreeNamespace(),
}

"""Conversion between the permission letters (F, R, O, N, A, V) and the store's access model."""

import re
from dataclasses import dataclass, replace

from backends.access import Access, Right
from backends.model import Flag
from protocols.edinburgh.errors import Code, Refusal

_RIGHTS = {"N": Right.NONE, "O": Right.OBEY, "R": Right.READ | Right.OBEY, "F": Right.FREE}
_leniency = list(_RIGHTS).index


def _letter(rights: Right) -> str:
    if Right.READ in rights:
        return "F" if Right.MODIFY in rights else "R"
    return "O" if Right.OBEY in rights else "N"


@dataclass(frozen=True, slots=True)
class Permissions:
    """A letter for each level of authority, and A or V for archiving. "" means not given."""

    owner: str = ""
    password: str = ""
    """The letter for users who quote the directory password, which only 1977 has."""
    public: str = ""
    archive: str = ""

    @classmethod
    def parse(cls, text: str, levels: int) -> "Permissions":
        """Parse up to three letters (1977: `levels` is 3), or two or none, then any A or V."""
        letters = "([FRON]?)([FRON]?)([FRON]?)" if levels == 3 else "(?:([FRON])()([FRON]))?"
        if not (match := re.fullmatch(f"{letters}([AV]?)", text.upper())):
            raise Refusal(Code.INVALID_PARAMETERS, text)
        return cls(*match.groups(""))

    @classmethod
    def of(cls, access: Access, flags: Flag) -> "Permissions":
        """Return the letters for a file. Each level includes the rights of the levels below it."""
        return cls(
            _letter(access.owner | access.password | access.world),
            _letter(access.password | access.world),
            _letter(access.world),
            "A" if Flag.ARCHIVE in flags else "V",
        )

    def applied(self, access: Access, flags: Flag = Flag.NONE) -> tuple[Access, Flag]:
        """Return `access` and `flags` with these letters applied.

        Raise `Refusal` if a level would have more rights than the level above it.
        """
        if self.archive:
            flags = flags | Flag.ARCHIVE if self.archive == "A" else flags & ~Flag.ARCHIVE
        if not self.owner:
            return access, flags
        owner, password = _RIGHTS[self.owner], _RIGHTS.get(self.password, access.password)
        if self.public and not self.password:
            password &= owner  # A 1983 client cannot see this class, so it can only narrow it.
        world = _RIGHTS.get(self.public, access.world)
        middle = self.password or _letter(password | world)
        if not _leniency(self.owner) >= _leniency(middle) >= _leniency(_letter(world)):
            raise Refusal(Code.INVALID_PARAMETERS, str(self))
        return replace(access, owner=owner, password=password, world=world), flags

    def __str__(self) -> str:
        return self.owner + self.password + self.public + self.archive

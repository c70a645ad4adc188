"""Permissions by account name in place of token, and their clauses, such as `world=read`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from backends.access import Access, Right
from backends.names import fold
from gateway.locations.errors import BadRequest
from protocols.modes import bits_of, rights_of

CLASSES = ("owner", "password", "local", "world")

_CLAUSE = re.compile(r"(?P<who>.+?)(?P<how>[-+]?=)(?P<rights>[^=]*)", re.DOTALL)
_WORDS = {name.lower(): right for name, right in Right.__members__.items()}


@dataclass(frozen=True, slots=True)
class Permissions:
    """A file's access rights, in a form that does not depend on one store's account numbers."""

    classes: Access = Access()  # noqa: RUF009
    """The rights of the four classes. Its `groups` are unused."""
    grants: tuple[tuple[str, Right], ...] = ()
    """Each is for a `user:NAME` or a `group:NAME`."""

    def clauses(self) -> list[str]:
        """Return the permissions as clauses such as `world=read`, which `parse` reads back."""
        rights = [(name, getattr(self.classes, name)) for name in CLASSES]
        given = [(who, held) for who, held in rights if held or who == "owner"]
        return [f"{who}={_format_rights(held)}" for who, held in (*given, *self.grants)]

    @classmethod
    def parse(cls, clauses: Iterable[str]) -> "Permissions":
        permissions = cls()
        for clause in clauses:
            permissions = permissions.changed(clause)
        return permissions

    def changed(self, clause: str) -> "Permissions":
        """Return a copy with one clause applied: `WHO=RIGHTS`, `WHO+=RIGHTS` or `WHO-=RIGHTS`."""
        match = _CLAUSE.fullmatch(clause)
        if not match:
            raise BadRequest(f"{clause!r} is not a permission; write one such as world=read or FR.")
        who, how, rights = match["who"], match["how"], _parse_rights(match["rights"])
        deny = rights & Right.DENY
        if (name := who.lower()) in CLASSES:
            if deny:
                raise BadRequest("Only a user:NAME or a group:NAME can be denied rights.")
            held = _combine(getattr(self.classes, name), how, rights)
            return replace(self, classes=replace(self.classes, **{name: held}))  # type: ignore[arg-type]
        if not who.startswith(("user:", "group:")):
            known = ", ".join(CLASSES)
            raise BadRequest(f"{who!r} is not one of {known}, user:NAME or group:NAME.")
        held, others = Right.NONE, []
        for grant in self.grants:
            if fold(grant[0]) == fold(who) and (grant[1] & Right.DENY == deny or not rights):
                held |= grant[1]
            else:
                others.append(grant)
        held = _combine(held, how, rights) & Right.ALL
        return replace(self, grants=(*others, (who, held | deny)) if held else tuple(others))

    def is_equivalent(self, other: "Permissions") -> bool:
        """Return whether the two grant the same rights, even if they are written differently."""
        return self.grants == other.grants and _effective_rights(self.classes) == _effective_rights(
            other.classes
        )

    @property
    def mode(self) -> int:
        """The nearest Unix mode of a plain file. Appending and obeying do not show."""
        world = bits_of(self.classes.world & ~Right.APPEND) & 6
        return (bits_of(self.classes.owner & ~Right.APPEND) & 6 | world) << 6 | world << 3 | world

    @classmethod
    def of_mode(cls, mode: int) -> "Permissions":
        """Return the rights that a Unix mode gives its owner and others, ignoring execute bits."""
        owner, world = (rights_of(Right.NONE, bits & 6) for bits in (mode >> 6, mode))
        return cls(Access(owner=owner, world=world))


def _effective_rights(access: Access) -> list[Right]:
    """Return each class's rights, given that all have the world's, and that read implies obey."""
    held = [getattr(access, name) | access.world for name in CLASSES]
    return [rights | Right.OBEY if Right.READ in rights else rights for rights in held]


def _combine(held: Right, how: str, rights: Right) -> Right:
    return {"=": rights, "+=": held | rights, "-=": held & ~rights}[how]


def _format_rights(rights: Right) -> str:
    words = ["deny"] if Right.DENY in rights else []
    rights &= Right.ALL
    if Right.FREE in rights:
        words.append("free")
        rights &= ~Right.FREE
    return ",".join(words + [str(right.name).lower() for right in rights]) or "none"


def _parse_rights(text: str) -> Right:
    rights = Right.NONE
    for word in text.lower().replace(",", " ").split():
        if word not in _WORDS:
            raise BadRequest(f"{word!r} is not a right; there are {', '.join(_WORDS)}.")
        rights |= _WORDS[word]
    return rights

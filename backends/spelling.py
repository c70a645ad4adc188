"""How a world that cannot spell every name tells the store what it can."""

from typing import Protocol


class Spelling(Protocol):
    """One world's rules for names. The store uses them to choose and remember aliases."""

    @property
    def world(self) -> str:
        """The short key under which this world's aliases are stored. It must never change."""

    def spell(self, name: str, temporary: bool) -> str | None:
        """The stored name as this world writes it, or None if it needs an alias."""

    def unspell(self, shown: str) -> str:
        """The stored name that this world means by `shown`: the inverse of `spell`."""

    def alias(self, name: str, temporary: bool, number: int) -> str:
        """A legal stand-in for `name`. Number 1 is the plain one; each other must differ."""

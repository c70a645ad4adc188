"""Remembers what a file was called before it was set aside under a spare name.

`fsgate mv` renames a file on a server to a spare name before it reads it again and deletes it. That
rename also takes what the client cannot see: other versions, and the name behind an alias. So the
store keeps the way back, in memory, until the spare name is given up.
"""

import re
from typing import Any

from backends.catalog import keys
from backends.catalog.records import Slot, decode_text

_SPARE = re.compile(rb"fsgate[0-9]{6}")
_MOST_REMEMBERED = 1024


def is_spare(folded: bytes) -> bool:
    return bool(_SPARE.fullmatch(folded))


class SpareNames:
    """The former names of the files that are aside, and the aliases that those names had."""

    def __init__(self) -> None:
        self._names: dict[tuple[int, bytes], str] = {}
        self._aliases: dict[bytes, bytes] = {}

    def remember(self, spare: Slot, name: str, aliases: list[tuple[bytes, bytes]]) -> None:
        """Note a former name, with its records under `keys.aliases_of`."""
        self._names[spare.directory, spare.folded] = name
        self._aliases.update(aliases)
        tables: tuple[dict[Any, Any], ...] = self._names, self._aliases
        for table in tables:
            while len(table) > _MOST_REMEMBERED:
                del table[next(iter(table))]

    def forget(self, spare: Slot) -> None:
        """Forget the former name. Its aliases stay, since worlds ask for them only later."""
        self._names.pop((spare.directory, spare.folded), None)

    def former_name(self, spare: Slot) -> str | None:
        return self._names.get((spare.directory, spare.folded))

    def former_alias(self, directory: int, folded: bytes, world: bytes) -> str | None:
        shown = self._aliases.get(keys.aliases_of(directory, folded) + world)
        return decode_text(shown) if shown else None

    def name_with_alias(self, directory: int, world: bytes, shown: str) -> str | None:
        """Return the former name of a file that is aside, if a world knew it as `shown`."""
        for (where, _), name in self._names.items():
            if where == directory and self.former_alias(where, keys.folded(name), world) == shown:
                return name
        return None

"""Chooses names for files at a destination: legal there, distinct, and the same on every run."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Protocol

from backends.errors import BadName
from backends.names import check_name, fold, numbered


class NamingRules(Protocol):
    """A location's rules for names. For a protocol, these are its server's own `NameRules`."""

    def spell(self, name: str, temporary: bool) -> str | None: ...

    def unspell(self, shown: str) -> str: ...

    def alias(self, name: str, temporary: bool, number: int) -> str: ...


@dataclass(frozen=True)
class LongNames:
    """Rules for a location that accepts nearly any name. An illegal character becomes `_`."""

    legal: Callable[[str], bool]

    def spell(self, name: str, temporary: bool) -> str | None:
        return name if self.legal(name) else None

    def unspell(self, shown: str) -> str:
        return shown

    def alias(self, name: str, temporary: bool, number: int) -> str:
        name = numbered("".join(c if self.legal(f"x{c}x") else "_" for c in name), number)
        if not self.legal(name) and not self.legal(f"{name}_"):  # No one character is to blame.
            name = name.replace("\\", "_")
        return name if self.legal(name) else f"{name}_"


def is_storable(name: str) -> bool:
    try:
        check_name(name)
    except BadName:
        return False
    return True


def plan_names(
    wanted: Sequence[str],
    rules: NamingRules,
    key: Callable[[str], str] = fold,
    present: Container[str] = (),
) -> list[str]:
    """Return a legal name for each of `wanted`, no two with the same `key`.

    Names that are `present` at the destination in exactly that spelling have first choice. Then
    come the other legal names, in order. The rest get aliases.
    """
    spelt = [rules.spell(name, False) for name in wanted]
    chosen = [""] * len(wanted)
    taken: set[str] = set()

    def claim(index: int, name: str | None) -> bool:
        if name is None or (folded := key(name)) in taken:
            return False
        chosen[index] = name
        taken.add(folded)
        return True

    for index, name in enumerate(spelt):
        if name in present:
            claim(index, name)
    unnamed = [i for i, name in enumerate(spelt) if not chosen[i] and not claim(i, name)]
    numbers: dict[str, count[int]] = {}
    for index in unnamed:
        name = wanted[index]
        for number in numbers.setdefault(key(rules.alias(name, False, 1)), count(1)):
            if claim(index, rules.alias(name, False, number)):
                break
    return chosen

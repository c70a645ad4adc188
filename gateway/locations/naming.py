"""Chooses names for files at a destination: legal there, distinct, and the same on every run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Protocol

from backends.names import DirectoryNames, HeldName, fold, numbered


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


def plan_names(
    wanted: Sequence[str],
    rules: NamingRules,
    key: Callable[[str], str] = fold,
    held: Sequence[HeldName] = (),
    *,
    remembered: bool = False,
    any_case: bool = False,
    reuse: bool = True,
) -> list[str]:
    """Return a legal name for each of `wanted`, no two with the same `key`.

    A name that is `held` at the destination goes to whatever it means, by `DirectoryNames`, and
    to nothing else; or without `reuse`, to nothing at all. Free legal names go next, in order. The
    rest get aliases. Where former names are not `remembered`, an alias that is there is taken to
    be from an earlier copy.
    """
    spelt = [rules.spell(name, False) for name in wanted]
    if reuse and _all_keep_their_names(spelt, held, key):  # The usual case, for speed.
        return list(filter(None, spelt))
    chosen = [""] * len(wanted)
    taken: set[str] = set()
    occupied = {key(each.name) for each in held if each.live}

    def claim(index: int, name: str | None, even_if_occupied: bool) -> bool:
        if name is None or (folded := key(name)) in taken:
            return False
        if folded in occupied and not even_if_occupied:
            return False
        chosen[index] = name
        taken.add(folded)
        return True

    def waiting() -> list[int]:
        return [index for index, name in enumerate(chosen) if not name]

    there = DirectoryNames((each for each in held if each.live), key)
    for loosely in sorted({False, any_case}) if held and reuse else ():
        for index in waiting():
            if spelt[index] or remembered:
                claim(index, there.find(spelt[index] or wanted[index], loosely), True)
    for index in waiting():
        claim(index, spelt[index], False)
    earlier = {(each.name, each.former) for each in held if reuse}
    numbers: dict[str, count[int]] = {}
    for index in waiting():
        name = wanted[index]
        for number in numbers.setdefault(key(rules.alias(name, False, 1)), count(1)):
            alias = rules.alias(name, False, number)
            if claim(index, alias, (alias, name if remembered else None) in earlier):
                break
    return chosen


def _all_keep_their_names(
    spelt: list[str | None], held: Sequence[HeldName], key: Callable[[str], str]
) -> bool:
    """Return whether all are legal and distinct, no two names clash, and none is a stand-in."""
    names = set(filter(None, spelt))
    if len(names) < len(spelt) or any(each.former is not None for each in held):
        return False
    names.update(each.name for each in held)
    return len(set(map(key, names))) == len(names)

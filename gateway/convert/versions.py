"""Converts between a file's versions and numbered names such as `a.lisp.~12~`."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from backends.model import Kind
from backends.names import MOST_VERSIONS
from gateway.locations.model import Item, Names

STYLES = {"tilde": (".~", "~"), "dot": (".", ""), "hash": ("#", ""), "semicolon": (";", "")}
"""The text before the number, and after it, in each style."""

NameOf = Callable[[list[Item]], str]

_STYLE_OF = {marks: style for style, marks in STYLES.items()}
_NUMBERED = re.compile(r"(.+)(\.~|[.#;])([1-9][0-9]{0,8})(~?)", re.DOTALL)
"""A number cannot start with 0: no version is 0, and the zeros of `.007` could not be restored."""


def parse(name: str) -> tuple[str, str, int] | None:
    """Return a numbered name's style, stem and number, or None if it has no number."""
    match = _NUMBERED.fullmatch(name)
    if match and (style := _STYLE_OF.get((match[2], match[4]))) and match[1] not in (".", ".."):
        return style, match[1], int(match[3])
    return None


def names_to_versions(
    names: Names, styles: Sequence[str], name_of: NameOf, key: Callable[[str], str]
) -> Names:
    """Turn numbered files into versions of one name. An unnumbered one becomes the newest.

    These cannot be versions, and keep their whole names: a link, a file whose number or name is
    taken, and the oldest files when there are too many.
    """
    chains: dict[tuple[object, str], dict[int, Item]] = defaultdict(dict)
    plain, result = [], []
    for versions in names:
        item, found = versions[-1], parse(name_of(versions))
        if found and found[0] in styles and _is_one_file(versions):
            _, stem, number = found
            chain = chains[item.path[:-1], key(stem)]
            if number not in chain:
                chain[number] = _renamed(item, stem, number, numbered=True)
                continue
        plain.append(versions)
    for versions in plain:
        item, name = versions[-1], name_of(versions)
        if chain := chains.get((item.path[:-1], key(name)), {}):
            if _is_one_file(versions) and all(each.numbered for each in chain.values()):
                number = max(chain) + 1
                chain[number] = _renamed(item, name, number, numbered=False)
                continue
            if not _is_one_file(versions):
                result += [[chain.pop(number).stored] for number in list(chain)]
        result.append(versions)
    for chain in filter(None, chains.values()):
        versions = [chain[number] for number in sorted(chain)]
        result += [[item.stored] for item in versions[:-MOST_VERSIONS]]
        result.append(versions[-MOST_VERSIONS:])
    return result


def versions_to_names(names: Names, style: str, name_of: NameOf) -> Names:
    """Give each version of a file a numbered name: the inverse of `names_to_versions`.

    The newest gets no number if it came without one, and `names_to_versions` would restore it.
    If it came both with and without one, it gets both names.
    """
    (before, after), result = STYLES[style], []
    for versions in names:
        live = [item for item in versions if item.live]
        if not live or any(item.kind is not Kind.FILE for item in live):
            result.append(versions)
            continue
        stem, number = name_of(versions), 0
        for at, item in enumerate(live, 1 - len(live)):
            next_in_turn = number + 1
            number = item.version if item.version > 0 else next_in_turn
            twin = not at and item.metadata.also_unnumbered
            bare = not (at or twin or item.numbered) and number == next_in_turn
            result.append([_renamed(item, stem if bare else f"{stem}{before}{number}{after}", at)])
            result += [[_renamed(item, stem, at)]] if twin else []
        result[-1][:0] = [item for item in versions if not item.live]
    return result


def _is_one_file(versions: list[Item]) -> bool:
    return len(versions) == 1 and versions[0].live and versions[0].kind is Kind.FILE


def _renamed(item: Item, name: str, version: int, numbered: bool = False) -> Item:
    path, origin = (*item.path[:-1], name), item.stored
    return replace(
        item, path=path, version=version, former_name=None, numbered=numbered, origin=origin
    )

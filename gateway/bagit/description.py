"""What `bag-info.txt` says of a collection, kept in the properties of the directory that has it."""

import re
from collections.abc import Mapping
from itertools import count, takewhile

from backends.namespace.attributes import LONGEST_TEXT

_PROPERTY = "bag.info.{}"
"""The text is cut into pieces, numbered from 1."""
_ELEMENT = re.compile(r"^([^:\n]*?)[ \t]*:[ \t]*(.*\n(?:[ \t].*\n)*)", re.MULTILINE)
_OF_THE_PACKING = ("bag-software-agent", "bagging-date", "payload-oxum", "bag-size")
"""These are true of one bag, and not of the next that has the same collection."""


def elements(info: str) -> str:
    """Those that describe the collection, in their order and in the form of BagIt 1.0."""
    found = _ELEMENT.findall(info)
    return "".join(f"{k}: {value}" for k, value in found if k.lower() not in _OF_THE_PACKING)


def recall(properties: Mapping[str, str | None] | None) -> str:
    pieces = ((properties or {}).get(_PROPERTY.format(number), "") for number in count(1))
    text = "".join(map(str, takewhile(bool, pieces)))
    return elements(text.rstrip("\n") + "\n")


def as_properties(text: str, old: Mapping[str, str | None] | None) -> dict[str, str | None]:
    """The changes to `old` that make it hold the text."""
    changes = dict.fromkeys(name for name in old or () if name.startswith(_PROPERTY.format("")))
    starts = enumerate(range(0, len(text), LONGEST_TEXT), 1)
    return changes | {_PROPERTY.format(n): text[at : at + LONGEST_TEXT] for n, at in starts}

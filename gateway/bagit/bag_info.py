"""Keeps a collection's description, from `bag-info.txt`, in the properties of its directory."""

import re
from collections.abc import Mapping
from itertools import count, takewhile

from backends.namespace.attributes import LONGEST_TEXT

_PROPERTY = "bag.info.{}"
"""The name of each property. The text is cut into pieces, numbered from 1."""
_ELEMENT = re.compile(r"^([^:\n]*?)[ \t]*:[ \t]*(.*\n(?:[ \t].*\n)*)", re.MULTILINE)
_PER_BAG_ELEMENTS = ("bag-software-agent", "bagging-date", "payload-oxum", "bag-size")
"""Elements that describe one particular bag, and not the collection in it."""


def collection_elements(info: str) -> str:
    """Return the elements that describe the collection, in order, formatted as in BagIt 1.0."""
    found = _ELEMENT.findall(info)
    return "".join(f"{k}: {value}" for k, value in found if k.lower() not in _PER_BAG_ELEMENTS)


def from_properties(properties: Mapping[str, str | None] | None) -> str:
    """Return the description that a directory's properties hold, or ""."""
    pieces = ((properties or {}).get(_PROPERTY.format(number), "") for number in count(1))
    text = "".join(map(str, takewhile(bool, pieces)))
    return collection_elements(text.rstrip("\n") + "\n")


def to_properties(text: str, old: Mapping[str, str | None] | None) -> dict[str, str | None]:
    """Return the changes to the properties `old` that make them hold the text."""
    changes = dict.fromkeys(name for name in old or () if name.startswith(_PROPERTY.format("")))
    starts = enumerate(range(0, len(text), LONGEST_TEXT), 1)
    return changes | {_PROPERTY.format(n): text[at : at + LONGEST_TEXT] for n, at in starts}

"""Parsing YAML into plain data, keeping every scalar as text and noting each value's line."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from gateway.errors import ConfigError, Fault
from gateway.textfile import read_text

KeyPath = tuple[str | int, ...]
"""The keys and list positions that lead to a value."""

_NULLS = ("", "~", "null", "Null", "NULL")
_MAX_DEPTH = 32
_MAX_VALUES = 200_000
"""The limit on values, plus one per character. A few lines of aliases can expand without bound."""
_CHARACTERS_PER_VALUE = 256
"""A long key or value counts as one more value for each this many characters."""
_ODD_BLANK = "[\u00a0\u202f\u3000]"
_BACKSLASH = "a backslash is special in double quotes; use single quotes instead"
_QUOTE_IT = "if it is part of a name or password, put that in quotes"


@dataclass
class Document:
    """A parsed configuration before validation, and the faults found in it so far."""

    data: object
    name: str = "configuration"
    lines: dict[KeyPath, int] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    guessed: set[int] = field(default_factory=set)
    """Lines whose meaning had to be guessed. `add_fault` reports nothing more about them."""
    budget: int = _MAX_VALUES
    """How many more keys and values may be read."""

    def fault(self, place: KeyPath, text: str) -> Fault:
        """Return a fault at the line of `place`, or of the nearest value that encloses it."""
        enclosing = (place[:length] for length in range(len(place), -1, -1))
        line = next((self.lines[outer] for outer in enclosing if outer in self.lines), 0)
        where = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place)
        return Fault(self.name, line, f"{where[1:]}: {text}" if where else text)

    def add_fault(self, place: KeyPath, text: str) -> None:
        if (fault := self.fault(place, text)).line not in self.guessed:
            self.faults.append(fault)

    def add_typo(self, line: int, text: str) -> None:
        self.faults.append(Fault(self.name, line, text))
        self.guessed.add(line)


def read_document(path: Path) -> Document:
    """Parse the file. Raise `ConfigError` only if it is too broken for checking to continue."""
    text = read_text(path)
    document = Document(None, str(path), budget=_MAX_VALUES + len(text))
    root = _compose(document, text)
    document.data = _value(document, root, ()) if root else None
    return document


def _compose(document: Document, text: str) -> yaml.Node | None:
    """Parse to YAML nodes. Record and skip over stray tabs, no-break spaces and Markdown fences."""
    lines = text.split("\n")
    for number, line in enumerate(lines):
        if re.match(rf"[ -]*(\w+:)?{_ODD_BLANK}", line):
            cause = "there is a no-break space here; type ordinary spaces instead"
            lines[number] = re.sub(_ODD_BLANK, " ", line)
        elif line.startswith("```"):
            cause, lines[number] = "this ``` is Markdown, not YAML; remove the line", ""
        else:
            continue
        document.add_typo(number + 1, cause)
    while True:
        try:
            loader = yaml.BaseLoader("\n".join(lines))
            return loader.get_single_node()
        except yaml.reader.ReaderError as error:
            number = "\n".join(lines).count("\n", 0, error.position)
            cause = f"there is a control character (code {error.character}) here; remove it"
        except (ValueError, OverflowError):  # PyYAML gives an escape's number to `chr` unchecked.
            number, cause = loader.line, _BACKSLASH
        except RecursionError:
            number, cause = -1, "it is nested too deeply"
        except yaml.MarkedYAMLError as error:
            number, cause = _explain(error)
            mark = error.problem_mark
            if mark and mark.line < len(lines) and lines[mark.line][mark.column :][:1] == "\t":
                if lines[mark.line][mark.column :].strip()[:1] not in ("", "#"):
                    document.add_typo(mark.line + 1, "YAML allows no tab here; use spaces instead")
                lines[mark.line] = lines[mark.line].expandtabs(2)
                continue
        if number + 1 not in document.guessed:
            document.faults.append(Fault(document.name, number + 1, cause))
        raise ConfigError(document.faults)


def _explain(error: yaml.MarkedYAMLError) -> tuple[int, str]:
    """Return a syntax error's line and cause, without quoting the text, which may be a password."""
    problem, context = error.problem or "", error.context or ""
    here = error.problem_mark.line if error.problem_mark else -1
    start = error.context_mark.line if error.context_mark else here
    if "escape" in problem:
        return here, _BACKSLASH
    if "quoted scalar" in context:
        return start, "a quotation mark here is never closed; close it"
    if "flow" in context:
        return start, "a { or [ here is not closed, or its items lack a comma between them"
    if "simple key" in context:
        return start, "this line has no key; write it as `key: value`, or start it with #"
    if "mapping values" in problem:
        return here, "a colon is out of place; check the indentation, or put the value in quotes"
    if "single document" in context:
        return here, "a second document starts here; remove the ---"
    if re.search("alias|anchor|tag|directive|next token|block scalar", context + problem):
        return here, f"a character here has a meaning of its own in YAML; {_QUOTE_IT}"
    return here, "this does not line up with the lines above; check its indentation and quotes"


def _value(document: Document, node: yaml.Node, place: KeyPath) -> object:
    document.lines.setdefault(place, node.start_mark.line + 1)
    if len(place) > _MAX_DEPTH:
        raise ConfigError([document.fault(place[:2], "this is nested too deeply, or in itself")])
    _spend_budget(document, node, place)
    if not node.tag.startswith("tag:yaml.org,2002:"):
        document.add_fault(place, f"! starts a tag in YAML; {_QUOTE_IT}")
    if isinstance(node, yaml.SequenceNode):
        return [_value(document, item, (*place, n)) for n, item in enumerate(node.value)]
    if isinstance(node, yaml.ScalarNode):
        if re.search("[\0\ud800-\udfff]", node.value):  # Only an escape can make these.
            document.add_typo(node.start_mark.line + 1, _BACKSLASH)
        return None if not node.style and node.value in _NULLS else node.value
    return _mapping(document, node, place)


def _spend_budget(document: Document, node: yaml.Node, place: KeyPath) -> None:
    document.budget -= 1 + (
        len(node.value) // _CHARACTERS_PER_VALUE if isinstance(node.value, str) else 0
    )
    if document.budget < 0:
        cause = f"aliases stand for over {_MAX_VALUES:,} keys and values by here; use fewer"
        raise ConfigError([document.fault(place[:2], cause)])


def _mapping(document: Document, node: yaml.Node, place: KeyPath) -> dict[str, object]:
    own: dict[str, object] = {}
    merged: dict[str, object] = {}
    in_password = False
    for key, item in node.value:
        line = key.start_mark.line + 1
        _spend_budget(document, key, place)
        # What looks like a key may be the rest of a password, and must then not be shown.
        if in_password and _has_no_colon(key, item):
            cause = (
                "a comma ends a password; put it in quotes, or give the next key `: ` and a value"
            )
            document.faults.append(Fault(document.name, line, cause))
            continue
        in_password = isinstance(key, yaml.ScalarNode) and key.value.endswith("password")
        if not isinstance(key, yaml.ScalarNode):
            document.faults.append(Fault(document.name, line, "a key must be a single word"))
        elif key.value in own:
            first = document.lines[*place, key.value]
            cause = f"`{key.value}` is repeated from line {first}; merge the two, or remove one"
            document.faults.append(Fault(document.name, line, cause))
        elif key.value == "<<":
            shared = _value(document, item, (*place, "<<"))
            for source in shared if isinstance(shared, list) else [shared]:
                if isinstance(source, Mapping):
                    merged = {**source, **merged}
                else:
                    document.add_fault((*place, "<<"), "only a mapping can be merged")
        else:
            document.lines[*place, key.value] = line
            own[key.value] = _value(document, item, (*place, key.value))
    return merged | own


def _has_no_colon(key: yaml.Node, item: yaml.Node) -> bool:
    """Return True for a lone word within braces, which YAML takes for a key."""
    text = key.end_mark.buffer or ""
    return ":" not in text[key.end_mark.pointer : item.start_mark.pointer]

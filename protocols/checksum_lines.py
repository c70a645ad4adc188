"""The lines that `sha256sum` and its kin print: a digest in hexadecimal, and a file's name."""

import re

_ALGORITHMS = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512"}
"""Each algorithm, by the number of digits in its digests."""
_ESCAPES = {"\\": r"\\", "\n": r"\n", "\r": r"\r"}
_UNESCAPES = {escape: character for character, escape in _ESCAPES.items()}
_PLAIN = re.compile(r"(?P<digest>[0-9A-Fa-f]+)[ \t][ *]?(?P<name>.+)")
_TAGGED = re.compile(r"(?P<tag>\w+) ?\((?P<name>.+)\) ?= ?(?P<digest>[0-9A-Fa-f]+)\s*")


def format_line(digest: str, name: str) -> str:
    """Return a file's line, without its end. If the name needs escapes, a backslash comes first."""
    escaped = name.translate(str.maketrans(_ESCAPES))
    return ("\\" if escaped != name else "") + f"{digest}  {escaped}"


def parse_line(line: str) -> tuple[str, str, str]:
    """Return the algorithm, digest and name in a plain or `--tag` line, or raise `ValueError`."""
    line = line.lstrip(" \t")
    text = line.removeprefix("\\")
    if "\0" in text or not (match := _PLAIN.fullmatch(text) or _TAGGED.fullmatch(text)):
        raise ValueError("it is not a checksum and a file's name")
    digest, name, tag = match["digest"].lower(), match["name"], match.groupdict().get("tag")
    algorithm = _ALGORITHMS.get(len(digest))
    if not algorithm or (tag and tag.lower() != algorithm):
        raise ValueError(
            f"its {len(digest)} digits are no {tag or 'MD5 or SHA'} checksum known here"
        )
    if text != line:
        name = re.sub(r"\\[\\nr]", lambda escape: _UNESCAPES[escape[0]], name)
    return algorithm, digest, name

"""The lines that `sha256sum` and its kin print: a digest in hexadecimal, and a file's name."""

_ESCAPES = {"\\": r"\\", "\n": r"\n", "\r": r"\r"}


def format_line(digest: str, name: str) -> str:
    """Return a file's line, without its end. If the name needs escapes, a backslash comes first."""
    escaped = name.translate(str.maketrans(_ESCAPES))
    return ("\\" if escaped != name else "") + f"{digest}  {escaped}"

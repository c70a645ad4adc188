"""The only ways in which a race may lose a file. docs/files/copy.md lists the same ones.

Each is spelled out in the requests around the trouble, so a window that grows by one request fails.
"""

from dataclasses import dataclass

SAVES = {"save", "replace", "grow", "add_version"}
EDINBURGH = {"1977", "1983", "1988"}
SUPERSEDING = {*EDINBURGH, "nfile", "lmfs", "qfile"}


@dataclass(frozen=True)
class Window:
    """The last two are regular expressions. In `requests` a `|` marks the trouble."""

    name: str
    kinds: set
    troubles: set
    jobs: str
    requests: str


WINDOWS = [
    Window("the host's last call", {"host"}, SAVES, "", r"\| (replace|unlink|rename):\S*[FGX]"),
    Window(
        "a new host file that is rewritten at once, with its length and date",
        {"host"},
        {"save"},
        "",
        r"link:\S+ (\| unlink:\S+|unlink:\S+ \|) fstat open",
    ),
    Window("a new name in Edinburgh", EDINBURGH, SAVES, "copy|move|sync|set", r"\| openw:F"),
    Window(
        "the write that supersedes",
        SUPERSEDING,
        SAVES,
        "overwrite$",
        r"\| (readsq )*(close )?openw:F",
    ),
    Window(
        "a write that is corrupted when its trial was not",
        SUPERSEDING,
        {"garble"},
        "overwrite$",
        r"openw:spare .*\| ",
    ),
    Window("a write in LMFS, which has no trial", {"lmfs"}, {"garble"}, "overwrite$", ""),
    Window(
        "a deletion in LMFS",
        {"lmfs"},
        SAVES,
        "move|sync|overwrite with",
        r"\| (close )?delete:[FX]",
    ),
    Window(
        "a save of an extra that no listing shows",
        {*SUPERSEDING, "its"},
        SAVES - {"grow"},
        "sync",
        r"\| .*(delete:X|rename:[FX])",
    ),
]

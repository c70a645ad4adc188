"""What a copy did, or would do, with each file."""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from enum import StrEnum, auto
from typing import TextIO

from backends.model import Kind

KINDS = {
    Kind.FILE: "file",
    Kind.DIRECTORY: "directory",
    Kind.LINK: "link",
    Kind.EXTERNAL: "redirector",
    None: "special",
}
"""Those that a world may lack have the same names in `World.holds`."""


def is_report(start: bytes) -> bool:
    """Whether a file that starts so is one that `Report.write` wrote."""
    return start.removeprefix(b"{").lstrip().startswith(b'"dry_run"')


class Status(StrEnum):
    COPIED = auto()
    REPLACED = auto()
    UNCHANGED = auto()
    SKIPPED = auto()
    """The destination has nothing of its kind, or it had been deleted."""
    FAILED = auto()


@dataclass(slots=True)
class Outcome:
    """For one version of a file, or for a link or a directory."""

    source: str
    destination: str | None
    kind: str = "file"
    status: Status = Status.COPIED
    version: int | None = None
    """At the source, if it has versions."""
    size: int | None = None
    sha256: str | None = None
    """Of what the destination holds."""
    source_sha256: str | None = None
    """Where text or words were converted."""
    renamed: bool = False
    respelt: bool = False
    """Whether the new name differs only in its directory, its case or a world's way with dots."""
    unconverted: bool = False
    """Whether it was to be converted as text, and is not text."""
    not_carried: list[str] = field(default_factory=list)
    error: str | None = None


class Report:
    """Counts everything, and keeps the outcomes themselves only if it is to `keep` them."""

    def __init__(self, keep: bool = True, tell: Callable[[Outcome], object] | None = None) -> None:
        self.outcomes: list[Outcome] = []
        self.statuses = Counter[Status]()
        """A directory counts only if it failed."""
        self.not_carried = Counter[str]()
        self.renamed = self.respelt = self.unconverted = self.excluded = 0
        self.look_numbered = Counter[str]()
        """Names that could have become versions, by style."""
        self.size = 0
        """Of the files that were written."""
        self.found = 0
        """This and `moved` are bytes, for a display of progress."""
        self.moved = 0
        self.watched = False
        """Whether there is such a display, so that it pays to find everything first."""
        self.notice: Callable[[str], object] = lambda _: None
        """Told of what is done beyond the files themselves."""
        self.finished = False
        self.advice = ""
        """How to go on if the job is stopped now, where that is not to run it again."""
        self._keep = keep
        self._tell = tell

    def add(self, outcome: Outcome) -> None:
        if outcome.kind != "directory" or outcome.error:
            self.statuses[outcome.status] += 1
        if outcome.status in (Status.COPIED, Status.REPLACED):
            self.size += outcome.size or 0
        if outcome.not_carried:
            self.not_carried.update(outcome.not_carried)
        self.renamed += outcome.renamed
        self.respelt += outcome.renamed and outcome.respelt
        self.unconverted += outcome.unconverted
        if self._keep:
            self.outcomes.append(outcome)
        if self._tell:
            self._tell(outcome)

    @property
    def failures(self) -> int:
        return self.statuses[Status.FAILED]

    def write(self, file: TextIO, dry_run: bool) -> None:
        outcomes = sorted(self.outcomes, key=lambda outcome: (outcome.source, outcome.version or 0))
        summary = {status.value: self.statuses[status] for status in Status}
        for count in ("renamed", "respelt", "unconverted", "excluded"):
            summary[count] = getattr(self, count)
        document = {
            "dry_run": dry_run,
            "finished": self.finished,
            "summary": summary | {"bytes": self.size},
            "files": [asdict(each) for each in outcomes if each.kind != "directory"],
            "directories": [asdict(each) for each in outcomes if each.kind == "directory"],
        }
        json.dump(document, file, indent=2)
        file.write("\n")

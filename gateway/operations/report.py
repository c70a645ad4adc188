"""The report of what a copy did, or would do, with each file, and its JSON form."""

import json
import os
import pwd
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from enum import StrEnum, auto
from typing import TextIO

from backends.model import Kind
from gateway.errors import without_passwords
from gateway.locations.errors import FAILURES, Fatal, explain

KINDS = {
    Kind.FILE: "file",
    Kind.DIRECTORY: "directory",
    Kind.LINK: "link",
    Kind.EXTERNAL: "redirector",
    None: "special",
}
"""Each kind's name in reports."""


def is_report(start: bytes) -> bool:
    """Return whether a file that starts with these bytes was written by `Report.write`."""
    return start.removeprefix(b"{").lstrip().startswith(b'"dry_run"')


class Status(StrEnum):
    """What became of one file."""

    COPIED = auto()
    REPLACED = auto()
    UNCHANGED = auto()
    SKIPPED = auto()
    """The destination cannot hold it, it had been deleted, or the policy is to skip a clash."""
    FAILED = auto()
    REMOVED = auto()


@dataclass(slots=True)
class Outcome:
    """The result for one file version, link or directory. Its field names are the JSON keys."""

    source: str
    destination: str | None
    kind: str = "file"
    status: Status = Status.COPIED
    version: int | None = None
    """The version at the source, if the source has versions."""
    size: int | None = None
    sha256: str | None = None
    """The digest of what the destination holds."""
    source_sha256: str | None = None
    """The digest of the source, if text or words were converted."""
    renamed: bool = False
    respelt: bool = False
    """Whether the new name differs only in its directory, its case or a world's way with dots."""
    unconverted: bool = False
    """Whether it was to be converted as text, and is not text."""
    not_carried: list[str] = field(default_factory=list)
    error: str | None = None
    deleted: bool = False
    """Whether it is a soft-deleted or transient version. Only a bag carries those."""

    @property
    def failure(self) -> str:
        """The error, after the source's name unless it begins with that."""
        named = str(self.error).startswith((f"{self.source} ", f"{self.source}: "))
        return str(self.error) if named else f"{self.source}: {self.error}"


class Report:
    """The totals of a copy. It also keeps each `Outcome`, if `keep` is true."""

    def __init__(self, keep: bool = True, tell: Callable[[Outcome], object] | None = None) -> None:
        self.outcomes: list[Outcome] = []
        self.statuses = Counter[Status]()
        """A directory counts only if it failed."""
        self.not_carried = Counter[str]()
        self.renamed = self.respelt = self.unconverted = self.excluded = 0
        self.numbered_names = Counter[str]()
        """Counts, by style, of the names that `--from-versions` could have made versions."""
        self.size = 0
        """The total bytes of the files that were written."""
        self.found = 0
        """Bytes found at the source so far. With `moved`, this drives a progress display."""
        self.moved = 0
        self.shows_progress = False
        """Whether progress is displayed, so that it pays to list the whole source first."""
        self.itemizes = True
        """If not, an unchanged file may be only counted, and a copied one may have no digest."""
        self.notice: Callable[[str], object] = lambda _: None
        """Called with a message about any side effect, such as a new directory or account."""
        self.kept: list[str] = []
        """For each name that a move has copied and not removed, a sentence that says why."""
        self.stops_at: tuple[type[Exception], ...] = (Fatal,)
        """The errors that end the whole job, instead of failing one file."""
        self.finished = False
        self.advice = ""
        """What to tell the user if the job is interrupted, when a rerun is not the answer."""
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

    def absorb(self, error: BaseException) -> str:
        """Return one file's error as a sentence, or raise it if it ends the whole job."""
        if isinstance(error, self.stops_at):
            raise error
        return explain(error)

    def fail(self, what: str, why: str, kind: Kind | None = Kind.FILE) -> None:
        """Add a failure that has no destination."""
        self.add(Outcome(what, None, KINDS[kind], Status.FAILED, error=why))

    @contextmanager
    def attempt(self, what: str, kind: Kind | None = Kind.FILE) -> Iterator[None]:
        """Add any error as a failure of `what`, and go on, unless it ends the whole job."""
        try:
            yield
        except FAILURES as error:
            self.fail(what, self.absorb(error), kind)

    @property
    def failures(self) -> int:
        return self.statuses[Status.FAILED]

    def write(self, file: TextIO, dry_run: bool, arguments: Sequence[str] = ()) -> None:
        """Write the JSON form. `arguments` are the command's, whose passwords are left out."""
        from importlib.metadata import version

        outcomes = sorted(self.outcomes, key=lambda outcome: (outcome.source, outcome.version or 0))
        summary = {status.value: self.statuses[status] for status in Status}
        if not summary["removed"]:
            del summary["removed"]
        for count in ("renamed", "respelt", "unconverted", "excluded"):
            summary[count] = getattr(self, count)
        document = {
            "dry_run": dry_run,
            "finished": self.finished,
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "fsgate_version": version("filestore-gateway"),
            "user": _unix_user(),
            "arguments": [without_passwords(each, [each]) for each in arguments],
            "summary": summary | {"bytes": self.size},
            "files": [asdict(each) for each in outcomes if each.kind != "directory"],
            "directories": [asdict(each) for each in outcomes if each.kind == "directory"],
        }
        json.dump(document, file, indent=2)
        file.write("\n")


def _unix_user() -> str:
    """Return the process's user name, or its number if it has none, as in some containers."""
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())

"""Formatting and parsing of the text that describes dates, files and directories."""

import re
from dataclasses import dataclass
from datetime import datetime

from backends import Header
from protocols.edinburgh.permissions import Permissions

_DATE = r"(\d\d)/(\d\d)/(\d\d) +(\d\d)\.(\d\d)"
_FILE = re.compile(
    r"(?P<name>.*?\S)(?:(?P<directory>:)|;(?P<version>-\d{1,9}))? +"
    rf"(?P<letters>[FRON]{{2}}[AV]?) +(?P<date>{_DATE}) +"
    r"(?P<blocks>\d{1,18})\((?P<extents>\d{1,18})\)(?: (?P<arrow>[-=])> (?P<target>.*))? *",
    re.ASCII,
)
_FILE_1977 = re.compile(
    rf"(?P<name>\S+) +(?P<letters>[FRON]{{3}}[AV]) +(?P<date>{_DATE}) +"
    r"(?P<blocks>\d{1,18})\((?P<extents>\d{1,18})\) +(?P<organisation>LINKED|CONTIGUOUS|TRANSIENT)",
    re.ASCII,
)


def date_stamp(header: Header) -> int:
    """Return when a file was created (1983, section 2). One that was copied in may be older."""
    return min(header.created, header.modified)


def format_date(when: datetime, gap: str = "  ") -> str:
    """Format a time as Datime does. In 1977 the `gap` between date and time is one blank."""
    return f"{when:%d/%m/%y}{gap}{when:%H.%M}"


def parse_date(text: str) -> datetime:
    """Parse a local time written by `format_date`. Years from 70 to 99 are 19xx."""
    if not (match := re.fullmatch(_DATE, text.strip(), re.ASCII)):
        raise ValueError(f"{text!r} is not a date such as 23/12/81  19.30.")
    day, month, year, hour, minute = map(int, match.groups())
    return datetime(year + (1900 if year >= 70 else 2000), month, day, hour, minute)


@dataclass(frozen=True, slots=True)
class FileInfo:
    """A file's details, as given by one line of Finfo, Ninfo or DIRECTORY:A."""

    name: str
    permissions: Permissions
    modified: datetime
    """In the filestore's local time, to the minute."""
    blocks: int
    extents: int
    version: int = 0
    """0 for the newest, -1 for the one before, and so on."""
    directory: bool = False
    redirector: str | None = None
    """The redirector's target, or None if the entry is not a redirector."""
    external: bool = False
    contiguous: bool = False
    transient: bool = False
    """Whether the file was not closed properly. Only a 1977 listing shows this."""

    def finfo(self) -> str:
        """Return the Finfo line. As in the 1983 paper, a vulnerable file has a blank for V."""
        name = self.name + (":" if self.directory else f";{self.version}" if self.version else "")
        letters = self.permissions
        shown = letters.owner + letters.public + letters.archive.replace("V", "")
        line = f"{name:12}  {shown:3}  {format_date(self.modified)}  {self.blocks}({self.extents})"
        if self.redirector is None:
            return line
        return f"{line} {'=' if self.external else '-'}> {self.redirector}"

    def directory_line(self) -> str:
        """Return the file's line in 1977's DIRECTORY:A, D and E."""
        kind = "TRANSIENT" if self.transient else "CONTIGUOUS" if self.contiguous else "LINKED"
        date, size = format_date(self.modified, " "), f"{self.blocks}({self.extents})"
        return f"{self.name:12}  {self.permissions}  {date}  {size:9} {kind}"

    @classmethod
    def parse_finfo(cls, line: str) -> "FileInfo":
        if not (match := _FILE.fullmatch(line)):
            raise ValueError(f"{line!r} does not describe a file.")
        return cls(
            match["name"],
            Permissions.parse(match["letters"].ljust(3, "V"), 2),
            parse_date(match["date"]),
            int(match["blocks"]),
            int(match["extents"]),
            version=int(match["version"] or 0),
            directory=bool(match["directory"]),
            redirector=match["target"],
            external=match["arrow"] == "=",
        )

    @classmethod
    def parse_directory_line(cls, line: str) -> "FileInfo":
        if not (match := _FILE_1977.fullmatch(line)):
            raise ValueError(f"{line!r} does not describe a file.")
        return cls(
            match["name"],
            Permissions.parse(match["letters"], 3),
            parse_date(match["date"]),
            int(match["blocks"]),
            int(match["extents"]),
            contiguous=match["organisation"] == "CONTIGUOUS",
            transient=match["organisation"] == "TRANSIENT",
        )


@dataclass(frozen=True, slots=True)
class DirectoryInfo:
    """A directory's summary: Finfo's response for file zero, and the first line of DIRECTORY:U."""

    name: str
    partition: int
    number: int
    now: datetime
    files: int
    extents: int
    blocks: int
    quota: int

    def __str__(self) -> str:
        return (
            f"{self.name} ({self.partition}.{self.number}) at {self.now:%H.%M on %d/%m/%y}"
            f"  Files: {self.files}  Extents: {self.extents}  Blocks: {self.blocks}/{self.quota}"
        )

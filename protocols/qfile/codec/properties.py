"""QFILE's text form of properties: dates, `NAME value` lines, and the records of a listing.

The values are those of `protocols.lispm.properties`, so a date is a Universal Time.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime, tzinfo
from typing import NamedTuple

from protocols.lispm.characters import decode_string, encode_string
from protocols.lispm.properties import UNIX_EPOCH
from protocols.qfile.codec.messages import BadMessage

FIRST_YEAR = 1960
"""A two-digit year is read as one of the hundred years that start with this one."""

_LONGEST_RECORD = 2**20
_DATE = re.compile(r"(\d\d?)/(\d\d?)/(\d{2,4})(?: (\d\d?):(\d\d)(?::(\d\d))?)?", re.ASCII)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_DAY_AND_MONTH = re.compile(rf"^(\d\d?)[- ]?({'|'.join(_MONTHS)})[- ]?")
_NUMBERS = frozenset(
    """
    BLOCK-SIZE BYTE-SIZE LENGTH LENGTH-IN-BLOCKS LENGTH-IN-BYTES GENERATION-RETENTION-COUNT
    DEFAULT-GENERATION-RETENTION-COUNT
    """.split()  # noqa: SIM905
)
_BOOLEANS = frozenset(
    """
    CHARACTERS DELETED DIRECTORY DONT-DELETE DONT-DUMP DONT-REAP DONT-SUPERSEDE NOT-BACKED-UP
    OFFLINE SUPERSEDE-PROTECT TEMPORARY
    """.split()  # noqa: SIM905
)
_NON_ASCII = bytes(range(0o200, 0o400))


class Record(NamedTuple):
    """One file of a listing. The first record has no name, and describes the file system."""

    truename: str
    properties: dict[str, object]


def format_date(universal_time: int, zone: tzinfo) -> str:
    """Format a Universal Time as `MM/DD/YY HH:MM:SS`, in the time zone `zone`."""
    moment = datetime.fromtimestamp(0, zone)
    with suppress(OverflowError, OSError, ValueError):
        moment = datetime.fromtimestamp(universal_time - UNIX_EPOCH, zone)
    return moment.strftime("%m/%d/%y %H:%M:%S")


def parse_date(text: str, zone: tzinfo) -> int | None:
    """Return the Universal Time of `07/14/25 10:00:00` or `14-Jul-25 10:00:00`, or else None.

    The year may also be in full, or count from 1900.
    """
    text = _DAY_AND_MONTH.sub(lambda m: f"{_MONTHS.index(m[2]) + 1}/{m[1]}/", text.strip().lower())
    if not (match := _DATE.fullmatch(text)):
        return None
    month, day, year, hour, minute, second = (int(part or 0) for part in match.groups())
    if year < 100:
        year = FIRST_YEAR + (year - FIRST_YEAR) % 100
    try:
        moment = datetime(year if year >= 1000 else year + 1900, month, day, hour, minute, second)
        return int(moment.replace(tzinfo=zone).timestamp()) + UNIX_EPOCH
    except (OverflowError, ValueError):
        return None


def format_properties(properties: Mapping[str, object], zone: tzinfo) -> list[str]:
    """Return a line for each property. Booleans are `T` or `NIL`, and lists are space-separated."""
    return [f"{name} {_format(name, value, zone)}" for name, value in properties.items()]


def parse_properties(lines: Iterable[str], zone: tzinfo) -> dict[str, object]:
    """Parse property lines. A name alone means true, and a value of the wrong type stays text."""
    pairs = (line.partition(" ") for line in lines if line)
    return {name: _parse(name, text, zone) if space else True for name, space, text in pairs}


def encode_record(record: Record, zone: tzinfo) -> bytes:
    """Encode a listing's record. A true property is just its name; line breaks become spaces."""
    lines = [record.truename]
    for name, value in record.properties.items():
        lines.append(name if value is True else f"{name} {_format(name, value, zone)}")
    return encode_string("".join(line.replace("\n", " ") + "\n" for line in lines) + "\n")


class ListingReader:
    """An incremental decoder: takes a listing's text in any pieces, and returns its records."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._undecoded = b""
        self._text = ""

    def feed(self, data: bytes) -> list[Record]:
        data = self._undecoded + data
        whole = len(data.rstrip(_NON_ASCII))  # What follows might be the start of a UTF-8 sequence.
        self._undecoded = data[whole:]
        *records, self._text = (self._text + decode_string(data[:whole])).split("\n\n")
        if len(self._text) + len(self._undecoded) > _LONGEST_RECORD:
            raise BadMessage("A record of the listing has no end.")
        return list(map(self._record, records))

    def finish(self) -> list[Record]:
        """Return the remaining records. The last need not be terminated."""
        records = (self._text + decode_string(self._undecoded)).split("\n\n")
        return [self._record(text) for text in records if text.strip("\n")]

    def _record(self, text: str) -> Record:
        name, *lines = text.split("\n")
        return Record(name, parse_properties(lines, self._zone))


def _is_date(name: str) -> bool:
    return name.endswith("-DATE") or name == "DATE-LAST-EXPUNGED"


def _format(name: str, value: object, zone: tzinfo) -> str:
    if isinstance(value, bool):
        return "T" if value else "NIL"
    if isinstance(value, int) and _is_date(name):
        return format_date(value, zone)
    return " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _parse(name: str, text: str, zone: tzinfo) -> object:
    if _is_date(name) and (date := parse_date(text, zone)) is not None:
        return date
    if name in _NUMBERS and re.fullmatch("[0-9]{1,20}", text):
        return int(text)
    if name in _BOOLEANS | _NUMBERS and text in ("T", "NIL"):
        return text == "T"
    return text

"""Byte Stream with Mark, in the record mode that TCP uses (section 12.1). No I/O is done here.

A record is a two-octet count, high octet first, and that many octets. A count of zero is a mark.
"""

from collections.abc import Iterator
from enum import Enum

MAX_RECORD = 0xFFFF
MARK_RECORD = b"\0\0"


class Mark(Enum):
    """The type of `MARK`, the value that stands for a mark among decoded data."""

    MARK = "mark"


MARK = Mark.MARK


def frame(data: bytes) -> bytes:
    """Return `data` split into records. Empty data makes no record, and so never a mark."""
    if len(data) <= MAX_RECORD:
        return len(data).to_bytes(2, "big") + data if data else b""
    return b"".join(frame(data[at : at + MAX_RECORD]) for at in range(0, len(data), MAX_RECORD))


class RecordReader:
    """An incremental decoder: takes records in any pieces, and yields their contents and marks."""

    def __init__(self) -> None:
        self._remaining = 0
        self._high: int | None = None

    @property
    def in_record(self) -> bool:
        return self._remaining > 0 or self._high is not None

    def feed(self, data: bytes) -> Iterator[memoryview | Mark]:
        """Yield the marks and record contents in `data`. Consume them all before feeding more."""
        view, at, end = memoryview(data), 0, len(data)
        while at < end:
            if self._remaining:
                piece = view[at : at + self._remaining]
                at += len(piece)
                self._remaining -= len(piece)
                yield piece
            elif self._high is None:
                self._high = data[at]
                at += 1
            else:
                self._remaining, self._high = self._high << 8 | data[at], None
                at += 1
                if not self._remaining:
                    yield MARK

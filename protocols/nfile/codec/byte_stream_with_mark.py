"""Byte Stream with Mark, in the record mode that TCP uses (section 12.1). No I/O is done here.

A record is a two-octet count, high octet first, and that many octets. A count of zero is a mark.
"""

from collections.abc import Iterator
from enum import Enum

MAX_RECORD = 0xFFFF
MARK_RECORD = b"\0\0"


class Mark(Enum):
    MARK = "mark"


MARK = Mark.MARK


def frame(data: bytes) -> bytes:
    """`data` as records. No data makes no record, and so never a mark."""
    if len(data) <= MAX_RECORD:
        return len(data).to_bytes(2, "big") + data if data else b""
    return b"".join(frame(data[at : at + MAX_RECORD]) for at in range(0, len(data), MAX_RECORD))


class RecordReader:
    """Takes records, split anywhere, and gives back their contents and the marks among them."""

    def __init__(self) -> None:
        self._owed = 0
        self._high: int | None = None

    @property
    def in_record(self) -> bool:
        return self._owed > 0 or self._high is not None

    def feed(self, data: bytes) -> Iterator[memoryview | Mark]:
        """What `data` holds, as views of it. All must be taken before more is fed."""
        view, at, end = memoryview(data), 0, len(data)
        while at < end:
            if self._owed:
                piece = view[at : at + self._owed]
                at += len(piece)
                self._owed -= len(piece)
                yield piece
            elif self._high is None:
                self._high = data[at]
                at += 1
            else:
                self._owed, self._high = self._high << 8 | data[at], None
                at += 1
                if not self._owed:
                    yield MARK

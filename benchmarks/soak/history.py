"""What each shared file may hold, judged by what was written to it and when."""

import math
import time
from dataclasses import dataclass, field
from random import Random


@dataclass(slots=True)
class Write:
    seed: int
    size: int
    protocol: str
    began: float = field(default_factory=time.monotonic)
    acknowledged: float = math.inf
    """It stays infinite if the client is killed: such a write may take effect late, or never."""
    killed: bool = False

    @property
    def content(self) -> bytes:
        return Random(self.seed).randbytes(self.size)

    def explains(self, data: bytes) -> bool:
        if self.killed and self.protocol == "smfs":  # RFC 122, V.B: a close ends the data.
            return self.content.startswith(data)
        return len(data) == self.size and data == self.content


class History:
    """One file's writes, less those that were refused."""

    def __init__(self) -> None:
        self.writes: list[Write] = []

    def allows(self, data: bytes, began: float) -> bool:
        """Whether a read that began then, and has just ended, may have returned this.

        It must be the whole of some write, and not of one that had by then been replaced: that
        is, one that was over before the start of another, which was over before the read.
        """
        latest = max(write.began for write in self.writes if write.acknowledged <= began)
        return any(write.explains(data) for write in self.writes if write.acknowledged >= latest)

"""The protocol trace: decoded requests and replies, passed to any registered watchers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

Direction = Literal["request", "reply"]


@dataclass(frozen=True, slots=True)
class TraceEvent:
    """One request or reply. Passwords are already masked, in `text` and in `raw`."""

    time: float
    protocol: str
    client: int
    peer: str
    direction: Direction
    text: str
    raw: bytes


Watcher = Callable[[TraceEvent], None]


class Tracer:
    """Hands each event to every watcher. A watcher must not block."""

    def __init__(self) -> None:
        self.watchers: list[Watcher] = []

    @contextmanager
    def watch(self, watcher: Watcher) -> Iterator[None]:
        self.watchers.append(watcher)
        try:
            yield
        finally:
            self.watchers.remove(watcher)


def printable(text: str) -> str:
    """Return `text` with every control character escaped, so that it is safe on a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)

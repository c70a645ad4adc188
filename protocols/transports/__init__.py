"""The ways in which clients arrive. Each hands its listener a `Stream` for every one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from protocols.stream import Stream

BACKLOG = 4096


@dataclass(frozen=True)
class Arrival:
    stream: Stream
    peer: str
    source: str
    permanent: bool = False


Arrived = Callable[[Arrival], None]


class Transport(ABC):
    """`str()` says where it listens."""

    def __init__(self, arrived: Arrived) -> None:
        self._arrived = arrived

    @abstractmethod
    async def open(self) -> None:
        """Start taking clients, or raise `OSError`. It may be opened again after `close`."""

    @abstractmethod
    async def close(self) -> None:
        """Take no more clients. Those who have arrived are the listener's to close."""

    def why_not(self, error: OSError) -> str:
        return (error.strerror or str(error)).lower()

"""Transports: the ways in which clients connect. Each gives its listener a `Stream` per client."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from protocols.stream import Stream

BACKLOG = 4096


@dataclass(frozen=True)
class Arrival:
    """A new client's stream and where it comes from. The fields are as in `Client`."""

    stream: Stream
    peer: str
    source: str
    permanent: bool = False


ArrivalCallback = Callable[[Arrival], None]


class Transport(ABC):
    """Accepts clients, and calls `arrived` with each. `str()` gives the listening address."""

    def __init__(self, arrived: ArrivalCallback) -> None:
        self._arrived = arrived

    @abstractmethod
    async def open(self) -> None:
        """Start accepting clients, or raise `OSError`. It may be opened again after `close`."""

    @abstractmethod
    async def close(self) -> None:
        """Stop accepting clients. The listener closes those that are already connected."""

    def explain_error(self, error: OSError) -> str:
        return (error.strerror or str(error)).lower()

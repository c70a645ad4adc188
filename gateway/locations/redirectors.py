"""Following external redirectors to other servers, as the 1988 paper's importers do (2.4)."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace

from gateway.locations.base import Place
from gateway.locations.errors import BadRequest, LocationError, Unreachable
from gateway.locations.limits import Allowance
from gateway.locations.url import PORTS

MOST_HOPS = 8
MOST_FOLLOWED = 1000
"""By one command."""


def _allowance() -> Allowance:
    return Allowance(MOST_FOLLOWED, "The source", "redirectors to follow")


@dataclass(frozen=True)
class Trail:
    """The redirectors that have led to some place."""

    open: Callable[[str], Awaitable[Place]]
    """Opens a URL that anyone may have written."""
    hops: tuple[str, ...] = ()
    allowance: Allowance = field(default_factory=_allowance)

    async def follow(self, place: Place) -> tuple[Place, "Trail"]:
        """Where a path ends. A redirector that names no server stays what it is."""
        found = await place.location.redirection(place.path)
        if not found or found[0].partition("://")[0].lower() not in PORTS or "://" not in found[0]:
            return place, self
        if len(self.hops) >= MOST_HOPS:
            raise LocationError(f"{place} leads through more than {MOST_HOPS} redirectors.")
        self.allowance.spend(1)
        text, rest = found
        try:
            if {".", "..", ""} & set(rest):
                raise BadRequest("The path beyond it has . or .. in it.")
            start = await self.open(text)
            there = Place(start.location, (*start.path, *rest))
            if str(there) in self.hops:
                raise LocationError(f"{place} leads round in a circle of redirectors.")
            return await replace(self, hops=(*self.hops, str(there))).follow(there)
        except (BadRequest, Unreachable) as error:  # It is this one path that has failed.
            raise LocationError(f"The redirector in {place} cannot be followed. {error}") from None

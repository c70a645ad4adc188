"""Following external redirectors to other servers, as the 1988 paper's importers do (2.4)."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace

from gateway.locations.base import Place
from gateway.locations.errors import BadRequest, LocationError, Unreachable
from gateway.locations.limits import Budget
from gateway.locations.url import PORTS

MAX_HOPS = 8
MAX_FOLLOWED = 1000
"""The most redirectors that one command follows."""


def _new_budget() -> Budget:
    return Budget(MAX_FOLLOWED, "The source", "redirectors to follow")


@dataclass(frozen=True)
class RedirectorChain:
    """Follows redirectors, and remembers the hops so far to detect loops and long chains."""

    open: Callable[[str], Awaitable[Place]]
    """Opens a redirector's URL, which is untrusted: anyone may have written it."""
    hops: tuple[str, ...] = ()
    budget: Budget = field(default_factory=_new_budget)

    async def follow(self, place: Place) -> tuple[Place, "RedirectorChain"]:
        """Return where a path leads, and the chain to it. Only a server's URL is followed."""
        found = await place.location.redirection(place.path)
        if not found or found[0].partition("://")[0].lower() not in PORTS or "://" not in found[0]:
            return place, self
        if len(self.hops) >= MAX_HOPS:
            raise LocationError(f"{place} leads through more than {MAX_HOPS} redirectors.")
        self.budget.spend(1)
        text, rest = found
        try:
            if {".", "..", ""} & set(rest):
                raise BadRequest("The path beyond it has . or .. in it.")
            start = await self.open(text)
            there = Place(start.location, (*start.path, *rest))
            if str(there) in self.hops:
                raise LocationError(f"{place} leads round in a circle of redirectors.")
            return await replace(self, hops=(*self.hops, str(there))).follow(there)
        except (BadRequest, Unreachable) as error:  # Fail this path only, and not the command.
            raise LocationError(f"The redirector in {place} cannot be followed. {error}") from None

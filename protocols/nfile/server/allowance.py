"""The memory that commands may hold: while they are read, wait, or have a listing being sent."""

from protocols.site import Service, Site

SMALL_COMMAND = 4 * 1024
"""What a command may always take, and the most that one may before LOGIN."""

_SESSIONS = 48
"""How many sessions' full allowances the whole site has."""


class Pool(Service):
    """What all the site's sessions hold."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.taken = 0


class Allowance:
    """One session's: `limits.token`, for as long as the pool lasts."""

    def __init__(self, pool: Pool) -> None:
        self.held = 0
        """By commands that have been read."""
        self._pool = pool
        self._reading = 0

    def for_reading(self, *, logged_in: bool) -> int:
        """The most that the command being read may take."""
        limit = self._pool.site.limits.token
        spare = _SESSIONS * limit - self._pool.taken + self._reading
        return max(min(limit - self.held, spare) if logged_in else 0, min(limit, SMALL_COMMAND))

    def note_reading(self, cost: int) -> None:
        cost = max(cost - SMALL_COMMAND, 0)
        self._pool.taken += cost - self._reading
        self._reading = cost

    def hold(self, cost: int) -> None:
        """A negative cost gives back."""
        self.held += cost
        self._pool.taken += cost

"""Memory limits for NFILE commands that are being read, are queued, or are sending a listing."""

from protocols.site import Service, Site

SMALL_COMMAND = 4 * 1024
"""The memory that a command may always use, which is also the limit before LOGIN."""

_POOL_SESSIONS = 48
"""The size of the site's pool, as a multiple of one session's allowance."""


class MemoryPool(Service):
    """The total memory that the commands of all the site's NFILE sessions hold."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.taken = 0


class Allowance:
    """One session's memory budget: `limits.token`, or less when the site's pool runs low."""

    def __init__(self, pool: MemoryPool) -> None:
        self.held = 0
        """The memory held by commands that have been read in full."""
        self._pool = pool
        self._reading = 0

    def read_limit(self, *, logged_in: bool) -> int:
        """Return the most memory that the command now being read may use."""
        limit = self._pool.site.limits.token
        spare = _POOL_SESSIONS * limit - self._pool.taken + self._reading
        return max(min(limit - self.held, spare) if logged_in else 0, min(limit, SMALL_COMMAND))

    def set_reading_cost(self, cost: int) -> None:
        cost = max(cost - SMALL_COMMAND, 0)
        self._pool.taken += cost - self._reading
        self._reading = cost

    def hold(self, cost: int) -> None:
        """Charge `cost` to the session and the pool. A negative cost releases memory."""
        self.held += cost
        self._pool.taken += cost

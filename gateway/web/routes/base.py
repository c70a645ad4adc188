"""The base class of the console's groups of routes."""

from abc import ABC, abstractmethod

from aiohttp import web

from gateway.status import NamesGetter, StatusGetter
from gateway.web.jobs import Jobs
from gateway.web.logons import Logons
from protocols.site import Site


class Routes(ABC):
    """The routes about one subject, with the parts of the gateway that their handlers use."""

    def __init__(
        self, site: Site, logons: Logons, jobs: Jobs, status: StatusGetter, names: NamesGetter
    ) -> None:
        self._site, self._logons, self._jobs = site, logons, jobs
        self._status, self._names = status, names
        self._store = site.store
        self._accounts, self._snapshots = site.store.accounts, site.store.snapshots

    @abstractmethod
    def routes(self) -> list[web.RouteDef]:
        """Return each route's method, path and handler."""

"""The console's logons, identified by cookie, and the routes that log on and off."""

import asyncio
import re
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler

from backends import SECTOR, Account, Privilege, Session, Store, audit
from backends.errors import BadPassword
from backends.options import Options
from backends.session import paths_of
from backends.visitor import Visitor
from gateway.accounts.editing import password_states
from gateway.web.jobs import abort_connection
from gateway.web.read_limit import ALLOWANCE, limiter_of
from protocols.site import Site

_MAX_LOGONS_PER_ACCOUNT = 64
_FOR_ANYONE = re.compile(r"/(|static/.*|health|metrics|api/logon|api/logoff)")
_FOR_VISITORS = {f"GET /api/{name}": 8 for name in ("account", "list", "entry", "entries", "zip")}
_FOR_VISITORS |= {"GET /api/text": 4, "GET /api/content": 64, "POST /api/zip": 16}
"""The only routes that visitors may use, and how many requests each serves at once."""

FormT = TypeVar("FormT", bound=Options)


class Credentials(Options):
    name: str
    password: str


@dataclass
class Logon:
    session: Session
    user: int
    used: float = field(default_factory=time.monotonic)


class Logons:
    """The table of logons. Other routes use it to authenticate requests and read their bodies."""

    def __init__(self, site: Site, idle_timeout: float, visitors: bool) -> None:
        self._site = site
        self._idle_timeout = idle_timeout
        self._by_token: dict[str, Logon] = {}
        self.visitor = Visitor(site.store.session(None)) if visitors else None
        self._places = {route: asyncio.Semaphore(many) for route, many in _FOR_VISITORS.items()}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/logon", self._log_on),
            web.post("/api/logoff", self._log_off),
            web.get("/api/account", self._account),
        ]

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Require a logon on every route that is not listed as open, and make visitors queue."""
        anyone = _FOR_ANYONE.fullmatch(request.path) or request.match_info.http_exception
        if anyone or self.session(request) is not self.visitor:
            return await handler(request)
        async with self._places[f"{request.method} {request.path}"]:
            response = await handler(request)
            patience = self._site.limits.request_timeout
            cut = asyncio.get_running_loop().call_later(patience, abort_connection, request)
            await response.prepare(request)
            await response.write_eof()  # An answer keeps its place until it has been taken.
            cut.cancel()
            if isinstance(response, web.Response):
                response.body = None  # aiohttp keeps the answer while its connection idles.
            return response

    def session(self, request: web.Request) -> Session:
        """Return the logon's session, or the visitors'. A cookie that has expired is refused."""
        welcome = f"{request.method} {request.path}" in _FOR_VISITORS
        if self.visitor and welcome and _cookie(request) not in request.cookies:
            return self.visitor
        logon = self._by_token.get(request.cookies.get(_cookie(request), ""))
        if not logon or not self._is_valid(logon):
            raise web.HTTPUnauthorized(text="Log on first.")
        paths_of(logon.session).caller.require_logon()
        logon.used, account = time.monotonic(), logon.session.account
        audit.ORIGIN.set((account.name if account else None, "web", request.remote or ""))
        if request.body_exists and (limiter := limiter_of(request)):
            limiter.trust()
        return logon.session

    def administrator(self, request: web.Request) -> Session:
        session = self.session(request)
        if Privilege.ADMIN not in session.privileges:
            raise web.HTTPForbidden(text="That is for accounts with the admin privilege.")
        return session

    @asynccontextmanager
    async def as_of(self, session: Session, snapshot: str | None) -> AsyncIterator[Session]:
        """Yield the account's session in the named snapshot, or `session` itself for None."""
        if snapshot is None:
            yield session
            return
        if not (account := session.account):
            raise web.HTTPUnauthorized(text="Log on first.")
        async with await self._site.store.snapshots.open(snapshot) as past:
            yield past.session(account, source=paths_of(session).caller.source)

    async def form(self, request: web.Request, model: type[FormT], largest: int = 0) -> FormT:
        """Return the JSON body as a `model`. `largest`, if given, overrides the size limit."""
        size, limiter = request.content_length or 0, limiter_of(request)
        if limiter and not limiter.trusted and size > ALLOWANCE // 4:
            raise web.HTTPRequestEntityTooLarge(ALLOWANCE // 4, size)
        body = request.clone(client_max_size=largest) if largest else request
        async with asyncio.timeout(self._site.limits.request_timeout):
            return model.model_validate_json(await body.read())

    async def admin_form(self, request: web.Request, model: type[FormT]) -> FormT:
        """Like `form`, but require the admin privilege both before and after reading the body."""
        self.administrator(request)
        given = await self.form(request, model)
        self.administrator(request)
        return given

    def _is_valid(self, logon: Logon) -> bool:
        """Return False once it has idled too long. An ended logon stays, to tell its user why."""
        return time.monotonic() - logon.used < self._idle_timeout

    async def _log_on(self, request: web.Request) -> web.Response:
        given, store = await self.form(request, Credentials), self._site.store
        known = store.accounts.find(given.name)
        audit.ORIGIN.set((None, "web", request.remote or ""))
        try:
            session = await store.logon(given.name, given.password, source=request.remote or "")
        except BadPassword as error:
            raise web.HTTPUnauthorized(text=str(error)) from None
        if not known:
            raise web.HTTPUnauthorized(text="The account has only just been made; try again.")
        self._evict_logons(known)
        token = secrets.token_urlsafe(32)
        self._by_token[token] = Logon(session, known.id)
        response = web.json_response(_describe(store, known))
        secure = request.headers.get("Origin", "").startswith("https:")
        response.set_cookie(
            _cookie(request), token, httponly=True, samesite="Strict", secure=secure
        )
        return response

    async def _log_off(self, request: web.Request) -> web.Response:
        self._by_token.pop(request.cookies.get(_cookie(request), ""), None)
        response = web.json_response({})
        response.del_cookie(_cookie(request))
        return response

    async def _account(self, request: web.Request) -> web.Response:
        account = self.session(request).account
        return web.json_response(account and _describe(self._site.store, account))

    def _evict_logons(self, account: Account) -> None:
        """Drop expired logons, and the account's least recently used one if it is at its limit."""
        logons = {token: each for token, each in self._by_token.items() if self._is_valid(each)}
        own = [token for token, each in logons.items() if each.user == account.id]
        if len(own) >= _MAX_LOGONS_PER_ACCOUNT:
            del logons[min(own, key=lambda token: logons[token].used)]
        self._by_token = logons


def describe_usage(store: Store, account: Account) -> dict[str, int | None]:
    usage = store.usage(account)
    return {"used": usage.blocks * SECTOR, "quota": account.quota, "files": usage.files}


def _describe(store: Store, account: Account) -> dict[str, object]:
    return {
        "name": account.name,
        "home": account.home,
        "admin": Privilege.ADMIN in account.privileges,
        "undo": store.options.snapshots is not None,
        "usage": describe_usage(store, account),
        "passwords": password_states(account),
    }


def _cookie(request: web.Request) -> str:
    """Return the cookie's name. It includes the port, as browsers share cookies between ports."""
    return f"fsgate-{request.get_extra_info('sockname', ['', 0])[1]}"

"""Who is logged on to the console, by the cookie that their browser holds."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from aiohttp import web

from backends import SECTOR, Account, Privilege, Session, Store
from backends.errors import BadPassword
from backends.options import Options
from gateway.web.read_limit import ALLOWANCE, intake_of
from protocols.site import Site

_MOST_FOR_AN_ACCOUNT = 64

FormT = TypeVar("FormT", bound=Options)


class Credentials(Options):
    name: str
    password: str


@dataclass
class Logon:
    session: Session
    password: str = field(repr=False)
    """The hash that was matched. Changing the password ends the logon."""
    used: float = field(default_factory=time.monotonic)


class Logons:
    def __init__(self, site: Site, idle_timeout: float) -> None:
        self._site = site
        self._idle_timeout = idle_timeout
        self._by_token: dict[str, Logon] = {}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/logon", self._log_on),
            web.post("/api/logoff", self._log_off),
            web.get("/api/account", self._account),
        ]

    def session(self, request: web.Request) -> Session:
        logon = self._by_token.get(request.cookies.get(_cookie(request), ""))
        if not logon or not self._holds(logon):
            raise web.HTTPUnauthorized(text="Log on first.")
        logon.used = time.monotonic()
        if request.body_exists and (intake := intake_of(request)):
            intake.trust()
        return logon.session

    def administrator(self, request: web.Request) -> Session:
        session = self.session(request)
        if Privilege.ADMIN not in session.privileges:
            raise web.HTTPForbidden(text="That is for accounts with the admin privilege.")
        return session

    @asynccontextmanager
    async def as_of(self, session: Session, snapshot: str | None) -> AsyncIterator[Session]:
        """The same account's view of a snapshot, or with None of the present."""
        if snapshot is None:
            yield session
            return
        async with await self._site.store.snapshots.open(snapshot) as past:
            if not session.account:
                raise web.HTTPUnauthorized(text="Log on first.")
            yield past.session(session.account)

    async def form(self, request: web.Request, model: type[FormT], largest: int = 0) -> FormT:
        """The request's JSON body, checked. It may be `largest` bytes, if that is given."""
        body = request.clone(client_max_size=largest) if largest else request
        async with asyncio.timeout(self._site.limits.request_timeout):
            return model.model_validate_json(await body.read())

    async def order(self, request: web.Request, model: type[FormT]) -> FormT:
        """The form of an administrator, who must still be one when it has all arrived."""
        self.administrator(request)
        given = await self.form(request, model)
        self.administrator(request)
        return given

    def _holds(self, logon: Logon) -> bool:
        account, idle = logon.session.account, time.monotonic() - logon.used
        return bool(account and account.password == logon.password and idle < self._idle_timeout)

    async def _log_on(self, request: web.Request) -> web.Response:
        if (size := request.content_length or 0) > ALLOWANCE // 4:
            raise web.HTTPRequestEntityTooLarge(ALLOWANCE // 4, size)
        given, store = await self.form(request, Credentials), self._site.store
        known = store.accounts.find(given.name)
        try:
            session = await store.logon(given.name, given.password, source=request.remote or "")
        except BadPassword as error:
            raise web.HTTPUnauthorized(text=str(error)) from None
        if not known:
            raise web.HTTPUnauthorized(text="The account has only just been made; try again.")
        self._make_room(known)
        token = secrets.token_urlsafe(32)
        self._by_token[token] = Logon(session, known.password)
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

    def _make_room(self, account: Account) -> None:
        """Forget the logons that have lapsed, and this account's least used if it has too many."""
        logons = {token: each for token, each in self._by_token.items() if self._holds(each)}
        own = [token for token, each in logons.items() if each.session.account == account]
        if len(own) >= _MOST_FOR_AN_ACCOUNT:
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
    }


def _cookie(request: web.Request) -> str:
    """Browsers share cookies between ports, so two consoles on one host need two names."""
    return f"fsgate-{request.get_extra_info('sockname', ['', 0])[1]}"

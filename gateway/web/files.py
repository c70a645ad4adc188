"""Browsing and arranging files, as the account that is logged on."""

from contextlib import aclosing
from dataclasses import replace
from typing import Annotated, Literal

from aiohttp import web
from pydantic import Field

from backends import TRANSIENT, Attributes, Entry, Kind, Ref, Removal, Right, Session
from backends.errors import StoreError
from backends.names import fold, join
from backends.options import Options
from gateway.status import NamesOf
from gateway.web.logons import Logons
from protocols.site import Site
from protocols.turns import take_turn

_PAGE = 500

Rights = list[Literal["read", "modify", "append", "exchange", "link", "obey", "control"]]


class Target(Options):
    path: str
    version: Annotated[int, Field(ge=0, lt=2**31)] = 0
    transient: bool = False

    @property
    def ref(self) -> Ref:
        return Ref(self.path, self.version, transient=self.transient)


class Page(Options):
    path: str
    after: str | None = None


class Move(Options):
    path: str
    to: str


class Permit(Options):
    path: str
    owner: Rights
    password: Rights
    world: Rights


class Files:
    def __init__(self, site: Site, names: NamesOf, logons: Logons) -> None:
        self._names = names
        self._accounts = site.store.accounts
        self._logons = logons

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/list", self._list),
            web.get("/api/entry", self._entry),
            web.post("/api/{change:mkdir|remove|undelete|expunge|keep|discard}", self._change),
            web.post("/api/rename", self._rename),
            web.post("/api/permit", self._permit),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        """A page of names, each by its newest version, or a deleted one if it has no other.

        A name's transient file has a row of its own, since it too counts against the quota.
        """
        session, page = self._logons.session(request), Page.model_validate(dict(request.query))
        directory = await session.stat(page.path)
        after = Entry(join("/", page.after), directory.header, version=1) if page.after else None
        rows: dict[tuple[str, bool], Entry] = {}
        deleted, resume, last = 0, None, ""
        listing = session.list(directory.path, after=after, deleted=True, transient=True)
        async with aclosing(listing) as entries:
            async for entry in entries:
                await take_turn()
                if len(rows) >= _PAGE and fold(entry.name) != fold(last):
                    resume = last
                    break
                deleted, last = deleted + entry.deleted, entry.name
                if (key := (fold(last), entry.transient)) not in rows or not entry.deleted:
                    rows[key] = entry
        listed = [self._summary(entry) for entry in rows.values()]
        return web.json_response(
            {"path": directory.path, "entries": listed, "deleted": deleted, "next": resume}
        )

    async def _entry(self, request: web.Request) -> web.Response:
        session, target = self._logons.session(request), Target.model_validate(dict(request.query))
        entry = await session.stat(replace(target.ref, follow=False))
        header, access = entry.header, entry.header.access
        names = await self._names(entry)
        versions = await session.versions(entry.path)
        details = {
            "path": entry.path,
            "bits": header.bits,
            "extents": header.extents,
            "data_kind": header.data_kind.name.lower(),
            "byte_size": header.byte_size,
            "created": header.created / 1e9,
            "author": header.author,
            "target": header.target,
            "leads_to": await _destination(session, entry),
            "names": [{"protocol": protocol, "name": name} for protocol, name in names.items()],
            "versions": [self._summary(each) for each in versions if not each.transient],
            "rights": _words(await session.rights(entry.ref)),
            "access": {
                "owner": _words(access.owner),
                "password": _words(access.password),
                "world": _words(access.world),
            },
            "grants": [
                {"name": self._accounts.name_of(grant.token), "rights": _words(grant.rights)}
                for grant in access.groups
            ],
        }
        return web.json_response(self._summary(entry) | details)

    async def _change(self, request: web.Request) -> web.Response:
        session, target = self._logons.session(request), await self._logons.form(request, Target)
        match request.match_info["change"]:
            case "mkdir":
                await session.mkdir(target.path)
            case "remove":
                await session.remove(target.path)
            case "undelete":
                await session.undelete(target.ref)
            case "expunge":
                await session.expunge(target.path)
            case "keep":
                await session.make_accessible(target.path)
            case "discard":
                await session.remove(Ref(target.path, TRANSIENT, transient=True), Removal.VERSION)
        return web.json_response({})

    async def _rename(self, request: web.Request) -> web.Response:
        session, move = self._logons.session(request), await self._logons.form(request, Move)
        await session.rename(move.path, move.to)
        return web.json_response({})

    async def _permit(self, request: web.Request) -> web.Response:
        session, permit = self._logons.session(request), await self._logons.form(request, Permit)
        entry = await session.stat(Ref(permit.path, follow=False))
        access = replace(
            entry.header.access,
            owner=_rights(permit.owner),
            password=_rights(permit.password),
            world=_rights(permit.world),
        )
        await session.set_attributes(entry.ref, Attributes(access=access))
        return web.json_response({})

    def _summary(self, entry: Entry) -> dict[str, object]:
        return {
            "name": entry.name,
            "kind": entry.header.kind.name.lower(),
            "size": entry.header.size,
            "modified": entry.header.modified / 1e9,
            "owner": self._accounts.name_of(entry.header.owner),
            "version": entry.version,
            "deleted": entry.deleted,
            "transient": entry.transient,
        }


async def _destination(session: Session, entry: Entry) -> dict[str, str] | None:
    """Where a link leads, if the caller can get there."""
    if entry.header.kind is not Kind.LINK:
        return None
    try:
        found = await session.stat(entry.path)
    except StoreError:
        return None
    return {"path": found.path, "kind": found.header.kind.name.lower()}


def _words(rights: Right) -> list[str]:
    return [str(right.name).lower() for right in rights]


def _rights(words: Rights) -> Right:
    return Right(sum({Right[word.upper()] for word in words}))

"""Routes that list, describe, rename and change single entries, as the logged-on account."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace
from typing import Annotated, Literal

from aiohttp import web
from pydantic import Field

from backends import TRANSIENT, Accounts, Attributes, Entry, Kind, Ref, Removal, Right, Session
from backends.errors import StoreError
from backends.names import CONVERSION, fold, join
from backends.namespace.directories import Directories
from backends.options import Options
from backends.turns import take_turn
from gateway import sharing
from gateway.locations.model import Item
from gateway.operations.naming import assign_one
from gateway.web.routes.base import Routes
from gateway.web.selection import ConsoleStore

_PAGE = 500

Rights = list[Literal["read", "modify", "append", "exchange", "link", "obey", "control"]]


class VersionRequest(Options):
    """A request that names one version of a file. Version 0 is the newest."""

    path: str
    version: Annotated[int, Field(ge=0, lt=2**31)] = 0
    transient: bool = False

    @property
    def ref(self) -> Ref:
        return Ref(self.path, self.version, transient=self.transient)


class ReadRequest(VersionRequest):
    """A request to read a version, in the live store or in a snapshot."""

    snapshot: str | None = None


class MkdirRequest(VersionRequest):
    exact_case: bool = False
    """If True, as in an upload, `src` is made beside `Src` instead of being refused."""


class ListRequest(Options):
    path: str
    after: str | None = None


class RenameRequest(Options):
    path: str
    to: str


class PermitRequest(Options):
    path: str
    owner: Rights
    password: Rights
    world: Rights


class ShareRequest(VersionRequest):
    levels: dict[str, Literal["read", "write", "none"]]


class FileRoutes(Routes):
    """`/api/list`, `/api/entry`, and the routes that change one entry."""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/list", self._list),
            web.get("/api/entry", self._entry),
            web.get("/api/rights", self._rights_in),
            web.post("/api/mkdir", self._mkdir),
            web.post("/api/{change:remove|undelete|keep|discard}", self._change),
            web.post("/api/rename", self._rename),
            web.post("/api/permit", self._permit),
            web.post("/api/share", self._share),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        """Return one page of the rows that `names_in` yields."""
        session = self._logons.session(request)
        page = ListRequest.model_validate(dict(request.query))
        directory = await session.stat(page.path)
        rows: list[Entry] = []
        deleted, resume = 0, None
        async with aclosing(names_in(session, directory, page.after)) as names:
            async for entries, hidden in names:
                if len(rows) >= _PAGE:
                    resume = rows[-1].name
                    break
                rows += entries
                deleted += hidden
        listed = [summary(entry, self._accounts) for entry in rows]
        return web.json_response(
            {"path": directory.path, "entries": listed, "deleted": deleted, "next": resume}
        )

    async def _entry(self, request: web.Request) -> web.Response:
        present = self._logons.session(request)
        target = ReadRequest.model_validate(dict(request.query))
        async with self._logons.as_of(present, target.snapshot) as session:
            return web.json_response(await self._describe(session, target))

    async def _describe(self, session: Session, target: ReadRequest) -> dict[str, object]:
        entry = await session.stat(replace(target.ref, follow=False))
        header, access = entry.header, entry.header.access
        names = await self._names(entry) if target.snapshot is None and session.account else {}
        versions, rights = await session.versions(entry.path), await session.rights(entry.ref)
        details = {
            "path": entry.path,
            "bits": header.bits,
            "extents": header.extents,
            "data_kind": header.data_kind.name.lower(),
            "byte_size": header.byte_size,
            "conversion": header.properties.get(CONVERSION) if Right.READ in rights else None,
            "created": header.created / 1e9,
            "author": header.author,
            "target": header.target,
            "leads_to": await _destination(session, entry),
            "names": [{"protocol": protocol, "name": name} for protocol, name in names.items()],
            "versions": [summary(each, self._accounts) for each in versions if not each.transient],
            "rights": _right_names(rights),
            "access": {
                "owner": _right_names(access.owner),
                "password": _right_names(access.password),
                "world": _right_names(access.world),
            },
            "grants": [
                {"name": self._accounts.name_of(grant.token), "rights": _right_names(grant.rights)}
                for grant in access.groups
            ],
        }
        return summary(entry, self._accounts) | details

    async def _rights_in(self, request: web.Request) -> web.Response:
        session = self._logons.session(request)
        entry = await session.stat(VersionRequest.model_validate(dict(request.query)).ref)
        rights = _right_names(await session.rights(entry.ref))
        more = {"rights": rights, "read_only": self._store.read_only}
        return web.json_response(summary(entry, self._accounts) | more)

    async def _mkdir(self, request: web.Request) -> web.Response:
        store = ConsoleStore(self._logons.session(request), self._accounts)
        given = await self._logons.form(request, MkdirRequest)
        if given.exact_case:
            folder, name = await store.split(given.path)
            job = await assign_one(Item((name,)), folder)
            await store.make(Item(job.path, Kind.DIRECTORY, former_name=job.former_name))
        else:
            await store.session.mkdir(given.path)
        return web.json_response({})

    async def _change(self, request: web.Request) -> web.Response:
        session = self._logons.session(request)
        target = await self._logons.form(request, VersionRequest)
        match request.match_info["change"]:
            case "remove":
                await session.remove(target.path)
            case "undelete":
                await session.undelete(target.ref)
            case "keep":
                await session.make_accessible(target.path)
            case "discard":
                await session.remove(Ref(target.path, TRANSIENT, transient=True), Removal.VERSION)
        return web.json_response({})

    async def _rename(self, request: web.Request) -> web.Response:
        session = self._logons.session(request)
        move = await self._logons.form(request, RenameRequest)
        await session.rename(move.path, move.to)
        return web.json_response({})

    async def _permit(self, request: web.Request) -> web.Response:
        session = self._logons.session(request)
        permit = await self._logons.form(request, PermitRequest)
        named = await session.stat(Ref(permit.path, follow=False))
        owner, password, world = map(_rights, (permit.owner, permit.password, permit.world))

        def change(directories: Directories) -> None:
            for entry in directories.versions(named.path) or [named]:  # The root has no versions.
                access = replace(entry.header.access, owner=owner, password=password, world=world)
                directories.set_attributes(entry.ref, Attributes(access=access))

        await session.atomically(change, freeing=True)
        return web.json_response({})

    async def _share(self, request: web.Request) -> web.Response:
        """Give each WHO its level, if any are named, and then say who has access."""
        session, accounts = self._logons.session(request), self._accounts
        store, admin = (ConsoleStore(s, accounts) for s in (session, self._store.administrator()))
        with self._jobs.slot(session):
            given = await self._logons.form(request, ShareRequest)
            top = await store.stat(given.path, follow=True)
            if Right.CONTROL not in await session.rights(given.path):
                raise web.HTTPForbidden(text=f"Only an owner of {given.path} may share it.")
            if given.levels:
                await sharing.share(store, top, given.levels, admin)
            found, rows = await sharing.holders(admin, top), []
        above = [await admin.get(top.path[:depth]) for depth in range(len(top.path))]
        for (holder, path), count in found.items():
            tokens = sharing.tokens_of(store, holder.who)
            shut = [each.path for each in above if not sharing.can_pass(each, tokens)]
            more = {"rights": _right_names(holder.rights), "shut": shut}
            rows.append(holder._asdict() | more | {"path": store.show(path), "count": count})
        holding = {
            holder.who for holder, _ in found
        }  # Other memberships are not the owner's affair.
        users = {
            f"user:{each.name}": sorted(holding & set(map(store.principal_of, each.groups)))
            for each in accounts
        }
        groups = [f"group:{group.name}" for group in accounts.groups()]
        return web.json_response({"holders": rows, "users": users, "groups": groups})


async def names_in(
    session: Session, directory: Entry, after: str | None = None
) -> AsyncGenerator[tuple[list[Entry], int], None]:
    """Yield each name's rows, and how many soft-deleted versions it has.

    A name's row is its newest version, or a deleted one if it has no other. Its transient file has
    a row of its own, since it too counts against the quota.
    """
    start = Entry(join("/", after), directory.header, version=1) if after else None
    rows: dict[bool, Entry] = {}
    deleted, last = 0, ""
    listing = session.list(directory.path, after=start, deleted=True, transient=True)
    async with aclosing(listing) as entries:
        async for entry in entries:
            await take_turn()
            if (name := fold(entry.name)) != last and rows:
                yield list(rows.values()), deleted
                rows, deleted = {}, 0
            deleted, last = deleted + entry.deleted, name
            if entry.transient not in rows or not entry.deleted:
                rows[entry.transient] = entry
    if rows:
        yield list(rows.values()), deleted


def summary(entry: Entry, accounts: Accounts) -> dict[str, object]:
    return {
        "name": entry.name,
        "kind": entry.header.kind.name.lower(),
        "size": entry.header.size,
        "modified": entry.header.modified / 1e9,
        "owner": accounts.name_of(entry.header.owner),
        "version": entry.version,
        "deleted": entry.deleted,
        "transient": entry.transient,
    }


async def _destination(session: Session, entry: Entry) -> dict[str, str] | None:
    """Return the path and kind of a link's target, or None if the caller cannot reach it."""
    if entry.header.kind is not Kind.LINK:
        return None
    try:
        found = await session.stat(entry.path)
    except StoreError:
        return None
    return {"path": found.path, "kind": found.header.kind.name.lower()}


def _right_names(rights: Right) -> list[str]:
    return [str(right.name).lower() for right in rights]


def _rights(words: Rights) -> Right:
    return Right(sum({Right[word.upper()] for word in words}))

"""Routes with which administrators manage accounts and groups, and users their own passwords."""

from typing import Annotated, Any, Literal

from aiohttp import web
from pydantic import AfterValidator, BeforeValidator

from backends import SYSTEM, Account, Privilege
from backends.accounts.users import AccountFields
from backends.errors import BadValue
from backends.options import Options, Size
from gateway.accounts.editing import group_token, password_states, refuse_mistakes
from gateway.accounts.from_yaml import governed_fields
from gateway.config.values import parse_home, parse_privileges
from gateway.web.logons import describe_usage
from gateway.web.routes.base import Routes
from protocols.edinburgh.codec.names import OWNERS


class NameRequest(Options):
    name: str


class ChangeRequest(NameRequest):
    """Changes to an account. A field that is not given stays as it is."""

    full_name: str = ""
    home: Annotated[str, AfterValidator(parse_home)] = ""
    enabled: bool = True
    quota: Size | None = None
    groups: tuple[str, ...] = ()
    privileges: Annotated[Privilege, BeforeValidator(parse_privileges)] = Privilege.NONE


class AddRequest(ChangeRequest):
    password: str | None = None


class RemoveRequest(NameRequest):
    files_to: str | None = None


class PasswordRequest(NameRequest):
    which: Literal["main", "filestore", "directory"] = "main"
    password: str | None
    """None closes the password, so that nothing matches it."""
    present: str = ""
    """To change one's own, the main password: someone else may have found the console open."""


class AccountRoutes(Routes):
    """`/api/accounts` and `/api/groups`."""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/accounts", self._list),
            web.post("/api/accounts/add", self._add),
            web.post("/api/accounts/change", self._change),
            web.post("/api/accounts/password", self._password),
            web.post("/api/accounts/remove", self._remove),
            web.post("/api/account/password", self._own_password),
            web.post("/api/groups/{change:add|remove}", self._group),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        self._logons.administrator(request)
        groups = [{"name": g.name, "fixed": g.id == SYSTEM} for g in self._accounts.groups()]
        accounts = [await self._describe(account) for account in self._accounts]
        ownerless = self._store.ownerless()
        return web.json_response({"accounts": accounts, "groups": groups, "ownerless": ownerless})

    async def _add(self, request: web.Request) -> web.Response:
        given = await self._logons.admin_form(request, AddRequest)
        fields = await self._fields(given, ())
        account = await self._accounts.add(given.name, password=given.password, **fields)
        return web.json_response(await self._describe(account))

    async def _change(self, request: web.Request) -> web.Response:
        given = await self._logons.admin_form(request, ChangeRequest)
        account = self._accounts.get(given.name)
        fields = await self._fields(given, account.groups)
        if not given.enabled or Privilege.ADMIN not in fields.get("privileges", Privilege.ADMIN):
            self._refuse_own_account(request, account)
        account = await self._accounts.update(account.name, **fields)
        return web.json_response(await self._describe(account))

    async def _password(self, request: web.Request) -> web.Response:
        return await self._set(request, await self._logons.admin_form(request, PasswordRequest))

    async def _own_password(self, request: web.Request) -> web.Response:
        session = self._logons.session(request)
        given = await self._logons.form(request, PasswordRequest)
        if not session.account or session.account != self._accounts.find(given.name):
            raise web.HTTPForbidden(text="You may change only your own passwords.")
        await self._store.logon(given.name, given.present, source=request.remote or "")
        return await self._set(request, given)

    async def _set(self, request: web.Request, given: PasswordRequest) -> web.Response:
        accounts = self._store.accounts_for(self._logons.session(request))
        if given.password == "":  # For two of the three, that would let any password match.
            raise BadValue("A password cannot be empty.")
        if given.password is None and given.which == "main":
            self._refuse_own_account(request, accounts.get(given.name))
        change = {
            "main": accounts.set_password,
            "filestore": accounts.set_filestore_password,
            "directory": accounts.set_directory_password,
        }[given.which]
        return web.json_response(await self._describe(await change(given.name, given.password)))

    async def _remove(self, request: web.Request) -> web.Response:
        given = await self._logons.admin_form(request, RemoveRequest)
        self._refuse_own_account(request, self._accounts.find(given.name))
        await self._store.remove_account(given.name, given.files_to)
        return web.json_response({})

    async def _group(self, request: web.Request) -> web.Response:
        name = (await self._logons.admin_form(request, NameRequest)).name
        if request.match_info["change"] == "add":
            await self._accounts.add_group(name)
        else:
            await self._accounts.remove_group(name)
        return web.json_response({})

    def _refuse_own_account(self, request: web.Request, account: Account | None) -> None:
        if self._logons.session(request).account == account:
            raise BadValue("That would lock you out. Another administrator can do it.")

    async def _fields(self, given: ChangeRequest, held: tuple[int, ...]) -> AccountFields:
        keys = given.model_fields_set - {"name", "password"}
        changes: Any = {key: getattr(given, key) for key in keys}
        if "groups" in keys:
            named = [group_token(self._accounts, name) for name in given.groups]
            changes["groups"] = tuple(dict.fromkeys(named + [user for user in held if user > 0]))
        fields: AccountFields = changes
        await refuse_mistakes(self._store.administrator(), self._accounts, given.name, fields)
        return fields

    async def _describe(self, account: Account) -> dict[str, object]:
        return {
            "name": account.name,
            "edinburgh_name": await self._store.administrator().shown_owner(account, OWNERS),
            "full_name": account.full_name,
            "home": account.home,
            "enabled": account.enabled,
            **describe_usage(self._store, account),
            "groups": [self._accounts.name_of(token) for token in account.groups if token < 0],
            "privileges": [str(privilege.name).lower() for privilege in account.privileges],
            "passwords": password_states(account),
            "filestore_follows": account.filestore_follows,
            "governed": governed_fields(account),
        }

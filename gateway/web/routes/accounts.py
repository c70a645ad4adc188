"""Routes with which administrators manage accounts, passwords, quotas and groups."""

from typing import Annotated, Any, Literal

from aiohttp import web
from pydantic import AfterValidator, BeforeValidator

from backends import SYSTEM, Account, Privilege
from backends.accounts.passwords import NULL
from backends.accounts.users import AccountFields
from backends.errors import BadValue, UnknownAccount
from backends.options import Options, Size
from gateway.accounts.from_yaml import governed_fields
from gateway.config.values import parse_home, parse_privileges
from gateway.web.logons import describe_usage
from gateway.web.routes.base import Routes

_STATES = {"": "closed", NULL: "null"}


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


class PasswordRequest(NameRequest):
    which: Literal["main", "filestore", "directory"] = "main"
    password: str | None
    """None closes the password, so that nothing matches it."""


class AccountRoutes(Routes):
    """`/api/accounts` and `/api/groups`."""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/accounts", self._list),
            web.post("/api/accounts/add", self._add),
            web.post("/api/accounts/change", self._change),
            web.post("/api/accounts/password", self._password),
            web.post("/api/accounts/remove", self._remove),
            web.post("/api/groups/{change:add|remove}", self._group),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        self._logons.administrator(request)
        groups = [{"name": g.name, "fixed": g.id == SYSTEM} for g in self._accounts.groups()]
        accounts = [self._describe(account) for account in self._accounts]
        return web.json_response({"accounts": accounts, "groups": groups})

    async def _add(self, request: web.Request) -> web.Response:
        given = await self._logons.admin_form(request, AddRequest)
        fields = self._fields(given, ())
        account = await self._accounts.add(given.name, password=given.password, **fields)
        return web.json_response(self._describe(account))

    async def _change(self, request: web.Request) -> web.Response:
        given = await self._logons.admin_form(request, ChangeRequest)
        account = self._accounts.get(given.name)
        fields = self._fields(given, account.groups)
        if not given.enabled or Privilege.ADMIN not in fields.get("privileges", Privilege.ADMIN):
            self._refuse_own_account(request, account)
        account = await self._accounts.update(account.name, **fields)
        return web.json_response(self._describe(account))

    async def _password(self, request: web.Request) -> web.Response:
        given = await self._logons.admin_form(request, PasswordRequest)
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
        return web.json_response(self._describe(await change(given.name, given.password)))

    async def _remove(self, request: web.Request) -> web.Response:
        account = self._accounts.get((await self._logons.admin_form(request, NameRequest)).name)
        self._refuse_own_account(request, account)
        await self._accounts.remove(account.name)
        return web.json_response({})

    async def _group(self, request: web.Request) -> web.Response:
        name = (await self._logons.admin_form(request, NameRequest)).name
        if request.match_info["change"] == "add":
            await self._accounts.add_group(name)
        else:
            await self._accounts.remove_group(name)
        return web.json_response({})

    def _refuse_own_account(self, request: web.Request, account: Account) -> None:
        if self._logons.session(request).account == account:
            raise BadValue("That would lock you out. Another administrator can do it.")

    def _fields(self, given: ChangeRequest, held: tuple[int, ...]) -> AccountFields:
        keys = given.model_fields_set - {"name", "password"}
        changes: Any = {key: getattr(given, key) for key in keys}
        if "groups" in keys:
            acts_for = [token for token in held if token > 0]
            changes["groups"] = tuple(dict.fromkeys([*map(self._token, given.groups), *acts_for]))
        fields: AccountFields = changes
        return fields

    def _token(self, group: str) -> int:
        if found := self._accounts.find_group(group):
            return found.id
        raise UnknownAccount(f"There is no group {group!r}.")

    def _describe(self, account: Account) -> dict[str, object]:
        return {
            "name": account.name,
            "full_name": account.full_name,
            "home": account.home,
            "enabled": account.enabled,
            **describe_usage(self._store, account),
            "groups": [self._accounts.name_of(token) for token in account.groups if token < 0],
            "privileges": [str(privilege.name).lower() for privilege in account.privileges],
            "passwords": {
                "main": _STATES.get(account.password, "set"),
                "filestore": _STATES.get(account.filestore_password, "set"),
                "directory": _STATES.get(account.directory_password, "set"),
            },
            "governed": governed_fields(account),
        }

"""Checks and descriptions that `fsgate user` and the console's Accounts view share."""

from contextlib import aclosing, suppress

from backends import SECTOR, Account, Accounts
from backends.accounts.passwords import NULL
from backends.accounts.users import AccountFields
from backends.errors import BadValue, NotFound, UnknownAccount
from gateway.control.proxies import AnySession


def group_token(accounts: Accounts, name: str) -> int:
    if found := accounts.find_group(name):
        return found.id
    raise UnknownAccount(f"There is no group {name!r}; make it with `fsgate user group add`.")


def password_states(account: Account) -> dict[str, str]:
    """Return whether each password is `set`, `closed` (nothing matches) or `null` (all do)."""
    hashes = account.password, account.filestore_password, account.directory_password
    states = ({"": "closed", NULL: "null"}.get(each, "set") for each in hashes)
    return dict(zip(("main", "filestore", "directory"), states, strict=True))


async def refuse_mistakes(
    session: AnySession, accounts: Accounts, name: str, fields: AccountFields
) -> None:
    """Raise `BadValue` for a quota or a home of no use to the user, who may be new."""
    if 0 < (quota := fields.get("quota") or 0) < SECTOR:
        raise BadValue(f"A quota of {quota} bytes holds no file; give a unit, as in {quota}MiB.")
    user = accounts.find(name) or Account(0, name, f"/{name}")
    home = fields.get("home", user.home)
    with suppress(NotFound):
        owner = (await session.stat(home)).header.owner
        acts_for_owner = owner in (user.id, *fields.get("groups", user.groups))
        if owner <= 0 or acts_for_owner or (user.id and home == user.home):
            return
        if other := accounts.by_id(owner):
            raise BadValue(f"{home} belongs to {other.name}; choose another home.")
        async with aclosing(session.list(home, deleted=True)) as entries:
            if await anext(entries, None):
                raise BadValue(f"{home} has the removed #{owner}'s files; choose another home.")

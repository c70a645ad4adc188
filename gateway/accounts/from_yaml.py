"""Bringing the store's accounts into line with `users:` in the YAML."""

from __future__ import annotations

import asyncio
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import structlog

from backends import NOBODY, Account, Accounts
from backends.accounts.users import AccountFields
from backends.errors import AlreadyExists, BadName, BadValue, WrongKind
from backends.names import fold
from gateway.config.values import suggestion
from gateway.errors import ConfigError, Fault

if TYPE_CHECKING:  # `fsgate user` starts sooner without them.
    from backends import Store
    from gateway.config import Config
    from gateway.config.models import UserOptions

log = structlog.get_logger()

GOVERNED = "gateway.governed"
"""The property of an account that is in the YAML: the optional keys that its entry last gave."""
_DROPPED = "gateway.dropped"
_SEEDED = "gateway.seeded"
"""Which of its first passwords the account has been given."""
_APPLIED = "gateway.accounts.from_yaml"

_ALWAYS = ("quota", "groups", "privileges")
_OPTIONAL = ("home", "full_name", "public_keys", "supervisor", "partition", "partition_quotas")
_SECRETS = {"password", "filestore_password", "directory_password"}


async def apply_users(store: Store, config: Config, *, starting: bool, trial: bool = False) -> None:
    """Add, change and disable accounts. Every reference is checked before anything changes.

    Unless a server is `starting`, this is done only if the YAML's users have changed, so that
    what `fsgate user` sets lasts until the next start, whether or not a server is running.
    A `trial` gives no existing account a password, and disables none, since `restore_users` could
    neither take back the one nor revive the logons of the other.
    """
    accounts, fingerprint = store.accounts, _fingerprint(config)
    unchanged = await store.setting(_APPLIED) == fingerprint
    if unchanged and not starting:
        return
    if faults := _faults(accounts, config, starting):
        raise ConfigError(faults)
    spared = {name for name in config.users if trial and accounts.find(name)}
    for name, user in config.users.items():
        for group in user.groups:
            if not accounts.find_group(group):
                await accounts.add_group(group)
        if not accounts.find(name):
            with _blamed_on(config, name):
                await accounts.add(name, home=user.home or f"/{name}", partition=user.partition)
    outcomes = await asyncio.gather(
        *(_apply(accounts, config, name, seed=name not in spared) for name in config.users),
        return_exceptions=True,
    )
    for outcome in filter(None, outcomes):
        raise outcome
    present = {fold(name) for name in config.users}
    for account in () if trial else accounts:
        if GOVERNED in account.properties and fold(account.name) not in present:
            properties = {k: v for k, v in account.properties.items() if k != GOVERNED}
            properties |= {_DROPPED: ""} if account.enabled else {}
            await accounts.update(account.name, enabled=False, properties=properties)
    if not unchanged:
        await store.set_setting(_APPLIED, fingerprint)


async def restore_users(accounts: Accounts, earlier: Iterable[Account]) -> None:
    """Undo a trial, in those of these accounts that still exist."""
    for account in earlier:
        if accounts.by_id(account.id):
            fields = {key: getattr(account, key) for key in AccountFields.__annotations__}
            await accounts.update(account.name, **fields)


def governed_fields(account: Account) -> list[str]:
    """Those that each start sets from the YAML. There are none if the account is not in it."""
    given = account.properties.get(GOVERNED)
    return [] if given is None else [*_ALWAYS, *given.split()]


def warn_if_governed(account: Account, changed: Iterable[str]) -> None:
    """Say so if the YAML will undo a change to these fields."""
    if keys := ", ".join(key for key in changed if key in governed_fields(account)):
        log.warning(f"Each start sets {account.name}'s {keys} from the YAML; change it there.")


@contextmanager
def _blamed_on(config: Config, name: str) -> Iterator[None]:
    """Turn the store's refusal of an account into a fault at that user's line."""
    try:
        yield
    except (AlreadyExists, BadName, BadValue, WrongKind) as error:
        raise ConfigError([config.document.fault(("users", name), str(error))]) from None


def _fingerprint(config: Config) -> bytes:
    """Tells one set of users from another, and nothing of their passwords."""
    described = [
        (name, [(k, v is None if k in _SECRETS else v) for k, v in user])
        for name, user in config.users.items()
    ]
    return hashlib.sha256(ascii(described).encode()).digest()


def _faults(accounts: Accounts, config: Config, starting: bool) -> list[Fault]:
    users = [*config.users, *(account.name for account in accounts)]
    groups = [group for user in config.users.values() for group in user.groups]
    groups += [group.name for group in accounts.groups()]
    known_users, known_groups = set(map(fold, users)), set(map(fold, groups))
    faults = []
    for name, user in config.users.items():
        causes = [
            ("acts_for", f"there is no user {other!r}; {suggestion(other, set(users))}")
            for other in user.acts_for
            if fold(other) not in known_users
        ]
        if user.supervisor and fold(user.supervisor) not in known_users | known_groups:
            cure = suggestion(user.supervisor, {*users, *groups})
            causes.append(("supervisor", f"there is no user or group {user.supervisor!r}; {cure}"))
        unset = user.password_env and not os.environ.get(user.password_env)
        if starting and unset and _awaits(accounts.find(name), "password"):
            causes.append(("password_env", f"${user.password_env} is not set; set it first"))
        faults += [config.document.fault(("users", name, key), cause) for key, cause in causes]
    return faults


def _awaits(account: Account | None, password: str) -> bool:
    """Whether the account has never had this kind of password."""
    if not account:
        return True
    seeded = account.properties.get(_SEEDED, "").split()
    return not getattr(account, password) and password not in seeded


async def _apply(accounts: Accounts, config: Config, name: str, *, seed: bool) -> None:
    user, account = config.users[name], accounts.get(name)
    with _blamed_on(config, name):
        if seed:
            account = await _seed_passwords(accounts, account, user)
        await accounts.update(name, **_fields(accounts, account, user))


async def _seed_passwords(accounts: Accounts, account: Account, user: UserOptions) -> Account:
    name = account.name
    password = os.environ.get(user.password_env) if user.password_env else user.password
    if user.filestore_password is not None and account.filestore_follows:
        account = await accounts.set_filestore_password(name, user.filestore_password)
    if password and _awaits(account, "password"):
        account = await accounts.set_password(name, password)
    if user.directory_password is not None and _awaits(account, "directory_password"):
        account = await accounts.set_directory_password(name, user.directory_password)
    return account


def _fields(accounts: Accounts, account: Account, user: UserOptions) -> AccountFields:
    groups = [group.id for group in map(accounts.find_group, user.groups) if group]
    wanted = AccountFields(
        quota=user.quota,
        groups=tuple(dict.fromkeys(groups + [accounts.get(name).id for name in user.acts_for])),
        privileges=user.privileges,
        home=user.home or f"/{account.name}",
        full_name=user.full_name,
        public_keys=user.public_keys,
        supervisor=accounts.token_of(user.supervisor) if user.supervisor else NOBODY,
        partition=user.partition,
        partition_quotas=dict(user.partition_quotas),
    )
    # A key that the entry never gave is left to `fsgate user`. One that has gone is reset.
    given = [key for key in _OPTIONAL if key in user.model_fields_set]
    for key in set(_OPTIONAL) - {*given, *account.properties.get(GOVERNED, "").split()}:
        del wanted[key]  # type: ignore[misc]
    seeded = [key for key in ("password", "directory_password") if not _awaits(account, key)]
    properties = {**account.properties, GOVERNED: " ".join(given), _SEEDED: " ".join(seeded)}
    wanted["enabled"] = properties.pop(_DROPPED, None) is not None or account.enabled
    wanted["properties"] = properties
    return wanted

"""Updating the store's accounts to match `users:` in the YAML."""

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
"""An account property: the account is in the YAML, whose entry last gave these optional keys."""
_DROPPED = "gateway.dropped"
_SEEDED = "gateway.seeded"
"""An account property that lists which initial passwords the account has been given."""
_APPLIED = "gateway.accounts.from_yaml"

_ALWAYS = ("quota", "groups", "privileges")
_OPTIONAL = ("home", "full_name", "public_keys", "supervisor", "partition", "partition_quotas")
_SECRETS = {"password", "filestore_password", "directory_password"}


async def apply_users(store: Store, config: Config, *, starting: bool, trial: bool = False) -> None:
    """Add, change and disable accounts. Every reference is checked before anything changes.

    Unless a server is `starting`, do nothing if the YAML's users are unchanged, so that
    what `fsgate user` sets lasts until the next start, whether or not a server is running.
    A `trial` gives no existing account a password, and disables none, since `restore_users` could
    neither take back a password nor revive the logons that disabling ends.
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
            with _faults_at(config, name):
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
            if account.enabled:
                log.warning(f"Disabled the account {account.name}, which `users` no longer lists.")
    if not unchanged:
        await store.set_setting(_APPLIED, fingerprint)


async def restore_users(accounts: Accounts, earlier: Iterable[Account]) -> None:
    """Undo a trial `apply_users`, for each of the `earlier` accounts that still exists."""
    for account in earlier:
        if accounts.by_id(account.id):
            fields = {key: getattr(account, key) for key in AccountFields.__annotations__}
            await accounts.update(account.name, **fields)


def governed_fields(account: Account) -> list[str]:
    """Return the account's fields that each start sets from the YAML; none if it is not there."""
    given = account.properties.get(GOVERNED)
    return [] if given is None else [*_ALWAYS, *given.split()]


def warn_if_governed(account: Account, changed: Iterable[str]) -> None:
    """Log a warning if the next start will reset any of the `changed` fields from the YAML."""
    if keys := ", ".join(key for key in changed if key in governed_fields(account)):
        log.warning(f"Each start sets {account.name}'s {keys} from the YAML; change it there.")


@contextmanager
def _faults_at(config: Config, name: str) -> Iterator[None]:
    """Turn the store's refusal of an account into a `ConfigError` at that user's line."""
    try:
        yield
    except (AlreadyExists, BadName, BadValue, WrongKind) as error:
        raise ConfigError([config.document.fault(("users", name), str(error))]) from None


def _fingerprint(config: Config) -> bytes:
    """Return a hash of the configured users, which leaves out the text of their passwords."""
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
        if starting and unset and _never_had(accounts.find(name), "password"):
            causes.append(("password_env", f"${user.password_env} is not set; set it first"))
        faults += [config.document.fault(("users", name, key), cause) for key, cause in causes]
    return faults


def _never_had(account: Account | None, password: str) -> bool:
    """Return True if the account is new, or has never had this kind of password."""
    if not account:
        return True
    seeded = account.properties.get(_SEEDED, "").split()
    return not getattr(account, password) and password not in seeded


async def _apply(accounts: Accounts, config: Config, name: str, *, seed: bool) -> None:
    user, account = config.users[name], accounts.get(name)
    with _faults_at(config, name):
        if seed:
            account = await _seed_passwords(accounts, account, user)
        await accounts.update(name, **_fields(accounts, account, user))


async def _seed_passwords(accounts: Accounts, account: Account, user: UserOptions) -> Account:
    name = account.name
    password = os.environ.get(user.password_env) if user.password_env else user.password
    if user.filestore_password is not None and account.filestore_follows:
        account = await accounts.set_filestore_password(name, user.filestore_password)
    if password and _never_had(account, "password"):
        account = await accounts.set_password(name, password)
    if user.directory_password is not None and _never_had(account, "directory_password"):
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
    # A key that the entry never gave is left to `fsgate user`. A removed key is reset.
    given = [key for key in _OPTIONAL if key in user.model_fields_set]
    for key in set(_OPTIONAL) - {*given, *account.properties.get(GOVERNED, "").split()}:
        del wanted[key]  # type: ignore[misc]
    seeded = [key for key in ("password", "directory_password") if not _never_had(account, key)]
    properties = {**account.properties, GOVERNED: " ".join(given), _SEEDED: " ".join(seeded)}
    wanted["enabled"] = properties.pop(_DROPPED, None) is not None or account.enabled
    wanted["properties"] = properties
    return wanted

"""Users and groups: the 1988 paper's `$Authority`, `$UserIDs`, `$GroupIDs` and `$UserData`."""

import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import groupby
from typing import TYPE_CHECKING, TypedDict, Unpack
from weakref import WeakSet

from backends.access import NOBODY, SYSTEM, Access, Privilege, Right
from backends.accounts.passwords import NULL, Passwords
from backends.catalog import keys
from backends.catalog.ledger import Quotas
from backends.catalog.records import Slot, decode_json, decoder, encode_json
from backends.errors import (
    AlreadyExists,
    BadName,
    BadValue,
    Damaged,
    LogonEnded,
    NotDirectory,
    UnknownAccount,
)
from backends.model import Header, Kind, altered
from backends.names import check_name, fold
from backends.volume.reserve import ADMINISTERING

if TYPE_CHECKING:  # A command reads accounts over the control socket, and has no catalog.
    from backends.catalog.catalog import Catalog

FILESTORE_PASSWORD = re.compile(r"[A-Za-z][A-Za-z0-9]{0,5}")
"""The form of password that the Edinburgh papers allow."""
HOME_ACCESS = Access(world=Right.READ)
"""Anyone may look in a home, and see the files in which they have some right."""

_DISABLED = "its account was disabled or removed"
_FIRST_USER = 1000
_LARGEST_RECORD = 256 * 1024


@dataclass(frozen=True, slots=True)
class Group:
    """A group of users, to which rights can be granted."""

    id: int
    """The group's token, which is negative."""
    name: str


@dataclass(frozen=True, slots=True)
class Account:
    """A user's record: identity, home, quotas, groups, privileges and password hashes."""

    id: int
    """The user's token, which is positive and never reused."""
    name: str
    home: str
    enabled: bool = True
    quota: int | None = None
    """In bytes, over all partitions."""
    partition: str = "A"
    """The partition of the user's home, and so of new files there."""
    partition_quotas: Mapping[str, int] = field(default_factory=dict)
    groups: tuple[int, ...] = ()
    """The user's other tokens. Another user's token grants that user's rights as an owner."""
    privileges: Privilege = Privilege.NONE
    supervisor: int = NOBODY
    """The token that has an owner's rights in the user's home, and so in files made there."""
    full_name: str = ""
    public_keys: tuple[str, ...] = ()
    properties: Mapping[str, str] = field(default_factory=dict)
    """Whatever a protocol or the gateway keeps about the account."""
    password: str = field(default="", repr=False)
    """This and the next two fields are hashes. No password matches an empty one."""
    filestore_password: str = field(default="", repr=False)
    directory_password: str = field(default="", repr=False)
    filestore_follows: bool = True
    """Whether setting `password` sets the filestore password too. True until that one is set."""


class AccountFields(TypedDict, total=False):
    """The fields of an `Account` that `add` and `update` take."""

    home: str
    enabled: bool
    quota: int | None
    partition: str
    partition_quotas: Mapping[str, int]
    groups: tuple[int, ...]
    privileges: Privilege
    supervisor: int
    full_name: str
    public_keys: tuple[str, ...]
    properties: Mapping[str, str]


@dataclass(eq=False)
class Logon:
    """One session's use of an account, which a change to that account can end for good."""

    user: int
    remote: bool
    """True for a client's logon. A program's own session outlasts a change of password."""
    ended_because: str = ""

    def refusal(self) -> LogonEnded:
        return LogonEnded(f"The logon has ended, since {self.ended_because or _DISABLED}.")


class Register:
    """The in-memory index of every user and group, by token and by name."""

    def __init__(self) -> None:
        self.by_id: dict[int, Account | Group] = {}
        self.by_name: dict[tuple[bool, str], Account | Group] = {}
        self.credentials: dict[int, tuple[tuple[int, ...], int]] = {}
        """The tokens and privileges of each enabled user, and of the administrator."""
        self._logons: WeakSet[Logon] = WeakSet()
        self.on_logons_ended: list[Callable[[], None]] = []
        self.set(SYSTEM, Group(SYSTEM, "$System"))
        self.credentials[SYSTEM] = (SYSTEM,), int(Privilege.ALL)

    def set(self, token: int, value: Account | Group | None) -> None:
        if old := self.by_id.pop(token, None):
            del self.by_name[token > 0, fold(old.name)]
            self.credentials.pop(token, None)
        if isinstance(value, Account) and value.enabled:
            self.credentials[token] = (token, *value.groups), int(value.privileges)
        if value:
            self.by_id[token] = self.by_name[token > 0, fold(value.name)] = value

    def log_on(self, user: int, remote: bool) -> Logon:
        barred = user > 0 and user not in self.credentials
        self._logons.add(logon := Logon(user, remote, _DISABLED if barred else ""))
        return logon

    def change(self, token: int, value: Account | Group | None, kept: Sequence[Logon] = ()) -> None:
        """Do `set`, and end the logons that this calls for. A new password spares those `kept`."""
        old = self.user(token)
        self.set(token, value)
        disabled = token not in self.credentials
        if old and (disabled or any(getattr(old, f) != getattr(value, f) for f in _LOGON_FIELDS)):
            for logon in self._logons:
                if logon.user == token and (disabled or (logon.remote and logon not in kept)):
                    logon.ended_because = _DISABLED if disabled else "its password was changed"
            for tell in self.on_logons_ended:
                tell()

    def user(self, token: int) -> Account | None:
        found = self.by_id.get(token)
        return found if isinstance(found, Account) else None

    def named(self, name: str) -> Account | None:
        found = self.by_name.get((True, fold(name)))
        return found if isinstance(found, Account) else None

    def name_of(self, token: int) -> str:
        found = self.by_id.get(token)
        return found.name if found else "" if token == NOBODY else f"#{token}"

    def quotas(self, token: int) -> Quotas:
        if user := self.user(token):
            return Quotas(user.name, user.quota, user.partition_quotas)
        return Quotas(self.name_of(token), None, {})


class Accounts:
    """Reads and changes users and groups. It checks no privilege, so guard access to it.

    Names are compared as file names are. Changes apply at once, to open sessions too. Disabling or
    removing an account ends its sessions for good, and aborts their open files. Setting its main or
    filestore password does the same to clients' logons, except those of the client that sets it.
    """

    def __init__(
        self, catalog: "Catalog", register: Register, passwords: Passwords, by: Sequence[Logon] = ()
    ) -> None:
        """`by` is the logon that makes the changes, if any, and then others of the same client."""
        self._by = by
        self._catalog = catalog
        self._register = register
        self._passwords = passwords

    def __iter__(self) -> Iterator[Account]:
        users = (user for user in self._register.by_id.values() if isinstance(user, Account))
        return iter(sorted(users, key=lambda user: fold(user.name)))

    def groups(self) -> list[Group]:
        groups = (group for group in self._register.by_id.values() if isinstance(group, Group))
        return sorted(groups, key=lambda group: -group.id)

    def find(self, name: str) -> Account | None:
        return self._register.named(name)

    def get(self, name: str) -> Account:
        if user := self.find(name):
            return user
        raise UnknownAccount(f"There is no user {name!r}.")

    def by_id(self, token: int) -> Account | None:
        return self._register.user(token)

    def find_group(self, name: str) -> Group | None:
        found = self._register.by_name.get((False, fold(name)))
        return found if isinstance(found, Group) else None

    def token_of(self, name: str) -> int:
        """Return the token of this user, or else this group. Raise `UnknownAccount` if neither."""
        if found := self.find(name) or self.find_group(name):
            return found.id
        raise UnknownAccount(f"There is no user or group {name!r}.")

    def name_of(self, token: int) -> str:
        """Return the user's or group's name: `#token` if it was removed, and "" for NOBODY."""
        return self._register.name_of(token)

    async def add(
        self,
        name: str,
        *,
        password: str | None = None,
        id: int | None = None,
        **given: Unpack[AccountFields],
    ) -> Account:
        """Add a user and make its home, by default `/name`. With no password it cannot log on."""
        check_account_name(name)
        main, filestore = await self._hash_both(password)

        def operation() -> Account:
            if self.find(name):
                raise AlreadyExists(f"There is already a user {name!r}.")
            user = Account(self._new_token(id, +1), name, f"/{name}")
            user = replace(user, password=main, filestore_password=filestore, **given)
            serial = self._catalog.new_id()
            self._catalog.put_slot(
                Slot(
                    keys.REGISTER, keys.folded(name), 1, name, user.id, serial, serial, 0, Kind.FILE
                )
            )
            return self._save_user(None, user)

        return await self._catalog.change(operation, ADMINISTERING)

    async def update(self, name: str, **changes: Unpack[AccountFields]) -> Account:
        """Change a user. A new `home` is made if need be; no file is moved."""
        return await self._change(name, changes)

    async def remove(self, name: str) -> None:
        """Remove a user, and none of its files."""

        def operation() -> None:
            user, folded = self.get(name), keys.folded(name)
            for slot in self._catalog.slots(keys.REGISTER, folded):
                self._catalog.remove_slot(slot)
            self._catalog.drop_unused_aliases(keys.REGISTER, folded)
            self._save(user.id, None)

        await self._catalog.change(operation, ADMINISTERING)

    async def add_group(self, name: str, *, id: int | None = None) -> Group:
        check_account_name(name)

        def operation() -> Group:
            if self.find_group(name):
                raise AlreadyExists(f"There is already a group {name!r}.")
            group = Group(self._new_token(id, -1), name)
            self._save(group.id, group)
            return group

        return await self._catalog.change(operation, ADMINISTERING)

    async def remove_group(self, name: str) -> None:
        """Remove a group, and take its token from its members."""

        def operation() -> None:
            group = self.find_group(name)
            if not group or group.id == SYSTEM:
                raise UnknownAccount(f"There is no group {name!r} that can be removed.")
            for user in self:
                if group.id in user.groups:
                    kept = tuple(token for token in user.groups if token != group.id)
                    self._save(user.id, replace(user, groups=kept))
            self._save(group.id, None)

        await self._catalog.change(operation, ADMINISTERING)

    async def set_password(self, name: str, password: str | None) -> Account:
        """Set the main password (None disables it), and the filestore's if `filestore_follows`."""
        main, filestore = await self._hash_both(password)
        changes = {"password": main}
        if self.get(name).filestore_follows:
            changes["filestore_password"] = filestore
        return await self._change(name, changes)

    async def set_filestore_password(
        self, name: str, password: str | None, *, directory: str | None = None
    ) -> Account:
        """Set the Edinburgh logon password: "" is the null password, and None disables it.

        If `directory` is given, set the directory password to it in the same step.
        """
        hashed = await self._hash_filestore(password)
        changes: dict[str, object] = {"filestore_password": hashed, "filestore_follows": False}
        if directory is not None:
            changes["directory_password"] = await self._hash_filestore(directory)
        return await self._change(name, changes)

    async def set_directory_password(self, name: str, password: str | None) -> Account:
        """Set the password that others quote to use this home: "" admits all, and None no one."""
        return await self._change(
            name, {"directory_password": await self._hash_filestore(password)}
        )

    async def skip_ids(self, next_id: int) -> None:
        """Choose no ID before `next_id` from now on: for users, or if it is negative for groups."""
        if not 0 < abs(next_id) <= 2**31:
            raise BadValue("An ID is a 32-bit number other than zero.")
        sign = 1 if next_id > 0 else -1
        await self._catalog.change(lambda: self._use_ids(sign, abs(next_id) - 1), ADMINISTERING)

    async def _hash_both(self, password: str | None) -> tuple[str, str]:
        if password is None:
            return "", ""
        if not password:
            raise BadValue("A password cannot be empty.")
        filestore = password if FILESTORE_PASSWORD.fullmatch(password) else None
        return await self._passwords.hash(password), await self._hash_filestore(filestore)

    async def _hash_filestore(self, password: str | None) -> str:
        if not password:
            return "" if password is None else NULL
        if not FILESTORE_PASSWORD.fullmatch(password):
            raise BadValue("A filestore password is a letter and up to five letters or digits.")
        return await self._passwords.hash(password.upper())

    async def _change(self, name: str, changes: Mapping[str, object]) -> Account:
        def operation() -> Account:
            if self._by and self._by[0].ended_because:  # While the new password was being hashed.
                raise self._by[0].refusal()
            old = self.get(name)
            return self._save_user(old, replace(old, **changes))  # type: ignore[arg-type]

        user = self.get(name)
        if all(getattr(user, key) == value for key, value in changes.items()):
            await self._catalog.volume.durable()
            return user
        return await self._catalog.change(operation, ADMINISTERING)

    def _new_token(self, wanted: int | None, sign: int) -> int:
        token = sign * (self._use_ids(sign, 0) + 1) if wanted is None else wanted
        if not 0 < sign * token < 2**31:
            raise BadValue("A user's ID is positive and a group's negative, within 32 bits.")
        if token in self._register.by_id:
            raise AlreadyExists(f"ID {token} belongs to {self.name_of(token)}.")
        self._use_ids(sign, sign * token)
        return token

    def _use_ids(self, sign: int, up_to: int) -> int:
        """Count the IDs of one sign as used, up to this absolute value. Return the last used."""
        key = keys.setting("store.last-user" if sign > 0 else "store.last-group")
        stored = self._catalog.get_long(key)
        last = int.from_bytes(stored) if stored else _FIRST_USER - 1 if sign > 0 else -SYSTEM
        self._catalog.put_long(key, keys.number(last := max(last, up_to)))
        return last

    def _save_user(self, old: Account | None, user: Account) -> Account:
        known = self._catalog.ledger.partitions
        before = {old.partition, *old.partition_quotas} if old else set()
        for partition in {user.partition, *user.partition_quotas} - before - set(known):
            raise BadValue(f"There is no partition {partition!r}; there is {', '.join(known)}.")
        if min([user.quota or 0, *user.partition_quotas.values()]) < 0:
            raise BadValue("A quota cannot be negative.")
        if not all(0 < abs(token) < 2**31 for token in (*user.groups, user.supervisor or 1)):
            raise BadValue("A token is a 32-bit number other than zero.")
        user = replace(user, home="/" + "/".join(filter(None, user.home.split("/"))))
        if not old or any(getattr(old, f) != getattr(user, f) for f in _HOME_FIELDS):
            self._make_home(user)
        self._save(user.id, user)
        return user

    def _make_home(self, user: Account) -> None:
        """Create the home and its parents. Take over an existing home that no user owns."""
        catalog, now = self._catalog, time.time_ns()
        directory, path = catalog.header(keys.ROOT), ""
        for name in filter(None, user.home.split("/")):
            check_name(name)
            path += f"/{name}"
            if slot := catalog.newest(directory.id, keys.folded(name)):
                if slot.kind is not Kind.DIRECTORY:
                    raise NotDirectory(f"{user.home} cannot be a home: {name} is not a directory.")
                directory = catalog.header(slot.file)
                continue
            subject = directory.id, keys.folded(name)
            catalog.sharing.require(subject, Right.MODIFY, Right.ALL, user.home)
            version = catalog.versions.next(*subject)
            made = system_directory(catalog.new_id(), name, now)
            catalog.save_header(None, made)
            catalog.put_slot(catalog.new_slot(directory.id, name, version, made))
            catalog.note("mkdir", path)
            directory = made
        if directory.id != keys.ROOT and (
            directory.owner == user.id or not self._register.user(directory.owner)
        ):
            home = altered(
                directory, owner=user.id, supervisor=user.supervisor, partition=user.partition
            )
            catalog.save_header(directory, home)
            catalog.note_attributes(path, 0, directory, home)

    def _save(self, token: int, value: Account | Group | None) -> None:
        record = None
        if value:
            record = encode_json({f.name: getattr(value, f.name) for f in fields(value)})
            if len(record) > _LARGEST_RECORD:
                raise BadValue(f"An account may hold {_LARGEST_RECORD} bytes of keys and text.")
            try:
                decode_json(record, _STORED_FIELDS)
            except Damaged:
                raise BadValue(f"Something given for {value.name} cannot be stored.") from None
        self._catalog.put_long(keys.account(token), record)
        old = self._register.by_id.get(token)
        detail = "added" if value else "removed"
        if old and value:
            names = (f.name for f in fields(old))
            detail = " ".join(name for name in names if getattr(old, name) != getattr(value, name))
        if detail and (subject := value or old):
            self._catalog.note("account", name="group:" * (token < 0) + subject.name, detail=detail)

        def apply() -> None:
            self._register.change(token, value, self._by)
            self._catalog.volume.on_rollback(lambda: self._register.change(token, old, self._by))

        self._catalog.effects.callbacks.append(apply)


_STORED_FIELDS: dict[str, object] = {
    **dict.fromkeys(("name", "home", "partition", "full_name"), str),
    **dict.fromkeys(("password", "filestore_password", "directory_password"), str),
    **dict.fromkeys(("id", "privileges", "supervisor"), int),
    **dict.fromkeys(("enabled", "filestore_follows"), bool),
    "quota": int | None,
    "groups": list[int],
    "public_keys": list[str],
    "partition_quotas": dict[str, int],
    "properties": dict[str, str],
}
_LOGON_FIELDS = ("password", "filestore_password")
_HOME_FIELDS = ("home", "supervisor", "partition")


def system_directory(id: int, name: str, now: int) -> Header:
    """Return the header of a `$System` directory that anyone may list. New files are private."""
    return Header(
        id,
        Kind.DIRECTORY,
        SYSTEM,
        HOME_ACCESS,
        defaults=Access(),
        creation_name=name,
        created=now,
        modified=now,
        accessed=now,
    )


@decoder
def decode_accounts(records: list[tuple[bytes, bytes]]) -> list[Account | Group]:
    """Return the users and groups in the tree's account records."""
    found: list[Account | Group] = []
    for _, parts in groupby(records, key=lambda record: record[0][:9]):
        stored = decode_json(b"".join(value for _, value in parts), _STORED_FIELDS)
        if stored["id"] < 0:
            found.append(Group(**stored))
            continue
        user = Account(**stored)
        groups, public_keys = tuple(user.groups), tuple(user.public_keys)
        privileges = Privilege(user.privileges)
        found.append(replace(user, groups=groups, public_keys=public_keys, privileges=privileges))
    return found


def check_account_name(name: str) -> None:
    check_name(name)
    if not name.isprintable() or name != name.strip() or len(name) > 64:
        raise BadName(f"{name!r} cannot be an account's name: use up to 64 printing characters.")

"""Loading `$GroupIDs`, `$UserIDs` and `$UserData` (*The New Filestores*, sections 5.3 to 5.5)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from backends import NOBODY, SYSTEM, Accounts, Privilege
from backends.accounts.users import AccountFields
from backends.names import fold
from gateway.config.values import parse_account_name, parse_home
from gateway.errors import ConfigError, Fault
from gateway.textfile import read_text
from protocols.edinburgh.codec.user_files import parse_ids, parse_next_id, parse_user_data


@dataclass
class UserRecord:
    """One user as the files describe it. IDs are the files' own, and may differ in the store."""

    name: str
    id: int | None = None
    privileges: Privilege = Privilege.NONE
    supervisor: int = NOBODY
    groups: tuple[int, ...] = ()
    fields: AccountFields = field(default_factory=AccountFields)
    origin: Fault | None = None
    """The user's line in `$UserIDs`, for error messages."""


class UserFiles:
    """Any of the three files, parsed and checked. Raises `ConfigError` with every bad line."""

    def __init__(
        self,
        user_ids: Path | None = None,
        group_ids: Path | None = None,
        user_data: Path | None = None,
    ) -> None:
        self.users: dict[str, UserRecord] = {}
        self.groups: dict[int, str] = {}
        self.notes: list[str] = []
        """Messages for the operator, such as that an ID was changed or a line ignored."""
        self._faults: list[Fault] = []
        self._next_ids: list[int] = []
        readers = (
            (group_ids, self._parse_group_line, -1),
            (user_ids, self._parse_ids_line, +1),
            (user_data, self._parse_data_line, 0),
        )
        for path, read_line, sign in readers:
            lines = list(self._lines(path, read_line == self._parse_ids_line)) if path else []
            for origin in lines:
                with self._faults_at(origin):
                    if not origin.text.startswith("!"):
                        read_line(origin)
                    elif sign and origin is lines[-1] and (number := parse_next_id(origin.text)):
                        self._next_ids.append(sign * number)
        if self._faults:
            raise ConfigError(self._faults)

    async def load(self, accounts: Accounts) -> None:
        """Add missing accounts and update the rest. A new one keeps its ID unless that is taken."""
        own_ids = {user.id for user in self.users.values()}
        for user in self.users.values():
            for token in (user.supervisor, *user.groups):
                if user.origin and token > 0 and not (token in own_ids or accounts.by_id(token)):
                    cause = f"no user has the ID {token}; add that user, or change the number"
                    self._faults.append(user.origin._replace(text=cause))
        if self._faults:
            raise ConfigError(self._faults)
        for next_id in self._next_ids:  # The IDs before it may have been someone's (section 5.4).
            await accounts.skip_ids(next_id)
        tokens = await self._add_groups(accounts) | await self._add_users(accounts)
        for user in self.users.values():
            changes = user.fields.copy()
            if user.id is not None:
                changes["privileges"] = user.privileges
                changes["supervisor"] = tokens.get(user.supervisor, user.supervisor)
                changes["groups"] = tuple(tokens.get(token, token) for token in user.groups)
            await accounts.update(user.name, **changes)

    async def _add_groups(self, accounts: Accounts) -> dict[int, int]:
        """Add missing groups. Return the store's ID for each of the files' group IDs."""
        names = dict(self.groups)
        for user in self.users.values():
            for token in (user.supervisor, *user.groups):
                if token < 0 and token not in names:
                    # An unrelated group that happens to have this ID must gain no members.
                    known = accounts.name_of(token)
                    names[token] = known if known.startswith("$") else f"$Group{-token}"
        tokens = {}
        for token in sorted(names, key=lambda token: not _is_free(accounts, token)):
            group = accounts.find_group(names[token]) or await accounts.add_group(
                names[token], id=token if _is_free(accounts, token) else None
            )
            tokens[token] = self._renumbered(group.name, token, group.id)
        return tokens

    async def _add_users(self, accounts: Accounts) -> dict[int, int]:
        tokens = {}
        for user in sorted(self.users.values(), key=lambda p: not _is_free(accounts, p.id)):
            account = accounts.find(user.name) or await accounts.add(
                user.name,
                id=user.id if _is_free(accounts, user.id) else None,
                **user.fields,
            )
            if user.id is not None:
                tokens[user.id] = self._renumbered(account.name, user.id, account.id)
            if fold(home := user.fields.get("home", account.home)) != fold(account.home):
                self.notes.append(f"{account.name}'s home is {home}; files stay in {account.home}.")
        return tokens

    def _renumbered(self, name: str, wanted: int, given: int) -> int:
        if given != wanted:
            self.notes.append(f"{name} has the ID {given} here, in place of {wanted}.")
        return given

    def _lines(self, path: Path, skip_first: bool) -> Iterator[Fault]:
        """Yield each line that is not blank, as a `Fault` that gives its position."""
        try:
            lines = read_text(path).split("\n")
        except ConfigError as error:
            self._faults += error.faults
            return
        if not any(map(str.strip, lines)):
            self._faults.append(Fault(str(path), 0, "it is empty; is this the right file?"))
        for number, line in enumerate(map(str.strip, lines), 1):
            if not line:
                continue
            if number == 1 and skip_first and not line.startswith("!"):
                self.notes.append(f"{path}:1 was left out: the first line is always ignored.")
            else:
                yield Fault(str(path), number, line)

    @contextmanager
    def _faults_at(self, origin: Fault) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self._faults.append(origin._replace(text=str(error)))

    def _parse_group_line(self, line: Fault) -> None:
        name, numbers = _name_and_numbers(line.text)
        if len(numbers) != 1 or numbers[0] >= 0:
            raise ValueError("a line is a group's name and its negative ID, such as $Staff -2")
        self._name_group(name, numbers[0])

    def _name_group(self, name: str, token: int) -> None:
        if token == SYSTEM and fold(name) != "$system":
            raise ValueError("the ID -1 is $System's; choose another")
        for other, known in self.groups.items():
            if (other == token) != (fold(known) == fold(name)):
                raise ValueError(f"{known} already has the ID {other}; change one of them")
        self.groups[token] = name

    def _parse_ids_line(self, line: Fault) -> None:
        name, numbers = _name_and_numbers(line.text)
        if numbers and numbers[0] < 0:
            self._name_group(name, numbers[0])
            return
        if len(numbers) < 3:
            raise ValueError("a line is a name, an ID, a privilege mask, a supervisor, and groups")
        token, mask, supervisor, *groups = numbers
        if NOBODY in (token, *groups):
            raise ValueError("the ID 0 is reserved; choose another")
        if not 0 <= mask <= Privilege.ALL:
            raise ValueError(f"{mask} is not a privilege mask; give one from 0 to 15")
        for other in self.users.values():
            if other.id == token or fold(other.name) == fold(name):
                raise ValueError(f"{other.name} already has the ID {other.id}; change one of them")
        self.users[fold(name)] = UserRecord(
            name, token, Privilege(mask), supervisor, tuple(groups), origin=line
        )

    def _parse_data_line(self, line: Fault) -> None:
        name, home, full_name = parse_user_data(line.text)
        user = self.users.setdefault(fold(name), UserRecord(parse_account_name(name)))
        if user.fields:
            raise ValueError(f"{user.name} is described twice; remove one of the lines")
        user.fields = AccountFields(home=parse_home(home), full_name=full_name)


def _name_and_numbers(line: str) -> tuple[str, list[int]]:
    name, numbers = parse_ids(line)
    return parse_account_name(name), numbers


def _is_free(accounts: Accounts, token: int | None) -> bool:
    return token is not None and accounts.name_of(token) == f"#{token}"

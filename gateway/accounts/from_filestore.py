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
from protocols.edinburgh.codec.user_files import parse_ids, parse_user_data


@dataclass
class Person:
    """What the files say of one user. IDs are the files' own."""

    name: str
    id: int | None = None
    privileges: Privilege = Privilege.NONE
    supervisor: int = NOBODY
    groups: tuple[int, ...] = ()
    described: AccountFields = field(default_factory=AccountFields)
    origin: Fault | None = None
    """Its line in `$UserIDs`."""


class UserFiles:
    """Any of the three files, read and checked. Raises `ConfigError` with every bad line."""

    def __init__(
        self,
        user_ids: Path | None = None,
        group_ids: Path | None = None,
        user_data: Path | None = None,
    ) -> None:
        self.people: dict[str, Person] = {}
        self.groups: dict[int, str] = {}
        self.notes: list[str] = []
        """What the operator should know of how the files were taken."""
        self._faults: list[Fault] = []
        readers = (group_ids, self._group), (user_ids, self._ids), (user_data, self._data)
        for path, read_line in readers:
            for origin in self._lines(path, read_line == self._ids) if path else ():
                with self._blamed_on(origin):
                    read_line(origin)
        if self._faults:
            raise ConfigError(self._faults)

    async def load(self, accounts: Accounts) -> None:
        """Add what is missing and update the rest. An ID is kept unless it is already taken."""
        own_ids = {person.id for person in self.people.values()}
        for person in self.people.values():
            for token in (person.supervisor, *person.groups):
                if person.origin and token > 0 and not (token in own_ids or accounts.by_id(token)):
                    cause = f"no user has the ID {token}; add that user, or change the number"
                    self._faults.append(person.origin._replace(text=cause))
        if self._faults:
            raise ConfigError(self._faults)
        tokens = await self._add_groups(accounts) | await self._add_users(accounts)
        for person in self.people.values():
            changes = person.described.copy()
            if person.id is not None:
                changes["privileges"] = person.privileges
                changes["supervisor"] = tokens.get(person.supervisor, person.supervisor)
                changes["groups"] = tuple(tokens.get(token, token) for token in person.groups)
            await accounts.update(person.name, **changes)

    async def _add_groups(self, accounts: Accounts) -> dict[int, int]:
        """Return the store's token for each of the files' group IDs."""
        names = dict(self.groups)
        for person in self.people.values():
            for token in (person.supervisor, *person.groups):
                if token < 0 and token not in names:
                    # A group from elsewhere that happens to have this number gains no members.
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
        for person in sorted(self.people.values(), key=lambda p: not _is_free(accounts, p.id)):
            account = accounts.find(person.name) or await accounts.add(
                person.name,
                id=person.id if _is_free(accounts, person.id) else None,
                **person.described,
            )
            if person.id is not None:
                tokens[person.id] = self._renumbered(account.name, person.id, account.id)
            if fold(home := person.described.get("home", account.home)) != fold(account.home):
                self.notes.append(f"{account.name}'s home is {home}; files stay in {account.home}.")
        return tokens

    def _renumbered(self, name: str, wanted: int, given: int) -> int:
        if given != wanted:
            self.notes.append(f"{name} has the ID {given} here, in place of {wanted}.")
        return given

    def _lines(self, path: Path, skip_first: bool) -> Iterator[Fault]:
        """Each line that is not a comment, with where it is."""
        try:
            lines = read_text(path).split("\n")
        except ConfigError as error:
            self._faults += error.faults
            return
        if not any(map(str.strip, lines)):
            self._faults.append(Fault(str(path), 0, "it is empty; is this the right file?"))
        for number, line in enumerate(map(str.strip, lines), 1):
            if not line or line.startswith("!"):
                continue
            if number == 1 and skip_first:
                self.notes.append(f"{path}:1 was left out: the first line is always ignored.")
            else:
                yield Fault(str(path), number, line)

    @contextmanager
    def _blamed_on(self, origin: Fault) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self._faults.append(origin._replace(text=str(error)))

    def _group(self, line: Fault) -> None:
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

    def _ids(self, line: Fault) -> None:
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
        for other in self.people.values():
            if other.id == token or fold(other.name) == fold(name):
                raise ValueError(f"{other.name} already has the ID {other.id}; change one of them")
        self.people[fold(name)] = Person(
            name, token, Privilege(mask), supervisor, tuple(groups), origin=line
        )

    def _data(self, line: Fault) -> None:
        name, home, full_name = parse_user_data(line.text)
        person = self.people.setdefault(fold(name), Person(parse_account_name(name)))
        if person.described:
            raise ValueError(f"{person.name} is described twice; remove one of the lines")
        person.described = AccountFields(home=parse_home(home), full_name=full_name)


def _name_and_numbers(line: str) -> tuple[str, list[int]]:
    name, numbers = parse_ids(line)
    return parse_account_name(name), numbers


def _is_free(accounts: Accounts, token: int | None) -> bool:
    return token is not None and accounts.name_of(token) == f"#{token}"

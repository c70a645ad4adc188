"""`fsgate user`: the administration utility of *The New Filestores*, section 5.6."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from backends import NOBODY, SECTOR, Account, Accounts, Privilege
from backends.accounts.users import AccountFields
from gateway.accounts.editing import group_token, password_states, refuse_mistakes
from gateway.accounts.from_filestore import UserFiles
from gateway.accounts.from_yaml import GOVERNED, warn_if_governed
from gateway.cli.context import (
    Context,
    async_command,
    count_text,
    json_option,
    print_json,
    print_table,
    size_text,
)
from gateway.cli.group import group, report_leavers
from gateway.cli.prompts import ask_new_password, piped_password
from gateway.cli.signals import cancel_on_signal
from gateway.config.values import parse_home, parse_privileges, parse_public_key
from gateway.errors import GatewayError
from gateway.textfile import read_text
from protocols.edinburgh.codec.names import OWNERS
from protocols.trace import printable

if TYPE_CHECKING:
    from gateway.control.proxies import AnyAdministration

CommandT = TypeVar("CommandT", bound=Callable[..., Any])

_UNLIMITED = -1
_FILE = click.Path(dir_okay=False, path_type=Path)


@dataclass(frozen=True)
class AccountDescription:
    """An account as `fsgate user list` and `show` print it. Sizes are in bytes."""

    name: str
    edinburgh_name: str
    id: int
    full_name: str
    enabled: bool
    home: str
    used: int
    files: int
    quota: int | None
    partition: str
    partition_quotas: dict[str, int]
    groups: list[str]
    acts_for: list[str]
    supervisor: str | None
    privileges: list[str]
    password: str
    filestore_password: str
    directory_password: str
    public_keys: tuple[str, ...]
    in_configuration: bool


async def _describe(administration: "AnyAdministration", account: Account) -> AccountDescription:
    name_of, usage = administration.accounts.name_of, await administration.usage(account.name)
    states = password_states(account)
    return AccountDescription(
        name=account.name,
        edinburgh_name=await administration.session.shown_owner(account, OWNERS),
        id=account.id,
        full_name=account.full_name,
        enabled=account.enabled,
        home=account.home,
        used=usage.blocks * SECTOR,
        files=usage.files,
        quota=account.quota,
        partition=account.partition,
        partition_quotas=dict(account.partition_quotas),
        groups=[name_of(token) for token in account.groups if token < 0],
        acts_for=[name_of(token) for token in account.groups if token > 0],
        supervisor=name_of(account.supervisor) or None,
        privileges=[str(privilege.name).lower() for privilege in account.privileges],
        password=states["main"],
        filestore_password=states["filestore"],
        directory_password=states["directory"],
        public_keys=account.public_keys,
        in_configuration=GOVERNED in account.properties,
    )


def _split_commas(text: str) -> tuple[str, ...]:
    return tuple(word for word in map(str.strip, text.split(",")) if word not in ("", "none"))


def _quota(text: str) -> int:
    from backends.options import parse_size

    size = _UNLIMITED if text.lower() == "none" else parse_size(text)
    assert isinstance(size, int)
    return size


def _partition_quotas(text: str) -> dict[str, int]:
    pairs = [word.partition("=") for word in _split_commas(text)]
    return {name.upper(): size for name, _, quota in pairs if (size := _quota(quota)) >= 0}


def _privileges(text: str) -> Privilege:
    return parse_privileges(_split_commas(text))


def _account_options(command: CommandT) -> CommandT:
    options: list[tuple[str, Callable[[str], object], str, str]] = [
        ("--full-name", str, "TEXT", "The person's name."),
        ("--home", parse_home, "PATH", "The home, which is made if need be. No file is moved."),
        ("--quota", _quota, "SIZE", "Such as 10MiB, or none."),
        ("--partition", str.upper, "LETTER", "Where the home is."),
        ("--partition-quotas", _partition_quotas, "A=SIZE,...", "A quota in each partition."),
        ("--groups", _split_commas, "GROUP,...", "All of its groups, or none."),
        ("--acts-for", _split_commas, "USER,...", "Users whose authority it also has, or none."),
        ("--supervisor", str, "NAME", "A user or group with an owner's rights in the home."),
        ("--privileges", _privileges, "WORD,...", "Of readall, bypass, bootarea, admin; or none."),
    ]
    for flag, convert, metavar, text in reversed(options):
        command = click.option(flag, type=convert, metavar=metavar, help=text)(command)
    return command


def _fields(accounts: Accounts, old: Iterable[int], options: dict[str, Any]) -> AccountFields:
    """Convert the given options to account fields. `old` is the account's present `groups`."""
    given: Any = {key: value for key, value in options.items() if value is not None}
    groups, acts_for = given.pop("groups", None), given.pop("acts_for", None)
    if groups is not None or acts_for is not None:
        kept = [token for token in old if (groups if token < 0 else acts_for) is None]
        named = [group_token(accounts, name) for name in groups or ()]
        named += [accounts.get(name).id for name in acts_for or ()]
        given["groups"] = tuple(dict.fromkeys(kept + named))
    if (supervisor := given.get("supervisor")) is not None:
        given["supervisor"] = accounts.token_of(supervisor) if _split_commas(supervisor) else NOBODY
    if given.get("quota") == _UNLIMITED:
        given["quota"] = None
    fields: AccountFields = given
    return fields


async def _ask_password(given: str | None) -> str:
    if given not in (None, "-"):
        return str(given)
    if sys.stdin.isatty():
        with cancel_on_signal():
            return await ask_new_password()
    if not (line := await piped_password()):
        raise click.UsageError("There is no password on standard input; give --password.")
    return line


def _warn_if_edinburgh_closed(account: Account) -> None:
    if account.password and not account.filestore_password:
        cure = f"fsgate user passwd --filestore {account.name}"
        click.echo(f"Edinburgh logon is closed for {account.name}; to open it: {cure}")


@click.group()
def user() -> None:
    """Manage users, groups, passwords and quotas. Changes apply at once."""


user.add_command(group)


@user.command("list")
@json_option
@async_command
async def list_(context: Context, as_json: bool) -> None:
    """List the users."""
    async with context.administer(read_only=True) as administration:
        users = [await _describe(administration, account) for account in administration.accounts]
    if as_json:
        print_json(users)
        return
    rows = [
        (
            each.name + " (disabled)" * (not each.enabled),
            each.home,
            each.files,
            size_text(each.used),
            "none" if each.quota is None else size_text(each.quota),
            ",".join(each.groups),
            ",".join(each.privileges),
        )
        for each in users
    ]
    print_table(("User", "Home", "Files", "Used", "Quota", "Groups", "Privileges"), rows)


@user.command()
@click.argument("name")
@json_option
@async_command
async def show(context: Context, name: str, as_json: bool) -> None:
    """Show everything about a user."""
    async with context.administer(read_only=True) as administration:
        found = await _describe(administration, administration.accounts.get(name))
    if as_json:
        print_json(found)
        return
    texts = vars(found) | {
        "used": size_text(found.used),
        "quota": None if found.quota is None else size_text(found.quota),
        "partition_quotas": [f"{k}={size_text(v)}" for k, v in found.partition_quotas.items()],
    }
    print_table((), [(key.replace("_", " "), _text(value)) for key, value in texts.items()])


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        value = ", ".join(value)
    return "none" if value in (None, "") else str(value)


@user.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@click.option("--password", help="With -, it is asked for, or read from standard input.")
@_account_options
@async_command
async def add(context: Context, names: list[str], password: str | None, **options: Any) -> None:
    """Add users, and make their homes. One with no password cannot log on."""
    password = password and await _ask_password(password)
    async with context.administer() as administration:
        accounts = administration.accounts
        fields = _fields(accounts, (), options)
        for name in names:
            await refuse_mistakes(administration.session, accounts, name, fields)
            account = await accounts.add(name, password=password, **fields)
            click.echo(f"Added {name}, with the home {account.home}.")
            _warn_if_edinburgh_closed(account)
            if not password:
                click.echo(f"To let {name} log on: fsgate user passwd {name}")


@user.command("set")
@click.argument("name")
@_account_options
@click.option("--enable/--disable", "enabled", default=None, help="Whether it can be used at all.")
@async_command
async def set_(context: Context, name: str, **options: Any) -> None:
    """Change a user. What is not given stays as it is."""
    if all(value is None for value in options.values()):
        raise click.UsageError("Say what to change, such as --quota 10MiB.")
    async with context.administer() as administration:
        accounts = administration.accounts
        fields = _fields(accounts, held := accounts.get(name).groups, options)
        await refuse_mistakes(administration.session, accounts, name, fields)
        warn_if_governed(account := await accounts.update(name, **fields), fields)
        if set(held) - set(account.groups):
            await report_leavers(administration, [name])


@user.command()
@click.argument("name")
@click.option("--files-to", "heir", metavar="USER", help="The user who gets its files.")
@async_command
async def remove(context: Context, name: str, heir: str | None) -> None:
    """Remove a user, and none of its files. With --files-to, NAME may be a removed user's #ID."""
    async with context.administer() as administration:
        account = administration.accounts.find(name)
        await administration.remove_account(name, heir)
    if account:
        click.echo(f"Removed {account.name}. Its files stay, in {account.home}.")
    if heir:
        click.echo(f"The files of {name} now belong to {heir}.")
    elif account:
        click.echo(f"To give them away: fsgate user remove '#{account.id}' --files-to USER")
    if account and GOVERNED in account.properties:
        click.echo("Remove it from the configuration too, or the next start will add it.", err=True)


@user.command()
@click.argument("name")
@click.option("--password", help="Unless given, it is asked for, or read from standard input.")
@click.option("--filestore", is_flag=True, help="Set the Edinburgh logon password alone.")
@click.option("--directory", is_flag=True, help="Set the 1977 directory password.")
@click.option("--null", is_flag=True, help="With either of those: let any password match.")
@click.option("--close", is_flag=True, help="Let no password match.")
@async_command
async def passwd(
    context: Context,
    name: str,
    password: str | None,
    filestore: bool,
    directory: bool,
    null: bool,
    close: bool,
) -> None:
    """Change a password.

    The Edinburgh password follows the main one, where that is a letter and up to five letters or
    digits, until it is set with --filestore or by a Pass command.
    """
    if (filestore and directory) or null + close + (password is not None) > 1:
        raise click.UsageError("Those options cannot be given together.")
    if null and not (filestore or directory):
        raise click.UsageError("Only --filestore and --directory can be --null.")
    new = None if close else "" if null else await _ask_password(password)
    if new == "" and not null:
        raise click.UsageError("The password is empty; give one, or use --close.")
    async with context.administer() as administration:
        accounts = administration.accounts
        if filestore:
            await accounts.set_filestore_password(name, new)
        elif directory:
            await accounts.set_directory_password(name, new)
        else:
            account = await accounts.set_password(name, new)
            _warn_if_edinburgh_closed(account)
            if account.filestore_password and not account.filestore_follows:
                click.echo("The Edinburgh password is separate, and stays; see --filestore.")


@user.group()
def key() -> None:
    """Manage the public keys with which a user logs on to SFTP."""


def _keys_in(file: Path) -> list[str]:
    lines = [line for line in map(str.strip, read_text(file).split("\n")) if line[:1] not in "#"]
    try:
        return [parse_public_key(line) for line in lines or [""]]
    except ValueError as error:
        raise click.UsageError(f"{file}: {error}.") from None


async def _change_keys(context: Context, name: str, file: Path, *, adding: bool) -> None:
    keys = {line.split()[1]: line for line in _keys_in(file)}
    async with context.administer() as administration:
        held = administration.accounts.get(name).public_keys
        kept = [line for line in held if keys.keys().isdisjoint(line.split())]
        if not adding and len(kept) == len(held):
            raise GatewayError(f"{name} has no key that is in {file}; see `fsgate user show`.")
        public_keys = (*kept, *keys.values()) if adding else tuple(kept)
        account = await administration.accounts.update(name, public_keys=public_keys)
    warn_if_governed(account, ["public_keys"])


@key.command("add")
@click.argument("name")
@click.argument("file", type=_FILE)
@async_command
async def add_key(context: Context, name: str, file: Path) -> None:
    """Give a user the keys in FILE, such as id_ed25519.pub."""
    await _change_keys(context, name, file, adding=True)


@key.command("remove")
@click.argument("name")
@click.argument("file", type=_FILE)
@async_command
async def remove_key(context: Context, name: str, file: Path) -> None:
    """Take the keys in FILE from a user."""
    await _change_keys(context, name, file, adding=False)


@user.command()
@click.option("--user-ids", type=_FILE, help="A $UserIDs file: IDs, privileges and groups.")
@click.option("--group-ids", type=_FILE, help="A $GroupIDs file: the groups' names.")
@click.option("--user-data", type=_FILE, help="A $UserData file: homes and full names.")
@async_command
async def load(context: Context, **paths: Path | None) -> None:
    """Add or update users and groups from the 1988 paper's files.

    Give together those that you have. They hold no passwords, so a new user cannot yet log on.
    """
    if not any(paths.values()):
        raise click.UsageError("Give --user-ids, --group-ids or --user-data.")
    files = UserFiles(**paths)
    async with context.administer() as administration:
        await files.load(administration.accounts)
        for record in files.users.values():
            changed = [*record.fields, *(["groups", "privileges"] if record.id else [])]
            warn_if_governed(administration.accounts.get(record.name), changed)
    for note in files.notes:
        click.echo(printable(note), err=True)
    click.echo(f"Loaded {count_text(len(files.users), 'user')}.")

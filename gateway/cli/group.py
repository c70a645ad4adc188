"""`fsgate user group`, which manages groups and their members."""

from collections.abc import Callable, Coroutine, Sequence
from typing import Any

import click

from gateway.accounts.editing import group_token
from gateway.accounts.from_yaml import warn_if_governed
from gateway.cli.attributes import report_creators
from gateway.cli.context import Context, async_command, json_option, print_json, print_table
from gateway.control.proxies import AnyAdministration
from gateway.locations.store import StoreLocation


@click.group()
def group() -> None:
    """Manage groups and their members."""


@group.command("list")
@json_option
@async_command
async def list_(context: Context, as_json: bool) -> None:
    """List the groups."""
    async with context.administer(read_only=True) as administration:
        accounts = administration.accounts
        rows = [
            (each.name, each.id, [user.name for user in accounts if each.id in user.groups])
            for each in accounts.groups()
        ]
    if as_json:
        print_json([{"name": name, "id": id, "members": members} for name, id, members in rows])
    else:
        print_table(("Group", "ID", "Members"), [(*row[:2], ", ".join(row[2])) for row in rows])


def _group_command(function: Callable[..., Coroutine[Any, Any, None]]) -> click.Command:
    return group.command()(click.argument("name", metavar="GROUP")(async_command(function)))


@_group_command
async def add(context: Context, name: str) -> None:
    """Make a group."""
    async with context.administer() as administration:
        await administration.accounts.add_group(name)


@_group_command
async def remove(context: Context, name: str) -> None:
    """Remove a group. What files granted or denied to it then applies to no one."""
    async with context.administer() as administration:
        found = (accounts := administration.accounts).find_group(name)
        members = [user.name for user in accounts if found and found.id in user.groups]
        await accounts.remove_group(name)
        await report_leavers(administration, members)


@_group_command
@click.argument("users", nargs=-1, required=True)
async def join(context: Context, name: str, users: tuple[str, ...]) -> None:
    """Make users members of a group."""
    await _change_members(context, name, users, joining=True)


@_group_command
@click.argument("users", nargs=-1, required=True)
async def leave(context: Context, name: str, users: tuple[str, ...]) -> None:
    """Take users out of a group."""
    await _change_members(context, name, users, joining=False)


async def _change_members(
    context: Context, name: str, users: tuple[str, ...], *, joining: bool
) -> None:
    async with context.administer() as administration:
        accounts = administration.accounts
        token = group_token(accounts, name)
        for account in [accounts.get(user) for user in users]:
            others = tuple(held for held in account.groups if held != token)
            await accounts.update(account.name, groups=(*others, token) if joining else others)
            warn_if_governed(account, ["groups"])
        if not joining:
            await report_leavers(administration, users)


async def report_leavers(administration: AnyAdministration, users: Sequence[str]) -> None:
    """Say what these users, who have left a group, still hold as creators."""
    store = StoreLocation(administration.session, administration.accounts)
    if leavers := {store.principal(f"user:{name}") for name in users}:
        await report_creators(store, await store.get(()), leavers)

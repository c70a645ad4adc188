"""Shares a file or tree in the store, and reports who has access to it and why."""

from collections import Counter
from collections.abc import AsyncGenerator, Mapping
from contextlib import suppress
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

from backends import Kind, Right
from backends.errors import AccessDenied, Changed, NotFound
from backends.names import fold
from gateway.locations.model import Item, Metadata, Path
from gateway.locations.permissions import Permissions
from gateway.locations.store import StoreLocation
from gateway.operations.task_pool import TaskPool
from gateway.operations.walk import Step, walk

LEVELS = {"read": "read", "write": "free", "none": "none"}
"""The rights that each level of sharing gives."""
_MOST_PASSES = 8
Tokens = frozenset[str]


class Holder(NamedTuple):
    """Someone's rights in a file. `why` is owner, supervisor, creator, granted or password."""

    who: str
    why: str
    rights: Right


async def share(
    store: StoreLocation, top: Item, levels: Mapping[str, str], admin: StoreLocation
) -> set[str]:
    """Give each WHO its level in every version below `top`, and return those who were given none.

    `store` is the sharer's view, and makes the changes. `admin` sees everything, for the checks.
    """
    levels = {who if who == "world" else admin.principal(who): to for who, to in levels.items()}
    closed = {who for who in levels if levels[who] == "none"}
    clauses = [who + how for who, to in levels.items() for how in ("-=all", f"+={LEVELS[to]}")]
    for account in admin.accounts if "world" in closed else ():
        if fold(account.home).startswith(fold("/".join(("", *top.path, "")))):
            why = f"shut {account.name} out of its home, {account.home}"
            raise AccessDenied(f"That would {why}; close each home or folder by itself.")
    guests = [who for who in levels if who not in closed]
    way = await _way_to(admin, top, guests)
    if store is not admin:
        for item in [*way.values(), *[item async for item in _to_change(admin, top, clauses)]]:
            if Right.CONTROL not in await store.session.rights((await admin.entry(item)).ref):
                raise AccessDenied(f"You may not change who can use {store.show(item.path)}.")
    if way:
        await _require_nothing_else_opens(admin, top, way)
    for item in way.values():
        await store.update(item, partial(_let_pass, admin, guests))

    async def apply(item: Item) -> None:
        with suppress(Changed, NotFound):  # The next pass finds whatever has taken its place.
            await store.update(item, partial(_changed, clauses))

    for _ in range(_MOST_PASSES):  # A file made during one pass may inherit the old access.
        outdated = None
        async with (pool := TaskPool(store)).running():
            async for outdated in _to_change(admin, top, clauses):
                await pool.start(partial(apply, outdated))
        if not outdated:
            return closed
    raise Changed(f"{store.show(top.path)} keeps changing, so this is not complete; try again.")


async def holders(store: StoreLocation, top: Item) -> Counter[tuple[Holder, Path]]:
    """Count the names that each holder has in `top`; or for the root, in each of its folders."""
    found = Counter[tuple[Holder, Path]]()
    async for versions in _names(store, top):
        held = dict.fromkeys(holder for item in versions for holder in _holders_of(item))
        found.update((holder, top.path or versions[0].path[:1]) for holder in held)
    return found


def tokens_of(store: StoreLocation, who: str) -> Tokens:
    """Return every WHO whose rights this one has: itself, the world, and a user's groups."""
    user = who.startswith("user:") and store.accounts.find(who.removeprefix("user:"))
    return frozenset([who, "world", *map(store.principal_of, user.groups if user else ())])


def can_pass(directory: Item, tokens: Tokens) -> bool:
    return bool(_rights(directory, tokens) & (Right.READ | Right.OBEY))


async def _names(store: StoreLocation, top: Item) -> AsyncGenerator[list[Item], None]:
    async for visit in walk(store, await store.find(top.path), strict=True):
        if visit.step is not Step.LEAVE:
            yield visit.versions


async def _to_change(
    store: StoreLocation, top: Item, clauses: list[str]
) -> AsyncGenerator[Item, None]:
    """Yield each version whose access or defaults the clauses would change."""
    async for versions in _names(store, top):
        for item in versions:
            old, new = item.metadata, _changed(clauses, item)
            if (new.access, new.defaults) != (old.access, old.defaults):
                yield item


def _changed(clauses: list[str], item: Item) -> Metadata:
    old = item.metadata.access, item.metadata.defaults
    access, defaults = (each and reduce(Permissions.changed, clauses, each) for each in old)
    return Metadata(access=access, defaults=defaults)


async def _way_to(store: StoreLocation, top: Item, guests: list[str]) -> dict[Path, Item]:
    """Return the directories above `top` that a guest cannot pass, as they must become."""
    way = {}
    for item in [await store.get(top.path[:depth]) for depth in range(len(top.path))]:
        before = item.metadata.access
        if _let_pass(store, guests, item).access != before:
            way[item.path] = item
    return way


def _let_pass(store: StoreLocation, guests: list[str], item: Item) -> Metadata:
    """Change the item's access so that each guest can pass it, and return that access."""
    for who in guests:
        if (access := item.metadata.access) and not can_pass(item, tokens_of(store, who)):
            item.metadata.access = access.changed(f"{who}+=obey")
        if not can_pass(item, tokens_of(store, who)):
            raise AccessDenied(f"{who} is denied the way through {store.show(item.path)}.")
    return Metadata(access=item.metadata.access)


async def _require_nothing_else_opens(
    store: StoreLocation, top: Item, way: dict[Path, Item]
) -> None:
    """Raise if passing through `way` would let anyone use something that is not below `top`."""
    accounts = [store.principal_of(a.id) for a in [*store.accounts, *store.accounts.groups()]]
    everyone = {tokens_of(store, who) for who in ["world", *accounts]}
    admitted: dict[Path, tuple[set[Tokens], set[Tokens]]] = {}  # To a directory: now, and later.
    async for visit in walk(store, await store.find(()), strict=True):
        item, path = visit.item, visit.item.path
        if visit.step is Step.LEAVE or path == top.path:
            visit.prune()
            continue
        now, later = admitted.get(path[:-1], (everyone, everyone))
        use = ~Right.OBEY if item.kind is Kind.DIRECTORY else Right.ALL
        if any(_rights(each, tokens) & use for each in visit.versions for tokens in later - now):
            why = "which only a closed folder above it now hides; close it first"
            raise AccessDenied(f"That would also open {store.show(path)}, {why}.")
        if visit.step is Step.ENTER:
            now = {tokens for tokens in now if can_pass(item, tokens)}
            later = {tokens for tokens in later if can_pass(way.get(path, item), tokens)}
            admitted[path] = now, later
            future = Item(path, metadata=Metadata(access=item.metadata.defaults))
            if any(_rights(future, tokens) & ~Right.OBEY for tokens in later - now):
                what = f"whatever is later put in {store.show(path)}"
                raise AccessDenied(f"That would also open {what}; close its defaults first.")
            if later == now and path != top.path[: len(path)]:
                visit.prune()


def _holders_of(item: Item) -> list[Holder]:
    about, access = item.metadata, item.metadata.access or Permissions()
    roles = {about.creator: "creator", about.supervisor: "supervisor", about.owner: "owner"}
    found = [Holder(who, role, Right.ALL) for who, role in roles.items() if who]
    grants = *access.grants, ("world", access.classes.world)
    found += [Holder(who, "granted", rights) for who, rights in grants]
    found.append(Holder("password", "password", access.classes.password))
    return [holder for holder in found if holder.rights]


def _rights(item: Item, tokens: Tokens) -> Right:
    """Return what these tokens give, with no privilege. An owner can give itself every right."""
    held = [holder for holder in _holders_of(item) if holder.who in tokens]
    if any(holder.why != "granted" for holder in held):
        return Right.ALL
    denied = reduce(or_, (each.rights for each in held if Right.DENY in each.rights), Right.NONE)
    return reduce(or_, (each.rights for each in held), Right.NONE) & ~denied

"""Removing an account, and giving its files to another."""

from functools import partial

from backends.accounts.users import Accounts
from backends.catalog import keys
from backends.catalog.catalog import Catalog
from backends.catalog.records import is_header
from backends.errors import BadValue, QuotaExceeded
from backends.model import SECTOR, Flag, altered
from backends.turns import take_turn
from backends.volume.reserve import FREEING
from backends.volume.tree.btree import prefix_end

_BATCH = 64


def ownerless(catalog: Catalog, accounts: Accounts) -> dict[str, int]:
    """Return how many files each removed account, `#ID`, has left, if more than an empty home."""
    files, blocks = catalog.ledger.files, catalog.ledger.by_owner
    removed = (owner for owner in files if owner > 0 and not accounts.by_id(owner))
    return {f"#{each}": files[each] for each in removed if files[each] > 1 or blocks[each, False]}


async def remove_account(catalog: Catalog, accounts: Accounts, name: str, to: str | None) -> None:
    """Remove a user, and give all its files, wherever they are, `to` another if one is named.

    Then `name` may be the `#ID` of a user that has gone, which also finishes an interrupted call.
    """
    if to is None:
        await accounts.remove(name)
        return
    gone, heir, ledger = name in ownerless(catalog, accounts), accounts.get(to), catalog.ledger
    owner = int(name[1:]) if gone else accounts.get(name).id
    if owner == heir.id:
        raise BadValue(f"{heir.name} is being removed; give its files to another account.")
    needed = (ledger.by_owner[owner, False] + ledger.by_owner[heir.id, False]) * SECTOR
    if heir.quota is not None and needed > heir.quota:
        raise QuotaExceeded(f"{heir.name} would need a quota of {needed} bytes; raise it first.")

    def give_batch(start: bytes) -> bytes:
        found = catalog.tree.scan(start, prefix_end(keys.FILES), _BATCH)
        for file in {int.from_bytes(key[1:9]) for key, _ in found if is_header(key)}:
            header = catalog.header(file)
            if header.owner == owner and Flag.TEMPORARY not in header.flags:
                catalog.save_header(header, altered(header, owner=heir.id))
        return found[-1][0] + b"\0" if found else b""

    if not gone:
        await accounts.remove(name)
    await catalog.change(lambda: catalog.note("account", name=name, to=heir.name), FREEING)
    start = keys.FILES
    while start and ledger.files[owner]:
        start = await catalog.change(partial(give_batch, start), FREEING, wait=False)
        await take_turn()
    await catalog.volume.durable()

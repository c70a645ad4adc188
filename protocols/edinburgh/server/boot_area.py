"""`$BootArea`, the directory of clients' boot files (*The New Filestores*, section 5.2).

The bootarea privilege gives the token of the group `$BootArea`, the directory's supervisor.
"""

from contextlib import suppress

from backends import NOBODY, SYSTEM, Access, Attributes, Entry, Kind, Privilege, Ref, Session, Store
from backends.access import BOOT_AREA
from backends.errors import AlreadyExists, NotFound

_PATH = f"/{BOOT_AREA}"


async def prepare(store: Store, session: Session, filename: str) -> None:
    """Create the directory if `filename` is in it and the user has the bootarea privilege.

    A directory that the operator has made is adopted. Anything else of that name is left as it is.
    """
    is_named = filename.upper().startswith(f"{BOOT_AREA}:".upper())
    if not is_named or store.read_only or Privilege.BOOTAREA not in session.privileges:
        return
    admin = store.administrator()
    if not await admin.versions(_PATH):
        with suppress(AlreadyExists):
            await admin.mkdir(_PATH, Attributes(access=Access(), defaults=Access()))
    if (area := await _find(admin)) and area.header.supervisor == NOBODY:
        with suppress(AlreadyExists):
            await store.accounts.add_group(BOOT_AREA)
        group = store.accounts.find_group(BOOT_AREA)
        supervised = Attributes(supervisor=group.id if group else NOBODY)
        async for entry in admin.list(_PATH, versions=True):
            if (entry.header.owner, entry.header.supervisor) == (SYSTEM, NOBODY):
                await admin.set_attributes(entry.ref, supervised)
        await admin.set_attributes(area.ref, supervised)


async def file_for(store: Store, client: str) -> str | None:
    """Return the path of the boot file named after `client`, or None if there is none."""
    admin = store.administrator()
    with suppress(NotFound):
        if await _find(admin):
            return (await admin.stat(Ref(f"{_PATH}/{client}", follow=False))).path
    return None


async def _find(admin: Session) -> Entry | None:
    with suppress(NotFound):
        entry = await admin.stat(Ref(_PATH, follow=False))
        if entry.header.kind is Kind.DIRECTORY and entry.header.owner == SYSTEM:
            return entry
    return None

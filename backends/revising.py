"""Read, change and write a file's attributes, without losing another caller's update.

Access and flags are each set whole. So a caller who reads them, and later writes back a changed
copy, would undo whatever another caller had set in between.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from backends.errors import Changed
from backends.model import Attributes, Entry, Ref

_SET_WHOLE = "access", "defaults", "flags", "default_flags"


class _Session(Protocol):
    """A session, in this process or in a running gateway."""

    async def stat(self, ref: Ref) -> Entry: ...

    async def set_attributes(
        self, ref: Ref, attributes: Attributes, expect: Attributes
    ) -> Entry: ...


async def revise(session: _Session, ref: Ref, change: Callable[[Entry], Attributes]) -> Entry:
    """Set what `change` makes of the file as it now is, and return its new entry.

    If its access, defaults or flags change meanwhile, `change` is called again.
    """
    while True:
        entry = await session.stat(ref)
        seen = Attributes(**{name: getattr(entry.header, name) for name in _SET_WHOLE})
        wanted = change(entry)
        with suppress(Changed):  # If `ref` expects a file that has gone, `stat` raises it again.
            return await session.set_attributes(ref, wanted, seen)

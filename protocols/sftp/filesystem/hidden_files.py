"""The `.fsgate-versions` directory, which shows older, soft-deleted and transient files.

These count against a quota but are in no listing. Every directory has this virtual subdirectory,
where they can be read and removed. It is unlisted, or a mirroring tool would remove them all.
"""

from collections.abc import AsyncGenerator

from backends import Entry, Session
from backends.names import fold

VERSIONS = ".fsgate-versions"


def _label(entry: Entry) -> str:
    which = "transient" if entry.transient else f"{entry.version}{'.deleted' * entry.deleted}"
    return f"{entry.name}.~{which}~"


def _is_live(entry: Entry) -> bool:
    return not (entry.deleted or entry.transient)


async def list_hidden(session: Session, directory: str) -> AsyncGenerator[tuple[str, Entry], None]:
    shown = None
    async for entry in session.list(directory, versions=True, deleted=True, transient=True):
        if _is_live(entry) and fold(entry.name) != shown:
            shown = fold(entry.name)
        else:
            yield _label(entry), entry


async def find_hidden(session: Session, directory: str, label: str) -> Entry | None:
    if (name := label.rpartition(".~")[0]) in ("", ".", ".."):
        return None
    versions = await session.versions(f"{directory.rstrip('/')}/{name}")
    shown = next(filter(_is_live, versions), None)
    return next((each for each in versions if each is not shown and _label(each) == label), None)

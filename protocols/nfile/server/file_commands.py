"""The commands that list, describe, rename and delete files, and make directories and links."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

from backends.errors import AccessDenied, BadName, LinkLoop, NotDirectory, NotFound, Redirected
from backends.turns import take_turn
from protocols.lispm import completion, files
from protocols.lispm.errors import Refusal, suppress_unless_logged_out
from protocols.lispm.files import Pairs, Subject
from protocols.lispm.listings import Search, disk_space
from protocols.lispm.properties import as_characters, properties_of, select_properties
from protocols.nfile.codec.tokens import Keyword, encode, encode_element
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.input_channel import InputChannel

Values = list[object]

_LOOKUP_ERRORS = (NotFound, NotDirectory, AccessDenied, BadName, LinkLoop, Redirected)


def _subject(dialogue: Dialogue, handle: bytes | None, pathname: str | None) -> Subject:
    if pathname is not None and handle is None:
        return pathname
    if handle is not None and pathname is None:
        return dialogue.opening(handle)
    raise Refusal("BUG", "Give either a handle or a pathname, and not both")


async def delete(dialogue: Dialogue, handle: bytes | None, pathname: str | None) -> Values:
    """DELETE (section 8.9)."""
    await files.delete(dialogue.view, _subject(dialogue, handle, pathname))
    return []


async def rename(
    dialogue: Dialogue, handle: bytes | None, pathname: str | None, to_pathname: str
) -> Values:
    """RENAME (section 8.23)."""
    return [*await files.rename(dialogue.view, _subject(dialogue, handle, pathname), to_pathname)]


async def create_directory(dialogue: Dialogue, pathname: str, pairs: Pairs) -> Values:
    """CREATE-DIRECTORY (section 8.6)."""
    return [await files.create_directory(dialogue.view, pathname, pairs)]


async def create_link(dialogue: Dialogue, pathname: str, target: str, pairs: Pairs) -> Values:
    """CREATE-LINK (section 8.7)."""
    return [await files.create_link(dialogue.view, pathname, target, pairs)]


async def expunge(dialogue: Dialogue, pathname: str) -> Values:
    """EXPUNGE (section 8.14). Like a host without versions, Unix syntax omits a count of zero."""
    freed = await files.expunge(dialogue.view, pathname)
    return [freed] if freed or dialogue.syntax.versions else []


async def properties(
    dialogue: Dialogue,
    handle: bytes | None,
    pathname: str | None,
    control: list[Keyword],
    wanted: list[Keyword],
) -> Values:
    """PROPERTIES (section 8.21)."""
    if control:
        raise Refusal("UUO", "PROPERTIES has no control keywords")
    view = dialogue.view
    truename, entry, settable = await files.describe(view, _subject(dialogue, handle, pathname))
    element: Values = [truename]
    for name, value in select_properties(properties_of(entry, view.syntax), set(wanted)).items():
        element += Keyword(name), value
    return [element, [Keyword(name) for name in settable]]


async def change_properties(
    dialogue: Dialogue, handle: bytes | None, pathname: str | None, pairs: Pairs
) -> Values:
    """CHANGE-PROPERTIES (section 8.2)."""
    await files.change_properties(dialogue.view, _subject(dialogue, handle, pathname), pairs)
    return []


async def complete(dialogue: Dialogue, string: str, default: str, **options: Any) -> Values:
    """COMPLETE (section 8.4)."""
    string, success = await completion.complete(dialogue.view, string, default, **options)
    return [string, success and Keyword(success)]


async def directory(
    dialogue: Dialogue, handle: bytes, pathname: str, control: list[str], wanted: list[Keyword]
) -> Values:
    """DIRECTORY (sections 8.11 and 8.11.1)."""
    view, channel = dialogue.view, dialogue.channel(handle, InputChannel)
    channel.require_free()
    found = await Search(view, view.syntax.parse(pathname), set(control)).start()
    space, names = disk_space(dialogue.client.site.store, view), set(wanted)

    async def listing() -> AsyncGenerator[bytes, None]:
        yield encode([None, Keyword("DISK-SPACE-DESCRIPTION"), space])
        async with aclosing(found):
            async for truename, known in found:
                yield encode_element(truename, known and select_properties(known, names))

    channel.send_list(listing())
    return []


async def multiple_file_plists(
    dialogue: Dialogue,
    handle: bytes,
    pathnames: list[str],
    characters: bool | None,
    wanted: list[Keyword],
) -> Values:
    """MULTIPLE-FILE-PLISTS (section 8.19)."""
    view, channel = dialogue.view, dialogue.channel(handle, InputChannel)
    names = set(wanted)
    for pathname in pathnames:
        view.ref(pathname)
        await take_turn(behind=True)
    channel.require_free()

    async def plists() -> AsyncGenerator[bytes, None]:
        for pathname in pathnames:
            entry = None
            with suppress_unless_logged_out(*_LOOKUP_ERRORS):
                entry = await view.session.stat(view.ref(pathname, follow=False))
            if entry is None:
                yield encode([])
                continue
            known = properties_of(as_characters(entry) if characters else entry, view.syntax)
            yield encode_element(view.truename(entry), select_properties(known, names))

    channel.send_list(plists())
    return []

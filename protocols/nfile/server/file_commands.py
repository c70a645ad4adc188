"""The commands that list, describe, rename and delete files, and make directories and links."""

from collections.abc import AsyncGenerator, Collection
from dataclasses import replace
from typing import Any

from backends import SECTOR, Access, Entry, Header, Kind, Ref, Right, Writer
from backends.errors import AccessDenied, BadName, LinkLoop, NotDirectory, NotFound, Redirected
from backends.names import check_name
from protocols.lispm import completion
from protocols.lispm.errors import Refusal
from protocols.lispm.listings import Search
from protocols.lispm.openings import Opening
from protocols.lispm.properties import (
    as_characters,
    attributes_of,
    chosen,
    properties_of,
    settable,
)
from protocols.lispm.view import View
from protocols.nfile.codec.tokens import Keyword, encode
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.input_channel import InputChannel

Values = list[object]
Pairs = dict[str, object]

_UNLOCATED = (NotFound, NotDirectory, AccessDenied, BadName, LinkLoop, Redirected)


def _subject(dialogue: Dialogue, handle: bytes | None, pathname: str | None) -> Opening | Ref:
    """The opening or the file that a command is about. A link stands for itself."""
    if pathname is not None and handle is None:
        return dialogue.view.ref(pathname, follow=False)
    if handle is not None and pathname is None:
        return dialogue.opening(handle)
    raise Refusal("BUG", "Give either a handle or a pathname, and not both")


async def delete(dialogue: Dialogue, handle: bytes | None, pathname: str | None) -> Values:
    """Section 8.9."""
    subject = _subject(dialogue, handle, pathname)
    if isinstance(subject, Ref):
        await dialogue.view.delete(subject)
    else:
        subject.delete_at_close = True
    return []


async def rename(
    dialogue: Dialogue, handle: bytes | None, pathname: str | None, to_pathname: str
) -> Values:
    """Section 8.23. A file that is open for output is renamed when it is closed."""
    subject = _subject(dialogue, handle, pathname)
    view = dialogue.view if isinstance(subject, Ref) else subject.view
    to = view.ref(to_pathname, follow=False)
    if isinstance(subject, Ref):
        old = await view.session.stat(subject)
        new = await view.rename(old, to)
    elif isinstance(subject.file, Writer):
        await _require_vacant(view, to, subject)
        subject.rename_at_close = None if to.path == subject.entry.path and not to.version else to
        return [view.truename(subject.entry), view.syntax.file(to.path, to.version)]
    else:
        old = await subject.current()
        new = subject.latest = await view.rename(old, to)
    return [view.truename(old), view.truename(new)]


async def _require_vacant(view: View, to: Ref, leaving: Opening) -> None:
    """Say now what would most likely stop a rename at close, while the user can still act on it."""
    directory, _, name = to.path.rpartition("/")
    check_name(name)
    there = await view.find(to)
    if there and not leaving.is_called(to):
        if to.version or not view.syntax.versions or there.header.kind is not Kind.FILE:
            raise Refusal("REF", f"{there.path} already exists", there.path)
    elif Right.APPEND not in await view.session.rights(directory or "/"):
        raise Refusal("ATD", f"You may not add to {directory or '/'}", directory or "/")


async def create_directory(dialogue: Dialogue, pathname: str, pairs: Pairs) -> Values:
    """Section 8.6."""
    view = dialogue.view
    attributes = attributes_of(pairs, Header(0, Kind.DIRECTORY, 0, Access()))
    entry = await view.session.mkdir(view.ref(pathname).path, attributes)
    return [view.syntax.directory(entry.path)]


async def create_link(dialogue: Dialogue, pathname: str, target: str, pairs: Pairs) -> Values:
    """Section 8.7."""
    view = dialogue.view
    link, to = view.ref(pathname), view.ref(target)
    if to.version:
        raise Refusal("CCL", "A link leads to a name's newest version, and not to a numbered one")
    attributes = attributes_of(pairs, Header(0, Kind.LINK, 0, Access()))
    return [view.truename(await view.session.symlink(link.path, to.path, attributes))]


async def expunge(dialogue: Dialogue, pathname: str) -> Values:
    """Section 8.14."""
    view = dialogue.view
    path = view.ref(pathname).path
    if not view.syntax.versions:
        return []
    if (await view.session.stat(path)).header.kind is not Kind.DIRECTORY:
        raise Refusal("WKF", f"{path} is not a directory", path)
    return [await view.session.expunge(path)]


def _element(truename: str, known: Pairs, wanted: Collection[str]) -> Values:
    found: Values = [truename]
    for name, value in chosen(known, wanted).items():
        found += Keyword(name), value
    return found


def _or_deleted(ref: Ref) -> Ref:
    """A version that is asked for by number has properties even while it is soft-deleted."""
    return replace(ref, deleted=True) if ref.version > 0 else ref


async def properties(
    dialogue: Dialogue,
    handle: bytes | None,
    pathname: str | None,
    control: list[Keyword],
    wanted: list[Keyword],
) -> Values:
    """Section 8.21."""
    if control:
        raise Refusal("UUO", "PROPERTIES has no control keywords")
    view, subject = dialogue.view, _subject(dialogue, handle, pathname)
    if isinstance(subject, Ref):
        entry = await view.session.stat(_or_deleted(subject))
    else:
        entry = replace(subject.entry, header=replace(subject.entry.header, bits=subject.file.bits))
    known = properties_of(entry, view.syntax)
    names = [Keyword(name) for name in settable(entry.header, view.syntax)]
    return [_element(view.truename(entry), known, set(wanted)), names]


async def change_properties(
    dialogue: Dialogue, handle: bytes | None, pathname: str | None, pairs: Pairs
) -> Values:
    """Section 8.2. A bad property or value is found before anything is changed."""
    subject = _subject(dialogue, handle, pathname)
    view = dialogue.view if isinstance(subject, Ref) else subject.view
    deleted = pairs.pop("DELETED", None) if view.syntax.versions else None
    if deleted is not None and type(deleted) is not bool:
        raise Refusal("IPV", "DELETED must be truth or the empty list")
    if isinstance(subject, Ref):
        await _change_file(view, subject, pairs, None if deleted is None else bool(deleted))
        return []
    if isinstance(subject.file, Writer):
        await subject.file.amend(attributes_of(pairs, subject.entry.header))
    else:
        entry = await subject.current()
        entry = await view.session.set_attributes(entry.ref, attributes_of(pairs, entry.header))
        subject.latest = replace(entry, header=replace(entry.header, bits=subject.file.bits))
    if deleted is not None:
        subject.delete_at_close = bool(deleted)
    return []


async def _change_file(view: View, ref: Ref, pairs: Pairs, deleted: bool | None) -> None:
    entry = await view.session.stat(
        replace(ref, deleted=True) if deleted is False else _or_deleted(ref)
    )
    if pairs:
        await view.session.set_attributes(entry.ref, attributes_of(pairs, entry.header))
    if deleted and not entry.deleted:
        await view.delete(entry.ref)
    elif deleted is False and entry.deleted:
        await view.session.undelete(entry.ref)


async def complete(dialogue: Dialogue, string: str, default: str, **options: Any) -> Values:
    """Section 8.4."""
    string, success = await completion.complete(dialogue.view, string, default, **options)
    return [string, success and Keyword(success)]


async def directory(
    dialogue: Dialogue, handle: bytes, pathname: str, control: list[str], wanted: list[Keyword]
) -> Values:
    """Section 8.11."""
    view, channel = dialogue.view, dialogue.channel(handle, InputChannel)
    channel.require_free()
    entries = await Search(view, view.syntax.parse(pathname), control).start()
    space = _disk_space(dialogue)
    channel.send_list(_listing(view, space, entries, set(control), set(wanted)))
    return []


async def _listing(
    view: View,
    space: str,
    entries: AsyncGenerator[Entry, None],
    control: Collection[str],
    wanted: Collection[str],
) -> AsyncGenerator[bytes, None]:
    """Section 8.11.1."""
    yield encode([None, Keyword("DISK-SPACE-DESCRIPTION"), space])
    extra, directories = "NO-EXTRA-INFO" not in control, "DIRECTORIES-ONLY" in control
    async for entry in entries:
        name = view.syntax.directory(entry.path) if directories else view.truename(entry)
        if "FAST" in control:
            yield encode([name])
        else:
            yield encode(_element(name, properties_of(entry, view.syntax, extra), wanted))


def _disk_space(dialogue: Dialogue) -> str:
    store, account = dialogue.client.site.store, dialogue.view.session.account
    space = store.space()
    text = f"{space.free // SECTOR} of {space.total // SECTOR} blocks free"
    if account and (usage := store.usage(account)).quota is not None:
        text += f"; {usage.blocks} used of a quota of {usage.quota}"
    return text


async def multiple_file_plists(
    dialogue: Dialogue,
    handle: bytes,
    pathnames: list[str],
    characters: bool | None,
    wanted: list[Keyword],
) -> Values:
    """Section 8.19."""
    view, channel = dialogue.view, dialogue.channel(handle, InputChannel)
    channel.require_free()
    refs, names = [view.ref(pathname, follow=False) for pathname in pathnames], set(wanted)

    async def plists() -> AsyncGenerator[bytes, None]:
        for ref in refs:
            try:
                entry = await view.session.stat(ref)
            except _UNLOCATED:
                yield encode([])
                continue
            known = properties_of(as_characters(entry) if characters else entry, view.syntax)
            yield encode(_element(view.truename(entry), known, names))

    channel.send_list(plists())
    return []

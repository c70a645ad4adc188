"""The file commands that NFILE and QFILE share: delete, rename, create, expunge, properties."""

from dataclasses import replace

from backends import (
    Access,
    Attributes,
    Directories,
    Entry,
    Header,
    Kind,
    Ref,
    Removal,
    Right,
    Writer,
)
from backends.names import check_name
from backends.revising import revise
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.lispm.properties import attributes_of, require_supersedable, settable
from protocols.lispm.view import View

Subject = Opening | str
"""The file that a command acts on: an opening, or a pathname. Links are not followed."""
Pairs = dict[str, object]


async def delete(view: View, subject: Subject) -> None:
    """Delete a file now, or mark an open file for deletion at its close (section 8.9)."""
    if isinstance(subject, str):
        await view.delete(await view.locate(subject, follow=False))
    else:
        await subject.require_deletable()
        subject.delete_at_close = True


async def rename(view: View, subject: Subject, to_pathname: str) -> tuple[str, str]:
    """Rename a file, and return its old and new truenames (section 8.23).

    A file that is open for output is renamed at its close.
    """
    view = view if isinstance(subject, str) else subject.view
    to = view.ref(to_pathname, follow=False)
    if isinstance(subject, str):
        old = await view.session.stat(ref := await view.locate(subject, follow=False))
        new = await view.session.atomically(lambda store: view.rename(store, old, to))
        return view.truename(old, by_number=bool(ref.version)), view.truename(new)
    if isinstance(subject.file, Writer):
        await _check_rename_target(view, to, subject)
        stays = to.path == subject.entry.path and not view.syntax.versions
        subject.rename_at_close = None if stays else to
        return subject.truename, view.syntax.file(to.path, to.version)
    old_name, old = subject.truename, await subject.current()
    subject.latest = await view.session.atomically(lambda store: view.rename(store, old, to))
    subject.by_number = False
    return old_name, subject.truename


async def _check_rename_target(view: View, to: Ref, opening: Opening) -> None:
    """Raise now if a rename at close is likely to fail, while the user can still act on it."""
    directory, _, name = to.path.rpartition("/")
    check_name(name)
    existing = await view.find(to)
    if existing and not opening.has_name(to):
        if to.version or not view.syntax.versions or existing.header.kind is not Kind.FILE:
            raise Refusal("REF", f"{existing.path} already exists", existing.path)
    elif Right.APPEND not in await view.session.rights(directory or "/"):
        raise Refusal("ATD", f"You may not add to {directory or '/'}", directory or "/")
    if not opening.has_name(to) and (newest := await view.find(Ref(to.path, follow=False))):
        require_supersedable(newest)


async def create_directory(view: View, pathname: str, pairs: Pairs) -> str:
    """Create a directory, and return its directory pathname (section 8.6)."""
    attributes = attributes_of(pairs, Header(0, Kind.DIRECTORY, 0, Access()))
    entry = await view.session.mkdir(view.ref(pathname).path, attributes)
    return view.syntax.directory(entry.path)


async def create_link(view: View, pathname: str, target: str, pairs: Pairs) -> str:
    """Create a link, and return its truename (section 8.7)."""
    link, to = view.ref(pathname), view.ref(target)
    if to.version:
        raise Refusal("CCL", "A link leads to a name's newest version, and not to a numbered one")
    attributes = attributes_of(pairs, Header(0, Kind.LINK, 0, Access()))
    return view.truename(await view.session.symlink(link.path, to.path, attributes))


async def expunge(view: View, pathname: str) -> int:
    """Expunge a directory, and return the number of 512-octet blocks freed (section 8.14)."""
    path = view.ref(pathname).path
    if (await view.session.stat(path)).header.kind is not Kind.DIRECTORY:
        raise Refusal("WKF", f"{path} is not a directory", path)
    return await view.session.expunge(path)


async def describe(view: View, subject: Subject) -> tuple[str, Entry, list[str]]:
    """Return a file's truename, its entry, and the properties that this user may set (8.21)."""
    if isinstance(subject, str):
        ref = await view.locate(subject, follow=False)
        entry = await view.session.stat(_include_deleted(ref))
        truename = view.truename(entry, by_number=bool(ref.version))
        rights = await view.session.rights(entry.ref)
    else:
        entry = replace(subject.entry, header=replace(subject.entry.header, bits=subject.file.bits))
        truename, rights = subject.truename, await subject.rights()
    return truename, entry, settable(entry.header, view.syntax, rights)


async def change_properties(view: View, subject: Subject, pairs: Pairs) -> None:
    """Set properties (section 8.2), all or none."""
    view = view if isinstance(subject, str) else subject.view
    may_set = view.syntax.versions or pairs.get("DELETED") is False  # Unix syntax only undeletes.
    deleted = pairs.pop("DELETED", None) if may_set else None
    if deleted is not None and not isinstance(deleted, bool):
        raise Refusal("IPV", "DELETED must be truth or the empty list")
    if isinstance(subject, str):
        ref = _include_deleted(await view.locate(subject, deleted=deleted is False, follow=False))
        await _apply_properties(view, await view.session.stat(ref), pairs, deleted)
        return
    if deleted:
        await subject.require_deletable()
    if isinstance(subject.file, Writer):
        await subject.file.amend(attributes_of(pairs, subject.entry.header))
    else:
        now = None if deleted else deleted  # A deletion waits for the close.
        entry = await _apply_properties(view, await subject.current(), pairs, now)
        subject.latest = replace(entry, header=replace(entry.header, bits=subject.file.bits))
    if deleted is not None:
        subject.delete_at_close = deleted


def _include_deleted(ref: Ref) -> Ref:
    """Let a reference to a numbered version match even if that version is soft-deleted."""
    return replace(ref, deleted=True) if ref.version > 0 else ref


async def _apply_properties(view: View, entry: Entry, pairs: Pairs, deleted: bool | None) -> Entry:
    """Set `pairs`, and in the same step soft-delete or undelete the file if `deleted` says so."""

    def attributes(now: Entry) -> Attributes:
        return attributes_of(pairs, now.header)

    if deleted is None or (deleted == entry.deleted and not entry.transient):
        return await revise(view.session, entry.ref, attributes) if pairs else entry

    def changes(directories: Directories) -> Entry:
        if pairs:
            directories.set_attributes(entry.ref, attributes(directories.stat(entry.ref)))
        if deleted:
            return directories.remove(entry.ref, Removal.SOFT)
        if entry.transient:
            return directories.make_accessible(entry.path)
        return directories.undelete(entry.ref)

    return await view.session.atomically(changes, freeing=deleted and not pairs)

"""The COMPLETE command: completion of a partly typed pathname (section 8.4)."""

from contextlib import aclosing
from os.path import commonprefix

from backends import Entry, Kind, Ref, Right
from backends.errors import AccessDenied, BadName, NotDirectory, NotFound
from backends.names import check_name, fold
from backends.turns import take_turn
from protocols.lispm.errors import suppress_unless_logged_out
from protocols.lispm.pathnames import BadPathname, Pathname
from protocols.lispm.view import View

Completion = tuple[str, str | None]
"""The completed string, and "OLD" or "NEW" if it is now a file's whole name."""


async def complete(
    view: View,
    string: str,
    default: str,
    direction: str | None = None,
    new_ok: bool = False,
    deleted: bool = False,
) -> Completion:
    """Complete the last name in `string`, among files that the user may open in `direction`."""
    syntax = view.syntax
    against = view.parse(default or view.home)
    needed = Right.APPEND if direction == "WRITE" else Right.READ
    deleted &= syntax.versions
    with suppress_unless_logged_out(BadPathname, BadName, NotFound, NotDirectory, AccessDenied):
        full = string.startswith(syntax.separator)
        typed = syntax.parse(string if full else syntax.directory(against.directory) + string)
        if typed.wild:
            return string, None
        version, name = typed.version or 0, "".join(typed.name or ())
        if whole := await _exact_match(view, typed, against, deleted):
            return _unique_completion(view, whole, version)
        first, common, several = await _candidates(view, typed.directory, name, needed, deleted)
        if first and several and not version:
            shared = next(
                first.name[:length]
                for length in range(len(first.name), -1, -1)
                if common.startswith(fold(first.name[:length]))
            )
            return syntax.quote(first.path.removesuffix(first.name) + shared), None
        if first and not version:
            return _unique_completion(view, first, version)
        if new_ok and Right.APPEND in await view.session.rights(typed.directory):
            check_name(name)
            return syntax.file(typed.path, version), "NEW"
    return string, None


def _unique_completion(view: View, entry: Entry, version: int) -> Completion:
    if entry.header.kind is Kind.DIRECTORY:
        return view.syntax.directory(entry.path), None
    return view.syntax.file(entry.path, version), "OLD"


async def _exact_match(
    view: View, typed: Pathname, default: Pathname, deleted: bool
) -> Entry | None:
    """Return the entry with exactly the typed name, or with that name and the default's type."""
    if typed.name is None:
        return None
    _, dot, kind = "*".join(default.name or ()).rpartition(".")
    for path in [typed.path, f"{typed.path}.{kind}"] if dot else [typed.path]:
        if entry := await view.find(Ref(path, typed.version or 0, deleted, follow=False)):
            return entry
    return None


async def _candidates(
    view: View, directory: str, start: str, needed: Right, deleted: bool
) -> tuple[Entry | None, str, bool]:
    """Return the first entry with prefix `start`, the common prefix, and whether several match."""
    first, common, several = None, "", False
    async with aclosing(view.session.list(directory, prefix=start, deleted=deleted)) as entries:
        async for entry in entries:
            await take_turn(behind=True)
            name = fold(entry.name)
            if several and name.startswith(common):
                continue
            if entry.header.kind is Kind.FILE and not needed & await view.session.rights(entry.ref):
                continue
            if first is None:
                first, common = entry, name
            elif name != fold(first.name):
                common, several = commonprefix([common, name]), True  # noqa: RUF071
                if common == fold(start):
                    break
    return first, common, several

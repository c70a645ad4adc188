"""Convert between Unix modes and rights: user, group and other are owner, password and world."""

from contextlib import suppress
from dataclasses import replace

from backends import Access, Attributes, Header, Kind, Right

MODE = "unix.mode"
"""The name of the property that records a file's mode, in octal. It grants no rights."""

_WRITE_RIGHTS = Right.MODIFY | Right.APPEND | Right.EXCHANGE


def mode_of(header: Header) -> int:
    """Return the Unix mode. A readable file's `x` is no right, so it comes from `MODE`."""
    mode = _mode_of(header.access, header.kind)
    if header.kind is Kind.FILE and MODE in header.properties:
        with suppress(ValueError):
            mode |= _executable(mode, int(header.properties[MODE], 8))
    return mode


def chmod(header: Header, mode: int, widen: int = 0) -> Attributes:
    """Return the changes for a chmod. A class whose bits are not in `widen` only loses rights."""
    old = header.access

    def rights(held: Right, shift: int) -> Right:
        return rights_of(held, mode >> shift) & (Right.ALL if widen >> shift & 7 else held)

    # As in Unix, owners may still delete what they have made read-only.
    owner = rights(old.owner, 6) | old.owner & Right.LINK
    access = replace(old, owner=owner, password=rights(old.password, 3), world=rights(old.world, 0))
    plain = _mode_of(access, header.kind)
    new = plain | _executable(plain, mode)
    remember = new != mode_of(header) and (new != plain or MODE in header.properties)
    return Attributes(
        access=None if access == old else access,
        properties={MODE: f"{new:o}"} if remember and header.kind is Kind.FILE else None,
    )


def _mode_of(access: Access, kind: Kind) -> int:
    classes = access.owner, access.password, access.world
    owner, group, other = (bits_of(rights, kind is Kind.DIRECTORY) for rights in classes)
    return owner << 6 | group << 3 | other


def _executable(plain: int, mode: int) -> int:
    """Return the `x` bits of `mode`, for the classes that may read in `plain`."""
    return mode & (plain & 0o444) >> 2


def bits_of(rights: Right, directory: bool = False) -> int:
    read, write = Right.READ in rights, bool(rights & (Right.MODIFY | Right.APPEND))
    return read << 2 | write << 1 | (directory if read else Right.OBEY in rights)


def rights_of(old: Right, bits: int) -> Right:
    """Return the rights for `rwx` bits. A bit that `old` already had keeps its finer rights."""
    new, shown = Right.NONE, bits_of(old)
    if bits & 4:
        new |= Right.READ | (old & Right.OBEY if shown & 4 else Right.OBEY)
    elif bits & 1:
        new |= Right.OBEY
    if bits & 2:
        new |= (
            old & (_WRITE_RIGHTS | Right.LINK | Right.CONTROL)
            if shown & 2
            else _WRITE_RIGHTS | Right.LINK
        )
    return new

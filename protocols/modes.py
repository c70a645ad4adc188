"""Unix modes as rights. User, group and other stand for the owner, password and world classes."""

from dataclasses import replace

from backends import Access, Header, Kind, Right

MODE = "unix.mode"
"""This property remembers a file's mode, in octal. It grants nothing."""

_CHANGING = Right.MODIFY | Right.APPEND | Right.EXCHANGE


def mode_of(header: Header) -> int:
    access, directory = header.access, header.kind is Kind.DIRECTORY
    owner, group, other = (
        bits_of(rights, directory) for rights in (access.owner, access.password, access.world)
    )
    return owner << 6 | group << 3 | other


def with_mode(access: Access, mode: int, *, widen: bool) -> Access:
    """The access after a chmod. Without `widen`, rights are only ever taken away."""
    # As in Unix, owners may still delete what they have made read-only.
    owner = rights_of(access.owner, mode >> 6) | access.owner & Right.LINK
    password, world = rights_of(access.password, mode >> 3), rights_of(access.world, mode)
    if not widen:
        owner, password = owner & access.owner, password & access.password
        world &= access.world
    return replace(access, owner=owner, password=password, world=world)


def bits_of(rights: Right, directory: bool = False) -> int:
    read, write = Right.READ in rights, bool(rights & (Right.MODIFY | Right.APPEND))
    return read << 2 | write << 1 | (directory if read else Right.OBEY in rights)


def rights_of(old: Right, bits: int) -> Right:
    """Three bits as rights. A bit that was set already keeps the finer rights behind it."""
    new, shown = Right.NONE, bits_of(old)
    if bits & 4:
        new |= Right.READ | (old & Right.OBEY if shown & 4 else Right.OBEY)
    elif bits & 1:
        new |= Right.OBEY
    if bits & 2:
        new |= (
            old & (_CHANGING | Right.LINK | Right.CONTROL) if shown & 2 else _CHANGING | Right.LINK
        )
    return new

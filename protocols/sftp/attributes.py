"""A file's header as Unix would show it, and Unix modes and times as changes to it.

The user, group and other bits stand for the owner, password and world classes.
"""

import stat
import time
from dataclasses import replace
from datetime import datetime, tzinfo

import asyncssh
from asyncssh import SFTPAttrs

from backends import Access, Header, Kind, Right

_NS = 10**9
_LATEST = 2**32 - 1
_HALF_A_YEAR = 182 * 86400
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"
_CHANGING = Right.MODIFY | Right.APPEND | Right.EXCHANGE
_TYPES = {
    Kind.FILE: (stat.S_IFREG, asyncssh.FILEXFER_TYPE_REGULAR),
    Kind.DIRECTORY: (stat.S_IFDIR, asyncssh.FILEXFER_TYPE_DIRECTORY),
    Kind.LINK: (stat.S_IFLNK, asyncssh.FILEXFER_TYPE_SYMLINK),
    Kind.EXTERNAL: (stat.S_IFLNK, asyncssh.FILEXFER_TYPE_SYMLINK),
}


def attrs_of(header: Header, owner: str) -> SFTPAttrs:
    type_bits, file_type = _TYPES[header.kind]
    return SFTPAttrs(
        type=file_type,
        size=header.size or len(header.target.encode()),
        uid=max(header.owner, 0),
        gid=max(header.owner, 0),
        owner=owner,
        group=owner,
        permissions=type_bits | mode_of(header),
        atime=seconds(header.accessed),
        mtime=seconds(header.modified),
        nlink=header.references,
    )


def long_name(name: str, header: Header, owner: str, timezone: tzinfo) -> str:
    """The line that `ls -l` would print. Unlike the attributes, it can show any date."""
    modified = header.modified // _NS
    when = datetime.fromtimestamp(modified, timezone)
    recent = 0 <= time.time() - modified < _HALF_A_YEAR
    month = _MONTHS[3 * when.month - 3 : 3 * when.month]
    date = f"{month} {when.day:2} {f'{when:%H:%M}' if recent else when.year:>5}"
    mode = stat.filemode(_TYPES[header.kind][0] | mode_of(header))
    return f"{mode} {header.references:4} {owner:8} {owner:8} {header.size:8} {date} {name}"


def seconds(nanoseconds: int) -> int:
    """A time as version 3 can carry it: from 1970 to 2106."""
    return min(max(nanoseconds // _NS, 0), _LATEST)


def nanoseconds(whole: int | None, fraction: int | None) -> int | None:
    """A time from a client. From version 4 on it is signed, which asyncssh overlooks."""
    if whole is None:
        return None
    return (whole - 2**64 if whole >= 2**63 else whole) * _NS + (fraction or 0)


def mode_of(header: Header) -> int:
    access, directory = header.access, header.kind is Kind.DIRECTORY
    owner, group, other = (
        _bits(rights, directory) for rights in (access.owner, access.password, access.world)
    )
    return owner << 6 | group << 3 | other


def with_mode(access: Access, mode: int, *, widen: bool) -> Access:
    """The access after a chmod. Without `widen`, rights are only ever taken away."""
    # As in Unix, owners may still delete what they have made read-only.
    owner = _rights(access.owner, mode >> 6) | access.owner & Right.LINK
    password, world = _rights(access.password, mode >> 3), _rights(access.world, mode)
    if not widen:
        owner, password = owner & access.owner, password & access.password
        world &= access.world
    return replace(access, owner=owner, password=password, world=world)


def _bits(rights: Right, directory: bool) -> int:
    read, write = Right.READ in rights, bool(rights & (Right.MODIFY | Right.APPEND))
    return read << 2 | write << 1 | (directory if read else Right.OBEY in rights)


def _rights(old: Right, bits: int) -> Right:
    """Three bits as rights. A bit that was set already keeps the finer rights behind it."""
    new, shown = Right.NONE, _bits(old, False)
    if bits & 4:
        new |= Right.READ | (old & Right.OBEY if shown & 4 else Right.OBEY)
    elif bits & 1:
        new |= Right.OBEY
    if bits & 2:
        new |= (
            old & (_CHANGING | Right.LINK | Right.CONTROL) if shown & 2 else _CHANGING | Right.LINK
        )
    return new

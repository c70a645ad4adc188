"""Convert a file's header to SFTP attributes and `ls -l` lines, and a client's times to ours."""

import stat
import time
from datetime import datetime, tzinfo

import asyncssh
from asyncssh import SFTPAttrs

from backends import Header, Kind
from protocols.modes import mode_of

_NS = 10**9
_LATEST = 2**32 - 1
_WRAPPED = 2**32 - 2**30
"""A time from this one (in 2072) on is read as one from 1935 to 1969, wrapped to 32 bits."""
_HALF_A_YEAR = 182 * 86400
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"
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
    """Return the line that `ls -l` would print. Unlike the attributes, it can show any date."""
    modified = header.modified // _NS
    when = datetime.fromtimestamp(modified, timezone)
    recent = 0 <= time.time() - modified < _HALF_A_YEAR
    month = _MONTHS[3 * when.month - 3 : 3 * when.month]
    date = f"{month} {when.day:2} {f'{when:%H:%M}' if recent else when.year:>5}"
    mode = stat.filemode(_TYPES[header.kind][0] | mode_of(header))
    return f"{mode} {header.references:4} {owner:8} {owner:8} {header.size:8} {date} {name}"


def seconds(nanoseconds: int) -> int:
    """Return a time in seconds, clamped to the range of SFTP version 3: 1970 to 2106."""
    return min(max(nanoseconds // _NS, 0), _LATEST)


def parse_time(old: int, whole: int | None, fraction: int | None) -> int | None:
    """Return a client's time in nanoseconds, or None if it is absent or just `old` as shown.

    From version 4 on the time is signed, which asyncssh overlooks.
    """
    if whole is None or (whole == seconds(old) and not fraction):
        return None
    if whole >= 2**63:
        whole -= 2**64
    elif _WRAPPED <= whole <= _LATEST:
        whole -= 2**32
    return whole * _NS + (fraction or 0)

"""Rights, privileges and a file's access list.

The model is that of *The New Filestores*, section 2.1.3, with the addition of an obey right and the
1977 paper's middle class: callers who quote a directory password.
"""

from dataclasses import dataclass
from enum import IntEnum, IntFlag

NOBODY = 0
"""The token (a user's or group's ID) that no one holds. Users' are positive, groups' negative."""
SYSTEM = -1
"""The token of the group `$System`, which owns the root directory."""
BOOT_AREA = "$BootArea"
"""The group whose token the bootarea privilege gives, and the directory that it supervises."""


class Right(IntFlag):
    """What may be done to a file. The values up to DENY are those of appendix A.3.

    In a directory, READ lists it, READ or OBEY passes through it, APPEND or MODIFY adds names,
    and MODIFY removes and renames them.
    """

    NONE = 0
    READ = 1
    MODIFY = 2
    APPEND = 4
    EXCHANGE = 8
    LINK = 16
    """To give the file another name, or take one away: deleting needs this."""
    CONTROL = 32
    DENY = 64
    """In a group's grant, this makes the grant withhold its other rights instead of giving them."""
    OBEY = 128
    """To be used within the store, as a boot file is, without being read from outside."""
    FREE = READ | MODIFY | APPEND | EXCHANGE | LINK | OBEY
    ALL = FREE | CONTROL


class Privilege(IntFlag):
    """What an account may do regardless of a file's access."""

    NONE = 0
    READALL = 1
    BYPASS = 2
    BOOTAREA = 4
    ADMIN = 8
    """To manage accounts, and to change any file's attributes, its owner among them."""
    ALL = READALL | BYPASS | BOOTAREA | ADMIN


class Authority(IntEnum):
    """A caller's level of authority over a file or directory: the 1977 paper's three levels."""

    PUBLIC = 0
    PASSWORD = 1
    OWNER = 2


@dataclass(frozen=True, slots=True)
class Grant:
    """Rights given to, or with DENY withheld from, the holders of a group's or user's token."""

    token: int
    rights: Right


@dataclass(frozen=True, slots=True)
class Access:
    """A file's rights for each class. A caller has the union of its classes', less any denied."""

    owner: Right = Right.FREE
    """For the owner, supervisor and creator, who also always have CONTROL."""
    password: Right = Right.NONE
    """For those who quote the owner's directory password."""
    local: Right = Right.NONE
    """For co-resident callers: sessions opened with `local=True`."""
    world: Right = Right.NONE
    """For everyone, logged on or not."""
    groups: tuple[Grant, ...] = ()

    def within(self, limit: "Access") -> "Access":
        """Return this access less what `limit` does not give others. The owner's is unchanged."""
        given = {each.token: each.rights for each in limit.groups if Right.DENY not in each.rights}
        kept = [
            Grant(each.token, each.rights & given.get(each.token, Right.NONE))
            for each in self.groups
            if Right.DENY not in each.rights
        ]
        denied = [each for each in (*self.groups, *limit.groups) if Right.DENY in each.rights]
        groups = tuple(dict.fromkeys(each for each in kept + denied if each.rights))
        password, local = self.password & limit.password, self.local & limit.local
        return Access(self.owner, password, local, self.world & limit.world, groups)

    def exceeds(self, limit: "Access") -> bool:
        """Return True if this gives others a right that `limit` does not, or drops a denial."""
        return self.within(limit) != self.within(self)

"""Access checks: the identity behind a session, and its rights in each file."""

from dataclasses import dataclass, field

from backends.access import BOOT_AREA, NOBODY, SYSTEM, Authority, Privilege, Right
from backends.accounts.passwords import NULL, Passwords
from backends.accounts.users import Account, Register
from backends.errors import AccessDenied, BadPassword, DirectoryAccessDenied
from backends.model import Header
from backends.names import fold
from backends.volume.volume import Wait

# Plain integers, since arithmetic on flags is slow and every request does some.
READ, MODIFY, APPEND, EXCHANGE, LINK, CONTROL, DENY, OBEY = (1 << bit for bit in range(8))
ALL = int(Right.ALL)
_READING = READ | OBEY
_CHANGING = ALL & ~_READING
_READALL, BYPASS, ADMIN = int(Privilege.READALL), int(Privilege.BYPASS), int(Privilege.ADMIN)
_BOOTAREA = int(Privilege.BOOTAREA)

_VERBS = {READ: "read", APPEND: "add to", EXCHANGE: "exchange", LINK: "remove", OBEY: "use"}


@dataclass
class Caller:
    """The user behind a session, with the passwords that the session has supplied.

    The checks run inside a catalog operation. One that must hash a password raises `Wait`.
    """

    register: Register
    passwords: Passwords
    user: int
    """A user's token, NOBODY, or SYSTEM for the administrator."""
    source: str = ""
    local: bool = False
    only_reads: bool = False
    enabled: int = int(Privilege.ALL)
    """Which of the account's privileges are in force."""
    quoted: str | None = field(default=None, repr=False)
    presented: tuple[str | None, str | None] | None = field(default=None, repr=False)
    """The read and write passwords supplied for files, in a protocol that has such passwords."""
    password_results: dict[tuple[str, str], bool] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self.logon = self.register.log_on(self.user, remote=bool(self.source))

    @property
    def ended(self) -> bool:
        """Whether a change to the account has ended this logon."""
        user = self.user
        return user > 0 and (
            user not in self.register.credentials or bool(self.logon.ended_because)
        )

    @property
    def account(self) -> Account | None:
        return None if self.ended else self.register.user(self.user)

    @property
    def privileges(self) -> int:
        return 0 if self.ended else self._credentials()[1]

    def require_logon(self) -> None:
        if self.ended:
            raise self.logon.refusal()

    def require(self, header: Header, any_of: int, path: str, in_directory: bool = False) -> None:
        """Raise `AccessDenied` unless the caller has one of these rights."""
        if not self.may(header, any_of):
            verb = _VERBS.get(any_of & -any_of, "change")
            verb = "see" if any_of == ALL else verb
            kind = DirectoryAccessDenied if in_directory else AccessDenied
            raise kind(f"You may not {verb} {path or '/'}.", path or "/")
        if self.presented and any_of != ALL:
            guard = header.read_password if any_of & _READING else header.write_password
            password = self.presented[0 if any_of & _READING else 1]
            if guard and (password is None or not self._matches(guard, password)):
                raise BadPassword(f"That is not the password of {path}.", path)

    def may(self, header: Header, any_of: int) -> bool:
        """Return True if the caller has one of these rights. A quoted password is tried last."""
        if self.own_rights(header) & any_of:
            return True
        return self.quoted is not None and bool(self.rights(header) & any_of)

    def rights(self, header: Header) -> int:
        return self.own_rights(header, self.authority(header))

    def own_rights(self, header: Header, authority: Authority = Authority.PUBLIC) -> int:
        """Return the caller's rights at the given `authority`, without testing any password."""
        tokens, privileges = self._credentials()
        if privileges & BYPASS:
            return ALL
        access = header.access
        rights, denied = int(access.world), 0
        if self.local:
            rights |= int(access.local)
        if authority:
            rights |= int(access.password)
        for grant in access.groups:
            if grant.token in tokens and Right.DENY in grant.rights:
                denied |= int(grant.rights)
            elif grant.token in tokens:
                rights |= int(grant.rights)
        rights = _implied(rights & ~denied) & ~denied
        if authority is Authority.OWNER or _owns(tokens, header):
            rights |= _implied(int(access.owner)) | CONTROL
        rights |= (_READING if privileges & _READALL else 0) | (
            CONTROL if privileges & ADMIN else 0
        )
        if header.read_password or header.write_password:
            rights &= ~self._withheld_by_passwords(header)
        return rights & (_READING if self.only_reads else ALL)

    def authority(self, header: Header) -> Authority:
        tokens, privileges = self._credentials()
        if privileges & BYPASS or _owns(tokens, header):
            return Authority.OWNER
        owner = self.register.user(header.owner)
        if self.quoted is None or not owner or not owner.enabled:
            return Authority.PUBLIC
        if self._quote_matches(owner.filestore_password, owner.directory_password):
            return Authority.OWNER
        return Authority(self._quote_matches(owner.directory_password))

    def author_in(self, directory: Header) -> tuple[int, str]:
        """Return the creator's token and the author's name for a new entry in `directory`.

        A caller admitted only by a quoted password is not recorded as creator, and so keeps no
        rights in the entry. The administrator creates entries on behalf of the directory's owner.
        """
        if self.user == SYSTEM:
            return directory.owner, self.register.name_of(directory.owner)
        by_right = self.own_rights(directory) & APPEND
        return self.user if by_right else NOBODY, self.register.name_of(self.user)

    def _credentials(self) -> tuple[tuple[int, ...], int]:
        """Return the tokens that the caller holds, and the privileges in force.

        Every access check calls this. An ended logon raises `LogonEnded`: if it were treated as
        anonymous instead, its own home would look empty.
        """
        self.require_logon()
        tokens, privileges = self.register.credentials.get(self.user, ((), 0))
        privileges &= self.enabled
        if privileges & (_BOOTAREA | BYPASS) == _BOOTAREA:
            group = self.register.by_name.get((False, fold(BOOT_AREA)))
            tokens = (*tokens, group.id) if group else tokens
        return tokens, privileges

    def _withheld_by_passwords(self, header: Header) -> int:
        """Return the rights that a file's passwords withhold from a caller who can supply none."""
        if self.presented or self.user == header.owner or self.privileges & ADMIN:
            return 0
        reading = _READING | EXCHANGE if header.read_password else 0
        return CONTROL | reading | (_CHANGING if header.write_password else 0)

    def _quote_matches(self, stored: str, excused_by: str = "") -> bool:
        if stored in ("", NULL) or not self.quoted:
            return stored == NULL
        return self._matches(stored, self.quoted, excused_by)

    def _is_known_good(self, password: str) -> bool:
        """Return True if the quoted password is the caller's own, or has matched some owner's."""
        if password != self.quoted:
            return False
        if (own := self.account) and self.passwords.has_matched(own.filestore_password, password):
            return True
        return any(
            right and tried == password for (_, tried), right in self.password_results.items()
        )

    def _matches(self, stored: str, password: str, excused_by: str = "") -> bool:
        verdict = self.password_results.get((stored, password))
        if verdict is not None:
            return verdict

        async def test() -> None:
            # A quoted password is tried against every owner in a path, so one that is right
            # somewhere is not throttled as a guess from this source. But users choose their own
            # passwords, so each different one still counts as a guess by that user.
            known_good = self._is_known_good(password)
            source = f"quoted by {self.user or self.source}" if known_good else self.source
            self.password_results[stored, password] = await self.passwords.verify(
                stored, password, source, excused_by=excused_by, counted_once=known_good
            )

        raise Wait(test)


def _owns(tokens: tuple[int, ...], header: Header) -> bool:
    return header.owner in tokens or header.creator in tokens or header.supervisor in tokens


def _implied(rights: int) -> int:
    """Return `rights` with those that they imply: READ gives OBEY, and MODIFY gives APPEND."""
    return rights | (OBEY if rights & READ else 0) | (APPEND if rights & MODIFY else 0)

"""Map the store's errors to SFTP status codes."""

import asyncssh

from backends import errors
from protocols.trace import printable

# Version 3 has codes only for "no such file" and "permission denied". For its clients asyncssh
# turns the others into SSH_FX_FAILURE, and only the message tells them apart.
_STATUS: dict[type, int] = {
    errors.NotFound: asyncssh.FX_NO_SUCH_FILE,
    errors.Redirected: asyncssh.FX_NO_SUCH_FILE,
    errors.UnknownAccount: asyncssh.FX_OWNER_INVALID,
    errors.AlreadyExists: asyncssh.FX_FILE_ALREADY_EXISTS,
    errors.BadName: asyncssh.FX_INVALID_FILENAME,
    errors.BadValue: asyncssh.FX_INVALID_PARAMETER,
    errors.IsDirectory: asyncssh.FX_FILE_IS_A_DIRECTORY,
    errors.NotDirectory: asyncssh.FX_NOT_A_DIRECTORY,
    errors.NotEmpty: asyncssh.FX_DIR_NOT_EMPTY,
    errors.LinkLoop: asyncssh.FX_LINK_LOOP,
    errors.AccessDenied: asyncssh.FX_PERMISSION_DENIED,
    errors.InUse: asyncssh.FX_LOCK_CONFLICT,
    errors.QuotaExceeded: asyncssh.FX_QUOTA_EXCEEDED,
    errors.StoreFull: asyncssh.FX_NO_SPACE_ON_FILESYSTEM,
    errors.Damaged: asyncssh.FX_FILE_CORRUPT,
    errors.ReadOnly: asyncssh.FX_WRITE_PROTECT,
    errors.StoreError: asyncssh.FX_FAILURE,
}
_LONGEST_REASON = 400


def reason(error: Exception) -> str:
    """Return the error's message, shortened and made safe for the client's terminal."""
    return printable(str(error))[:_LONGEST_REASON]


def status(error: errors.StoreError) -> asyncssh.SFTPError:
    code = next(_STATUS[kind] for kind in type(error).__mro__ if kind in _STATUS)
    return asyncssh.SFTPError(code, reason(error))

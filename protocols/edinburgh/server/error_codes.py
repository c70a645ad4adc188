"""The mapping from the store's exceptions to the filestore's error codes."""

from backends import errors
from protocols.edinburgh.errors import Code

CODES: dict[type[errors.StoreError], Code] = {
    errors.StoreError: Code.NOT_ALLOWED,
    errors.NotFound: Code.FILE_DOES_NOT_EXIST,
    errors.NotDirectory: Code.FILE_DOES_NOT_EXIST,
    errors.UnknownAccount: Code.UNKNOWN_OWNER,
    errors.AlreadyExists: Code.FILE_ALREADY_EXISTS,
    errors.BadName: Code.INVALID_PARAMETERS,
    errors.BadValue: Code.INVALID_PARAMETERS,
    errors.Redirected: Code.REDIRECT,
    errors.AccessDenied: Code.NO_AUTHORITY,
    errors.InUse: Code.FILE_IN_USE,
    errors.TooManyVersions: Code.NO_SLOT_FOR_FILE,
    errors.TooManyOpenFiles: Code.TOO_MANY_TRANSACTIONS,
    errors.QuotaExceeded: Code.QUOTA_EXCEEDED,
    errors.StoreFull: Code.PARTITION_FULL,
    errors.DeviceError: Code.DISC_TRANSFER_ERROR,
}
CODES_1983 = CODES | {
    errors.WrongKind: Code.FILE_DOES_NOT_EXIST,
    errors.Redirected: Code.FILE_DOES_NOT_EXIST,
}
"""The 1977 and 1983 dialects cannot see directories or redirectors, so those do not exist."""
CODES_1977 = CODES_1983 | {errors.ReadOnly: Code.HAZARD, errors.Damaged: Code.DIRECTORY_CORRUPT}

_TRANSFERS = frozenset({"readsq", "readda", "writesq", "writeda", "close", "readfile", "copy"})


def code_for(
    error: errors.StoreError, codes: dict[type[errors.StoreError], Code], operation: str
) -> Code:
    code = next(codes[kind] for kind in type(error).__mro__ if kind in codes)
    if code is Code.DIRECTORY_CORRUPT and operation in _TRANSFERS:
        return Code.DISC_TRANSFER_ERROR  # The damage is in a file's data.
    return code

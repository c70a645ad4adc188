"""The store's exceptions. A front end maps these to its protocol's error codes."""


class StoreError(Exception):
    """The base of all the store's errors. Its message is a sentence that can be shown to a user."""

    def __init__(self, message: str, path: str | None = None) -> None:
        super().__init__(message)
        self.path = path
        """The path at fault, where there is one."""


class NotFound(StoreError):
    """No such file or version."""


class DirectoryNotFound(NotFound):
    """A directory in the path does not exist. `path` is the first one that is missing."""


class UnknownAccount(StoreError):
    """No such user or group."""


class AlreadyExists(StoreError):
    """The name is taken."""


class Changed(StoreError):
    """The file is no longer the one that the caller saw (`Ref.expect`). Nothing was done."""


class BadName(StoreError):
    """The store cannot hold this name or path."""


class BadValue(StoreError):
    """An attribute, offset or other argument is out of range."""


class WrongKind(StoreError):
    """The operation does not apply to this kind of entry."""


class IsDirectory(WrongKind):
    """A file was needed."""


class NotDirectory(WrongKind):
    """A directory was needed."""


class NotEmpty(StoreError):
    """The directory still has entries, perhaps soft-deleted ones."""


class LinkLoop(StoreError):
    """Too many links were followed."""


class Redirected(StoreError):
    """The path met an external redirector, which only the client can follow."""

    def __init__(
        self, message: str, path: str | None = None, target: str = "", rest: tuple[str, ...] = ()
    ) -> None:
        super().__init__(message, path)
        self.target = target
        self.rest = rest
        """The components of the path that follow the redirector."""


class AccessDenied(StoreError):
    """The caller lacks a right."""


class DirectoryAccessDenied(AccessDenied):
    """The caller lacks a right in the directory, rather than in the file."""


class BadPassword(AccessDenied):
    """A logon failed, for whatever reason, or a file's own password was not matched."""


class LogonEnded(AccessDenied):
    """The session's account was disabled or removed, or its password changed. This is final."""


class DeleteProtected(AccessDenied):
    """The file has the DONT_DELETE flag, so it cannot be deleted, replaced or overwritten."""


class InUse(StoreError):
    """Another opening does not share the file in this way."""


class OpenForWriting(InUse):
    """The other opening is writing the file."""


class TooManyVersions(StoreError):
    """The name has as many versions as it may."""


class TooManyOpenFiles(StoreError):
    """The limit on openings has been reached."""


class NoRoom(StoreError):
    """The data does not fit. The same call may succeed once room has been made."""


class QuotaExceeded(NoRoom):
    """The owner's quota, or the cap on temporary files, would be exceeded."""


class StoreFull(NoRoom):
    """The partition, the store or the disk beneath it is full."""


class DeviceError(StoreError):
    """A device could not be opened, read, written or flushed."""


class Damaged(DeviceError):
    """Stored bytes failed their checksum, or could not be decoded."""


class ReadOnly(DeviceError):
    """The store has stopped taking changes, to protect what it holds."""


class StoreLocked(DeviceError):
    """Another process has the store open."""


class NotAStore(DeviceError):
    """The device holds something else, or a format newer than this release reads."""

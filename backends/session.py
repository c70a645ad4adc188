"""`Session`: the file operations that one caller can perform on the store."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Self, TypeVar

from backends.access import Authority, Privilege, Right
from backends.accounts.caller import ALL, MODIFY, OBEY, READ
from backends.accounts.users import Account
from backends.catalog import keys
from backends.catalog.aliases import Aliases
from backends.catalog.layout import Layout
from backends.catalog.sharing import WRITING, Hold, content_subject
from backends.errors import AlreadyExists, DirectoryNotFound, StoreFull
from backends.files import batch
from backends.files.opening import Opening, Openings
from backends.files.publication import Publication
from backends.files.reader import Reader
from backends.files.writer import Writer
from backends.model import Attributes, Entry, Flag, IfExists, Kind, Order, Ref, Removal
from backends.names import HeldName, Spelling, fold
from backends.namespace import aliases_and_order, emptying, matching
from backends.namespace.attributes import adds_few_bytes, update_access_date
from backends.namespace.directories import Directories, Refusals, require_file
from backends.namespace.listing import Listing, similar_names
from backends.namespace.paths import Paths, as_ref
from backends.volume.reserve import FREEING, GROWING
from backends.volume.space.runs import Run

T = TypeVar("T")

_BATCH = 64


class Session:
    """One caller's access to the store, with that caller's rights and open files.

    Paths are absolute, with `/` between names. Every change is atomic, and durable on return.
    """

    def __init__(self, paths: Paths, openings: Openings) -> None:
        self.patience = 0.0
        """If set, how many seconds to wait for a file that is in use, or that anyone is writing."""
        self._paths = paths
        self._caller = paths.caller
        self._catalog = paths.catalog
        self._directories = Directories(paths)
        self._openings = openings

    @property
    def account(self) -> Account | None:
        """The current account. None for the administrator, an anonymous caller, or once `ended`."""
        return self._caller.account

    @property
    def ended(self) -> bool:
        """Whether a change to the account has ended the logon. If so, calls raise `LogonEnded`."""
        return self._caller.ended

    @property
    def openings(self) -> list[Opening]:
        return list(self._openings.own)

    @property
    def privileges(self) -> Privilege:
        """The privileges in force. Setting this enables or disables only the account's own."""
        return Privilege(self._caller.privileges)

    @privileges.setter
    def privileges(self, enabled: Privilege) -> None:
        self._caller.enabled = int(enabled)

    def quote(self, password: str | None) -> None:
        """Quote a filestore password to every owner from now on. "" is null; None quotes none."""
        self._caller.quoted = password and password.upper()
        self._caller.password_results.clear()

    def present(self, read: str | None = None, write: str | None = None) -> None:
        """Supply passwords for files that have their own. From now on even an owner needs them."""
        if self._caller.presented != (read, write):
            self._caller.presented = read, write
            self._caller.password_results.clear()

    async def close(self) -> None:
        """Abort every file that the session still has open."""
        for opening in self.openings:
            await opening.abort()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def stat(self, ref: str | Ref) -> Entry:
        """Return the entry. Raise `AccessDenied` if the caller has no right in it at all."""
        return await self._catalog.read(lambda: self._directories.stat(as_ref(ref)))

    async def versions(self, path: str) -> list[Entry]:
        """Return a name's visible entries: its transient file, then its versions, newest first."""
        return await self._catalog.read(lambda: self._directories.versions(path))

    async def rights(self, ref: str | Ref) -> Right:
        return Right(await self._catalog.read(partial(self._paths.rights, as_ref(ref))))

    async def authority(self, ref: str | Ref) -> Authority:
        find = partial(self._paths.find, as_ref(ref), 0)
        return await self._catalog.read(lambda: self._caller.authority(find().header))

    async def extents(self, ref: str | Ref) -> list[Run]:
        """Return the runs of 4 KiB device blocks that hold a file's data."""

        def operation() -> list[Run]:
            header = self._paths.find(as_ref(ref)).header
            return [extent.run for extent in self._catalog.extents(header.content)]

        return await self._catalog.read(operation)

    def revision(self, directory: Entry) -> int:
        """Return a number that changes whenever the directory's listing does."""
        return self._catalog.revision(directory.header.id)

    @property
    def structure_revision(self) -> int:
        """A number that changes whenever any directory or link is made, moved or altered."""
        return self._catalog.structure_revision

    async def similar_names(self, directory: str, name: str) -> list[HeldName]:
        """Return enough of a directory's names for `DirectoryNames` to find or claim `name`.

        They include names that the caller may not list, so do not show them.
        """
        return await similar_names(self._paths, directory, name)

    async def real_name(self, directory: str, shown: str, spelling: Spelling) -> str:
        """Return the stored name that a world means by `shown`, whether or not the file exists."""
        found = await self._catalog.read(lambda: self._paths.directory(directory, OBEY))
        return await Aliases(self._catalog, found.header.id, spelling).real_name(shown)

    async def shown_name(self, entry: Entry, spelling: Spelling) -> str:
        """Return what a world calls the entry: its own name, or its alias."""
        aliases = Aliases(self._catalog, entry.directory, spelling)
        return await aliases.shown_name(entry.name, Flag.TEMPORARY in entry.header.flags)

    async def real_owner(self, shown: str, spelling: Spelling) -> Account | None:
        """Return the user that a world means by `shown`, or None."""
        name = await Aliases(self._catalog, keys.REGISTER, spelling).real_name(shown)
        return self._caller.register.named(name)

    async def shown_owner(self, account: Account, spelling: Spelling) -> str:
        return await Aliases(self._catalog, keys.REGISTER, spelling).shown_name(account.name, False)

    async def aliases(self, directory: str | None) -> Mapping[str, dict[str, str]]:
        """Return a directory's stored aliases, or with None the users', by folded name and world.

        Only the administrator may call this, `adopt_aliases` or `reorder`.
        """
        return await aliases_and_order.aliases(self._paths, directory)

    async def adopt_aliases(
        self, directory: str | None, wanted: Mapping[str, str], spelling: Spelling
    ) -> Sequence[str]:
        """Give each name in `wanted` its alias. Return the names whose alias was refused.

        An alias must be legal and unused, and the world must not already know the file by another.
        """
        return await aliases_and_order.adopt_aliases(self._paths, directory, wanted, spelling)

    async def reorder(self, entries: Sequence[Entry]) -> None:
        """Move each entry in turn to the end of its directory's creation order."""
        await aliases_and_order.reorder(self._paths, entries)

    async def open(
        self,
        ref: str | Ref,
        *,
        allow: Right = Right.ALL,
        obey: bool = False,
        note_access: bool = False,
    ) -> Reader:
        """Open a file for reading. `allow` is what others may do to the file meanwhile.

        With `obey` the data is for use within the store, and needs only that right.
        """

        def operation() -> Reader:
            found = self._paths.find(as_ref(ref), OBEY if obey else READ)
            require_file(found)
            header, hold = found.header, Hold(0 if self._caller.only_reads else READ, int(allow))
            self._catalog.sharing.require(
                header.id, READ, hold.allow & self._allowed_modes, found.path
            )
            hold.layout = layout = Layout.opened(self._catalog.volume, header.content)
            self._openings.require_room()
            self._catalog.sharing.take(hold, header.id, content_subject(header.content))
            return Reader(self._openings, found.entry, hold, layout)

        reader = await self._patiently(self._catalog.read, operation)
        if note_access:
            try:
                await update_access_date(self._catalog, reader.entry.header)
            except BaseException:
                await reader.abort()
                raise
        return reader

    async def create(
        self,
        ref: str | Ref,
        if_exists: IfExists = IfExists.SUPERSEDE,
        attributes: Attributes | None = None,
        *,
        allow: Right = Right.READ,
        unique: bool = False,
        inherit: bool = True,
        size: int = 0,
    ) -> Writer:
        """Start a new file. With a version number, it is exactly that version.

        `unique` adds a number to the name, to make it unique. Without `inherit`, the file's
        attributes come from its directory's defaults rather than from its previous version. A
        `size` that is known is reserved at once, as by `Writer.reserve`.
        """

        def plan() -> Publication:
            place = self._paths.unique(as_ref(ref)) if unique else as_ref(ref)
            made = Publication.new_file(self._paths, place, if_exists, int(allow))
            if not inherit:
                made.use_directory_defaults()
            return made

        writer = await self._start_writing(plan, attributes)
        try:
            if size:
                writer.reserve(size)
        except BaseException:
            await writer.abort()
            raise
        return writer

    async def modify(
        self,
        ref: str | Ref,
        mode: Right = Right.MODIFY,
        attributes: Attributes | None = None,
        *,
        allow: Right = Right.READ,
        create: bool = False,
    ) -> Writer:
        """Open a file to change it in place. With `create`, a missing file is created.

        `mode` is MODIFY, or APPEND alone, with READ if need be.
        """

        def plan() -> Publication:
            if create and not self._paths.place(as_ref(ref)).found:
                return Publication.new_file(self._paths, as_ref(ref), IfExists.ERROR, int(allow))
            return Publication.existing_file(self._paths, as_ref(ref), int(mode), int(allow))

        return await self._start_writing(plan, attributes)

    async def scratch(self, directory: str, attributes: Attributes | None = None) -> Writer:
        """Create a nameless file, which is charged to the directory's owner until it is closed."""
        plan = partial(Publication.nameless_file, self._paths, directory)
        return await self._start_writing(plan, attributes)

    async def read_file(self, ref: str | Ref) -> bytes:
        async with await self.open(ref) as reader:
            return await reader.read()

    async def write_file(
        self,
        ref: str | Ref,
        data: bytes,
        if_exists: IfExists = IfExists.SUPERSEDE,
        attributes: Attributes | None = None,
    ) -> Entry:
        async with await self.create(ref, if_exists, attributes) as writer:
            await writer.write(data)
        return writer.entry

    async def write_files(self, files: Sequence[batch.NewFile]) -> Sequence[int]:
        """Make up to 64 new files of up to 64 KiB, all or none. Return their version numbers."""
        return [version for version, _ in await self.create_files(files)]

    async def create_files(self, files: Sequence[batch.NewFile]) -> Sequence[tuple[int, str]]:
        """Do as `write_files`, and return each file's fingerprint beside its version number."""
        return await batch.write_files(self._paths, files)

    async def read_files(self, refs: Sequence[str | Ref]) -> Sequence[bytes]:
        """Read up to 64 files of up to 64 KiB, all or none."""
        return await batch.read_files(
            self._paths, self._openings.contents, refs, self._allowed_modes
        )

    async def list_matching(
        self, directory: str, after: str, expected: matching.Expected
    ) -> matching.Matches:
        """List the next few names that follow the name `after`, in order and with every version.

        For a small file that is as `expected`, with one version and one name, return its content
        instead of its entry.
        """
        contents, allow = self._openings.contents, self._allowed_modes
        return await matching.list_matching(
            self._paths, contents, directory, after, expected, allow
        )

    async def mkdir(
        self, path: str, attributes: Attributes | None = None, *, parents: bool = False
    ) -> Entry:
        """Make a directory. With `parents`, make missing parents, and accept one that exists."""
        while True:
            try:
                return await self._change(self._directories.make, path, Kind.DIRECTORY, attributes)
            except DirectoryNotFound as missing:
                if not parents or not missing.path:
                    raise
                await self.mkdir(missing.path, parents=True)
            except AlreadyExists:
                # Another caller may just have made it, so wait until it is durable.
                async with self._catalog.volume.durable_changes():
                    if parents and (entry := await self.stat(path)).header.kind is Kind.DIRECTORY:
                        return entry
                    raise

    async def symlink(
        self,
        path: str,
        target: str,
        attributes: Attributes | None = None,
        *,
        external: bool = False,
    ) -> Entry:
        """Make a redirector at `path`. A link's target may be relative to its directory."""
        kind = Kind.EXTERNAL if external else Kind.LINK
        return await self._change(self._directories.make, path, kind, attributes, target)

    async def link(self, existing: str | Ref, new: str | Ref) -> Entry:
        """Give a file another name (a hard link). The file lasts until its last name is removed."""
        return await self._change(self._directories.link, as_ref(existing), as_ref(new))

    async def remove(self, ref: str | Ref, how: Removal = Removal.NAME) -> Entry:
        """Remove a file, a redirector or an empty directory, and return its former entry."""
        ref, allow = as_ref(ref), self._allowed_modes
        remove = partial(self._change, self._directories.remove, ref, how, allow, spare=FREEING)
        volume, rollbacks = self._catalog.volume, self._catalog.volume.rollbacks
        try:
            return await remove()
        except StoreFull:
            if how is not Removal.NAME or volume.rollbacks != rollbacks or volume.blocks.has_holds:
                raise
        # A small store that is full may lack the pages to soft-delete hundreds of versions at once.
        while await self._change(self._directories.soft_delete_oldest, ref, allow, spare=FREEING):
            pass
        return await remove()

    async def remove_files(self, directory: str, names: Sequence[Ref], how: Removal) -> Refusals:
        """Remove names in a directory at once. Return, for each, None or why it was refused."""
        remove, allow = self._directories.remove_each, self._allowed_modes
        return await self._change(remove, directory, names, how, allow, spare=FREEING)

    async def remove_plain_files(
        self, directory: str, after: str = "", kept_in: "Session | None" = None
    ) -> tuple[Sequence[str], str]:
        """Remove a batch of ordinary files (see `emptying`) from a directory that is to go.

        Return their names, and the name to go on `after`, or "" at the end. With `kept_in`, remove
        only those that its snapshot has as they are.
        """
        snapshot = kept_in._catalog if kept_in else None
        return await emptying.remove_plain_files(self._paths, directory, after, snapshot)

    async def undelete(self, ref: str | Ref) -> Entry:
        """Restore the soft-deleted version that `ref` names, or else the newest such version."""
        return await self._change(self._directories.undelete, as_ref(ref))

    async def expunge(self, directory: str, name: str = "") -> int:
        """Remove a directory's soft-deleted files for good, or only those of one name.

        Return the 512-byte blocks freed.
        """
        await self._catalog.read(lambda: self._paths.directory(directory, MODIFY))
        freed = 0
        async with self._catalog.volume.durable_changes():
            async for entry in self.list(directory, prefix=name, deleted=True):
                if entry.deleted and (not name or fold(entry.name) == fold(name)):
                    expunge = partial(self._directories.expunge, entry)
                    freed += await self._catalog.change(
                        expunge, FREEING, wait=False, account=self._caller.user
                    )
        return freed

    async def drop_temporaries(self) -> None:
        """Remove every temporary file that this account owns."""
        self._caller.require_logon()
        prefix = keys.temporaries(self._caller.user)
        while await self._catalog.read(lambda: self._catalog.with_prefix(prefix, 1)):
            await self._change(self._directories.drop_temporaries, _BATCH, spare=FREEING)

    async def rename(
        self,
        old: str | Ref,
        new: str | Ref,
        attributes: Attributes | None = None,
        *,
        overwrite: bool = False,
        every_version: bool = True,
    ) -> Entry:
        """Move an entry, and set attributes in the same step. A transient file becomes ordinary.

        All versions move, unless `old` or `new` names one. `overwrite` supersedes the newest
        version at `new`.
        """
        rename = self._directories.rename
        return await self._change(
            rename, as_ref(old), as_ref(new), overwrite, every_version, attributes
        )

    async def make_accessible(self, path: str) -> Entry:
        """Make a name's transient file, which was improperly closed, its newest version."""
        return await self._change(self._directories.make_accessible, path)

    async def exchange(self, first: str | Ref, second: str | Ref) -> None:
        """Swap two files' data, atomically."""
        await self._change(self._directories.exchange, as_ref(first), as_ref(second))

    async def set_attributes(
        self, ref: str | Ref, attributes: Attributes, expect: Attributes | None = None
    ) -> Entry:
        """Change attributes, all or none. A full store allows small changes, as deleting needs."""
        spare = FREEING if adds_few_bytes(attributes) else GROWING
        change = self._directories.set_attributes
        return await self._change(change, as_ref(ref), attributes, expect, spare=spare)

    async def atomically(self, changes: Callable[[Directories], T], *, freeing: bool = False) -> T:
        """Make several changes as one operation, so that if any is refused none is made.

        `changes` may be run more than once. With `freeing` they add little, and a full store
        allows them.
        """
        return await self._change(changes, self._directories, spare=FREEING if freeing else GROWING)

    def list(
        self,
        path: str,
        order: Order = Order.NAME,
        *,
        after: Entry | None = None,
        prefix: str = "",
        versions: bool = False,
        deleted: bool = False,
        transient: bool = False,
    ) -> AsyncGenerator[Entry, None]:
        """Yield the entries in which the caller has some right, resuming `after` an earlier one.

        By default these are the newest live version of each name that starts with `prefix`. The
        flags add older versions, all soft-deleted ones, and transient files.
        """
        return Listing(self._paths, order, versions, deleted, transient).entries(
            path, prefix, after
        )

    @property
    def _allowed_modes(self) -> int:
        return ALL & ~WRITING if self.patience else ALL

    async def _change(
        self, operation: Callable[..., T], *args: object, spare: float = GROWING
    ) -> T:
        change = partial(self._catalog.change, spare=spare, account=self._caller.user)
        return await self._patiently(change, partial(operation, *args))

    async def _patiently(
        self, run: Callable[[Callable[[], T]], Awaitable[T]], operation: Callable[[], T]
    ) -> T:
        if not self.patience:
            return await run(operation)
        return await self._catalog.sharing.retry(partial(run, operation), self.patience)

    async def _start_writing(
        self, make_plan: Callable[[], Publication], attributes: Attributes | None
    ) -> Writer:
        def operation() -> Writer:
            plan = make_plan()
            if attributes:
                plan.start_with(attributes)
            self._openings.require_room()
            writer = Writer(self._openings, plan)
            self._catalog.sharing.take(plan.hold, *plan.subjects)
            return writer

        return await self._patiently(self._catalog.read, operation)


def paths_of(session: Session) -> Paths:
    """Return the session's path resolver, with its caller and confinement. For the store's use."""
    return session._paths

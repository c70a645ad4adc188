"""Checks a writer's rights when it opens, and publishes its draft in the tree when it closes.

The class methods, `predecessor` and `publish` must run inside a catalog operation.
"""

import time
from collections.abc import Hashable
from dataclasses import dataclass, replace

from backends.access import Authority
from backends.accounts.caller import ALL, APPEND, EXCHANGE, LINK, MODIFY, READ
from backends.catalog import keys
from backends.catalog.catalog import temp_owner_of
from backends.catalog.layout import Layout
from backends.catalog.ledger import Payer
from backends.catalog.records import Slot
from backends.catalog.sharing import WRITING, Hold, content_subject, creation_subject
from backends.errors import AlreadyExists, BadValue, DeviceError, DirectoryNotFound, NotFound
from backends.files.draft import Draft
from backends.model import Attributes, Entry, Flag, Header, IfExists, Kind, Ref, altered
from backends.names import MOST_VERSIONS, check_name
from backends.namespace import attributes
from backends.namespace.directories import (
    Directories,
    require_file,
    require_unprotected,
    too_many_versions,
    trim_versions,
)
from backends.namespace.paths import Found, Paths, entry_of
from backends.volume.reserve import FREEING, GROWING
from backends.volume.space.extents import count_runs


@dataclass
class Publication:
    """A writer's plan: the entry that it will create or change, and the locks that it needs."""

    paths: Paths
    entry: Entry
    hold: Hold
    subjects: list[Hashable]
    """The subjects that the writer's hold must lock."""
    previous: Header | None = None
    """The version that the writer replaces, or the file that it changes in place."""
    if_exists: IfExists = IfExists.SUPERSEDE
    version: int = 0
    """The version asked for, or 0 for the newest."""
    by: tuple[int, str] = (0, "")
    """The creator's token and the author's name, from `Caller.author_in`."""
    in_place: bool = False
    nameless: bool = False
    write_only: bool = False
    """Whether the writer may not read the file."""
    written: bool = False
    amendments: Attributes | None = None
    """The attributes that the writer has set since it last published."""
    credit_lost: int = 0
    """The blocks of `credit` lost because the file's reservation has since shrunk."""
    rollbacks: int = 0
    asked: Ref | None = None
    """The reference that a new file was opened with. Its expectations must hold at close too."""

    @classmethod
    def new_file(cls, paths: Paths, ref: Ref, if_exists: IfExists, allow: int) -> "Publication":
        catalog, caller = paths.catalog, paths.caller
        if ref.deleted or ref.transient:
            ref = replace(ref, deleted=False, transient=False)
        place = paths.place(ref)
        directory, found = place.directory, place.found
        if found and (if_exists is IfExists.ERROR or (ref.version and if_exists not in _REPLACING)):
            raise AlreadyExists(f"{place.path} already exists.", place.path)
        if not found and not 0 <= ref.version < keys.TRANSIENT:
            raise NotFound(f"{place.path} has no version {ref.version}.", place.path)
        versions, at = catalog.versions, (directory.id, place.folded)
        if (hidden := versions.numbered(*at, ref.version)) and hidden.deleted:
            caller.require(replaced := catalog.header(hidden.file), MODIFY, place.path)
            require_unprotected(replaced, place.path)
        benefactor = found
        if not found and ref.version and (newest := versions.newest(*at)):
            benefactor = Found(directory, place.base, newest, catalog.header(newest.file))
        if benefactor:
            require_file(benefactor)
            caller.require(benefactor.header, MODIFY, place.path)
        else:
            paths.require_nameable(place)
            caller.require(directory, APPEND, place.base, in_directory=True)
        if found and if_exists is not IfExists.NEW_VERSION:
            require_unprotected(found.header, found.path)
        elif (
            benefactor and len(versions.live(*at)) >= MOST_VERSIONS and not directory.keep_versions
        ):
            raise too_many_versions(place.path)
        version = (found.slot.version if found else ref.version) if ref.version else 0
        name = benefactor.slot.name if benefactor else place.name
        previous, by = benefactor.header if benefactor else None, caller.author_in(directory)
        header = attributes.inherit(catalog.new_id(), Kind.FILE, name, directory, previous, by)
        superseded = found.slot.version if found and if_exists is IfExists.SUPERSEDE else 0
        number = version or superseded or versions.next(*at)
        entry = Entry(f"{place.base}/{name}", header, number, directory=directory.id)
        subjects: list[Hashable] = [
            (directory.id, place.folded),
            *([previous.id] if previous else []),
        ]
        plan = cls(paths, entry, _hold(MODIFY, allow), subjects, previous, if_exists, version, by)
        plan.asked = ref
        plan._require_sharing()
        plan.subjects.append(creation_subject(directory.id))
        return plan

    @classmethod
    def existing_file(cls, paths: Paths, ref: Ref, mode: int, allow: int) -> "Publication":
        if not mode & WRITING or mode & ~(WRITING | READ):
            raise BadValue("A writer's mode is MODIFY or APPEND, with or without READ.")
        found = paths.find(ref, MODIFY if mode & MODIFY else APPEND)
        require_file(found)
        header, slot = found.header, found.slot
        if mode & MODIFY:
            require_unprotected(header, found.path)
        if mode & READ:
            paths.caller.require(header, READ, found.path)
        subjects: list[Hashable] = [(slot.directory, slot.folded), header.id]
        plan = cls(paths, found.entry, _hold(mode, allow), subjects, header, in_place=True)
        plan._require_sharing()
        plan.subjects.append(content_subject(header.content))
        if not mode & READ and (header.read_password or not paths.caller.may(header, READ)):
            plan.write_only = True
        plan.rollbacks = paths.catalog.volume.rollbacks
        plan.hold.layout = Layout.opened(paths.catalog.volume, header.content)
        return plan

    @classmethod
    def nameless_file(cls, paths: Paths, path: str) -> "Publication":
        found = paths.directory(path, APPEND)
        by, id = paths.caller.author_in(found.header), paths.catalog.new_id()
        header = attributes.inherit(id, Kind.FILE, "", found.header, None, by)
        entry = Entry(f"{found.prefix}/", header, directory=found.header.id)
        return cls(paths, entry, Hold(READ | MODIFY, 0), [], nameless=True)

    @property
    def kept_bits(self) -> int:
        """The length in bits of the existing data, which an append-only writer may not change."""
        return self.previous.bits if self.previous else 0

    @property
    def spare(self) -> float:
        """The share of the reserve to leave free. Truncating makes room, so it may use it all."""
        return FREEING if self.in_place and not self.amendments else GROWING

    def credit(self, header: Header) -> int:
        """Return the blocks already charged to the file, which the writer need not pay for."""
        if not self.previous or Payer.of(self.previous) != Payer.of(header):
            return 0
        if self.in_place:
            return self.previous.blocks - self.credit_lost
        superseding = self.if_exists is IfExists.SUPERSEDE and self.previous.references == 1
        return min(self.previous.reserved - self.credit_lost, header.reserved) if superseding else 0

    def start_with(self, given: Attributes) -> None:
        self.entry = replace(self.entry, header=self.preview(given))
        self.amend(given)

    def use_directory_defaults(self) -> None:
        """Replace inherited attributes with the directory's defaults. Any change needs CONTROL."""
        directory = self.paths.catalog.header(self.entry.directory)
        fresh = attributes.inherit(0, Kind.FILE, "", directory, None, self.by)
        names = "access", "flags", "static_id", "audit_id", "read_password", "write_password"
        defaults = {name: getattr(fresh, name) for name in names}
        no_properties = dict.fromkeys(self.entry.header.properties)
        self.start_with(Attributes(**defaults, properties=no_properties))

    def preview(self, given: Attributes) -> Header:
        """Return the header with `given` applied. Raise if the caller may not set them."""
        paths, header = self.paths, self.entry.header
        basis = self.previous or header
        if not self.previous and self.amendments and header.creator != self.by[0]:
            basis = altered(header, creator=self.by[0])  # Keep rights that were amended away.
        changes = attributes.require_settable(
            paths.catalog, paths.caller, basis, given, self.entry.path, True
        )
        if self.previous and self.amendments:
            attributes.require_valid(paths.catalog, header, given, self.entry.path)
        return altered(header, **changes) if basis is header else attributes.applied(header, given)

    def amend(self, given: Attributes) -> None:
        """Add attributes that `preview` has accepted to those that will be published."""
        inherited = self.previous.properties if self.previous else {}
        self.amendments = attributes.merged(self.amendments, given, inherited)

    def predecessor(self) -> Entry | None:
        """Return the name's live version with the writer's number, or failing that its newest."""
        catalog, at = self.paths.catalog, (self.entry.directory, keys.folded(self.entry.name))
        if not (newest := catalog.newest(*at)):
            return None
        numbered = catalog.versions.numbered(*at, self.entry.version)
        slot = numbered if numbered and numbered.live else newest
        return entry_of(self.hold.path.rpartition("/")[0], slot, catalog.header(slot.file))

    def publish(
        self,
        draft: Draft,
        bits: int,
        if_exists: IfExists | None = None,
        keep_old_as: str | None = None,
    ) -> Entry | None:
        """Record the draft and return its entry, or None if the file is nameless or was removed."""
        if self.nameless:
            return None
        if self.in_place:
            return self._update_in_place(draft, bits)
        catalog, if_exists = self.paths.catalog, if_exists or self.if_exists
        directory, folded = self._directory(), keys.folded(self.entry.name)
        versions, at = catalog.versions, (directory.id, folded)
        if self.asked:
            self.paths.require_expected(self.asked, *at, self.entry.path)
        newest = versions.newest(*at)
        old = versions.numbered(*at, self.version) if self.version else newest
        benefactor = old if old and old.live else newest
        header = self._save_new_file(draft, bits, directory, benefactor)
        if old and old.live and keep_old_as is None and not self._supersedes(old, if_exists):
            old = None
        version, replaced = self.version or versions.next(*at), None
        if old and old.live and keep_old_as is not None:
            self._move_aside(old, keep_old_as)
        elif old and (self.version or if_exists is IfExists.SUPERSEDE):
            version, replaced = old.version, catalog.header(old.file)
            catalog.unlink(old)
        elif old and if_exists is IfExists.SOFT_DELETE:
            catalog.set_deleted(old, deleted=True)
            catalog.note("remove", self.hold.path, old.version, detail="soft")
        if benefactor and benefactor.temp_owner != temp_owner_of(header):
            catalog.forget_aliases(directory.id, folded)
        entry = self._add_slot(version, header)
        catalog.note("write", entry.path, version, detail="replaced" if replaced else "")
        if newest:
            trim_versions(catalog, directory, entry)
        if replaced and replaced.access != header.access:
            catalog.note("permit", entry.path, version, detail="access")
            if not self.version:
                Directories(self.paths).narrow_versions(entry.path, header.access)
        return entry

    def leave_transient(self, draft: Draft, bits: int) -> Entry | None:
        """Record the draft as the name's transient file, and return its entry.

        An earlier transient is replaced only by its owner, and never by an empty draft. If it
        stays, return None.
        """
        catalog, folded = self.paths.catalog, keys.folded(self.entry.name)
        directory = self._directory()
        for slot in catalog.slots(directory.id, folded, 1):
            if slot.transient:
                authority = self.paths.caller.authority(catalog.header(slot.file))
                if not bits or authority < Authority.OWNER:
                    return None
                catalog.unlink(slot)
        header = self._save_new_file(draft, bits, directory, catalog.newest(directory.id, folded))
        catalog.note("write", self.hold.path, detail="transient")
        return self._add_slot(keys.TRANSIENT, header)

    def published(self, entry: Entry) -> None:
        """Switch to changing in place the file that has just been published."""
        self.entry, self.previous, self.in_place = entry, entry.header, True
        self.amendments, self.written, self.credit_lost = None, False, 0
        self.rollbacks = self.paths.catalog.volume.rollbacks
        self.hold.layout = Layout(self.paths.catalog.volume, entry.header.content)

    def _require_sharing(self) -> None:
        catalog, hold = self.paths.catalog, self.hold
        catalog.volume.require_writable()
        for subject in self.subjects:
            catalog.sharing.require(subject, hold.mode, hold.allow, self.entry.path)

    def _directory(self) -> Header:
        """Return the directory's header. Only a failed commit can have removed the directory."""
        if directory := self.paths.catalog.find_header(self.entry.directory):
            return directory
        path = self.entry.path.rpartition("/")[0]
        raise DirectoryNotFound(f"The directory {path} does not exist.", path)

    def _supersedes(self, old: Slot, if_exists: IfExists) -> bool:
        """Return True if `old` is to be replaced: not if it became the newest after the open."""
        opened_on = self.previous and self.previous.id == old.file
        if not (self.version or (opened_on and if_exists in _REPLACING)):
            return False
        require_unprotected(self.paths.catalog.header(old.file), self.entry.path)
        return True

    def _save_new_file(
        self, draft: Draft, bits: int, directory: Header, benefactor: Slot | None
    ) -> Header:
        """Save a new file's header and extents. It inherits its benefactor's current attributes."""
        catalog, id, name = self.paths.catalog, self.entry.header.id, self.entry.name
        previous = catalog.header(benefactor.file) if benefactor else self.previous
        if benefactor and previous and not (self.previous and self.previous.id == previous.id):
            require_file(Found(directory, self.entry.path.rpartition("/")[0], benefactor, previous))
            self.paths.caller.require(previous, MODIFY, self.entry.path)
        header = attributes.inherit(id, Kind.FILE, name, directory, previous, self.by)
        extents = draft.map.joined()
        header = altered(self._amended(header, previous), bits=bits, extents=count_runs(extents))
        catalog.save_header(None, header)
        catalog.add_extents(header.content, extents)
        return header

    def _update_in_place(self, draft: Draft, bits: int) -> Entry | None:
        catalog, old = self.paths.catalog, self.paths.catalog.find_header(self.entry.header.id)
        if self.rollbacks != catalog.volume.rollbacks and (
            not old
            or old.content != self.entry.header.content
            or (draft.base and draft.base.rolled_back)
        ):
            raise DeviceError(f"{self.entry.path} went back to its last commit while it was open.")
        if not old:
            return None
        header, path = old, self.hold.path
        version = self.entry.version if path == self.entry.path else 0  # A rename may renumber.
        if self.hold.mode & MODIFY and Flag.DONT_DELETE not in (self.previous or old).flags:
            require_unprotected(old, self.entry.path)  # Someone may have protected it meanwhile.
        if self.written:
            catalog.note("write", path, version, detail="in place")
            account, rewrite = self.paths.caller.account, str(catalog.new_id())
            author = account.name if account else old.author
            header = altered(old, modified=time.time_ns(), author=author, rewrite=rewrite)
            header = attributes.with_conversion(header)
        runs = old.extents + catalog.rewrite(old, draft.changed, draft.map)
        catalog.note_attributes(path, version, header, amended := self._amended(header, old))
        header = altered(amended, bits=bits, extents=max(runs, 0))
        catalog.save_header(old, header)
        if temp_owner_of(header) != temp_owner_of(old):
            raise BadValue("An open file cannot become temporary or permanent.", self.entry.path)
        return replace(self.entry, header=header)

    def _amended(self, header: Header, previous_now: Header | None) -> Header:
        header = attributes.applied(header, self.amendments)
        if self.amendments and self.previous and previous_now and previous_now != self.previous:
            return attributes.keep_concurrent_changes(header, self.previous, previous_now)
        return header

    def _add_slot(self, version: int, header: Header) -> Entry:
        base, name = self.hold.path.rpartition("/")[0], self.entry.name
        slot = self.paths.catalog.new_slot(self.entry.directory, name, version, header)
        self.paths.catalog.put_slot(slot)
        return entry_of(base, slot, header)

    def _move_aside(self, old: Slot, name: str) -> None:
        catalog, caller, folded = self.paths.catalog, self.paths.caller, keys.folded(name)
        base = self.hold.path.rpartition("/")[0]
        path, directory = f"{base}/{name}", catalog.header(old.directory)
        check_name(name)
        caller.require(directory, MODIFY, base, in_directory=True)
        catalog.sharing.require((old.directory, folded), MODIFY, ALL, path)
        if there := catalog.newest(old.directory, folded):
            found = Found(directory, base, there, catalog.header(there.file))
            require_file(found)
            require_unprotected(found.header, path)
            caller.require(found.header, LINK, path)
            if not (self.previous and self.previous.id == there.file):
                catalog.sharing.require(there.file, LINK, ALL & ~WRITING, path)
            catalog.unlink(there)
            catalog.note("remove", found.path, there.version, detail="replaced")
        version = catalog.versions.next(old.directory, folded)
        catalog.note("rename", self.hold.path, old.version, to=path)
        catalog.remove_slot(old)
        catalog.put_slot(
            old._replace(folded=folded, name=name, version=version, named=catalog.new_id())
        )


_REPLACING = (IfExists.SUPERSEDE, IfExists.SOFT_DELETE)
"""The modes allowed when an existing version is named by number. Both replace that version."""


def _hold(mode: int, allow: int) -> Hold:
    # Each writer has its own draft, so no two can share a file. Appendix B lets us be stricter.
    return Hold(mode, allow & ~(WRITING | EXCHANGE))

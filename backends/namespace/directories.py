"""Changes to directories: create, link, remove, rename and so on, with their rights and locks."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from backends.access import Access
from backends.accounts.caller import ALL, APPEND, CONTROL, EXCHANGE, LINK, MODIFY, OBEY, READ
from backends.catalog import keys
from backends.catalog.catalog import Catalog, temp_owner_of
from backends.catalog.records import Slot
from backends.catalog.sharing import WRITING, creation_subject
from backends.catalog.spare_names import is_spare
from backends.errors import (
    AlreadyExists,
    BadName,
    BadValue,
    Changed,
    DeleteProtected,
    IsDirectory,
    NotEmpty,
    NotFound,
    StoreError,
    StoreFull,
    TooManyVersions,
    WrongKind,
)
from backends.model import DONT_REAP, Attributes, Entry, Flag, Header, Kind, Ref, Removal, altered
from backends.names import MOST_VERSIONS
from backends.namespace import attributes
from backends.namespace.new_entries import inherited, save_new, unused_place
from backends.namespace.paths import Found, Paths, Place, entry_of
from backends.volume.reserve import GROWING

Refusals = list[StoreError | None]
_EXCHANGED = ("content", "rewrite", "extents", "bits", "data_kind", "byte_size")


def require_unprotected(header: Header, path: str) -> None:
    if Flag.DONT_DELETE in header.flags:
        raise DeleteProtected(f"{path} is protected, and not to be deleted or overwritten.", path)


def require_file(found: Found) -> None:
    if found.header.kind is not Kind.FILE:
        kind = IsDirectory if found.header.kind is Kind.DIRECTORY else WrongKind
        raise kind(f"{found.path} is not a file.", found.path)


def too_many_versions(path: str) -> TooManyVersions:
    cure = "delete some, or give the directory a limit with `fsgate set --keep-versions`"
    return TooManyVersions(f"{path} has {MOST_VERSIONS} versions; {cure}.", path)


def trim_versions(catalog: Catalog, directory: Header, new: Entry) -> None:
    """Remove versions beyond `keep_versions`. Raise `TooManyVersions` if too many remain."""
    name = directory.id, keys.folded(new.name)
    count = len(catalog.versions.live(*name))
    for slot in catalog.versions.live_slots(*name, skip=directory.keep_versions or count):
        header = catalog.header(slot.file)
        spared = Flag.DONT_DELETE in header.flags or DONT_REAP in header.properties
        if slot.serial != new.serial and not spared:
            catalog.unlink(slot)
            catalog.note("remove", new.path, slot.version, detail="keep-versions")
            count -= 1
    if count > MOST_VERSIONS:
        raise too_many_versions(new.path)


class Directories:
    """One caller's directory changes. Each public method is an operation for `Catalog.change`."""

    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._catalog = paths.catalog
        self._versions = paths.catalog.versions
        self._caller = paths.caller
        self._sharing = paths.catalog.sharing

    def stat(self, ref: Ref) -> Entry:
        """Return the entry. Raise `AccessDenied` if the caller has no right in it at all."""
        return self._paths.find(ref).entry

    def versions(self, path: str) -> list[Entry]:
        """Return a name's visible entries: its transient file, then its versions, newest first."""
        catalog, place = self._catalog, self._paths.place(Ref(path), follow=False)
        slots = catalog.slots(place.directory.id, place.folded) if place.name else []
        return [
            entry_of(place.base, slot, header)
            for slot in slots
            if self._caller.may(header := catalog.header(slot.file), self._paths.rights_now(slot))
        ]

    def make(self, path: str, kind: Kind, given: Attributes | None, target: str = "") -> Entry:
        """Make a directory or a redirector."""
        if kind is not Kind.DIRECTORY and (
            not target or "\0" in target or not attributes.is_text(target)
        ):
            raise BadValue(f"{target[:80]!r} cannot be the target of a link.", path)
        place = unused_place(self._paths, Ref(path))
        shown = target if kind is Kind.LINK else ""  # An external target may hold a password.
        self._catalog.note("link" if target else "mkdir", place.path, to=shown)
        basis = inherited(self._paths, place, kind)
        header = save_new(self._paths, basis, place.path, given, target=target)
        return entry_of(place.base, self._add_slot(place, header), header)

    def link(self, existing: Ref, new: Ref) -> Entry:
        found = self._paths.find(existing, LINK | CONTROL)
        require_file(found)
        if found.slot.temp_owner or found.slot.transient:
            raise WrongKind(f"{found.path} is not permanent, so it cannot be linked.", found.path)
        self._sharing.require(found.header.id, LINK, ALL, found.path)
        place = unused_place(self._paths, new)
        header = altered(found.header, references=found.header.references + 1)
        self._catalog.save_header(found.header, header)
        entry = entry_of(place.base, self._add_slot(place, header, max(new.version, 0)), header)
        self._catalog.note("link", entry.path, entry.version, to=found.path, detail="hard")
        trim_versions(self._catalog, place.directory, entry)
        return entry

    def remove(self, ref: Ref, how: Removal, allow: int = ALL) -> Entry:
        found = self.find_removable(ref, LINK)
        self._require_removable(found, allow)
        self._remove(found, how)
        return found.entry

    def remove_each(self, path: str, names: Sequence[Ref], how: Removal, allow: int) -> Refusals:
        directory = self._paths.directory(path, OBEY)
        self._paths.require(directory, MODIFY)
        refusals: Refusals = []
        for name in names:
            try:
                found = self._paths.find_in(directory, name.path, name, LINK)
                self._require_removable(found, allow)
            except StoreError as refusal:
                refusals.append(refusal)
            else:
                self._remove(found, how)
                refusals.append(None)
        self.require_room_for_many()
        return refusals

    def require_room_for_many(self) -> None:
        """Raise `StoreFull` if room is short. Singly, files may go without evicting a snapshot."""
        if not self._catalog.volume.reserve.has_room(GROWING):
            raise StoreFull("The store is too full to remove so many files at once.")

    def soft_delete_oldest(self, ref: Ref, allow: int) -> bool:
        """Soft-delete a name's oldest other version, as part of removal. Return False if none."""
        found = self.find_removable(ref, LINK)
        self._require_removable(found, allow)
        name = found.slot.directory, found.slot.folded
        others = [slot for slot in self._versions.live_slots(*name) if slot != found.slot]
        return bool(
            found.slot.live and others and self._catalog.set_deleted(others[-1], deleted=True)
        )

    def undelete(self, ref: Ref) -> Entry:
        """Restore the soft-deleted version that `ref` names, or else the newest such version."""
        place = self._paths.place(replace(ref, deleted=True), follow=False)
        name = place.directory.id, place.folded
        live, newest = len(self._versions.live(*name)), self._versions.newest(*name)
        slots = self._catalog.slots(*name, live + 2)
        if not ref.version and (hidden := next((s for s in slots if s.deleted), None)):
            ref = Ref(ref.path, hidden.version)
        found = self.find_removable(replace(ref, deleted=True), LINK | CONTROL)
        if not found.slot.deleted:
            raise NotFound(f"{found.path} has not been deleted.", found.path)
        if newest and (newest.kind or found.slot.kind):
            raise AlreadyExists(f"Something else is now called {found.path}.", found.path)
        if live >= MOST_VERSIONS:
            raise TooManyVersions(f"{found.path} has {MOST_VERSIONS} versions.", found.path)
        self._sharing.require((found.slot.directory, found.slot.folded), MODIFY, ALL, found.path)
        self._catalog.note("restore", found.path, found.slot.version, detail="undeleted")
        return entry_of(
            found.base, self._catalog.set_deleted(found.slot, deleted=False), found.header
        )

    def expunge(self, entry: Entry) -> int:
        """Remove a still soft-deleted entry, if the caller may. Return the blocks freed."""
        catalog, name = self._catalog, (entry.directory, keys.folded(entry.name))
        slot = self._versions.numbered(*name, entry.version)
        if not slot or not slot.deleted or slot.serial != entry.serial:
            return 0
        header = catalog.header(slot.file)
        if Flag.DONT_DELETE in header.flags or not self._caller.may(header, LINK | CONTROL):
            return 0
        freed = catalog.unlink(slot)
        catalog.note("remove", entry.path, entry.version, detail="expunged")
        catalog.drop_unused_aliases(*name)
        return freed

    def drop_temporaries(self, limit: int) -> None:
        """Remove up to `limit` of the caller's temporary files: few enough for a full store."""
        catalog, prefix = self._catalog, keys.temporaries(self._caller.user)
        enough = catalog.tree.dirty + catalog.volume.blocks.reserve // 8
        for key, _ in catalog.with_prefix(prefix, limit):
            slot = catalog.slot_at(keys.SLOTS + key[len(prefix) :])
            catalog.note("remove", catalog.name_hints.path_of(slot), detail="temporary")
            catalog.unlink(slot)
            catalog.drop_unused_aliases(slot.directory, slot.folded)
            if catalog.tree.dirty > enough:
                break

    def rename(
        self,
        old: Ref,
        new: Ref,
        overwrite: bool = False,
        every_version: bool = True,
        given: Attributes | None = None,
    ) -> Entry:
        catalog, found = self._catalog, self.find_removable(old, LINK | CONTROL)
        source, place = found.slot, self._paths.place(new, follow=False)
        former = catalog.spare_names.former_name(source)
        if former and keys.folded(former) == place.folded:  # The client may not know its case.
            place = self._paths.place(replace(new, path=f"{place.base}/{former}"), follow=False)
        self._paths.require_nameable(place)
        self._caller.require(place.directory, APPEND, place.base, in_directory=True)
        if place.is_under(source.file):
            raise BadName(f"{found.path} cannot be moved into itself.", place.path)
        here, there = (source.directory, source.folded), (place.directory.id, place.folded)
        moving = [source]
        if (every_version or here == there) and source.live and not (old.version or new.version):
            moving = [slot for slot in catalog.slots(*here) if not slot.transient]
        for subject in (here, there, *(slot.file for slot in moving if not slot.kind)):
            self._sharing.require(subject, LINK, ALL & ~WRITING, found.path)
        for slot in moving:
            catalog.remove_slot(slot)
        header = found.header
        if place.found and place.found.slot not in moving:
            header = self._remove_target(place.found, header, overwrite)
        elif not place.found and (newest := catalog.newest(*there)) and not newest.kind:
            self._caller.require(catalog.header(newest.file), MODIFY, place.path)
        if (staying := catalog.newest(*there)) and (staying.kind or source.kind):
            raise AlreadyExists(f"{place.path} already exists.", place.path)
        if given:
            attributes.require_settable(catalog, self._caller, header, given, found.path, False)
            header = attributes.applied(header, given)
        if header is not found.header:
            catalog.save_header(found.header, header)
        if source.temp_owner and not temp_owner_of(header):
            moving = [slot if slot == source else self._made_permanent(slot) for slot in moving]
        slot = self._add_moved_slots(moving, place, new.version)[source.serial]
        catalog.remove_slot(slot)
        catalog.put_slot(slot := slot._replace(temp_owner=temp_owner_of(header)))
        self._note_spare_name(source, slot)
        catalog.drop_unused_aliases(*here)
        if slot.temp_owner != source.temp_owner:
            catalog.forget_aliases(*there)
        if len(self._versions.live(*there)) > MOST_VERSIONS:
            raise TooManyVersions(f"{place.path} would have too many versions.", place.path)
        to, version = f"{place.base}/{slot.name}", found.entry.version if len(moving) == 1 else 0
        catalog.note("rename", found.path, version, to=to)
        catalog.note_attributes(to, slot.version, found.header, header)
        follow, steps = self._sharing.follow_rename, catalog.effects.callbacks
        steps.append(lambda: follow(found.path, to))
        steps.append(lambda: catalog.volume.on_rollback(lambda: follow(to, found.path)))
        return entry_of(place.base, slot, header)

    def make_accessible(self, path: str) -> Entry:
        """Make a name's transient file its newest version."""
        found = self._paths.find(Ref(path, transient=True), CONTROL | MODIFY)
        slot, catalog = found.slot, self._catalog
        if not slot.transient:
            return found.entry
        self._sharing.require((slot.directory, slot.folded), MODIFY, ALL, found.path)
        if (newest := catalog.newest(slot.directory, slot.folded)) and newest.kind:
            raise AlreadyExists(f"Something else is now called {found.path}.", found.path)
        if newest:
            self._caller.require(catalog.header(newest.file), MODIFY, found.path)
        catalog.remove_slot(slot)
        slot = slot._replace(version=self._versions.next(slot.directory, slot.folded))
        catalog.put_slot(slot)
        catalog.note("restore", found.path, slot.version, detail="transient")
        trim_versions(catalog, found.directory, entry := entry_of(found.base, slot, found.header))
        return entry

    def exchange(self, first: Ref, second: Ref) -> None:
        pair = [self._paths.find(ref, EXCHANGE) for ref in (first, second)]
        for found in pair:
            require_file(found)
            require_unprotected(found.header, found.path)
            self._sharing.require(found.header.id, EXCHANGE, ALL & ~WRITING, found.path)
        a, b = (found.header for found in pair)
        if any(self._caller.may(header, READ | CONTROL) for header in (a, b)):
            for found in pair:  # Either's data could then be read under the other's name.
                self._caller.require(found.header, READ | CONTROL, found.path)
        if a.partition != b.partition:
            raise BadValue("Only files in one partition can be exchanged.", pair[1].path)
        for found, other in (pair, pair[::-1]) if a.id != b.id else ():
            header, taken = found.header, {name: getattr(other.header, name) for name in _EXCHANGED}
            self._catalog.note("write", found.path, found.entry.version, detail="exchanged")
            new = altered(header, modified=time.time_ns(), **taken)
            self._catalog.save_header(header, attributes.with_conversion(new, other.header))

    def set_attributes(
        self, ref: Ref, given: Attributes, expect: Attributes | None = None
    ) -> Entry:
        """Change attributes. Unless `ref` numbers a version, none stays more open than it.

        Raise `Changed` unless the file has the attributes in `expect`.
        """
        catalog, found = self._catalog, self._paths.find(ref)
        if expect and attributes.applied(found.header, expect) != found.header:
            raise Changed(f"{found.path} has changed meanwhile.", found.path)
        attributes.require_settable(catalog, self._caller, found.header, given, found.path, False)
        slot, header = found.slot, attributes.applied(found.header, given)
        catalog.save_header(found.header, header)
        catalog.note_attributes(found.path, found.entry.version, found.header, header)
        catalog.bump_revision(slot.directory)
        if given.access and not (ref.version or slot.transient):
            self.narrow_versions(found.path, given.access)
        if slot.temp_owner != temp_owner_of(header):
            catalog.remove_slot(slot)
            catalog.put_slot(
                slot := slot._replace(temp_owner=temp_owner_of(header), named=catalog.new_id())
            )
            catalog.forget_aliases(slot.directory, slot.folded)
        return entry_of(found.base, slot, header)

    def narrow_versions(self, path: str, limit: Access) -> None:
        """Take from each version of a name whatever `limit` does not give to others."""
        for each in self.versions(path):
            if (access := each.header.access).exceeds(limit):
                self.set_attributes(each.ref, Attributes(access=access.within(limit)))

    def find_removable(self, ref: Ref, any_of: int) -> Found:
        """Find an entry, and raise unless the caller may remove it from its directory."""
        found = self._paths.find(ref, any_of, follow=False)
        if found.header.id == keys.ROOT:
            raise BadName("The root directory cannot be removed or renamed.", "/")
        self._caller.require(found.directory, MODIFY, found.base, in_directory=True)
        return found

    def _add_slot(self, place: Place, header: Header, version: int = 0) -> Slot:
        if version:
            self._require_unused(place, version)
        version = version or self._versions.next(place.directory.id, place.folded)
        slot = self._catalog.new_slot(place.directory.id, place.name, version, header)
        self._catalog.put_slot(slot)
        return slot

    def _require_unused(self, place: Place, version: int) -> None:
        taken = self._versions.numbered(place.directory.id, place.folded, version)
        if taken or version >= keys.TRANSIENT:
            raise AlreadyExists(f"{place.path} cannot have a new version {version}.", place.path)

    def _require_removable(self, found: Found, allow: int) -> None:
        require_unprotected(found.header, found.path)
        self._sharing.require(found.header.id, LINK, allow, found.path)
        if found.header.kind is Kind.DIRECTORY:
            self._sharing.require(creation_subject(found.header.id), ALL, 0, found.path)
            if self._catalog.with_prefix(keys.slots(found.header.id), 1):
                raise NotEmpty(
                    f"{found.path} is not empty; if it seems so, expunge it first.", found.path
                )

    def _remove(self, found: Found, how: Removal) -> None:
        catalog, slot = self._catalog, found.slot
        soft = how is Removal.SOFT and not slot.transient
        catalog.note("remove", found.path, slot.version % keys.TRANSIENT, detail="soft" * soft)
        if soft:
            catalog.set_deleted(slot, deleted=True)
            return
        catalog.unlink(slot, found.header)
        if slot.live:
            if how is Removal.NAME:
                for older in self._versions.live_slots(slot.directory, slot.folded):
                    catalog.set_deleted(older, deleted=True)
            self._return_deleted_versions(found)
        catalog.drop_unused_aliases(slot.directory, slot.folded)

    def _note_spare_name(self, old: Slot, new: Slot) -> None:
        """Keep the way back, if a rename sets a file aside within its directory."""
        spares, steps = self._catalog.spare_names, self._catalog.effects.callbacks
        steps.append(partial(spares.forget, old))
        if is_spare(new.folded) and new.directory == old.directory:
            aliases = self._catalog.with_prefix(keys.aliases_of(old.directory, old.folded))
            name = spares.former_name(old) or old.name
            steps.append(partial(spares.remember, new, name, aliases))

    def _return_deleted_versions(self, gone: Found) -> None:
        """Once a spare name has no live version, give the soft-deleted ones their former name."""
        catalog, name = self._catalog, (gone.slot.directory, gone.slot.folded)
        if not (former := catalog.spare_names.former_name(gone.slot)) or catalog.newest(*name):
            return
        catalog.effects.callbacks.append(partial(catalog.spare_names.forget, gone.slot))
        if deleted := [slot for slot in catalog.slots(*name) if slot.deleted]:
            for slot in deleted:
                catalog.remove_slot(slot)
            place = self._paths.place(Ref(f"{gone.base}/{former}"), follow=False)
            self._add_moved_slots(deleted, place, 0)
            catalog.note("rename", gone.path, to=place.path)

    def _remove_target(self, target: Found, incoming: Header, overwrite: bool) -> Header:
        """Remove a rename's target. Return `incoming`, which inherits any password it lacks."""
        if not overwrite:
            raise AlreadyExists(f"{target.path} already exists.", target.path)
        if (target.header.kind is Kind.DIRECTORY) != (incoming.kind is Kind.DIRECTORY):
            kind = IsDirectory if target.header.kind is Kind.DIRECTORY else WrongKind
            raise kind(f"{target.path} is another kind of entry.", target.path)
        if target.header.id == incoming.id:
            raise AlreadyExists(f"{target.path} is already a name of that file.", target.path)
        self._caller.require(target.directory, MODIFY, target.base, in_directory=True)
        self._caller.require(target.header, LINK, target.path)
        self._require_removable(target, ALL & ~WRITING)
        self._catalog.unlink(target.slot)
        self._catalog.note("remove", target.path, target.entry.version, detail="replaced")
        old = target.header
        if incoming.kind or not (old.read_password or old.write_password):
            return incoming
        return altered(
            incoming,
            read_password=incoming.read_password or old.read_password,
            write_password=incoming.write_password or old.write_password,
        )

    def _made_permanent(self, slot: Slot) -> Slot:
        """Make an older version permanent along with the newest. The reverse is never done."""
        if slot.temp_owner:
            old = self._catalog.header(slot.file)
            self._catalog.save_header(old, altered(old, flags=old.flags & ~Flag.TEMPORARY))
        return slot._replace(temp_owner=0)

    def _add_moved_slots(self, moving: list[Slot], place: Place, version: int) -> dict[int, Slot]:
        """Add moved slots under their new name. They keep their numbers if those are the newest."""
        first, arrived = self._versions.next(place.directory.id, place.folded), {}
        self._require_unused(place, version)
        keep = not moving[0].transient and moving[-1].version >= first
        if not keep and first + len(moving) > keys.TRANSIENT:
            raise TooManyVersions(f"{place.path} has used up its version numbers.", place.path)
        for n, slot in enumerate(reversed(moving)):
            arrived[slot.serial] = slot = slot._replace(
                directory=place.directory.id,
                folded=place.folded,
                name=place.name,
                version=version if version > 0 else slot.version if keep else first + n,
                named=self._catalog.new_id(),
            )
            self._catalog.put_slot(slot)
            self._catalog.name_hints.remember(slot)
            self._catalog.effects.altered.add(slot.file)  # So that `SnapshotPaths` can follow it.
        return arrived

"""Restoring one version of one name from a snapshot. Call these within `Volume.run`.

Throughout, `then` is the version in the snapshot, and `now` is the one in the current tree.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from backends.accounts.caller import ADMIN, ALL, APPEND, CONTROL, LINK, MODIFY, OBEY
from backends.catalog import bulk, keys
from backends.catalog.catalog import Catalog
from backends.catalog.records import ALIAS_MARK, Slot, decode_slot, decoder
from backends.catalog.sharing import WRITING, creation_subject
from backends.errors import DirectoryNotFound, NotEmpty, WrongKind
from backends.maintenance.snapshots.compare import same_data, same_header
from backends.maintenance.snapshots.read_check import ReadCheck
from backends.model import Flag, Header, Kind, altered
from backends.namespace import attributes
from backends.namespace.directories import require_unprotected
from backends.namespace.paths import Paths
from backends.volume.space.extents import Extent, count_runs

_OWNING = ("owner", "supervisor", "creator", "partition")
_CONTENT = ("bits", "target", "data_kind", "byte_size", "created", "modified", "accessed", "author")
_KINDS = "a file", "a directory", "a link", "an external redirector"


class NameTaken(Exception):
    """A different redirector or transient file has the name, and cannot stay as a version."""


class Version(NamedTuple):
    """One version of a name: its directory slot, header and extents."""

    slot: Slot
    header: Header
    extents: list[Extent]

    @classmethod
    def of(cls, catalog: Catalog, slot: Slot) -> "Version":
        header = catalog.header(slot.file)
        return cls(slot, header, [] if header.kind else catalog.extents(header.content))

    @classmethod
    def at(cls, catalog: Catalog, key: bytes) -> "Version | None":
        value = catalog.tree.get(key)
        return cls.of(catalog, decode_slot(key, value)) if value else None

    def same_content(self, other: "Version") -> bool:
        """Return True if both have the same data, or the same link target."""
        one, two = self.header, other.header
        same = (one.kind, one.bits, one.target) == (two.kind, two.bits, two.target)
        return same and same_data(self.extents, other.extents)


def unchanged(one: Version | None, other: Version | None) -> bool:
    if not one or not other:
        return one is other
    return (one.slot, one.extents) == (other.slot, other.extents) and same_header(
        one.header, other.header
    )


@dataclass
class TargetDir:
    """The directory in the current tree into which entries are restored."""

    header: Header
    path: str
    made: bool = False
    """True if the restore creates it. The right to create it then covers its contents."""
    exists: bool = True
    """False in a dry run, for a directory that has yet to be created."""
    new_names: set[str] | None = None
    """The `skeleton` of each name added since the snapshot; None until loaded."""
    had_aliases: bool = True
    """False once it is known that none of its names has an alias in the snapshot."""


class Step(NamedTuple):
    """The planned change that restores one version."""

    wanted: Header
    now: Version | None = None
    """The current version that is to be replaced or updated, if any."""
    in_place: bool = False
    """True if `now` has the right data, and needs only its attributes set or undeleting."""
    link: Header | None = None
    """An existing file to hard-link to, instead of creating a new file."""
    renumbered: bool = False
    """True if it becomes the newest version, leaving whatever has its own number as it is."""

    @property
    def is_destructive(self) -> bool:
        return bool(self.now and not (self.in_place and same_header(self.now.header, self.wanted)))

    @property
    def needs_data(self) -> bool:
        return not (self.in_place or self.link or self.wanted.kind)

    def same_as(self, other: "Step") -> bool:
        same_link = (self.link and self.link.id) == (other.link and other.link.id)
        same = same_link and self.in_place == other.in_place
        return same and self.renumbered == other.renumbered and unchanged(self.now, other.now)


class EntryRestorer:
    """Decides and applies the `Step` for each version, under the caller's rights."""

    def __init__(self, paths: Paths, since: int, exact: bool) -> None:
        """`since` is the snapshot's `next_id`: anything with that number or higher is newer."""
        self.files: dict[int, int] = {}
        """Maps each hard-linked file's number in the snapshot to its current number."""
        self._catalog, self._caller, self._since = paths.catalog, paths.caller, since
        self._exact = exact
        self._read_check = ReadCheck(paths.catalog.volume)
        self._copies: dict[bytes, int] = {}
        """Maps the key of a renumbered copy to the serial of the version that it stands for."""

    def forget(self) -> None:
        """Drop what was learnt of the names so far, once all their versions are restored."""
        self._read_check.clear()
        self._copies.clear()

    def decide(self, then: Version, into: TargetDir, on_top: bool = False) -> Step | None:
        """Return the step that restores `then`, or None if none is needed. Raise if not allowed.

        With `on_top`, plan to make it the newest version again, above any added since.
        """
        catalog, slot, path = self._catalog, then.slot, f"{into.path}/{then.slot.name}"
        if not into.exists:
            self._caller.require_logon()
            return None if on_top else Step(self._header_for(then, into, None))
        directory = self._directory(into)
        newest = catalog.newest(directory.id, slot.folded)
        if slot.live and newest and newest.kind is not slot.kind:
            raise WrongKind(
                f"{path} was {_KINDS[slot.kind]}, and is now {_KINDS[newest.kind]}; "
                "rename that, and restore again.",
                path,
            )
        latest = catalog.header(newest.file) if newest else None
        if on_top:
            step = self._step_on_top(then, newest, into) if newest else None
        else:
            version = newest.version if newest and slot.live and slot.kind else slot.version
            now = Version.at(catalog, keys.slot(directory.id, slot.folded, version))
            step = self._step_for_version(then, now, into, latest)
        if step:
            self._require_allowed(step, directory, latest, into, slot)
        return step

    def apply(self, then: Version, step: Step, into: TargetDir, extents: list[Extent]) -> Header:
        """Apply a step, with the data at `extents` and the version number in `then.slot`."""
        catalog, now = self._catalog, step.now
        if now and step.in_place:
            kept = ["id", "content", "rewrite", "extents", "references"]
            kept += ["modified"] if then.slot.kind is Kind.DIRECTORY else []
            header = altered(step.wanted, **{name: getattr(now.header, name) for name in kept})
            catalog.save_header(now.header, header)
            slot = catalog.set_deleted(now.slot, then.slot.deleted)
            if self._exact and slot.name != then.slot.name:  # They differ only in case or form.
                catalog.remove_slot(slot)
                catalog.put_slot(slot._replace(name=then.slot.name))
            return header
        if now:
            catalog.unlink(now.slot)
        revived = not catalog.find_header(then.header.id)
        revived = revived and not step.link and not catalog.sharing.holds(then.header.id)
        if step.link:
            header = altered(step.link, references=step.link.references + 1)
        else:
            # A deleted file gets its old number back, and so its place in creation order.
            file = then.header.id if revived else catalog.new_id()
            content = catalog.new_id() if revived and not then.slot.kind else file
            runs = count_runs(extents)
            header = altered(step.wanted, id=file, content=content, references=1, extents=runs)
            catalog.add_extents(content, extents)
        catalog.save_header(step.link, header)
        slot = catalog.new_slot(into.header.id, then.slot.name, then.slot.version, header)
        serial = then.slot.serial if revived else slot.serial
        catalog.put_slot(slot._replace(serial=serial, deleted=then.slot.deleted))
        if step.renumbered:
            self._copies[slot.key] = then.slot.serial
        return header

    def is_gone(self, then: Version, into: TargetDir) -> bool:
        """Return True if a file's name and its number are both unused, and no one holds either."""
        catalog, name, file = self._catalog, (into.header.id, then.slot.folded), then.header.id
        used = catalog.tree.first(keys.name(*name)) or catalog.tree.first(keys.header(file))
        return not (used or catalog.sharing.holds(name) or catalog.sharing.holds(file))

    def revive(self, files: Sequence[Version], into: TargetDir) -> list[Header]:
        """Do as `decide` and `apply`, for gone files that had one name and keep their data."""
        catalog, directory, added = self._catalog, self._directory(into), []
        if not into.made:
            self._caller.require(directory, APPEND, into.path, in_directory=True)
        for then in files:
            wanted, old = self._header_for(then, into, None), then.slot
            own = {"id": then.header.id, "content": catalog.new_id()}
            header = altered(wanted, **own, references=1, extents=count_runs(then.extents))
            slot = catalog.new_slot(directory.id, old.name, old.version, header)
            added.append(
                (slot._replace(serial=old.serial, deleted=old.deleted), header, then.extents)
            )
        bulk.add_all(catalog, directory, added)
        return [header for _, header, _ in added]

    def removable(self, slot: Slot, within: TargetDir) -> Version | None:
        """Return the version that is in this slot now, if any. Raise if it may not be removed."""
        catalog, caller, path = self._catalog, self._caller, f"{within.path}/{slot.name}"
        caller.require_logon()
        if not (now := Version.at(catalog, slot.key)):
            return None
        for right in OBEY, MODIFY:
            caller.require(catalog.header(slot.directory), right, within.path, in_directory=True)
        caller.require(
            now.header, LINK, path if caller.may(now.header, ALL) else f"all of {within.path}"
        )
        require_unprotected(now.header, path)
        catalog.sharing.require(now.header.id, LINK, ALL & ~WRITING, path)
        catalog.sharing.require(creation_subject(now.header.id), ALL, 0, path)
        return now

    def remove(self, now: Version, within: TargetDir) -> bool:
        """Remove a version, and return True, unless it has changed since `removable` gave it."""
        catalog, slot = self._catalog, now.slot
        if not unchanged(self.removable(slot, within), now):
            return False
        if catalog.with_prefix(keys.slots(slot.file), 1):
            raise NotEmpty(f"Something has just been put in {within.path}/{slot.name}.")
        catalog.unlink(slot)
        catalog.note("remove", f"{within.path}/{slot.name}", slot.version % keys.TRANSIENT)
        catalog.drop_unused_aliases(slot.directory, slot.folded)
        return True

    def restore_aliases(self, into: TargetDir, folded: bytes, aliases: dict[bytes, str]) -> None:
        """Restore a name's alias in each world, unless it has one or another name has taken it."""
        catalog, tree, directory = self._catalog, self._catalog.tree, into.header.id
        for world, shown in aliases.items():
            catalog.unsaved.save(directory)
            own = keys.aliases_of(directory, folded) + world
            taken = keys.alias(directory, world, shown)
            if tree.get(own) or tree.get(taken) or skeleton(shown) in (into.new_names or ()):
                continue
            tree.put(own, shown.encode())
            tree.put(taken, folded)
            # A new name may still clash with this alias, so make the world rescan the new names.
            if into.new_names and (mark := tree.get(key := keys.alias_marks(directory) + world)):
                seen, count = decoder(ALIAS_MARK.unpack)(mark)
                tree.put(key, ALIAS_MARK.pack(min(seen, self._since - 1), count))

    def _directory(self, into: TargetDir) -> Header:
        """Return the directory's header as it is now. Raise if the caller may not pass through."""
        self._caller.require_logon()
        if not (directory := self._catalog.find_directory(into.header.id)):
            raise DirectoryNotFound(f"The directory {into.path} has been removed.", into.path)
        if not into.made:
            self._caller.require(directory, OBEY, into.path, in_directory=True)
        return directory

    def _is_intact(self, now: Version, then: Version) -> bool:
        """Return True if `now` has the same content as `then`, and that content is readable."""

        def current() -> bool:
            return self._catalog.find_header(now.header.id) == now.header

        same = now.same_content(then)
        return same and self._read_check.verify(now.extents, then.extents, current)

    def _has_taken_place(self, now: Version, then: Version) -> bool:
        """Return True if `now` is a different file from `then`, and no mere copy of it."""
        if now.header.id == then.header.id or (now.slot.live and now.slot.kind is Kind.DIRECTORY):
            return False
        may_be_copy = now.header.id >= self._since or same_header(now.header, then.header)
        return not (may_be_copy and now.same_content(then) and self._may_stand_for(now.slot, then))

    def _may_stand_for(self, slot: Slot, then: Version) -> bool:
        """Return False if the slot holds the copy of another version, however like `then`."""
        return self._copies.get(slot.key, then.slot.serial) == then.slot.serial

    def _restored_already(self, then: Version, into: TargetDir) -> Version | None:
        """Return the later version that an earlier restore made of `then`, if there is one."""
        slots = self._catalog.slots(into.header.id, then.slot.folded)
        # Identical versions were copied oldest first, and each was soft-deleted or not as before.
        for slot in sorted(slots, key=lambda s: (s.deleted != then.slot.deleted, s.version)):
            is_later = then.slot.version < slot.version < keys.TRANSIENT
            if is_later and self._may_stand_for(slot, then):
                now = Version.of(self._catalog, slot)
                alike = same_header(self._header_for(then, into, now.header), now.header)
                if now.header.id == then.header.id or (alike and now.same_content(then)):
                    self._copies[slot.key] = then.slot.serial
                    return now
        return None

    def _step_on_top(self, then: Version, newest: Slot, into: TargetDir) -> Step | None:
        if newest.version <= then.slot.version:
            return None
        now = Version.of(self._catalog, newest)
        wanted = self._header_for(then, into, now.header)
        done = same_header(wanted, now.header) and self._is_intact(now, then)
        return None if done else Step(wanted, renumbered=True)

    def _step_for_version(
        self, then: Version, now: Version | None, into: TargetDir, latest: Header | None
    ) -> Step | None:
        renumbered = False
        if now and not self._exact:
            if self._has_taken_place(now, then):
                if now.slot.transient or (now.slot.kind and now.slot.live and then.slot.live):
                    what = "redirector" if now.slot.kind else "transient file"
                    raise NameTaken(
                        f"{into.path}/{then.slot.name} is now a different {what}, which has been "
                        "left. An exact restore would replace it."
                    )
                renumbered = not (now := self._restored_already(then, into))
            if now and now.slot.live and not then.slot.live:
                return None  # Soft-deleting it again would be a removal.
        same_kind = now and now.slot.kind is then.slot.kind
        wanted = self._header_for(then, into, now.header if now and same_kind else latest)
        if (
            now
            and self._is_intact(now, then)
            and Flag.TEMPORARY not in wanted.flags ^ now.header.flags
        ):
            same = same_header(wanted, now.header)
            # Do not change attributes in place on a different file that has other hard links.
            if same or now.header.references == 1 or now.header.id == then.header.id:
                if then.header.references > 1:
                    self.files.setdefault(then.header.id, now.header.id)
                named_alike = now.slot.name == then.slot.name or not self._exact
                done = same and named_alike and now.slot.deleted == then.slot.deleted
                return None if done else Step(wanted, now, in_place=True)
        return Step(wanted, now, link=self._link_target(then, wanted), renumbered=renumbered)

    def _link_target(self, then: Version, wanted: Header) -> Header | None:
        """Return the file that `then` was a hard link to, if it still exists unchanged."""
        if then.header.references == 1:
            return None
        file = self.files.get(then.header.id)
        header = self._catalog.find_header(file or then.header.id)
        if not header or not (file or header.references < then.header.references):
            return None
        other = Version(then.slot, header, self._catalog.extents(header.content))
        same = same_header(header, wanted) and self._is_intact(other, then)
        return header if same and self._caller.may(header, LINK | CONTROL) else None

    def _header_for(self, then: Version, into: TargetDir, benefactor: Header | None) -> Header:
        """Return the snapshot's header, less any attributes that the caller may not set here."""
        caller, slot = self._caller, then.slot
        if caller.privileges & ADMIN:
            if then.header.owner > 0 and not caller.register.user(then.header.owner):
                return altered(then.header, owner=(benefactor or into.header).owner)  # Its heir.
            return then.header
        basis = benefactor
        if not basis or basis.kind is not slot.kind:
            by = caller.author_in(into.header)
            basis = attributes.inherit(0, slot.kind, slot.name, into.header, None, by)
            if then.header.owner == caller.user:  # The caller keeps it, as after a move.
                own = ("creator",) if basis.owner == caller.user else _OWNING
                basis = altered(basis, **{name: getattr(then.header, name) for name in own})
        if caller.may(basis, CONTROL):
            return altered(then.header, **{name: getattr(basis, name) for name in _OWNING})
        if slot.kind is Kind.DIRECTORY:
            return basis
        return altered(basis, **{name: getattr(then.header, name) for name in _CONTENT})

    def _require_allowed(
        self, step: Step, directory: Header, latest: Header | None, into: TargetDir, slot: Slot
    ) -> None:
        caller, sharing, now = self._caller, self._catalog.sharing, step.now
        path = f"{into.path}/{slot.name}"
        sharing.require((directory.id, slot.folded), MODIFY, ALL, path)
        for header in () if into.made else filter(None, [now and now.header, latest]):
            caller.require(header, MODIFY | CONTROL, path)
        if not latest and not into.made:
            caller.require(directory, APPEND, into.path, in_directory=True)
        if now and not slot.kind:
            sharing.require(now.header.id, LINK, ALL & ~WRITING, path)
        if now and not step.in_place:
            require_unprotected(now.header, path)
            if now.slot.kind and not into.made:  # Only a file can be replaced without removing it.
                caller.require(now.header, LINK | CONTROL, path)
                caller.require(directory, MODIFY | CONTROL, into.path, in_directory=True)


def skeleton(name: str) -> str:
    """Return a name's case-folded letters and digits, to compare it across worlds' spellings."""
    return re.sub(r"[\W_]", "", name.casefold())

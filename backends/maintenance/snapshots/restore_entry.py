"""Putting one version of one name back as a snapshot has it. These are steps of an operation."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from backends.access import Privilege
from backends.accounts.caller import ALL, APPEND, CONTROL, LINK, MODIFY, OBEY
from backends.catalog import keys
from backends.catalog.catalog import Catalog
from backends.catalog.records import ALIAS_MARK, Slot, decode_slot, decoder
from backends.catalog.sharing import WRITING
from backends.errors import DirectoryNotFound, WrongKind
from backends.maintenance.snapshots.compare import alike, same_data
from backends.maintenance.snapshots.read_check import Soundness
from backends.model import Flag, Header, Kind, altered
from backends.namespace import attributes
from backends.namespace.directories import require_unprotected
from backends.namespace.paths import Paths
from backends.volume.space.extents import Extent, count_runs

_OWNING = ("owner", "supervisor", "creator", "partition")
_CONTENT = ("bits", "target", "data_kind", "byte_size", "created", "modified", "accessed", "author")
_KINDS = "a file", "a directory", "a link", "an external redirector"


class Version(NamedTuple):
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

    def holds(self, other: "Version") -> bool:
        """Whether it has the same data, or leads to the same place."""
        one, two = self.header, other.header
        same = (one.kind, one.bits, one.target) == (two.kind, two.bits, two.target)
        return same and same_data(self.extents, other.extents)


def unchanged(one: Version | None, other: Version | None) -> bool:
    if not one or not other:
        return one is other
    return (one.slot, one.extents) == (other.slot, other.extents) and alike(
        one.header, other.header
    )


@dataclass
class Into:
    """The directory that entries go back to."""

    header: Header
    path: str
    made: bool = False
    """Whether the restore makes it. If so, the right to do that covers what is in it."""
    real: bool = True
    """False in a rehearsal, for one that is not there yet."""
    newcomers: set[str] | None = None
    """The outlines of the names that have been given in it since the snapshot, once known."""


class Step(NamedTuple):
    """What is to be done for one version."""

    wanted: Header
    now: Version | None = None
    """What is in its place."""
    in_place: bool = False
    """Whether that has the right data, and lacks only attributes or undeleting."""
    link: Header | None = None
    """A file that it is to be another name of."""

    @property
    def loses_something(self) -> bool:
        return bool(self.now and not (self.in_place and alike(self.now.header, self.wanted)))

    @property
    def needs_data(self) -> bool:
        return not (self.in_place or self.link or self.wanted.kind)

    def repeats(self, other: "Step") -> bool:
        linked = [step.link and step.link.id for step in (self, other)]
        same = self.in_place == other.in_place and linked[0] == linked[1]
        return same and unchanged(self.now, other.now)


class PuttingBack:
    def __init__(self, paths: Paths, since: int) -> None:
        """`since` is the first number that the snapshot had not given out."""
        self.files: dict[int, int] = {}
        """For the snapshot's files that have several names, what each now is."""
        self._catalog, self._caller, self._since = paths.catalog, paths.caller, since
        self.soundness = Soundness(paths.catalog.volume)

    def decide(self, then: Version, into: Into, on_top: bool = False) -> Step | None:
        """What must be done, if anything, and if the caller may.

        With `on_top` it is to be the newest version again, above those that have come since.
        """
        catalog, slot, path = self._catalog, then.slot, f"{into.path}/{then.slot.name}"
        self._caller.require_logon()
        if not into.real:
            return None if on_top else Step(self._wanted(then, into, None))
        if not (directory := catalog.find_header(into.header.id)):
            raise DirectoryNotFound(f"The directory {into.path} has been removed.", into.path)
        if not into.made:
            self._caller.require(directory, OBEY, into.path, in_directory=True)
        newest = catalog.newest(directory.id, slot.folded)
        if slot.live and newest and newest.kind is not slot.kind:
            raise WrongKind(
                f"{path} was {_KINDS[slot.kind]}, and is now {_KINDS[newest.kind]}; "
                "rename that, and restore again.",
                path,
            )
        latest = catalog.header(newest.file) if newest else None
        if on_top:
            step = self._above(then, newest, into) if newest else None
        else:
            version = newest.version if newest and slot.live and slot.kind else slot.version
            now = Version.at(catalog, keys.slot(directory.id, slot.folded, version))
            step = self._against(then, now, into, latest)
        if step:
            self._require_allowed(step, directory, latest, into, slot)
        return step

    def apply(self, then: Version, step: Step, into: Into, extents: list[Extent]) -> Header:
        """`extents` are where its data now is. `then` has the version number that it gets."""
        catalog, now = self._catalog, step.now
        if now and step.in_place:
            kept = ["id", "content", "extents", "references"]
            kept += ["modified"] if then.slot.kind is Kind.DIRECTORY else []
            header = altered(step.wanted, **{name: getattr(now.header, name) for name in kept})
            catalog.save_header(now.header, header)
            catalog.mark(now.slot, then.slot.deleted)
            return header
        if now:
            catalog.unlink(now.slot)
        revived = not catalog.find_header(then.header.id)
        revived = revived and not step.link and not catalog.sharing.holds(then.header.id)
        if step.link:
            header = altered(step.link, references=step.link.references + 1)
        else:
            # A file that has gone gets its own number again, and so its place in creation order.
            file = then.header.id if revived else catalog.new_id()
            content = catalog.new_id() if revived and not then.slot.kind else file
            runs = count_runs(extents)
            header = altered(step.wanted, id=file, content=content, references=1, extents=runs)
            catalog.add_extents(content, extents)
        catalog.save_header(step.link, header)
        slot = catalog.new_slot(into.header.id, then.slot.name, then.slot.version, header)
        serial = then.slot.serial if revived else slot.serial
        catalog.put_slot(slot._replace(serial=serial, deleted=then.slot.deleted))
        return header

    def give_aliases(self, into: Into, folded: bytes, aliases: dict[bytes, str]) -> None:
        """Those that the name had, by world, unless it has others or they are another name's."""
        catalog, tree, directory = self._catalog, self._catalog.tree, into.header.id
        for world, shown in aliases.items():
            catalog.unsaved.save(directory)
            own, taken = (
                keys.aliases_of(directory, folded) + world,
                keys.alias(directory, world, shown),
            )
            if tree.get(own) or tree.get(taken) or outline(shown) in (into.newcomers or ()):
                continue
            tree.put(own, shown.encode())
            tree.put(taken, folded)
            # In case the world spells a newcomer in that way all the same, it looks at them again.
            if into.newcomers and (mark := tree.get(key := keys.alias_marks(directory) + world)):
                seen, count = decoder(ALIAS_MARK.unpack)(mark)
                tree.put(key, ALIAS_MARK.pack(min(seen, self._since - 1), count))

    def _serves(self, now: Version, then: Version) -> bool:
        """A copy that is damaged does not, though its checksums are the same."""
        return now.holds(then) and self.soundness.of(now.extents, but_for=then.extents)

    def _above(self, then: Version, newest: Slot, into: Into) -> Step | None:
        if newest.version <= then.slot.version:
            return None
        now = Version.of(self._catalog, newest)
        wanted = self._wanted(then, into, now.header)
        return None if alike(wanted, now.header) and self._serves(now, then) else Step(wanted)

    def _against(
        self, then: Version, now: Version | None, into: Into, latest: Header | None
    ) -> Step | None:
        if now and now.slot.live and not then.slot.live:
            return None  # To hide it would be to remove it.
        same_kind = now and now.slot.kind is then.slot.kind
        wanted = self._wanted(then, into, now.header if now and same_kind else latest)
        if (
            now
            and self._serves(now, then)
            and Flag.TEMPORARY not in wanted.flags ^ now.header.flags
        ):
            same = alike(wanted, now.header)
            # Its attributes are not changed under other names that it has gained from elsewhere.
            if same or now.header.references == 1 or now.header.id == then.header.id:
                if then.header.references > 1:
                    self.files.setdefault(then.header.id, now.header.id)
                done = same and now.slot.deleted == then.slot.deleted
                return None if done else Step(wanted, now, in_place=True)
        return Step(wanted, now, link=self._sibling(then, wanted))

    def _sibling(self, then: Version, wanted: Header) -> Header | None:
        """The file that it was another name of, if that is there and as it was."""
        file = self.files.get(then.header.id)
        header = self._catalog.find_header(file or then.header.id)
        if not header or not (file or header.references < then.header.references):
            return None
        other = Version(then.slot, header, self._catalog.extents(header.content))
        same = alike(header, wanted) and self._serves(other, then)
        return header if same and self._caller.may(header, LINK | CONTROL) else None

    def _wanted(self, then: Version, into: Into, benefactor: Header | None) -> Header:
        """The snapshot's header, less what the caller could not give to a file in that place."""
        caller, slot = self._caller, then.slot
        if caller.privileges & Privilege.ADMIN:
            return then.header
        basis = benefactor
        if not basis or basis.kind is not slot.kind:
            by = caller.author_in(into.header)
            basis = attributes.inherit(0, slot.kind, slot.name, into.header, None, by)
            if then.header.owner == caller.user:  # It stays theirs, as if they had moved it there.
                own = ("creator",) if basis.owner == caller.user else _OWNING
                basis = altered(basis, **{name: getattr(then.header, name) for name in own})
        if caller.may(basis, CONTROL):
            return altered(then.header, **{name: getattr(basis, name) for name in _OWNING})
        if slot.kind is Kind.DIRECTORY:
            return basis
        return altered(basis, **{name: getattr(then.header, name) for name in _CONTENT})

    def _require_allowed(
        self, step: Step, directory: Header, latest: Header | None, into: Into, slot: Slot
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


def outline(name: str) -> str:
    """What is left of a name whichever world spells it."""
    return re.sub(r"[\W_]", "", name.casefold())

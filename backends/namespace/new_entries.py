"""Creates files, directories and links under unused names, within a `Catalog.change`."""

from collections.abc import Iterable

from backends.accounts.caller import ALL, APPEND, MODIFY
from backends.catalog import bulk, keys
from backends.errors import AlreadyExists
from backends.model import BLANK, Attributes, Header, Kind, Ref, altered
from backends.names import is_storable
from backends.namespace import attributes
from backends.namespace.paths import Paths, Place
from backends.volume.space.extents import Extent, count_runs


def unused_place(paths: Paths, ref: Ref) -> Place:
    """Resolve `ref`. Raise unless it is free, and the caller may give it to a new entry."""
    catalog, place = paths.catalog, paths.place(ref, follow=False)
    name = place.directory.id, place.folded
    newest = catalog.newest(*name) if ref.version else None  # Else it is what was found.
    if place.found or (newest and newest.kind):
        raise AlreadyExists(f"{place.path} already exists.", place.path)
    paths.require_nameable(place)
    paths.caller.require(place.directory, APPEND, place.base, in_directory=True)
    if newest:
        paths.caller.require(catalog.header(newest.file), MODIFY, place.path)
    catalog.sharing.require(name, MODIFY, ALL, place.path)
    return place


def inherited(paths: Paths, place: Place, kind: Kind) -> Header:
    """Return the attributes that the caller's new entries inherit there, for `save_new`."""
    by = paths.caller.author_in(place.directory)
    return attributes.inherit(0, kind, "", place.directory, None, by)


def save_new(
    paths: Paths, basis: Header, path: str, given: Attributes | None, **fields: object
) -> Header:
    """Save and return a new entry's header: `basis`, with the attributes `given` and `fields`."""
    header = _new_header(paths, basis, path, given, **fields)
    paths.catalog.save_header(None, header)
    return header


def _new_header(
    paths: Paths, basis: Header, path: str, given: Attributes | None, **fields: object
) -> Header:
    catalog, id = paths.catalog, paths.catalog.new_id()
    header = altered(basis, id=id, content=id, creation_name=path.rpartition("/")[2], **fields)
    if given:
        changes = attributes.require_settable(catalog, paths.caller, header, given, path, True)
        vars(header).update(changes)
    return header


def add_files(
    paths: Paths, files: Iterable[tuple[str, Attributes | None, int, list[Extent]]]
) -> list[tuple[int, str]]:
    """Create files, each from its path, attributes, length in bits and allocated extents.

    Return their versions and fingerprints. Neighbours in one directory share its look-up, the
    check of access to it, and the attributes that they inherit.
    """
    catalog, made = paths.catalog, []
    parent, place, basis = None, None, BLANK
    neighbours: dict[bytes, bulk.NewFile] = {}

    def add_neighbours() -> None:
        if place:
            bulk.add_all(catalog, place.directory, list(neighbours.values()))
            neighbours.clear()

    for path, given, bits, extents in files:
        above, _, name = path.rpartition("/")
        beside = above == parent and (folded := keys.folded(name)) not in neighbours
        if place and beside and _is_vacant(paths, place.directory, name, folded):
            version = 1
        else:
            add_neighbours()
            place = unused_place(paths, Ref(path))
            parent, name = above if place.name == name else None, place.name
            version = catalog.versions.next(place.directory.id, place.folded)
            basis = inherited(paths, place, Kind.FILE)
        path = f"{place.base}/{name}"
        header = _new_header(paths, basis, path, given, bits=bits, extents=count_runs(extents))
        slot = catalog.new_slot(place.directory.id, name, version, header)
        neighbours[slot.folded] = slot, header, extents
        catalog.note("write", path, version)
        made.append((version, header.fingerprint))
    add_neighbours()
    return made


def _is_vacant(paths: Paths, directory: Header, name: str, folded: bytes) -> bool:
    """Return True if a name is valid, and has no version of any kind and no writer."""
    catalog, at = paths.catalog, (directory.id, folded)
    return is_storable(name) and not (
        catalog.sharing.holds(at) or catalog.tree.first(keys.name(*at))
    )

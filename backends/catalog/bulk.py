"""Adds or removes many files of one directory, with one pass over the pages that they share.

Each function leaves the records, counts and caches as `Catalog` would, file by file. Call it inside
an operation. No access rights are checked here.
"""

from collections.abc import Sequence
from functools import partial

from backends.catalog import keys, layout
from backends.catalog.catalog import Catalog, records_of
from backends.catalog.overhead import cost_of
from backends.catalog.records import Slot, decode_extent, encode_header, split_value
from backends.model import Header
from backends.volume.space.extents import Extent
from backends.volume.tree.btree import Record

NewFile = tuple[Slot, Header, Sequence[Extent]]
StoredFile = tuple[Slot, Header, bytes]
"""A file's slot and its header, which is also given as it is stored."""


def add_all(catalog: Catalog, directory: Header, files: Sequence[NewFile]) -> None:
    """Add files whose slots and IDs are all unused."""
    stored = [(slot, header, encode_header(header)) for slot, header, _ in files]
    added = _count(catalog, directory, stored, +1)
    for slot, header, extents in files:
        added += layout.records_of(header.content, extents)
        catalog.name_hints.remember(slot)
    catalog.tree.update(dict(added))
    contents = [header.content for _, header, _ in files]
    catalog.effects.callbacks.append(partial(catalog.invalidate_on_rollback, contents))


def remove_all(catalog: Catalog, directory: Header, files: Sequence[StoredFile]) -> None:
    """Remove files that no one has open, and that have no other version and no other name."""
    removed, tree = _count(catalog, directory, files, -1), catalog.tree
    aliased = tree.first(keys.name_aliases(directory.id)) or catalog.unsaved.of(directory.id)
    for slot, header, _ in files:
        removed += (extents := tree.with_prefix(keys.extents(header.content)))
        catalog.effects.unread += [decode_extent(*record).run for record in extents]
        if aliased:
            catalog.forget_aliases(directory.id, slot.folded)
    catalog.forget_hints([header.id for _, header, _ in files])
    tree.update({key: None for key, _ in removed})


def _count(
    catalog: Catalog, directory: Header, files: Sequence[StoredFile], sign: int
) -> list[Record]:
    """Count files as added (+1) or removed (-1). Return their slots' and headers' records."""
    effects, records = catalog.effects, []
    for slot, header, value in files:
        records += records_of(slot)
        records += split_value(keys.header(header.id), value)
        effects.posting.count(header, sign)
        effects.overhead[header.owner] += sign * len(value)
        effects.overhead[directory.owner] += sign * cost_of(slot)
        catalog.note_slot_change(slot, sign > 0 and slot.live)
    return records

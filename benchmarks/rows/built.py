"""A store of very many files, written in one go, which is far quicker than making each."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from backends import SYSTEM, Access, Header, Kind, Right
from backends.accounts.users import system_directory
from backends.catalog import keys, records
from backends.catalog.records import Slot
from backends.devices import Device
from backends.devices.image import new_image
from backends.volume.page import BLOCK, pointer_to
from backends.volume.root import FIRST_BLOCK, first_root, write_root
from backends.volume.space.extents import Extent, checksums
from backends.volume.tree.btree import Record
from backends.volume.tree.builder import build
from benchmarks.installation import Installation
from benchmarks.rig import GIB, KIB

_PER_DIRECTORY = 1000
_SIZE = 2 * KIB


def fill(installation: Installation, files: int) -> range:
    """Make its store, with no free list, as after a crash. Return the blocks of the tree."""
    with new_image(installation.directory / "store.img", 8 * GIB) as device:
        blocks = count(FIRST_BLOCK + files)

        def place(page: bytes) -> bytes:
            device.write((block := next(blocks)) * BLOCK, page)
            return pointer_to(block, page)

        first = _first_file(files)
        tree = build(_records(device, first, first + files), place)
        write_root(device, first_root([device])._replace(next_id=first + files, tree=tree))
    return range(FIRST_BLOCK + files, next(blocks))


def path_of(number: int, files: int) -> str:
    """The path of one of so many files."""
    return f"/{_name(2 + number // _PER_DIRECTORY)}/{_name(_first_file(files) + number)}"


def _first_file(files: int) -> int:
    """The directories have the numbers from 2, and the files those that follow."""
    return 2 + -(-files // _PER_DIRECTORY)


def _name(id: int) -> str:
    return f"name-{id:08}.dat"


def _records(device: Device, first: int, end: int) -> Iterator[Record]:
    def slots() -> Iterator[Slot]:
        for id in range(2, end):
            name, kind = _name(id), Kind.DIRECTORY if id < first else Kind.FILE
            directory = keys.ROOT if id < first else 2 + (id - first) // _PER_DIRECTORY
            yield Slot(directory, name.encode(), 1, name, id, id, id, 0, kind)

    yield from ((slot.key, slot.encode()) for slot in slots())
    for id in range(keys.ROOT, first):
        yield from records.split_value(
            keys.header(id), records.encode_header(system_directory(id, "", 0))
        )
    file = Header(0, Kind.FILE, SYSTEM, Access(world=Right.READ), bits=8 * _SIZE, extents=1)
    for block, id in enumerate(range(first, end), FIRST_BLOCK):
        device.write(block * BLOCK, data := (id.to_bytes(8) * (_SIZE // 8)).ljust(BLOCK, b"\0"))
        header = replace(file, id=id, content=id, creation_name=_name(id))
        yield from records.split_value(keys.header(id), records.encode_header(header))
        extent = Extent(0, block, 1, checksums(0, data))
        yield keys.extents(id) + keys.number(0), records.encode_extent(extent)
    for slot in slots():
        yield keys.order(slot.directory) + keys.number(slot.serial), slot.key[9:]
    yield keys.usage(SYSTEM, "A"), records.USAGE.pack((end - first) * file.blocks, 0, end - 1)

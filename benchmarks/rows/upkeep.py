"""The memory that `fsgate check` and its repair take, in a store of very many files."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path

from backends import SYSTEM, Access, Header, Kind
from backends.accounts.users import open_directory
from backends.catalog import keys, records
from backends.catalog.records import Slot
from backends.devices import Device
from backends.devices.image import new_image, open_image
from backends.volume.btree import Record
from backends.volume.builder import build
from backends.volume.extents import Extent, checksums
from backends.volume.page import BLOCK, pointer_to
from backends.volume.root import FIRST_BLOCK, first_root, plant
from benchmarks.errors import require
from benchmarks.report import Line, bound
from benchmarks.rig import GIB, KIB, MIB, Rig, timed

_PER_DIRECTORY = 1000
_SIZE = 2 * KIB
_MEASURED = """
import atexit, runpy
atexit.register(lambda: print(open("/proc/self/status").read()))
runpy.run_module("gateway.cli", run_name="__main__")
"""


def check(rig: Rig) -> Iterator[Line]:
    """The store has no free list, as after a crash, so each command also works that out."""
    installation, files = rig.installation(), rig.scale.checked
    image = installation.directory / "store.img"
    with new_image(image, 8 * GIB) as device:
        pages = _make_store(device, files)

    def line(work: str, said: str, *options: str) -> Line:
        seconds, (output, peak) = timed(lambda: _run(installation.directory, "check", *options))
        require(said in output, f"`fsgate check` said: {output[:1000]}")
        return bound(
            f"Memory, {work} of {files:,} files", "MiB", peak / MIB, 150, f"{seconds:.0f} s"
        )

    yield line("`check`", f"is clean: {files:,} files")
    with closing(open_image(image)) as device:
        for block in FIRST_BLOCK + files // 2, pages[len(pages) // 10]:
            device.write(block * BLOCK, b"\xff" * BLOCK)
    yield line("`check`, with a file and a page damaged,", "is damaged: bytes 0 to 4095")
    yield line("`check --repair`", f"is now clean: {files:,} files", "--repair")


def _run(directory: Path, *arguments: str) -> tuple[str, int]:
    """What a command prints, and the most bytes that it has resident."""
    command = sys.executable, "-c", _MEASURED, "-c", str(directory / "fsgate.yaml"), *arguments
    run = subprocess.run(command, capture_output=True, text=True)
    output = run.stderr + run.stdout
    return output, KIB * int(output.partition("VmHWM:")[2].split()[0])


def _make_store(device: Device, files: int) -> range:
    """Write a tree in one go, which is far quicker than making its files. Return its blocks."""
    blocks = count(FIRST_BLOCK + files)

    def place(page: bytes) -> bytes:
        device.write((block := next(blocks)) * BLOCK, page)
        return pointer_to(block, page)

    # The directories have the numbers from 2, and the files those that follow.
    first = 2 + -(-files // _PER_DIRECTORY)
    tree = build(_records(device, first, first + files), place)
    plant(device, first_root([device])._replace(next_id=first + files, tree=tree))
    return range(FIRST_BLOCK + files, next(blocks))


def _records(device: Device, first: int, end: int) -> Iterator[Record]:
    def slots() -> Iterator[Slot]:
        for id in range(2, end):
            name, kind = f"name-{id:08}.dat", Kind.DIRECTORY if id < first else Kind.FILE
            directory = keys.ROOT if id < first else 2 + (id - first) // _PER_DIRECTORY
            yield Slot(directory, name.encode(), 1, name, id, id, id, 0, kind)

    yield from ((slot.key, slot.encode()) for slot in slots())
    for id in range(keys.ROOT, first):
        yield from records.parted(keys.header(id), records.encode_header(open_directory(id, "", 0)))
    file = Header(0, Kind.FILE, SYSTEM, Access(), bits=8 * _SIZE, extents=1)
    for block, id in enumerate(range(first, end), FIRST_BLOCK):
        device.write(block * BLOCK, data := (id.to_bytes(8) * (_SIZE // 8)).ljust(BLOCK, b"\0"))
        header = replace(file, id=id, content=id, creation_name=f"name-{id:08}.dat")
        yield from records.parted(keys.header(id), records.encode_header(header))
        extent = Extent(0, block, 1, checksums(0, data))
        yield keys.extents(id) + keys.number(0), records.encode_extent(extent)
    for slot in slots():
        yield keys.order(slot.directory) + keys.number(slot.serial), slot.key[9:]
    yield keys.usage(SYSTEM, "A"), records.USAGE.pack((end - first) * file.blocks, 0, end - 1)

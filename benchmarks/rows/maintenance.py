"""What `fsgate check` and its repair cost: memory among many files, reads among many snapshots."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from unittest.mock import patch

from backends import Store
from backends.devices.image import ImageDevice, open_image
from backends.maintenance.check_report import CheckReport
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.runs import total
from benchmarks.errors import require
from benchmarks.report import Line, bound, cost
from benchmarks.rig import KIB, MIB, Rig, timed
from benchmarks.rows.built import fill
from benchmarks.rows.growth import opened


def check(rig: Rig) -> Iterator[Line]:
    """The store has no free list, as after a crash, so each command also works that out."""
    installation, files = rig.installation(), rig.scale.checked
    image = installation.directory / "store.img"
    pages = fill(installation, files)

    def line(work: str, said: str, *options: str) -> Line:
        seconds, done = timed(lambda: installation.measure("check", *options))
        require(said in done.output, f"`fsgate check` said: {done.output[:1000]}")
        peak = done.peak_memory / MIB
        return bound(f"Memory, {work} of {files:,} files", "MiB", peak, 150, f"{seconds:.0f} s")

    yield line("`check`", f"is clean: {files:,} files")
    with closing(open_image(image)) as device:
        for block in FIRST_BLOCK + files // 2, pages[len(pages) // 10]:
            device.write(block * BLOCK, b"\xff" * BLOCK)
    yield line("`check`, with a file and a page damaged,", "is damaged: bytes 0 to 4095")
    yield line("`check --repair`", f"is now clean: {files:,} files", "--repair")


def reads(rig: Rig) -> Iterator[Line]:
    """One block of a file is bad, and every snapshot shares it."""
    stores = {"large files": (8, MIB), "small files": (2 * rig.scale.entries, 2 * KIB)}
    for name, (files, size) in stores.items():
        with opened(image := rig.scratch / f"{name}.img") as (runner, store):
            bad = runner.run(_fill_with_snapshots(rig, store, files, size))
        with closing(open_image(image)) as device:
            device.write(bad * BLOCK, b"\xff" * BLOCK)
        with opened(image) as (runner, store):
            blocks, free = store.free_extents()
            used = blocks - total(free)
            for work, repair, target in ("`check`", False, 2), ("`check --repair`", True, 5):
                read, report = _counting_reads(partial(runner.run, store.check(repair)))
                require(
                    len(report.damaged) == 1 + rig.scale.snapshots, f"It found {report.damaged}."
                )
                what = f"Read by {work}, {rig.scale.snapshots} snapshots of {files:,} {name}"
                yield cost(f"{what}, one bad block", "blocks", read, "in use:", used, target)


async def _fill_with_snapshots(rig: Rig, store: Store, files: int, size: int) -> int:
    """Return a block of a file that is in every snapshot."""
    admin = store.administrator()
    for number in range(files):
        await admin.write_file(f"/file-{number}", rig.random.randbytes(size))
    for number in range(rig.scale.snapshots):
        await admin.write_file("/note", b"%d" % number)
        await store.snapshots.take()
    return (await admin.extents("/file-3"))[0].start


def _counting_reads(work: Callable[[], CheckReport]) -> tuple[int, CheckReport]:
    """Return the blocks that the work reads of any image, cached or not, and its result."""
    with (
        patch.object(ImageDevice, "read", autospec=True, side_effect=ImageDevice.read) as read,
        patch.object(ImageDevice, "read_medium", read),
    ):
        report = work()
    return sum(call.args[2] for call in read.call_args_list) // BLOCK, report

"""The rows of the benchmark, by the names that choose them."""

from collections.abc import Callable, Iterator

from benchmarks.report import Line
from benchmarks.rig import Rig
from benchmarks.rows import (
    ahead,
    bulk,
    chaosnet,
    commands,
    copies,
    directories,
    growth,
    hostile,
    maintenance,
    memory,
    million,
    sftp,
    short_command,
    small,
    snapshots,
)

ROWS: dict[str, Callable[[Rig], Iterator[Line]]] = {
    "read": bulk.read,
    "veth": bulk.read_across_veth,
    "write": bulk.write,
    "small-write": small.write,
    "small-read": small.read,
    "ahead-write": ahead.write,
    "ahead-read": ahead.read,
    "concurrent": small.concurrent,
    "blocks": small.blocks,
    "qfile": chaosnet.qfile,
    "unaligned": bulk.unaligned,
    "sftp": sftp.large,
    "sftp-small": sftp.small,
    "look-up": directories.look_up,
    "listing": directories.listing,
    "extents": growth.extents,
    "versions": growth.versions,
    "snapshots": snapshots.snapshots,
    "restore": snapshots.restore,
    "eviction": snapshots.eviction,
    "copy": commands.copy,
    "copy-one": copies.one_file,
    "copy-remote": copies.tree,
    "ls": short_command.ls,
    "start": commands.start,
    "memory": memory.huge_file,
    "million": million.million,
    "check": maintenance.check,
    "check-reads": maintenance.reads,
    "clients": memory.many_clients,
    "hostile": hostile.costliest,
    "latency": bulk.latency,
}

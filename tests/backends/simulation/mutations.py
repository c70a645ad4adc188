"""Mutation tests: remove each of the store's safeguards in turn, and see the simulation fail.

`make simulate` runs this, and prints the first seed that fails without each and passes with it.
"""

import inspect
import textwrap
from pathlib import Path

import pytest

from backends.catalog.overhead import Overhead
from backends.maintenance.device_monitor import DeviceMonitor
from backends.maintenance.salvage.pages import PageSalvager
from backends.maintenance.scrub import Scrub
from backends.volume.commit import Batches
from backends.volume.eviction import SharedBlocks
from backends.volume.mirror import splice
from backends.volume.mirror.disks import Disks
from backends.volume.reserve import Reserve
from backends.volume.resync import Resync
from backends.volume.snapshot_commit import SnapshotCommitter
from backends.volume.space.allocator import Allocator
from tests.backends.simulation.test_simulation import simulate, simulated_threads  # noqa: F401

HERE = Path(__file__).parent
MUTATIONS = {
    "a commit that is due runs": [
        (Batches, "overdue", "return self._interval", "return False and self._interval"),
        (Batches, "note_change", "elif not self.open.wanted", "elif not self._timer"),
        (Batches, "_write_those_due", "self.open.due:", "self.open.wanted and not self._timer:"),
    ],
    "a stale member is spared": [
        (Resync, "compare", "(tally.faults or self._unhealed) and", "False and"),
    ],
    "a resync erases last": [
        (
            Resync,
            "copy_harmless_part",
            "if not self._stale_root:",
            "self._deferred = self._different\n    if True:",
        ),
    ],
    "every splice is tried": [(splice, "_splices", "_MOST_SPLICES", "256")],
    "a bad copy reaches health": [(Disks, "scrub", "self.damage.note_bad(str(device), runs)", "0")],
    "lost data reaches health": [(Disks, "_no_good_copy", "for name in names:", "for name in ():")],
    "damage outlasts a restart": [(DeviceMonitor, "save_damage", "if record !=", "if 0 and 1 !=")],
    "repair searches free space": [
        (PageSalvager, "_search", "self._pinned.free is not None or", "True or"),
    ],
    "a guess is named": [(PageSalvager, "_add", "not in_use or", "False and")],
    "the scrub outlasts a fast clock": [
        (Scrub, "_run", "else status.due -", "else self._state.began + self._period -"),
    ],
    "data kept for readers is bounded": [(Overhead, "require_for_readers", "if held ", "if 0 ")],
    "attributes are bounded": [(Overhead, "require", "more > 0 and", "False and")],
    "a delete may use the reserve": [
        (
            Reserve,
            "blocks_needed",
            "if self.left >= (floor := self.floor(spare)):",
            "if self.left < (floor := self.floor(GROWING)):\n"
            "        return self._tree.dirty - dirty + floor\n"
            "    else:",
        )
    ],
    "a snapshot's blocks are held": [(Allocator, "release", "in self._held:", "in ():")],
    "an account's own snapshots give way first": [
        (
            SnapshotCommitter,
            "evictable",
            "return eviction_order(",
            "return (lambda *given: sorted(eviction_order(*given)))(",
        ),
    ],
    "no more give way than must": [(SharedBlocks, "victims", "going = rest", "pass")],
    "a write that cannot fit evicts none": [(SharedBlocks, "victims", "return []", "return order")],
    "trim spares what was written meanwhile": [
        (Disks, "discard", "list(written.gaps(run.start, sum(run)))", "[run]"),
    ],
}


@pytest.mark.parametrize("safeguard", MUTATIONS)
def test_the_simulation_fails_without(safeguard, tmp_path, tmp_path_factory, capsys, request):
    request.addfinalizer((undo := pytest.MonkeyPatch()).undo)
    for kind, name, old, new in MUTATIONS[safeguard]:
        source, defined = textwrap.dedent(inspect.getsource(vars(kind)[name])), {}
        assert source.count(old) == 1
        exec(source.replace(old, new), vars(inspect.getmodule(kind)), defined)
        undo.setattr(kind, name, defined[name])
    with pytest.raises(Exception, match=r"Seed \d+ failed") as failure:
        for seed in range(200):
            simulate(seed, tmp_path)
    undo.undo()
    simulate(seed, tmp_path_factory.mktemp("unmutated"))
    with capsys.disabled():
        where = [entry.name for entry in failure.traceback if entry.path.parent == HERE][-1]
        print(f"\nWithout '{safeguard}', seed {seed} fails in {where}: {repr(failure.value)[:120]}")

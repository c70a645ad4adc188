"""Mutation tests: remove each of the engine's safeguards in turn, and see a race lose a file.

`make races` runs this, and prints the first race that fails without each and passes with it.
"""

import inspect
import textwrap

import pytest

from gateway.locations import store
from gateway.locations.host import Host
from gateway.locations.servers.its import Its
from gateway.operations import move
from gateway.operations.transfer import Transfer
from tests.gateway.operations.races.race import Race
from tests.gateway.operations.races.test_races import JOBS, races, world  # noqa: F401

ONLY_WHAT_WAS_SEEN = {
    "the store tests a fingerprint": (
        ("store", "overwrite"),
        (store, "_ref", "False, expect)", "False, None)"),
    ),
    "the store renames what was seen": (
        ("store", "sync a directory over a file"),
        (store.StoreLocation, "rename", "_ref(item).expect", "None"),
    ),
    "the host tests a fingerprint": (
        ("host", "move"),
        (Host, "_require_seen", "if seen !=", "if False and seen !="),
    ),
    "a server's file is read again before it is removed": (
        ("1983", "move"),
        (move, "_is_as_copied", "return digests", "return True or digests"),
    ),
    "a server's file is read again before it is superseded": (
        ("nfile", "overwrite"),
        (Transfer, "_supersede", "if await self._content_there", "if 0 and self._content_there"),
    ),
    "a server's file is read again before it is displaced": (
        ("smfs", "overwrite"),
        (Transfer, "_displace", "return await self._content", "return True or self._content"),
    ),
    "a new file on ITS takes only a free name": (
        ("its", "copy"),
        (Its, "write", "if if_exists is not", "if True or if_exists is not"),
    ),
}
REPLACEMENT_VERIFIED_FIRST = {
    "the store's draft is read back": (
        ("store", "overwrite"),
        (store.StoreLocation, "write_verified", "old, verify)", "old, None)"),
    ),
    "the host's draft is read back": (
        ("host", "overwrite"),
        (Host, "write_verified", "old, verify)", "old, None)"),
    ),
    "a server is given a trial": (
        ("1977", "overwrite"),
        (Transfer, "_supersede", "if not self.features.deletes_softly", "if False"),
    ),
    "what displaces is made first": (
        ("host", "overwrite with a link"),
        (
            Transfer,
            "_displace",
            "    version.item = replace(",
            "    await destination.remove(old)\n    version.item = replace(",
        ),
    ),
}
MUTATIONS = ONLY_WHAT_WAS_SEEN | REPLACEMENT_VERIFIED_FIRST


@pytest.mark.parametrize("safeguard", MUTATIONS)
async def test_a_race_loses_a_file_without(safeguard, world, capsys):  # noqa: F811
    (kind, job), (owner, name, old, new) = MUTATIONS[safeguard]
    source, defined = textwrap.dedent(inspect.getsource(vars(owner)[name])), {}
    assert source.count(old) == 1
    future = "from __future__ import annotations\n"
    exec(future + source.replace(old, new), vars(inspect.getmodule(owner)), defined)
    async for case in races(world, kind, jobs=[each for each in JOBS if each.name == job]):
        with pytest.MonkeyPatch.context() as mutated:
            mutated.setattr(owner, name, defined[name])
            race = await Race(world, case).run()
        if any(fault.startswith("lost") for fault in race.faults):
            break
    else:
        pytest.fail("No race lost a file.")
    assert (await Race(world, case).run()).faults == []
    with capsys.disabled():
        print(f"\nUnless {safeguard}, {case}: {race.faults[0]}")

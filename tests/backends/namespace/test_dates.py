"""A directory's date moves when its names change, and only then."""

import time

import pytest

from backends import Attributes, Flag, Removal

LONG_AGO = Attributes(modified=86400 * 10**9)


async def change_in_place(session):
    async with await session.modify("/alice/d/f") as writer:
        await writer.write(b"more")


async def reorder(session):
    await session.reorder([await session.stat("/alice/d/f")])


@pytest.mark.parametrize(
    ("change", "moves"),
    [
        (lambda s: s.write_file("/alice/d/new", b"x"), True),
        (lambda s: s.write_files([("/alice/d/new", b"x", Attributes())]), True),
        (lambda s: s.mkdir("/alice/d/new"), True),
        (lambda s: s.symlink("/alice/d/new", "f"), True),
        (lambda s: s.link("/alice/other", "/alice/d/new"), True),
        (lambda s: s.rename("/alice/d/f", "/alice/d/F"), True),
        (lambda s: s.rename("/alice/d/f", "/alice/out"), True),
        (lambda s: s.rename("/alice/other", "/alice/d/in"), True),
        (lambda s: s.remove("/alice/d/f"), True),
        (lambda s: s.remove("/alice/d/f", Removal.SOFT), True),
        (lambda s: s.undelete("/alice/d/deleted"), True),
        (lambda s: s.expunge("/alice/d"), True),
        (lambda s: s.set_attributes("/alice/d/f", Attributes(flags=Flag.TEMPORARY)), False),
        (change_in_place, False),
        (reorder, False),
    ],
)
async def test_a_directory_is_dated_by_its_names(admin, change, moves):
    await admin.mkdir("/alice/d")
    for name in ("d/f", "d/deleted", "other"):
        await admin.write_file(f"/alice/{name}", b"x")
    await admin.remove("/alice/d/deleted", Removal.SOFT)
    await admin.set_attributes("/alice/d", LONG_AGO)
    began = time.time_ns()
    await change(admin)
    modified = (await admin.stat("/alice/d")).header.modified
    assert modified >= began if moves else modified == LONG_AGO.modified


async def test_a_read_puts_right_an_access_date_from_a_fast_clock(alice):
    next_year = Attributes(accessed=time.time_ns() + 365 * 86400 * 10**9)
    await alice.write_file("/alice/f", b"", attributes=next_year)
    await (await alice.open("/alice/f", note_access=True)).close()
    assert (await alice.stat("/alice/f")).header.accessed <= time.time_ns()

"""The printer spooler, delivering to a host directory and to a command."""

import re
import sys

import pytest

from backends.errors import NotFound
from protocols.edinburgh.configuration import Edinburgh
from protocols.edinburgh.spooler import Spooler
from protocols.site import Site
from tests.conftest import eventually

APPEND = "import sys; open(sys.argv[1], 'ab').write(sys.stdin.buffer.read())"
HANG = "import sys, time; open(sys.argv[1], 'ab').write(sys.stdin.buffer.read()); time.sleep(60)"


def install(site, **printer):
    site.sections[:] = [Edinburgh(printer=printer)]


def python(script, paper):
    return [sys.executable, "-SI", "-c", script, str(paper)]


async def send(wire, data, close=b"K"):
    await wire.say(b"T1LP:\nY1%c\n%b%b1\n" % (0x30 + len(data), data, close), b"1\n\n\n")


async def emptied(site):
    await eventually(lambda: not site.services[Spooler].jobs())


def pages(directory):
    return [path.read_bytes() for path in sorted(directory.iterdir())]


async def test_each_file_ends_with_one_form_feed_and_is_then_deleted(site, logon, admin, tmp_path):
    install(site, directory=tmp_path / "lp")
    early, late, latest = await logon(1977), await logon(1983), await logon(1988)
    await early.say(b"T,1,*\nY,1,3\noneK,1\nN,1,*,,,,,,1\ntwo\f\x04G", b"1\n\n\n\n")
    await early.script(",1,MORE => -04:INVALID PARAMETERS")
    await late.say(b"T1LP:IGNORED\nK1\n", b"1\n\n")
    await send(latest, b"four")
    await send(late, b"unfinished", close=b"H")
    await emptied(site)
    assert pages(tmp_path / "lp") == [b"one\f", b"two\f", b"\f", b"four\f"]
    assert [entry async for entry in admin.list("/$Spool", transient=True)] == []


async def test_short_files_go_first_but_none_waits_for_ever(site, logon, tmp_path, monkeypatch):
    printed = []

    async def deliver(path, reader):
        printed.append(await reader.read())

    monkeypatch.setattr("protocols.edinburgh.spooler._to_directory", deliver)
    install(site, directory=tmp_path)
    wire = await logon(1983)
    await site.console("STOP LP")
    for text in [b"the longest", b"longer", *[b"s"] * 10]:
        await send(wire, text)
    spooler = site.services[Spooler]
    assert [(job.owner, job.size) for job in spooler.jobs()[-2:]] == [("ALICE", 6), ("ALICE", 11)]
    assert await site.console("STATUS LP") == "LP I stopped, files: 12"
    await site.console("START LP")
    await emptied(site)
    assert printed == [*[b"s"] * 8, b"the longest", b"longer", b"s", b"s"]


async def test_the_queue_and_lpoff_outlast_a_restart(site, store, logon, tmp_path):
    wire = await logon(1983)
    await send(wire, b"held")
    assert site.services[Spooler].state == "no printer"
    await site.console("LPOFF")
    await site.stop()
    again = Site(store)
    install(again, command=python(APPEND, tmp_path / "paper"))
    spooler = await again.service(Spooler)
    assert (spooler.state, [job.owner for job in spooler.jobs()]) == ("stopped", ["ALICE"])
    await spooler.switch(True)
    await emptied(again)
    await again.stop()
    assert (tmp_path / "paper").read_bytes() == b"held\f"


@pytest.mark.parametrize("cure", ["RETRY LP", "RETRY,LP", "RESTART LP", "LPRESET"])
async def test_a_fault_keeps_the_file_until_it_is_mended(site, logon, tmp_path, cure):
    (tmp_path / "lp").write_text("in the way")
    install(site, directory=tmp_path / "lp")
    await send(await logon(1983), b"text")
    await eventually(lambda: site.services[Spooler].state == "fault")
    assert re.match("LP F fault .*File exists", await site.console("STATUS,LP"))
    (tmp_path / "lp").unlink()
    await site.console(cure)
    await emptied(site)
    assert pages(tmp_path / "lp") == [b"text\f"]


async def test_a_command_that_fails_is_a_fault(site, logon, tmp_path):
    install(site, command=python("import sys; sys.stdin.read(); sys.exit(3)", tmp_path))
    await send(await logon(1983), b"text")
    spooler = site.services[Spooler]
    await eventually(lambda: spooler.fault)
    assert spooler.fault.endswith("ended with status 3")
    assert len(spooler.jobs()) == 1


async def test_restart_prints_again_and_kill_deletes(site, logon, tmp_path):
    paper = tmp_path / "paper"
    paper.touch()
    install(site, command=python(HANG, paper))
    await send(await logon(1983), b"$(x);`y`")
    await eventually(lambda: paper.read_bytes() == b"$(x);`y`\f")
    await site.console("RESTART LP")
    await eventually(lambda: paper.read_bytes() == b"$(x);`y`\f" * 2)
    assert site.services[Spooler].jobs()[0].printing
    await site.console("KILL,LP")
    assert await site.console("STATUS LP") == "LP I idle, files: 0"


async def test_a_job_that_is_cancelled_or_removed_is_not_printed(site, logon, admin, tmp_path):
    paper, wire = tmp_path / "paper", await logon(1983)
    paper.touch()
    install(site, command=python(HANG, paper), queue_size="16KiB")
    for text in b"1", b"22", b"333", b"4444":
        await send(wire, text)
    await eventually(lambda: paper.read_bytes() == b"1\f")
    spooler = site.services[Spooler]
    first, second, third, last = (job.name for job in spooler.jobs())
    await spooler.cancel(second)
    await admin.remove(f"/$Spool/{third}")
    await spooler.drop_removed()
    assert [job.name for job in spooler.jobs()] == [first, last]
    await send(wire, b"there is room again")
    for gone in second, "../alice":
        with pytest.raises(NotFound):
            await spooler.cancel(gone)
    await spooler.cancel(first)
    await eventually(lambda: paper.read_bytes() == b"1\f4444\f")


async def test_the_queue_is_bounded_and_private(site, dial, logon):
    install(site, queue_size="10KiB")
    wire = await logon(1988)
    await send(wire, b"one")
    await send(wire, b"two")
    await (await dial(1983)).script("T0LP: => -> No quota for LP:")
    assert await wire.names(b"F1..,") == ["bob:", "alice:"]
    await wire.script("F1X$Spool:,1 => -= No authority\nS1LP:x => -= No authority")


async def test_blocks_on_their_way_count_against_the_queue(site, dial):
    install(site, queue_size=17 * 512)
    first, second = await dial(1977), await dial(1977)
    for wire in (first, second):
        await wire.say(b"T,0,*\n" + (b"Y,1\n" + bytes(512)) * 8, b"1\n" + b"\n" * 8)
    await first.script("Y,1")
    await second.script("Y,1 => -0E:QUOTA EXCEEDED")

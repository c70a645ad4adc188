"""SMFS among others: sharing, lost connections, limits, names, access and the trace."""

import asyncio
import socket
from functools import partial

import pytest
from structlog.testing import capture_logs

from backends import Access, Attributes, IfExists, Removal, Right
from protocols.frontend import ListenerError
from protocols.site import Limits
from protocols.smfs.server import Smfs, SmfsOptions
from protocols.stream import Stream
from tests.conftest import eventually
from tests.protocols.smfs.conftest import Caller, octets, serving

OLD = "02 0000 01'F' 00001000 03 2000 00000014 123450"


async def content(session, path="/ucsb/F"):
    return (await session.stat(path)).header.bits, (await session.read_file(path)).hex()


async def writing(smfs, store, command):
    """Leave a file of 20 bits with a command in the middle of its DATA."""
    await smfs.exchange(OLD, "02 03")
    smfs.send(command)
    await eventually(lambda: store.open_files)


async def test_a_close_completes_an_update(smfs, ucsb, store):
    await writing(smfs, store, "03 2000 ffffffff abcd")
    smfs.stream.write_eof()
    await smfs.expect("03")
    await smfs.expect_close()
    assert await content(ucsb) == (36, "12345abcd0")


async def test_a_replace_cut_short_keeps_the_old_content(smfs, ucsb, store):
    await writing(smfs, store, "04 2000 00000100 abcd")
    smfs.stream.write_eof()
    await smfs.expect("04")
    new, old = await ucsb.versions("/ucsb/F")
    assert await content(ucsb) == (16, "abcd")
    assert old.deleted and await content(ucsb, old.ref) == (20, "123450")
    assert new.header.reserved == old.header.reserved == 2


async def cut_short(call, password="0000 01'F'"):
    smfs = await call()
    smfs.send(f"04 {password} 00000100 abcd")
    smfs.stream.write_eof()
    await smfs.expect("04")


@pytest.mark.parametrize(
    ("command", "response", "blocks"), [("07 2000", "07", 0), ("04 2000 00000008 07", "04", 2)]
)
async def test_what_was_kept_goes_with_the_file_or_a_whole_replacement(
    smfs, call, store, ucsb, command, response, blocks
):
    await smfs.exchange(OLD, "02 03")
    await cut_short(call)
    await cut_short(call)
    assert store.usage(ucsb.account).blocks == 6
    await smfs.exchange(command, response)
    assert store.usage(ucsb.account).blocks == blocks


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize(
    ("command", "response"), [("07 2000", "07"), ("04 2000 00000008 07", "04")]
)
async def test_what_another_world_soft_deleted_outlasts_a_new_file_of_its_name(
    smfs, call, ucsb, cut, command, response
):
    await smfs.exchange(OLD, "02 03")
    await ucsb.remove("/ucsb/F", Removal.SOFT)
    await smfs.exchange("02 0000 01'F' 00001000", "02")
    if cut:
        await cut_short(call)
    await smfs.exchange(command, response)
    (kept,) = [entry for entry in await ucsb.versions("/ucsb/F") if entry.deleted]
    assert await content(ucsb, kept.ref) == (20, "123450")


async def test_deleting_again_frees_what_other_worlds_left(smfs, store, ucsb):
    for _ in range(3):
        await ucsb.write_file("/ucsb/f.txt", b"x", IfExists.NEW_VERSION)
    await (await ucsb.create("/ucsb/f.txt")).abandon()
    await smfs.exchange("07 0000 05'F TXT'", "07")
    assert len(await ucsb.versions("/ucsb/f.txt")) == 3
    await smfs.exchange("07 2000 07 2000", "07 20")
    assert await ucsb.versions("/ucsb/f.txt") == []


async def test_what_is_hidden_keeps_its_password(smfs, call, store, ucsb):
    await smfs.exchange("02 0010 01'F' 01'P' 00001000", "02")
    await cut_short(call, "0010 01'F' 01'P'")
    await smfs.exchange("07 2000", "23")
    await ucsb.remove("/ucsb/F")
    await smfs.exchange("07 2000", "23")
    assert store.usage(ucsb.account).blocks == 2
    await smfs.exchange("07 2010 01'P'", "07")
    assert store.usage(ucsb.account).blocks == 0


@pytest.fixture
async def line(site, ucsb):
    """A caller on a line that cannot hang up, served as a listener serves one."""
    near, far = socket.socketpair()
    connect = partial(asyncio.get_running_loop().create_connection, Stream)
    (_, caller), (_, stream) = await connect(sock=near), await connect(sock=far)
    front_end = Smfs(site, SmfsOptions(user="ucsb"))

    async def serve():
        while True:
            await front_end.attend(stream, "line", "line", permanent=True)

    task = asyncio.create_task(serve())
    yield Caller(caller)
    task.cancel()
    await asyncio.wait([task])
    caller.abort()
    stream.abort()


async def test_on_a_line_what_follows_a_bad_op_code_is_not_obeyed(line, site, ucsb):
    await line.exchange(OLD, "02 03")
    (number,) = site.clients
    await line.exchange("63 07 0000 01'F'", "ff 63")
    await eventually(lambda: number not in site.clients)
    await line.exchange("05 0000 01'F' 00000008", "05 00000008 12")


async def test_a_line_is_refused_only_while_its_account_is_disabled(line, store):
    await line.exchange(OLD, "02 03")
    await store.accounts.update("ucsb", enabled=False)
    await line.exchange("03 0000 01'F' 00000008 07  05 0000 01'F' 00000008", "23 23")
    await store.accounts.update("ucsb", enabled=True)
    await line.exchange("05 0000 01'F' 00000014", "05 00000014 123450")


async def test_a_listener_starts_though_its_account_is_disabled(call, store):
    await store.accounts.update("ucsb", enabled=False)
    smfs = await call()
    smfs.send("0e")
    with pytest.raises(ConnectionResetError):
        await smfs.stream.read_some()


async def test_commands_count_though_their_sender_has_gone(smfs, ucsb, site):
    smfs.send(OLD + "03 2000 00000004 60" * 20)
    await eventually(lambda: site.clients)
    await smfs.stream.close()
    await eventually(lambda: not site.clients)
    assert await content(ucsb) == (100, "12345" + "6" * 20 + "0")


@pytest.mark.parametrize("op", ["03", "04"])
@pytest.mark.parametrize("ending", ["reset", "stall", "shutdown"])
async def test_any_other_ending_leaves_the_file_as_it_was(site, store, ucsb, op, ending):
    site.limits = Limits(transfer_timeout=0.2 if ending == "stall" else 300)
    async with serving(site, user="ucsb") as port:
        smfs = await Caller.connect(port)
        await writing(smfs, store, f"{op} 2000 ffffffff abcd")
        if ending == "reset":
            smfs.stream.reset()
        await eventually(lambda: ending == "shutdown" or not site.clients)
    smfs.stream.abort()
    assert await content(ucsb) == (20, "123450")
    assert (store.open_files, len(await ucsb.versions("/ucsb/F"))) == (0, 1)


@pytest.mark.parametrize(
    ("command", "response", "after"),
    [
        ("05 0000 01'F' 00000018", "05 00000018 'new'", b"new"),
        ("03 0000 01'F' 00000008 '!'", "03", b"new!"),
        ("04 0000 01'F' 00000008 '!'", "04", b"!"),
        ("08 0000 01'F' 01'G' 08 2000 01'F'", "08 08", b"new"),
        ("07 0000 01'F' 02 2000 00000001", "07 02", b""),
    ],
)
async def test_a_command_waits_for_a_modification(call, ucsb, command, response, after):
    smfs, other = await call(), await call()
    await ucsb.write_file("/ucsb/F", b"old")
    async with await ucsb.create("/ucsb/F") as writer:
        smfs.send(command)
        await other.exchange("02 0000 01'H' 00000008", "02")
        assert not smfs.stream.buffered
        await writer.write(b"new")
    await smfs.expect(response)
    assert await ucsb.read_file("/ucsb/F") == after


async def test_the_wait_has_an_end(call, store):
    first, second = await call(), await call(wait="10ms")
    await writing(first, store, "03 2000 00000010 ab")
    await second.exchange("05 0000 01'F' 00000008", "27")
    await second.exchange("03 6000 07 04 6000 07", "26 26")
    await second.exchange("08 0000 01'F' 01'G' 07 0000 01'F'", "28 29")
    await first.exchange("cd", "03")
    await second.exchange("05 2000 00000024", "05 00000024 12345abcd0")


async def test_a_series_keeps_the_content_that_it_began_with(call):
    reader, writer = await call(), await call()
    await reader.exchange(f"{OLD} 05 2000 00000008", "02 03 05 00000008 12")
    await writer.exchange("04 0000 01'F' 00000018 ffffff 07 2000", "04 07")
    await reader.exchange("05 6000", "05 00000008 34")


async def test_an_idle_series_lets_go_of_its_file(call, site, store, ucsb):
    site.limits = Limits(transfer_timeout=0.02)
    smfs = await call()
    await ucsb.write_file("/ucsb/F", b"abc")
    await smfs.exchange("05 0000 01'F' 00000008", "05 00000008 'a'")
    await eventually(lambda: not store.open_files)
    await smfs.exchange("05 6000", "05 00000008 'b'")
    await eventually(lambda: not store.open_files)
    await ucsb.write_file("/ucsb/F", b"xyz")
    await smfs.exchange("05 6000", "27")


async def test_a_series_does_not_carry_its_password_to_a_new_file(call):
    first, second = await call(), await call()
    await first.exchange(OLD, "02 03")
    await second.exchange("07 0000 01'F' 02 2010 01'P' 00000008", "07 02")
    await first.exchange("03 2000 00000008 07", "23")


async def test_a_series_does_not_bring_back_a_deleted_file(call, ucsb):
    smfs = await call()
    await smfs.exchange(OLD, "02 03")
    await ucsb.remove("/ucsb/F")
    await smfs.exchange("04 2000 00000008 07", "20")
    assert await ucsb.versions("/ucsb/F") == []


async def test_silence(call, site):
    patient = await call()
    await patient.expect_in_step()
    site.limits = Limits(logon_timeout=0.01, request_timeout=0.05)
    silent = await call()
    halting = await call()
    halting.send("02 00")
    await halting.expect_close()
    await patient.expect_in_step()
    await silent.expect_in_step()  # Section III


async def test_a_client_that_never_reads_costs_little_and_is_dropped(call, site, store, ucsb):
    async with await ucsb.create("/ucsb/F") as writer:
        await writer.truncate(48 * 2**20)
    site.limits = Limits(transfer_timeout=0.3)
    deaf, other = await call(), await call()
    deaf.stream.transport.pause_reading()
    deaf.send("05 0000 01'F' 18000000")
    await eventually(lambda: store.open_files)
    stream = next(client.stream for client in site.clients.values() if client.sessions)
    await other.exchange("06 0000 01'F' 00000008 01", "06 00000008")
    await eventually(lambda: len(site.clients) == 1)
    assert stream.sent < 24 * 2**20
    await other.expect_in_step()


async def test_quota(smfs, store, ucsb):
    await store.accounts.update("ucsb", quota=2048)
    await smfs.exchange(OLD, "02 03")
    await smfs.exchange("02 0000 01'G' 00002000", "1e")
    await ucsb.write_file("/ucsb/G", bytes(1024))
    await smfs.exchange("03 0000 01'G' 00000008 07", "22")
    await smfs.exchange("04 6000 07", "22")
    assert await ucsb.read_file("/ucsb/G") == bytes(1024)
    await smfs.exchange("04 0000 01'F' 00002000", "04", bytes(1024))  # Reserved, so paid for.
    await smfs.exchange("07 2000", "07")


async def test_two_uploads_cannot_together_pass_the_quota(call, store, ucsb):
    await store.accounts.update("ucsb", quota=2048)
    first, second = await call(), await call()
    await ucsb.write_file("/ucsb/F", b"")
    await ucsb.write_file("/ucsb/G", b"")
    first.send("03 0000 01'F' 00003008", bytes(1536))
    await eventually(lambda: store.usage(ucsb.account).blocks == 3)
    await second.exchange("03 0000 01'G' 00003000", "22", bytes(1536))
    await first.exchange("00", "03")


async def test_a_full_store(call, ucsb):
    smfs = await call(max_bits=2**32 - 1)
    await smfs.exchange("02 0000 01'F' ffffffff", "1e")
    await ucsb.write_file("/ucsb/F", b"old")
    await smfs.exchange("04 2000 20000000", "22", bytes(2**26))
    await smfs.exchange("05 2000 00000018", "05 00000018 'old'")


async def test_aliases(smfs, site, ucsb):
    names = ["quarterly-report-of-the-computer-centre-" + year for year in ("1987", "1988")]
    names += ["notes.txt", "$HOME.txt", "caf\xe9;1", "a\nb", "a:b,c>*", "x" * 200]
    for name in names:
        await ucsb.write_file(f"/ucsb/{name}", name.encode())
    front_end = Smfs(site, SmfsOptions(user="ucsb"))
    shown = [await front_end.name_of(await ucsb.stat(f"/ucsb/{name}")) for name in names]
    assert shown[2:5] == ["NOTES TXT", " HOME TXT", "CAFE 1"]
    for name, alias in zip(names, shown, strict=True):
        field, data = f"{len(alias):02x} '{alias}'", name.encode()
        smfs.send(f"05 0000 {field} {8 * len(data):08x}")
        await smfs.expect(f"05 {8 * len(data):08x}", data)
        await smfs.exchange("04 2000 00000008 '!'", "04")
        assert await ucsb.read_file(f"/ucsb/{name}") == b"!"
        await smfs.exchange("08 2000 01'G' 07 2000", "08 07")
    assert [entry async for entry in ucsb.list("/ucsb")] == []


async def test_a_rename_of_case_alone_keeps_the_file(smfs, ucsb):
    await ucsb.write_file("/ucsb/notes", b"a")
    await smfs.exchange("08 0000 05'notes' 05'NOTES'", "08")
    assert [(e.name, e.header.size) async for e in ucsb.list("/ucsb")] == [("NOTES", 1)]


async def test_only_the_files_in_the_directory_are_seen(call, site, ucsb):
    smfs = await call(directory="/ucsb/net")
    outside = await ucsb.write_file("/ucsb/F", b"private")
    directory = await ucsb.mkdir("/ucsb/net/D")
    await ucsb.write_file("/ucsb/net/G", b"g")
    await ucsb.symlink("/ucsb/net/OUT", "../F")
    await ucsb.symlink("/ucsb/net/IN", "G")
    await ucsb.symlink("/ucsb/net/LOOP", "LOOP")
    await smfs.exchange("05 0000 01'F' 00000008", "20")
    await smfs.exchange("05 4000 02'IN'", "05 00000008 'g'")
    await smfs.exchange("05 4000 03'OUT' 04 6000 07 02 6000", "23 23 1d")
    await smfs.exchange("05 4000 01'D' 07 2000 02 6000", "20 20 1d")
    await smfs.exchange("05 4000 04'LOOP'", "20")
    front_end = Smfs(site, SmfsOptions(user="ucsb", directory="/ucsb/net"))
    assert [await front_end.name_of(entry) for entry in (outside, directory)] == [None, None]


async def test_the_stores_access_rules_hold(smfs, ucsb):
    await ucsb.write_file("/ucsb/F", b"a", attributes=Attributes(access=Access(Right.APPEND)))
    await smfs.exchange("05 0000 01'F' 00000008", "23")
    await smfs.exchange("04 6000 07 07 2000", "23 23")
    await smfs.exchange("03 6000 'b'", "03")
    assert (await ucsb.stat("/ucsb/F")).header.size == 2


async def test_login_goes_to_the_log_and_grants_nothing(smfs, store):
    await store.session(store.accounts.get("alice")).write_file("/alice/F", b"a")
    with capture_logs() as logs:
        await smfs.exchange("0d 05'alice' 02'42' 05 0000 01'F' 00000008 0e", "0d 20 0e")
    assert (logs[0]["user_name"], logs[0]["account_number"]) == ("ALICE", "42")


async def test_options_that_do_not_suit_the_store(site, ucsb):
    await ucsb.write_file("/ucsb/F", b"")
    for options, cause in [
        (SmfsOptions(user="nobody"), "add that name"),
        (SmfsOptions(user="ucsb", directory="/ucsb/F"), "not a directory"),
        (SmfsOptions(user="ucsb", directory="/alice/x"), "may not"),
    ]:
        with pytest.raises(ListenerError, match=cause):
            await Smfs(site, options).start()
    with capture_logs() as logs:
        await Smfs(site, SmfsOptions(user="ucsb")).start()
        await Smfs(site, SmfsOptions(user="alice")).start()
    assert [(line["log_level"], line["user"]) for line in logs] == [("warning", "alice")]


async def test_the_trace_masks_passwords(smfs, site):
    events = []
    with site.tracer.watch(events.append):
        await smfs.exchange("02 1080 01'f' 06'SECRET' 00000008", "02")
        await smfs.exchange("07 2010 07'SECRET!'", "1c")
        await smfs.exchange("06 3000 06'SECRET' 00000001", "2a 00000000")
    assert [(event.text, event.raw) for event in events] == [
        (
            "ALF 'F' access-password=* modification-password=* 8 bits"
            " [access password appears, modification password defaults]",
            octets("02 1080 01'f' 01'*' 00000008"),
        ),
        ("2 ALF SUCCESSFUL", b"\2"),
        ("DLF 'F' [filename defaults, modification password appears]", octets("07 2010 01'*'")),
        ("28 INVALID PASSWORD", b"\x1c"),
        (
            "SPF 'F' access-password=* 1 bits [filename defaults, access password appears]",
            octets("06 3000 01'*' 00000001"),
        ),
        ("42 END OF DATA, 0 bits", octets("2a 00000000")),
    ]

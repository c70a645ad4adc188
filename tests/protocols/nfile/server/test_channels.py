"""Data connections, aborts and resynchronization (sections 4, 8.8, 8.24 and 9)."""

import asyncio
import random

import pytest

from protocols.site import Limits
from tests.conftest import eventually
from tests.protocols.nfile.peer import MARK, Line, assemble, data_token, marked, record

BIG = random.Random(1).randbytes(1_000_000)
DUMMY = marked(b"USER-RESYNC-DUMMY")
SERVING = 'HOME-DIRECTORY "bob"'


@pytest.fixture
async def huge(alice):
    async with await alice.create("/alice/huge") as writer:
        await writer.truncate(2**24)


async def test_a_token_may_span_records_and_padding_may_fall_anywhere(user, alice):
    await user.ok('OPEN "o" "/alice/f" OUTPUT T')
    octets = b"\xc8" + data_token(BIG) + b"\x00\xc8\xc8" + b"\x01x" * 5000 + b"\xd0\xc8\x03EOF"
    user.data.send(b"".join(record(octets[at : at + 3001]) for at in range(0, len(octets), 3001)))
    await user.ok('CLOSE "o"')
    assert await alice.read_file("/alice/f") == BIG + b"x" * 5000


async def test_commands_and_data_may_be_sent_ahead(user, alice):
    for number in range(20):
        user.data.put(b"%d" % number)
        user.start(f'OPEN "o" "/alice/{number}" OUTPUT []', f"o{number}")
        user.start('CLOSE "o"', f"c{number}")
    for number in range(20):
        assert (await user.answer("OPEN", f"o{number}")).startswith(f'"/alice/{number}"')
        assert (await user.answer("CLOSE", f"c{number}")).startswith(f'"/alice/{number}"')
        assert await alice.read_file(f"/alice/{number}") == b"%d" % number


@pytest.mark.parametrize("rest", [b"", b"\x00", b"\x00\x09\xca\xd0"])
async def test_commands_sent_ahead_are_answered_though_the_user_breaks_off(user, rest):
    commands = [record(assemble(f'(HOME-DIRECTORY "t{n}" "alice")')) for n in range(5)]
    user.send(b"".join(commands) + rest)
    user.writer.write_eof()
    for number in range(5):
        assert await user.answer("HOME-DIRECTORY", f"t{number}") == '"/alice/"'
    assert await user.is_closed()


async def test_blocked_channels_block_nothing_else(user, alice, huge):
    second = await user.data_connection("i2", "o2")
    await user.ok('OPEN "i" "/alice/huge" INPUT T')
    await user.ok('OPEN "o" "/alice/slow" OUTPUT T')
    user.start('CLOSE "o"', "waits")
    await user.ok('OPEN "o2" "/alice/f" OUTPUT T')
    second.put(BIG)
    await user.ok('CLOSE "o2"')
    await user.ok('OPEN "i2" "/alice/f" INPUT T')
    assert await second.get() == BIG
    assert await user.ask('UNDATA-CONNECTION "i2" "o2"') == "BUG"
    user.data.put(b"at last!")
    assert "LENGTH 4 " in await user.answer("CLOSE", "waits")
    assert await user.data.get() == bytes(2**24)


async def test_a_reader_that_stalls_costs_little_memory_and_is_dropped(connect, site, huge):
    site.limits = Limits(transfer_timeout=0.2)
    user = await connect()
    await user.ok('OPEN "i" "/alice/huge" INPUT T')
    [dialogue] = next(iter(site.services.values())).dialogues
    connection, most = dialogue.channels[b"i"].connection, 0

    def dropped():
        nonlocal most
        if connection.wire and not connection.broken:
            most = max(most, connection.wire.stream.transport.get_write_buffer_size())
        return connection.broken

    await eventually(dropped)
    assert most < 2 * 2**20
    await user.ok('CLOSE "i"')
    assert await user.ask('OPEN "i" "/alice/huge" INPUT T') == "NET"
    await user.ok('UNDATA-CONNECTION "i" "o"')


async def test_a_writer_may_pause_until_a_command_waits_for_its_data(connect, site, alice):
    site.limits = Limits(transfer_timeout=0.05)
    user = await connect()
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.data.put(b"half", eof=False)
    await asyncio.sleep(0.3)
    user.data.put(b" and half")
    await user.ok('CLOSE "o"')
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.start('CLOSE "o"')
    assert "failed: the rest of the data did not come in time." in await user.hear()
    assert await alice.read_file("/alice/f") == b"half and half"


@pytest.mark.parametrize("how", ["stalls", "hangs up", "sends a list"])
async def test_a_writer_that_fails_loses_only_its_own_data(connect, site, store, alice, how):
    site.limits = Limits(transfer_timeout=0.1 if how == "stalls" else 60)
    await alice.write_file("/alice/f", b"old")
    user = await connect()
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.data.put(b"half", eof=False)
    if how == "stalls":
        user.data.send(record(b"\x09part"))
    elif how == "hangs up":
        user.data.writer.close()
    elif how == "sends a list":
        user.data.say("(HELLO)")
    code = "BUG" if how == "sends a list" else "NET"
    assert (await user.hear()).startswith(f'(ASYNC-ERROR "o" "{code}" []')
    assert (await user.ask('CONTINUE "o"'), await user.ask('CLOSE "o"')) == ("BUG", "EPC")
    assert store.open_files == 0
    await user.ok('CLOSE "o" T')
    assert await alice.read_file("/alice/f") == b"old"


@pytest.mark.parametrize("abort_p", ["T", "[]"])
async def test_closing_an_unfinished_input_leaves_it_unsafe(user, alice, huge, abort_p):
    await alice.write_file("/alice/f", b"next")
    await user.ok('OPEN "i" "/alice/huge" INPUT T')
    assert await user.ask('ABORT "i"') == "BUG"
    await user.ok(f'CLOSE "i" {abort_p}')
    assert await user.ask('OPEN "i" "/alice/f" INPUT []') == "BUG"
    await user.ok('RESYNCHRONIZE-DATA-CHANNEL "i"')  # The user aborts, and never reads this mark.
    await user.resynchronize_input()
    assert await user.read("/alice/f") == b"next"


async def test_abort_stops_a_read(user, huge):
    await user.ok('OPEN [] "/alice/huge" INPUT T DIRECT-FILE-ID "d"')
    await user.ok('READ "d" "i" []')
    assert (await user.ask('READ "d" "i" 1'), await user.ask('ABORT "d"')) == ("BUG", "BUG")
    await user.ok('ABORT "i"')
    assert await user.ask('READ "d" "i" 1') == "BUG"
    await user.resynchronize_input()
    await user.ok('READ "d" "i" 2 FILEPOS 0')
    assert await user.data.get(4) == bytes(4)


async def test_a_mark_waits_for_the_user_to_connect(user, alice):
    await alice.write_file("/alice/f", b"abc")
    port = await user.ok('DATA-CONNECTION "i2" "o2"')
    await user.ok('OPEN "i2" "/alice/f" INPUT []')
    await user.ok('FILEPOS "i2" 1 "r"')
    user.lines.append(late := await Line.to(int(port.strip('"'))))
    await late.seek_mark(b"r")
    assert await late.get() == b"bc"


async def test_what_follows_a_close_abort_never_reaches_the_next_file(user, alice):
    await user.ok('OPEN "o" "/alice/f" OUTPUT T')
    user.data.put(BIG, eof=False)
    user.start('CLOSE "o"', "waits")
    user.start('CLOSE "o" T')
    assert await user.answer("CLOSE", "waits") == "MSC"
    assert (await user.answer("CLOSE")).startswith('"/alice/f"')
    user.data.put(BIG)
    assert await user.ask('OPEN "o" "/alice/g" OUTPUT T') == "BUG"
    await user.resynchronize_output()
    await user.write("/alice/g", b"mine")
    assert [entry.name async for entry in alice.list("/alice", transient=True)] == ["g"]
    assert await alice.read_file("/alice/g") == b"mine"


async def test_output_resynchronization_that_is_itself_aborted(user, alice):
    await user.ok('OPEN "o" "/alice/f" OUTPUT T')
    user.data.send(record(b"\xc9\xff\xff\xff\x7fthe start of a huge token"))
    user.start('RESYNCHRONIZE-DATA-CHANNEL "o" "first"', "aborted")
    user.data.send(marked(b"DUMMY-IDENTIFIER") + MARK + record(b"\x05fi"))
    assert await user.ask('OPEN "o" "/alice/g" OUTPUT T') == "BUG"
    user.start('RESYNCHRONIZE-DATA-CHANNEL "o" "second"')
    assert await user.answer("RESYNCHRONIZE-DATA-CHANNEL", "aborted") == "MSC"
    user.data.send(marked(b"DUMMY-IDENTIFIER") + record(b"\x06second"))  # No mark, so no match.
    assert (await user.ask('CLOSE "o"'), await user.ask(SERVING)) == ("BUG", '"/bob/"')
    user.data.send(marked(b"second"))
    assert await user.answer("RESYNCHRONIZE-DATA-CHANNEL") == ""
    assert await user.ask('OPEN "o" "/alice/g" OUTPUT T') == "BUG"  # That CLOSE may have an EOF.
    await user.resynchronize_output()
    await user.write("/alice/g", b"clean")
    assert [entry.name async for entry in alice.list("/alice")] == ["g"]
    assert await alice.read_file("/alice/g") == b"clean"


async def test_marks_may_come_before_their_command_and_stop_a_close(user, alice):
    await user.ok('OPEN "o" "/alice/f" OUTPUT T')
    user.data.put(b"part", eof=False)
    user.data.send(marked(b"DUMMY-IDENTIFIER") + marked(b"u"))
    assert await user.ask('CLOSE "o"') == "MSC"
    await user.ok('RESYNCHRONIZE-DATA-CHANNEL "o" "u"')
    assert await alice.versions("/alice/f") == []


@pytest.mark.parametrize(
    "aborted",
    [MARK, MARK + record(b"\x11USER-RE"), DUMMY, DUMMY + MARK, DUMMY + MARK + record(b"\x05ab")],
)
async def test_control_resynchronization_that_is_itself_aborted(user, aborted):
    user.send(record(b"\xca\xd0\x06DELETE\xc9\x00\x01") + aborted + DUMMY + marked(b"u2"))
    assert [await user.next_record(), await user.next_record()] == [b"", b"\x02u2"]
    assert await user.ask(SERVING) == '"/bob/"'


async def test_a_list_after_the_second_mark_is_a_protocol_error(user):
    user.send(DUMMY + MARK + record(assemble('(DELETE "t" [] "/alice/f")')))
    assert await user.answer("DELETE", "") == "BUG"
    user.send(DUMMY + marked(b"u"))
    await user.seek_mark(b"u")


async def test_dropping_the_control_connection_aborts_everything(user, connect, store, site, alice):
    await alice.write_file("/alice/f", b"old")
    unused = int((await user.ok('DATA-CONNECTION "i2" "o2"')).strip('"'))
    await user.ok('OPEN "o" "/alice/f" OUTPUT [] IF-EXISTS TRUNCATE')
    await user.ok('OPEN [] "/alice/g" IO [] DIRECT-FILE-ID "d"')
    user.data.put(BIG)
    user.writer.close()
    assert await user.data.is_closed()
    await eventually(lambda: not site.clients)
    with pytest.raises(ConnectionRefusedError):
        await Line.to(unused)
    assert store.open_files == 0
    assert [entry.name async for entry in alice.list("/alice", transient=True)] == ["f"]
    await (await connect()).write("/alice/f", b"er", "[] IF-EXISTS APPEND")
    assert await alice.read_file("/alice/f") == b"older"


async def test_a_data_port_is_for_the_controlling_host_alone_and_once(user):
    port = int((await user.ok('DATA-CONNECTION "i2" "o2"')).strip('"'))
    user.lines.append(stranger := await Line.to(port, local_addr=("127.0.0.2", 0)))
    assert await stranger.is_closed()
    user.lines.append(data := await Line.to(port))
    await user.ok('DIRECTORY "i2" "/alice/" [] []')
    assert "DISK-SPACE-DESCRIPTION" in await data.hear()
    with pytest.raises(ConnectionRefusedError):
        await Line.to(port)


async def test_an_unused_data_port_expires(user, site):
    site.limits = Limits(request_timeout=0.05)
    await user.ok('DATA-CONNECTION "i2" "o2"')
    [dialogue] = next(iter(site.services.values())).dialogues
    await eventually(lambda: dialogue.channels[b"i2"].connection.broken)
    assert await user.ask('DIRECTORY "i2" "/alice/" [] []') == "NET"


async def test_data_ports_and_their_number_can_be_limited(connect, unused_tcp_port):
    user = await connect(None, data_ports=f"{unused_tcp_port}", data_connections=2)
    await user.ok('LOGIN "bob" "qwerty"')
    assert await user.ok('DATA-CONNECTION "i" "o"') == f'"{unused_tcp_port}"'
    assert await user.ask('DATA-CONNECTION "i2" "o2"') == "NET"
    user.lines.append(data := await Line.to(unused_tcp_port))
    await user.ok('DIRECTORY "i" "/bob/" [] []')
    await data.hear()
    assert await user.ok('DATA-CONNECTION "i2" "o2"') == f'"{unused_tcp_port}"'
    assert await user.ask('DATA-CONNECTION "i3" "o3"') == "NER"
    assert await user.ask('UNDATA-CONNECTION "i" "o2"') == "BUG"


async def abort_control(user, rng, command, number):
    """Send some of a command, or all of it, and then resynchronize without its response."""
    octets = assemble(command)
    user.send(record(octets[: rng.choice([len(octets), rng.randrange(len(octets))])]))
    user.send(DUMMY * rng.randint(1, 2) + marked(b"c%d" % number))
    await user.seek_mark(b"c%d" % number)


@pytest.mark.parametrize("seed", range(3))
async def test_transfers_aborted_at_random_leave_the_files_right(user, alice, impatient, seed):
    rng, files = random.Random(seed), {f"/alice/{name}": b"" for name in "abc"}
    for path in files:
        await alice.write_file(path, b"")
    for number in range(60):
        path = rng.choice(list(files))
        old, new = files[path], BIG[number : number + rng.choice([0, 150, 70_000, 400_000])]
        action = rng.choice(["SUPERSEDE", "TRUNCATE", "APPEND", "OVERWRITE"])
        result = {"APPEND": old + new, "OVERWRITE": new + old[len(new) :]}.get(action, new)
        options = f"T BYTE-SIZE 8 IF-EXISTS {action}"
        match rng.choice(["write", "abort write", "abort write", "abort open", "abort read"]):
            case "write":
                await user.write(path, new, options)
                files[path] = result
            case "abort write":
                await user.ok(f'OPEN "o" "{path}" OUTPUT {options}')
                if rng.random() < 0.3:
                    user.data.put(new)
                    await user.ok('FINISH "o"')
                    files[path] = result
                octets = data_token(new) + b"\xd0\x03EOF"
                user.data.send(record(octets[: rng.randrange(len(octets) + 1)]))
                if rng.random() < 0.5:
                    await user.ok('CLOSE "o" T')
                await user.resynchronize_output(f"o{number}")
            case "abort open":
                await abort_control(user, rng, f'(OPEN "x" "o" "{path}" OUTPUT {options})', number)
                await abort_control(user, rng, f'(OPEN "x" "i" "{path}" INPUT T)', -number - 1)
                await user.resynchronize_output(f"o{number}")
                await user.resynchronize_input()
            case "abort read":
                await user.ok(f'OPEN "i" "{path}" INPUT T BYTE-SIZE 8')
                assert old.startswith(await user.data.get(rng.randint(0, len(old))))
                await user.ok(f'FILEPOS "i" {(at := rng.randint(0, len(old)))} "p{number}"')
                await user.data.seek_mark(b"p%d" % number)
                assert old[at:].startswith(await user.data.get(rng.randint(0, len(old) - at)))
                await user.ok('CLOSE "i" T')
                await user.resynchronize_input()
        assert await user.read(path) == await alice.read_file(path) == files[path]

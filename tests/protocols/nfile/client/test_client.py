"""Our client: against our server, and against a scripted one that reads the paper otherwise."""

import asyncio
import random
from contextlib import aclosing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import Privilege
from protocols.errors import ProtocolViolation
from protocols.nfile.client import FROM_UNIX, NfileClient, NfileError
from protocols.nfile.client.responses import error_of, opening_of
from protocols.nfile.server.frontend import Nfile, NfileOptions
from protocols.stream import Stream
from tests.conftest import eventually
from tests.protocols.nfile.codec.test_tokens import tokens
from tests.protocols.nfile.peer import Line

BIG = random.Random(1).randbytes(3_000_000)
NAMES = [
    *("*", "**", "a*b", "a>b", ">", "line\nbreak", "café", "č", "a\\", "a\\*", "\\.1", "$HOME.txt"),
    *("report.1987", "x.newest", ".1", "a:b;c,d", "1st", " ", "dot.", "\uf7c3\uf7a9", "é" * 127),
]


@pytest.mark.parametrize("size", [0, 1, 199, 200, 511, 512, 513, 65530, 65531, 1_000_000])
async def test_round_trip(dial, alice, size):
    client = await dial()
    assert (await client.write_file("/alice/f", BIG[:size])).properties["LENGTH"] == size
    assert await alice.read_file("/alice/f") == await client.read_file("/alice/f") == BIG[:size]


@pytest.mark.parametrize("syntax", ["unix", "lmfs"])
async def test_every_name_is_reachable_and_comes_back(dial, alice, syntax):
    client = await dial(syntax=syntax)
    paths = [f"/alice/{name}" for name in NAMES]
    for path in paths:
        await alice.write_file(path, path.encode())
    listed = [file.truename async for file in client.directory(client.home, "FAST")]
    assert sorted(client.syntax.parse(each).path for each in listed) == sorted(paths)
    for truename in listed:
        assert await client.read_file(truename) == client.syntax.parse(truename).path.encode()
        await client.delete(truename)
    await client.expunge(client.home)
    for path in paths:
        await client.create_directory(client.syntax.directory(path))
        await client.write_file(client.syntax.file(f"{path}/{path[7:]}"), b"new")
        assert await alice.read_file(f"{path}/{path[7:]}") == b"new"


async def test_the_other_commands(dial, store):
    await store.accounts.update("alice", privileges=Privilege.ADMIN)
    client = await dial(syntax="lmfs", reply_pairs="flat", error_codes="keyword")
    assert await client.home_directory("bob") == ">bob>"
    assert await client.enable_capabilities("admin", "shrdlu") == {"ADMIN": True}
    assert await client.disable_capabilities("wheel") == {"wheel": False}
    await client.write_file(">alice>a.text", b"x\n".translate(FROM_UNIX), binary=False)
    assert await client.rename(">alice>a.text", ">alice>b.text") == (
        ">alice>a.text.1",
        ">alice>b.text.1",
    )
    assert await client.create_link(">alice>l", ">alice>b.text") == ">alice>l.1"
    assert (await client.probe(">alice>l")).truename == ">alice>b.text.1"
    assert await client.read_file(">alice>l", binary=False, raw=True) == b"x\n"
    await client.change_properties(">alice>b.text", {"COLOUR": "red", "DONT-REAP": True})
    info = await client.properties(">alice>b.text", "COLOUR", "DONT-REAP", "DELETED")
    assert info.properties == {"COLOUR": "red", "DONT-REAP": True, "DELETED": False}
    assert "COLOUR" in info.settable
    missing, link = await client.multiple_file_plists([">alice>a", ">alice>l"])
    assert (missing, link.properties["LINK-TO"]) == (None, ">alice>b.text.newest")
    assert await client.multiple_file_plists([]) == []
    assert await client.complete("b", ">alice>x") == (">alice>b.text.newest", "OLD")
    assert await client.complete("z", ">alice>x") == ("z", None)
    await client.undata_connection(*await client.data_connection())
    await client.resynchronize()
    await client.delete(">alice>b.text")
    assert await client.expunge(">alice>") == 1
    with pytest.raises(NfileError) as caught:
        await client.probe(">alice>b.text")
    assert (caught.value.code, caught.value.variables["OPERATION"]) == ("FNF", "OPEN")


async def test_streams_seek_finish_and_abort(dial, alice):
    client = await dial()
    with pytest.raises(KeyError):
        async with await client.open_output("/alice/f") as file:
            await file.write(b"abcdef")
            await file.seek(1)
            await file.write(b"B")
            with pytest.raises(NfileError, match="FOR"):
                await file.seek(7)
            await file.write(b"C")
            await file.finish()
            await file.write(BIG)
            raise KeyError
    async with await client.open_input("/alice/f") as file:
        assert await file.read() == b"aBCdef"
        await file.seek(4)
        assert await file.read() == b"ef"
        assert (await file.properties("LENGTH-IN-BYTES")).properties == {"LENGTH-IN-BYTES": 6}
        await file.rename("/alice/g")
        await file.delete()
    await client.write_file("/alice/h", b"after")
    assert [entry.name async for entry in alice.list("/alice")] == ["h"]


async def test_direct_access(dial, alice):
    client = await dial()
    async with await client.open_direct("/alice/f", "IO", byte_size=16) as file:
        await file.write(BIG)
        await file.write(b"word", position=3)
        assert await file.read(3, position=2) == BIG[4:6] + b"word"
        async with aclosing(file.chunks(position=0)) as chunks:
            assert (await anext(chunks)).startswith(BIG[:6])
        assert await file.read(10, position=len(BIG) // 2 - 1) == BIG[-2:]
        assert await file.read(0) == b""
    assert await alice.read_file("/alice/f") == BIG[:6] + b"word" + BIG[10:]


async def test_many_tasks_share_a_client(dial):
    client = await dial(data_connections=3)

    async def round_trip(number):
        await client.write_file(f"/alice/{number}", BIG[number : number * 9000])
        assert await client.read_file(f"/alice/{number}") == BIG[number : number * 9000]

    await asyncio.gather(*map(round_trip, range(40)))


async def test_a_busy_server_allows_four_data_connections(dial, monkeypatch):
    monkeypatch.setattr("protocols.lispm.listener._BUSY_TOTAL", 1)
    client = await dial()
    await client.write_file("/alice/f", BIG)
    first, *_ = [await client.open_input("/alice/f") for _ in range(4)]
    fifth = asyncio.create_task(client.read_file("/alice/f"))
    assert not (await asyncio.wait([fifth], timeout=0.2))[0]
    await first.close()
    assert await fifth == BIG


async def test_a_cancelled_open_leaves_the_client_usable(dial, alice):
    client = await dial()
    await client.write_file("/alice/f", BIG)
    for opening in client.open_input("/alice/f"), client.open_output("/alice/f"):
        task = asyncio.create_task(opening)
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
    assert await client.read_file("/alice/f") == BIG
    await client.write_file("/alice/f", b"new")
    assert await alice.read_file("/alice/f") == b"new"


async def test_a_write_that_ran_out_of_quota_resumes(dial, store, alice):
    client, quota, data = await dial(), 2_000_000, BIG * 6
    await store.accounts.update("alice", quota=quota)

    async def make_room(error):
        nonlocal quota
        assert (error.code, error.restartable) == ("NMR", True)
        await store.accounts.update("alice", quota=(quota := quota + 5_300_000))
        await file.resume()

    file = await client.open_output("/alice/f")
    for at in range(0, len(data), 1_000_000):
        try:
            await file.write(data[at : at + 1_000_000])
        except NfileError as error:
            await make_room(error)
    while not file.closed:
        try:
            await file.close()
        except NfileError as error:
            await make_room(error)
    assert await alice.read_file("/alice/f") == data


async def test_notifications_are_passed_on(dial, site):
    client, heard = await dial(), []
    client.on_notification(heard.append)
    await site.console("NOTIFY Tea")
    await eventually(lambda: heard == ["Tea"])


@pytest.fixture
async def scripted():
    """A client whose first command gets the given answer, and the line that it came on."""
    lines = asyncio.Queue()
    server = await asyncio.start_server(lambda *ends: lines.put_nowait(Line(*ends)), "127.0.0.1", 0)
    async with await NfileClient.connect(*server.sockets[0].getsockname()) as client:
        line = await lines.get()
        yield client, line
        line.writer.close()
    server.close()


async def test_the_clients_octets_and_a_property_index_table(scripted):
    client, line = scripted
    login = asyncio.create_task(client.login("tjones", "let-me-in"))
    assert await line.next_record() == (
        b"\xca\xd0\x05LOGIN\x02t1\x06tjones\x09let-me-in\xd0\x0cUSER-VERSION\xce\x02\xcb"
    )
    line.say('(LOGIN "t1" [PROPERTY-INDEX-TABLE [AUTHOR BYTE-SIZE]])')
    await login
    asking = asyncio.create_task(client.properties("/a"))
    assert await line.hear() == '(PROPERTIES "t2" [] "/a" [] [])'
    line.say('(PROPERTIES "t2" ["/a" 1 7 DELETED [] 0 "max"] [])')
    assert (await asking).properties == {"BYTE-SIZE": 7, "DELETED": False, "AUTHOR": "max"}


@pytest.mark.parametrize(
    ("answer", "error"),
    [("7", ProtocolViolation), ('(RENAME "t1" 5)', ProtocolViolation), ("", ConnectionError)],
)
async def test_a_broken_server_is_an_error(scripted, answer, error):
    client, line = scripted
    line.say(answer)
    line.writer.write_eof()
    with pytest.raises(error):
        await client.rename("/a", "/b")


@given(st.lists(tokens, max_size=6))
def test_fuzz_responses(values):
    for read, kind in (error_of, "NfileError"), (lambda v: opening_of(v, ["A"]), "FileInfo"):
        try:
            assert type(read(values)).__name__ == kind
        except ProtocolViolation as error:
            assert str(error).startswith("The server sent")


async def test_the_example_in_the_manual(listen, capsys):
    page = (Path(__file__).parents[4] / "docs/protocols/nfile.md").read_text()
    example = {}
    exec(page.partition("```python\n")[2].partition("```")[0], example)
    await example["main"](await listen(Nfile, syntax="lmfs"))
    assert capsys.readouterr().out == "b'glider'\n>alice>life.lisp.1 9\n"


async def test_a_control_connection_on_a_unix_socket(site, tmp_path):
    front_end, tasks, loop = Nfile(site, NfileOptions()), [], asyncio.get_running_loop()

    def connected(stream):
        tasks.append(asyncio.create_task(front_end.attend(stream, "socket", "socket")))

    server = await loop.create_unix_server(lambda: Stream(connected), tmp_path / "s")
    _, stream = await loop.create_unix_connection(Stream, tmp_path / "s")
    async with NfileClient(stream) as client:
        await client.login("alice", "shrdlu")
        await client.write_file("/alice/f", b"local")
        assert await client.read_file("/alice/f") == b"local"
    server.close()
    await asyncio.wait(tasks)


async def cancel_once_sent(command):
    task = asyncio.create_task(command)
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])


async def test_a_cancelled_direct_open_lets_the_file_go(dial):
    client = await dial()
    await cancel_once_sent(client.open_direct("/alice/f", "OUTPUT"))
    await client.write_file("/alice/f", b"next")
    assert await client.read_file("/alice/f") == b"next"


async def test_a_cancelled_seek_at_the_end_leaves_the_client_usable(dial):
    client = await dial()
    await client.write_file("/alice/f", b"data")
    async with await client.open_input("/alice/f") as file:
        await file.read()
        with pytest.raises(NfileError, match="FOR"):
            await file.seek(5)
        assert await file.read() == b""
        await cancel_once_sent(file.seek(1))
    assert await client.read_file("/alice/f") == b"data"


@pytest.mark.parametrize("cancelled", ["finish", "close"])
async def test_a_file_closes_after_a_cancelled_finish_or_close(dial, alice, cancelled):
    client = await dial()
    file = await client.open_output("/alice/f")
    await file.write(b"data")
    await cancel_once_sent(getattr(file, cancelled)())
    assert (await file.close()).properties["LENGTH"] == 4
    await client.write_file("/alice/g", b"next")
    assert [await alice.read_file(f"/alice/{name}") for name in "fg"] == [b"data", b"next"]


async def test_a_direct_file_closes_after_a_cancelled_write(dial, alice):
    client = await dial()
    await client.data_connection()
    async with await client.open_direct("/alice/f", "OUTPUT") as file:
        await cancel_once_sent(file.write(b"never sent"))
    await client.write_file("/alice/g", b"next")
    assert [await alice.read_file(f"/alice/{name}") for name in "fg"] == [b"", b"next"]


@pytest.mark.parametrize("refused", ["finish", "close"])
async def test_a_refused_command_may_be_repeated(dial, store, alice, refused):
    client = await dial()
    await store.accounts.update("alice", quota=512)
    async with await client.open_output("/alice/f") as file:
        await file.write(BIG[:600])
        with pytest.raises(NfileError, match="NMR"):
            await getattr(file, refused)()
        await store.accounts.update("alice", quota=None)
        await file.resume()
        await getattr(file, refused)()
    await client.write_file("/alice/g", b"next")
    assert [await alice.read_file(f"/alice/{name}") for name in "fg"] == [BIG[:600], b"next"]


async def test_a_position_that_cannot_be_sent_sends_no_eof(dial, alice):
    async with await (await dial()).open_output("/alice/f") as file:
        await file.write(b"first")
        with pytest.raises(ValueError, match="cannot send"):
            await file.seek(-1)
        await file.write(b", second")
    assert await alice.read_file("/alice/f") == b"first, second"

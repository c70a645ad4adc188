"""Logging in, bad input, limits, traces and stopping."""

import asyncio
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from backends import Entry, Privilege
from protocols.lispm.errors import Refusal
from protocols.nfile.server.allowance import MemoryPool
from protocols.nfile.server.commands import COMMANDS
from protocols.nfile.server.frontend import Nfile, NfileOptions
from protocols.site import ConsoleError, Limits
from protocols.stream import Stream
from tests.conftest import eventually
from tests.protocols.nfile.codec.test_tokens import tokens
from tests.protocols.nfile.peer import EOF, User, assemble, marked, record

SERVING = 'HOME-DIRECTORY "bob"'

BAD = {
    'FROBNICATE "x"': "UKC",
    "DELETE": "BUG",
    "DELETE [] 5": "BUG",
    'DELETE "i" "/alice/f"': "BUG",
    'DELETE [] "/alice/f" "more"': "BUG",
    'DELETE [] "/alice/none"': "FNF",
    'DELETE [] "/alice/*"': "WNA",
    'DELETE [] "f"': "IPS",
    'DELETE [] "/alice//f"': "IPS",
    'DELETE [] "/alice/a\0b"': "IPS",
    f'DELETE [] "/alice/{"x" * 256}"': "IPS",
    'DELETE [] "/alice/f/x"': "DNF",
    'CLOSE "nothing"': "BUG",
    'CLOSE "i"': "BUG",
    'CONTINUE "o"': "BUG",
    'HOME-DIRECTORY "nobody"': "UNK",
    'CREATE-DIRECTORY "/alice/f/" []': "DAE",
    'CREATE-DIRECTORY "/bob/d/" []': "ATD",
    'CREATE-DIRECTORY "/alice/d/" [AUTHOR]': "BUG",
    'DATA-CONNECTION "i" "x"': "BUG",
    'DATA-CONNECTION "x" "x"': "BUG",
    'DIRECTORY "o" "/alice/*" [] []': "BUG",
    'DIRECTORY "i" "/alice/*" [BACKWARDS] []': "UUO",
    f'DIRECTORY "i" "{"/*" * 70}" [] []': "IWC",
    'MULTIPLE-FILE-PLISTS "i" ["/alice/*"] T []': "WNA",
    'PROPERTIES [] "/alice/f" [FAST] []': "UUO",
    'PROPERTIES [] "/alice/f" [] [3]': "BUG",
    'RESYNCHRONIZE-DATA-CHANNEL "o"': "BUG",
    'RESYNCHRONIZE-DATA-CHANNEL "i" "x"': "BUG",
    'LOGIN "alice" "shrdlu" FILE-SYSTEM [FEP 0]': "NFS",
    'OPEN "o" "/alice/f" INPUT []': "BUG",
    'OPEN [] "/alice/f" INPUT []': "BUG",
    'OPEN "i" "/alice/f" "INPUT" []': "BUG",
    'OPEN "i" "/alice/f" INPUT [] RAW': "BUG",
    'OPEN "i" "/alice" INPUT []': "IOD",
    'OPEN "o" "/alice/new/" OUTPUT []': "IOD",
    'OPEN "i" "/alice/f" SIDEWAYS []': "UUO",
    'OPEN "i" "/alice/f" INPUT [] COLOUR T': "UUO",
    'OPEN "o" "/alice/f" OUTPUT [] IF-EXISTS PANIC': "UUO",
    'OPEN "o" "/alice/f" OUTPUT [] SUBMIT T': "UUO",
    'OPEN "i" "/alice/f" INPUT T BYTE-SIZE 0': "IBS",
    'OPEN "i" "/alice/f" INPUT T BYTE-SIZE 17': "IBS",
    'OPEN "i" "/alice/f" INPUT [] BYTE-SIZE 8': "ICO",
    'OPEN "i" "/alice/f" INPUT DEFAULT BYTE-SIZE 8': "ICO",
    'OPEN "i" "/alice/f" INPUT T RAW T': "ICO",
    'OPEN "i" "/alice/f" INPUT T SUPER-IMAGE T': "ICO",
    'OPEN "i" "/alice/f" INPUT T TEMPORARY T': "ICO",
    'OPEN "i" "/alice/f" INPUT T ESTIMATED-LENGTH 0': "ICO",
    'OPEN "i" "/alice/f" INPUT T DIRECT-FILE-ID "d"': "ICO",
    'OPEN "i" "/alice/f" PROBE []': "ICO",
    'OPEN [] "/alice/f" PROBE DEFAULT': "ICO",
    'OPEN [] "/alice/f" PROBE [] RAW T': "ICO",
    'OPEN [] "/alice/f" PROBE [] DIRECT-FILE-ID "d"': "ICO",
    'OPEN [] "/alice/f" INPUT [] DIRECT-FILE-ID "i"': "BUG",
    'OPEN "o" "/alice/f" IO []': "ICO",
    'OPEN "o" "/alice/f" OUTPUT DEFAULT': "ICO",
    'OPEN "o" "/alice/f" OUTPUT [] DELETED T': "ICO",
    'OPEN "o" "/alice/f" OUTPUT [] PRESERVE-DATES T': "ICO",
    'FILEPOS "o" T': "BUG",  # Last, since it leaves the channel unsafe.
}


async def test_each_bad_command_gets_its_code_and_does_no_harm(user, alice):
    await alice.write_file("/alice/f", b"safe")
    assert {command: await user.ask(command) for command in BAD} == BAD
    assert await user.read("/alice/f") == b"safe"


@pytest.mark.parametrize(
    ("octets", "tid", "code"),
    [
        (b"\x05loose", "", "BUG"),
        (b"\xff\xfe\xfd", "", "BUG"),
        (assemble("()"), "", "BUG"),
        (assemble("(DELETE 5)"), "", "BUG"),
        (assemble('("DELETE" "t")'), "t", "BUG"),
        (assemble('(EXPUNGE "sixteen-letters!" "/")'), "sixteen-letters!", "BUG"),
        (assemble('(EXPUNGE "t" [)'), "t", "BUG"),
        (assemble('(EXPUNGE "t"' + "[" * 50_000 + "]" * 50_000 + ")"), "t", "NER"),
        (assemble(f'(EXPUNGE "t" "{"x" * 2**20}")'), "t", "NER"),
    ],
    ids=range(9),
)
async def test_a_bad_transmission_leaves_the_connection_usable(user, octets, tid, code):
    user.send(record(octets))
    assert await user.answer("", tid) == code
    assert await user.ask(SERVING) == '"/bob/"'


async def test_a_huge_token_is_refused_before_it_is_sent(connect):
    user = await connect(None)
    user.send(record(b"\xca\xd0\x05LOGIN\x01t\xc9\xff\xff\xff\xff"))
    assert await user.answer("LOGIN") == "NER"


async def test_login(connect, store, site):
    group = await store.accounts.add_group("staff")
    await store.accounts.update("bob", full_name="Jones, Bob", groups=(group.id,))
    user = await connect(None)
    assert await user.ask(SERVING) == "NLI"
    for wrong in '"bob" "QWERTY"', '"bob"', '"bob" USER-VERSION 2', '"nobody" "qwerty"':
        assert await user.ask(f"LOGIN {wrong}") == "IP?"
    await user.ok('LOGIN "alice" "shrdlu" FILE-SYSTEM [] USER-VERSION "2"')
    assert (await user.ok('LOGIN "BOB" "qwerty"')).endswith(
        'PERSONAL-NAME "Jones, Bob" GROUP-AFFILIATION "staff"]'
    )
    [client] = site.clients.values()
    assert [session.account.name for session in client.sessions] == ["bob"]


async def test_an_opening_outlasts_a_second_login(user, alice):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    await user.ok('LOGIN "bob" "qwerty"')
    user.data.put(b"hers")
    await user.ok('CLOSE "o"')
    assert await alice.read_file("/alice/f") == b"hers"
    assert await user.ask('DELETE [] "/alice/f"') == "ATF"


async def test_capabilities_are_off_until_enabled(connect, store, alice):
    await store.accounts.update("bob", privileges=Privilege.READALL)
    await alice.write_file("/alice/f", b"private")
    bob, probe = await connect('"bob" "qwerty"'), 'OPEN [] "/alice/f" PROBE []'
    assert await bob.ask('ENABLE-CAPABILITIES "READALL" "wrong"') == "IP?"
    assert await bob.ask('ENABLE-CAPABILITIES "wheel"') == '"wheel" []'
    assert await bob.ask(probe) == "ATF"
    assert await bob.ask('ENABLE-CAPABILITIES "all"') == (
        '"READALL" T "BYPASS" [] "BOOTAREA" [] "ADMIN" []'
    )
    assert await bob.read("/alice/f") == b"private"
    await bob.ok('DISABLE-CAPABILITIES "readall"')
    assert await bob.ask(probe) == "ATF"


async def test_who_may_idle(connect, site):
    idler, aborted, halfway = await connect(), await connect(), await connect()
    site.limits = Limits(logon_timeout=0.05, request_timeout=0.05, transfer_timeout=0.05)
    for user in idler, aborted, halfway:
        await user.ok(SERVING)
    aborted.send(record(b"\xca\xd0\x06DELETE"))
    await idler.ok(SERVING)
    halfway.send(record(b"\xca\xd0\x06DELETE")[:-1])
    assert await halfway.is_closed()
    nameless = await connect(None)
    await eventually(site.drop_idle_client)
    assert await nameless.is_closed()
    aborted.send(marked(b"USER-RESYNC-DUMMY") + marked(b"back"))
    await aborted.seek_mark(b"back")
    assert await idler.ask(SERVING) == await aborted.ask(SERVING) == '"/bob/"'


async def test_little_is_held_for_one_who_has_not_logged_in(connect):
    user = await connect(None)
    assert await user.ask(f"LOGIN {'[]' * 50}") == "NER"
    await user.ok('LOGIN "alice" "shrdlu"')
    flood = await connect(None)
    flood.send(record(b"\xca" + b"\xcc\xcd" * 500_000))
    assert await flood.is_closed()


async def test_a_large_command_may_be_sent_right_behind_login(connect):
    user = await connect(None)
    user.send(record(assemble(f'(LOGIN "t" "bob" "qwerty") (EXPUNGE "t" "/bob/{"x/" * 7000}")')))
    assert (await user.answer("LOGIN")).startswith("[NAME")
    assert await user.answer("EXPUNGE") in ("DNF", "IPS")


async def test_all_sessions_share_a_limit_and_give_back_what_they_held(connect, site):
    site.limits = Limits(token="100KiB")
    hogs, user = [await connect('"bob" "qwerty"') for _ in range(51)], await connect()
    pool, large = site.services[MemoryPool], f'PROPERTIES [] "/alice/" [] [{"A " * 500}]'
    for hog in hogs:
        hog.send(record(b"\xca\xc9" + (102_000).to_bytes(4, "little")))
    await eventually(lambda: pool.taken == 50 * 98_000)  # The last hog finds no room.
    assert (await user.ask(large), await user.ask(SERVING)) == ("NER", '"/bob/"')
    for hog in hogs:
        hog.writer.close()
    await eventually(lambda: len(site.clients) == 1)
    await user.ok(large)
    assert await user.names("/alice/") == []
    await eventually(lambda: pool.taken == 0)


async def test_the_limit_on_lists_covers_the_commands_that_wait(user):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.start('CLOSE "o"', "waits")
    large = f'PROPERTIES "o" [] [] [{"A " * 4000}]'  # Each takes two fifths of a mebibyte.
    user.start(large, "first")
    user.start(large, "second")
    assert await user.ask(large) == "NER"
    user.data.put(b"whole")
    assert "LENGTH 5 " in await user.answer("CLOSE", "waits")
    assert await user.answer("PROPERTIES", "first") == await user.answer("PROPERTIES", "second")
    assert await user.ask(large) == "BUG"


async def test_commands_cannot_pile_up_without_limit(user):
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    for _ in range(256):
        user.start('FINISH "o"', "waits")
    assert await user.ask('FINISH "o"') == "NER"
    user.start('CLOSE "o" T')
    assert {await user.answer("FINISH", "waits") for _ in range(256)} == {"MSC"}
    assert (await user.answer("CLOSE")).startswith('"/alice/f"')


async def test_the_trace_is_in_the_papers_terms_without_passwords(connect, site):
    events = []
    with site.tracer.watch(events.append):
        user = await connect()
        await user.write("/alice/a\x8d", b"abc")
        await user.ask('LOGIN "alice" "shrdlu" USER-VERSION 2')
        for careless in "LOGON", "ENABLE-CAPABILITIES", "LOGIN []":
            await user.ask(f'{careless} "x" "shrdlu"')
        for careless in '"alice" SHRDLU', '"alice shrdlu" []', '"shrdlu" "alice"', 'SHRDLU "x"':
            await user.ask(f"LOGIN {careless}")
    texts = [event.text for event in events]
    assert texts[0] == '(LOGIN "t" "alice" "***")'
    assert events[0].raw == record(assemble(texts[0]))
    assert '(OPEN "t" "o" "/alice/a\\n" OUTPUT T BYTE-SIZE 8)' in texts
    assert 'on "o": 3 octets, EOF' in texts
    assert '(LOGIN "t" "alice" "***" USER-VERSION 2)' in texts
    assert not any("shrdlu" in f"{event.text} {event.raw}".lower() for event in events)


async def test_a_message_holds_no_control_character_and_is_short(user):
    user.start(f'DELETE [] "/alice/\x1b[2J{"/x" * 100}"')
    assert (await user.hear()).endswith('"The directory /alice/\\x1b[2J does not exist.")')


async def test_stopping_warns_the_user_and_loses_nothing(site, store, alice):
    await alice.write_file("/alice/f", b"old")
    front_end, tasks, before = Nfile(site, NfileOptions()), [], asyncio.all_tasks()
    await front_end.start()
    server = await asyncio.get_running_loop().create_server(
        lambda: Stream(lambda s: tasks.append(asyncio.create_task(front_end.attend(s, "p", "s")))),
        "127.0.0.1",
        0,
    )
    user = await User.to(server.sockets[0].getsockname()[1])
    server.close()
    await user.ok('LOGIN "alice" "shrdlu"')
    user.data = await user.data_connection("i", "o")
    await user.ok('OPEN "o" "/alice/f" OUTPUT []')
    user.data.put(b"unfinished", eof=False)
    user.start('CLOSE "o"')
    await user.ok(SERVING)
    await front_end.before_stop()
    tasks[0].cancel()
    await asyncio.wait(tasks)
    assert await user.hear() == '(NOTIFICATION "" "The file server is shutting down.")'
    assert (store.open_files, await alice.read_file("/alice/f")) == (0, b"old")
    assert asyncio.all_tasks() <= before
    for line in user.lines:
        assert await line.is_closed()
        line.writer.close()


async def test_notify_reaches_every_listener_and_needs_a_message(user, lmfs, site):
    assert await site.console("NOTIFY Tea") == "Notified 2 NFILE clients."
    assert await user.hear() == await lmfs.hear() == '(NOTIFICATION "" "Tea")'
    with pytest.raises(ConsoleError):
        await site.console("NOTIFY")


async def test_name_of(site, alice):
    entry = await alice.write_file("/alice/a>*", b"")
    unix, lmfs = (Nfile(site, NfileOptions(syntax=syntax)) for syntax in ("unix", "LMFS"))
    assert await unix.name_of(entry) == "/alice/a>\\*"
    assert await lmfs.name_of(entry) == ">alice>a\\>\\*.1"
    assert await unix.name_of(Entry(entry.path, entry.header, deleted=True)) is None


@pytest.mark.parametrize("ports", ["0-5", "9-8", "70000", "many"])
def test_a_bad_range_of_ports(ports):
    with pytest.raises(ValidationError, match="range of ports"):
        NfileOptions(data_ports=ports)


@given(st.sampled_from(sorted(COMMANDS)), st.lists(tokens, max_size=6))
def test_fuzz_arguments(name, arguments):
    signature = COMMANDS[name].signature
    try:
        values, _ = signature.read(arguments)
    except Refusal as error:
        assert error.code in ("BUG", "UUO", "IBS")
    else:
        assert len(values) == len(signature.positional)


PATHNAMES = [
    "/alice/a",
    "/alice/b",
    "/alice/",
    "/alice/b/",
    "/alice/b/a",
    "/alice/*",
    "/",
    "/bob/x",
]
WORDS = {
    "H": ['"i"', '"o"', '"o"', '"d"'],
    "N": ["0", "1", "3", "[]", "9223372036854775807"],
    "B": ["T", "[]"],
    "X": ["APPEND", "TRUNCATE", "OVERWRITE", "RENAME", "RENAME-AND-DELETE", "SUPERSEDE", "[]"],
    "W": ["INPUT", "OUTPUT", "IO"],
    "Q": ["PROBE", "PROBE-LINK", "PROBE-DIRECTORY"],
}
SHAPES = """
    OPEN "o" P OUTPUT B IF-EXISTS X; OPEN "i" P INPUT B IF-DOES-NOT-EXIST CREATE; OPEN [] P Q B;
    OPEN [] P W B DIRECT-FILE-ID "d" IF-EXISTS X; CLOSE H B; CLOSE H B; FINISH H; FILEPOS H N;
    FILEPOS H N "r"; READ "d" "i" N FILEPOS N; DIRECT-OUTPUT "d" "o"; DIRECT-OUTPUT "d"; ABORT H;
    CONTINUE H; DELETE H; DELETE [] P; RENAME H [] P; RENAME [] P P; PROPERTIES H; EXPUNGE P;
    PROPERTIES [] P; CHANGE-PROPERTIES H [] [ DELETED B ]; CHANGE-PROPERTIES [] P [ DELETED B ];
    CHANGE-PROPERTIES H [] [ BYTE-SIZE N ]; CREATE-DIRECTORY P []; CREATE-LINK P P []; COMPLETE P P;
    DIRECTORY "i" P [ SORTED DELETED ]; MULTIPLE-FILE-PLISTS "i" [ P P ] B;
    RESYNCHRONIZE-DATA-CHANNEL "i"; RESYNCHRONIZE-DATA-CHANNEL "o" "u"
"""


@pytest.mark.parametrize("seed", range(4))
async def test_fuzz_any_order_of_commands_gets_answers_and_leaves_nothing_open(
    connect, site, store, seed
):
    rng, separator = random.Random(seed), "/>"[seed % 2]
    user = await connect(syntax=["unix", "lmfs"][seed % 2])
    words = WORDS | {"P": [f'"{each.replace("/", separator)}"' for each in PATHNAMES]}
    for _ in range(500):
        shape = rng.choice(SHAPES.split(";"))
        command = " ".join(rng.choice(words.get(word, [word])) for word in shape.split())
        user.start(command, "fuzz")
        if command.endswith('"u"'):
            user.data.send(b"\0\0" + record(b"\x01u"))
        user.data.send(rng.choice([b"", b"", EOF, record(b"\x03abc")]))
        user.start(SERVING, "sync")
        while not (await user.hear()).startswith('(HOME-DIRECTORY "sync"'):
            pass
    user.writer.close()
    await eventually(lambda: not site.clients)
    assert store.open_files == 0

"""Each command, bad input, and what the operator sees."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import Attributes, DataKind, IfExists, Privilege
from protocols.lispm.errors import Refusal
from protocols.qfile.codec.options import open_request
from protocols.qfile.server import output_channel
from protocols.qfile.server.commands import COMMANDS
from protocols.site import Limits
from tests.conftest import eventually
from tests.protocols.qfile.server.conftest import DATA, EOF, MARK, NOTIFICATION, WORDS, text_of

QFASL = bytes.fromhex("68c6 b073 3412 7856")

BAD = {
    " FROBNICATE": "UKC",
    " OPEN-FOR-LISPM |/alice/f|NIL": "UKC",
    "X CLOSE": "UFH",
    " CLOSE": "UFH",
    "I CLOSE": "CNO",
    "I FILEPOS 0": "CNO",
    "O FILEPOS 0": "IFH",
    "O DIRECTORY|/alice/*|": "IFH",
    "I CONTINUE": "CCC",
    "I DELETE": "CNO",
    "I RENAME|/alice/g|": "CNO",
    "I OPEN": "IRF",
    "I OPEN WRITE|/alice/f|": "ICO",
    "O OPEN READ|/alice/f|": "ICO",
    " OPEN READ|/alice/f|": "ICO",
    "I OPEN PROBE|/alice/f|": "ICO",
    "I OPEN SIDEWAYS|/alice/f|": "UOO",
    "O OPEN IF-EXISTS PANIC|/alice/f|": "UOO",
    "O OPEN SUBMIT|/alice/f|": "UUO",
    "O OPEN IF-EXISTS ERROR|/alice/f|": "FAE",
    "O OPEN IF-DOES-NOT-EXIST ERROR|/alice/g|": "FNF",
    "O OPEN ESTIMATED-LENGTH many|/alice/f|": "IRF",
    "O OPEN|/bob/f|": "ATD",
    "I OPEN BINARY BYTE-SIZE 17|/alice/f|": "IBS",
    "I OPEN BINARY BYTE-SIZE|/alice/f|": "IBS",
    "I OPEN||": "IPS",
    " DELETE||": "IPS",
    "I OPEN|/alice/*|": "WNA",
    "I OPEN|/alice|": "IOD",
    "I DIRECTORY BACKWARDS|/alice/*|": "UOO",
    "I DIRECTORY|/alice/none/*|": "DNF",
    " DATA-CONNECTION I2": "IRF",
    " DATA-CONNECTION I2 O": "BUG",
    " DELETE": "IRF",
    " RENAME|/alice/f|": "IRF",
    " CREATE-LINK|/alice/l|": "IRF",
    " CREATE-DIRECTORY|/alice/f/|": "DAE",
    " CHANGE-PROPERTIES": "IRF",
    " CHANGE-PROPERTIES|/alice/f|CREATION-DATE today|": "IPV",
    " CHANGE-PROPERTIES|/alice/f|LENGTH-IN-BYTES 5|": "CSP",
    " COMPLETE": "IRF",
    " ENABLE-CAPABILITIES": "IRF",
    " LOGIN": "IP?",
}


async def test_each_bad_command_gets_its_code_and_does_no_harm(user, alice):
    await alice.write_file("/alice/f", b"safe")
    assert {command: await user.ask(command) for command in BAD} == BAD
    assert (await user.exchange("T9")).startswith("T9  ERROR NCN C ")
    assert " ERROR IRF C " in await user.exchange(f"{'T' * 400}  LOGIN")
    await user.write("/alice/g", b"next")
    assert (await user.read("/alice/f"), await user.read("/alice/g")) == (b"safe", b"next")


async def test_login(connect, store):
    await store.accounts.add("carol", password="two words")
    user = await connect(login=None)
    assert await user.ask(" DELETE|/alice/f|") == "NLI"
    assert await user.ask(" LOGIN nobody shrdlu ") == "IP?"
    assert await user.ask(" LOGIN|bob|qwerty") == " bob /bob/|bob|"
    assert await user.ask(" LOGIN bob qwerty account") == " bob /bob/|bob|"
    assert await user.ask(" LOGIN carol two words ") == " carol /carol/|carol|"


async def test_a_disabled_account_is_cut_off_and_refused(connect, user, store, alice):
    await alice.write_file("/alice/f", b"old")
    await user.ok("O OPEN|/alice/f|")
    user.put(b"new")
    await user.data.acknowledged()
    await store.accounts.update("alice", enabled=False)
    await user.control.wait_closed()
    await user.data.wait_closed()
    assert await (await connect(login=None)).ask(" LOGIN alice shrdlu ") == "IP?"
    assert await store.administrator().read_file("/alice/f") == b"old"


async def test_capabilities_are_off_until_enabled(connect, store, alice):
    await store.accounts.update("bob", privileges=Privilege.READALL)
    await alice.write_file("/alice/f", b"private")
    bob = await connect(login="bob qwerty ")
    assert await bob.ask("I OPEN|/alice/f|") == "ATF"
    assert await bob.ask(" ENABLE-CAPABILITIES READALL WHEEL") == " READALL T WHEEL NIL"
    assert await bob.read("/alice/f") == b"private"
    assert await bob.ask(" DISABLE-CAPABILITIES READALL") == " READALL T"
    assert await bob.ask("I OPEN|/alice/f|") == "ATF"


@pytest.mark.parametrize("size", range(1, 17))
async def test_a_byte_travels_in_a_word_whose_other_bits_are_dropped(user, alice, size):
    rng = random.Random(size)
    words = [rng.randrange(2**16) for _ in range(1000)]

    def packed(width, mask):
        return b"".join((word & mask).to_bytes(width, "little") for word in words)

    closed = await user.write("/alice/f", packed(2, 0xFFFF), f"BINARY BYTE-SIZE {size}")
    assert closed.endswith(" 1000|/alice/f|")
    assert await alice.read_file("/alice/f") == packed(1 + (size > 8), 2**size - 1)
    assert await user.read("/alice/f", "DEFAULT") == packed(2, 2**size - 1)


@pytest.mark.parametrize("kind", [DataKind.UNKNOWN, DataKind.BINARY])
@pytest.mark.parametrize("options", ["DEFAULT", "BINARY"])
async def test_a_qfasl_file_is_known_and_has_16_bit_bytes(user, alice, kind, options):
    await alice.write_file("/alice/f", QFASL, attributes=Attributes(data_kind=kind))
    assert ' 4 T NIL "alice"|' in await user.ok(f" OPEN PROBE {options}|/alice/f|")
    assert ' 8 NIL T "alice"|' in await user.ok(" OPEN PROBE CHARACTER|/alice/f|")
    assert await user.read("/alice/f", options) == QFASL


@pytest.mark.parametrize("count", [1, 2, 3001])
async def test_words_stored_end_to_end_are_read_12_bits_at_a_time(user, alice, count):
    rng = random.Random(count)
    words = [rng.randrange(2**36) for _ in range(count)]
    async with await alice.create("/alice/f") as writer:
        await writer.write(
            bytes.fromhex("".join(f"{word:09x}" for word in words) + "0" * (count % 2))
        )
        await writer.set_bits(36 * count)
    sent = b"".join(
        (w >> shift & 0o7777).to_bytes(2, "little") for w in words for shift in (24, 12, 0)
    )
    assert f" {3 * count} NIL NIL " in await user.ok("I OPEN BINARY BYTE-SIZE 12|/alice/f|")
    assert await user.take() == sent
    await user.ok("I FILEPOS 1")
    assert (await user.take(MARK), await user.take()) == (b"", sent[2:])


async def test_raw_text_is_not_translated(user, alice):
    await user.write("/alice/f", b"a\r\n", "CHARACTER RAW SUPER-IMAGE")
    assert await alice.read_file("/alice/f") == b"a\r\n"
    assert await user.read("/alice/f", "CHARACTER SUPER") == b"a\x8a\x8d"


async def test_set_byte_size_in_reading(user, alice):
    await alice.write_file("/alice/f", bytes(range(1, 8)))
    await user.ok("I OPEN BINARY|/alice/f|")
    for command, data in ("8 2", "0500 0600 0700"), ("16 2", "0304 0506 0700"), ("16 ", None):
        await user.ok(f"I SET-BYTE-SIZE {command}")
        await user.take(MARK)
        assert await user.take() == bytes.fromhex(data or "0102 0304 0506 0700")
    refusals = [await user.ask(f"I {each}") for each in ("SET-BYTE-SIZE 0", "FILEPOS 5", "FILEPOS")]
    assert refusals == ["IBS", "FOR", "IRF"]


async def test_set_byte_size_in_writing_takes_effect_at_its_mark(user, alice):
    await user.ok("O OPEN BINARY|/alice/f|")
    user.say("T2 O SET-BYTE-SIZE 8 ")
    await user.control.acknowledged()
    user.put(b"abcd", WORDS, [MARK])
    user.put(b"e\0f\0", WORDS)
    assert await user.hear() == "T2 O SET-BYTE-SIZE"
    await user.ok("O CLOSE")
    assert await alice.read_file("/alice/f") == b"abcdef"


async def test_by_handle(user, alice):
    await alice.write_file("/alice/f", b"old")
    await user.ok("O OPEN IF-EXISTS SUPERSEDE IF-DOES-NOT-EXIST CREATE|/alice/f|")
    await user.ok("O CHANGE-PROPERTIES|AUTHOR max|DONT-REAP T|REFERENCE-DATE never|")
    await user.ok("O RENAME|/alice/g|")
    settable, record = text_of(await user.fetch("PROPERTIES O||")).split("|", 1)
    assert "AUTHOR" in settable.split()
    assert {"AUTHOR max", "DONT-REAP", "REFERENCE-DATE never"} < set(record.split("|"))
    user.put(b"new")
    assert (await user.ok("O CLOSE")).endswith(" 3|/alice/g|")
    await user.ok("I OPEN|/alice/f|")
    await user.ok("I DELETE")
    assert await user.take() == await alice.read_file("/alice/f") == b"old"
    await user.ok("I CLOSE")
    assert [entry.name async for entry in alice.list("/alice")] == ["g"]


async def test_directories_and_links(user, alice):
    await user.ok(" CREATE-DIRECTORY|/alice/d/|")
    await user.write("/alice/d/f", b"data")
    await user.ok(" CREATE-LINK|/alice/l|/alice/d/f")
    assert (await user.ok(" OPEN PROBE|/alice/l|")).endswith("|/alice/d/f|")
    assert (await user.ok(" OPEN PROBE INHIBIT-LINKS|/alice/l|")).endswith("|/alice/l|")
    assert await user.ask("I OPEN INHIBIT-LINKS|/alice/l|") == "WKF"
    assert (await user.ok(" OPEN PROBE-DIRECTORY CHARACTER|/alice/d/x|")).endswith("|/alice/d/|")
    assert "|LINK-TO /alice/d/f|" in text_of(await user.fetch("PROPERTIES|/alice/l|"))
    listing = await user.fetch("DIRECTORY FAST DIRECTORIES-ONLY SORTED|/alice/*/|")
    assert text_of(listing).endswith("||/alice/d/||")
    assert await user.ask(" COMPLETE|/alice/x|d|") == " NIL|/alice/d/|"
    assert await user.ask(" COMPLETE WRITE NEW-OK|/alice/x|new|") == " NEW|/alice/new|"
    await user.ok(" DELETE /alice/l")
    assert await alice.versions("/alice/l") == []


async def test_versions_and_soft_deletion(connect, alice):
    user = await connect("FILE", syntax="lmfs")
    await alice.write_file("/alice/f", b"1", IfExists.NEW_VERSION)
    closed = await user.write(">alice>f.newest", b"2")
    assert (closed[:3], closed.partition("|")[2]) == (" 2 ", ">alice>f.2|")
    await user.ok(" DELETE|>alice>f.2|")
    assert await user.read(">alice>f.2", "DELETED") == b"2"
    assert "|DELETED|" in text_of(await user.fetch("DIRECTORY DELETED|>alice>*.*.*|"))
    assert await user.ask(" EXPUNGE|>alice>|") == " 1"
    assert await user.read(">alice>f.newest") == b"1"


async def test_a_name_with_a_line_break_can_be_listed_and_deleted(user, alice):
    entry = await alice.write_file("/alice/a\nb", b"")
    assert text_of(await user.fetch("DIRECTORY FAST|/alice/*|")).endswith("||/alice/a\x80b||")
    assert await user.front_end.name_of(entry) == "/alice/a\uf780b"
    await user.ok(" DELETE|/alice/a\x80b|")
    assert await alice.versions(entry.path) == []


async def test_a_truename_too_long_for_a_packet(user, store, alice):
    deep = (await alice.mkdir(f"/alice/{'d' * 250}/{'e' * 250}", parents=True)).path
    await alice.symlink("/alice/l", deep)
    assert await user.ask("O OPEN|/alice/l/f|") == "TMI"
    assert store.open_files == 0
    await user.ok("O OPEN|/alice/f|")
    await user.ok("O RENAME|/alice/l/f|")
    user.put(b"kept")
    assert (await user.ok("O CLOSE")).endswith(" 4||")
    assert await alice.read_file(f"{deep}/f") == b"kept"


async def test_notifications(user, site):
    assert await site.console("NOTIFY Tea") == "Notified 1 QFILE client."
    await user.front_end.before_stop()
    heard = [await user.hear(NOTIFICATION) for _ in range(2)]
    assert heard == ["Tea", "The file server is shutting down."]


async def test_the_trace_shows_no_password(connect, site):
    events = []
    with site.tracer.watch(events.append):
        user = await connect()
        await user.write("/alice/f", b"abc")
        for careless in "T1  LOGON alice shrdlu", "T1  LOGIN|alice|shrdlu", "T1 LOGIN alice shrdlu":
            await user.exchange(careless)
        for careless in "LOGIN alice.shrdlu", "LOGIN shrdlu alice", "LOGIN,ALICE,SHRDLU":
            await user.exchange(f"T1  {careless}")
    texts = [event.text for event in events]
    assert texts[0] == "T1  LOGIN alice ***"
    assert {"T1 O OPEN CHARACTER<NL>/alice/f<NL>", "on O: 3 octets, EOF"} < set(texts)
    assert not any("shrdlu" in f"{event.text} {event.raw}".lower() for event in events)


WORDS_OF_OPEN = """READ WRITE PROBE BINARY DEFAULT BYTE-SIZE 8 99 IF-EXISTS APPEND IF-DOES-NOT-EXIST
    CREATE ESTIMATED-LENGTH INHIBIT-LINKS RAW DELETED""".split()  # noqa: SIM905


@given(st.lists(st.sampled_from(WORDS_OF_OPEN) | st.text(max_size=3), max_size=6))
def test_fuzz_open_options(words):
    try:
        request = open_request(words, "OUTPUT")
    except Refusal as error:
        assert error.code in ("ICO", "UOO", "IBS", "IRF")
    else:
        assert (request.direction, request.binary is None) == ("OUTPUT", False)


@pytest.mark.parametrize("seed", range(3))
async def test_fuzz_any_packets_get_one_answer_each_and_leave_nothing_open(
    connect, site, store, seed, monkeypatch
):
    monkeypatch.setattr(output_channel, "_MARK_TIMEOUT", 0.01)
    site.limits = Limits(request_timeout=0.2)
    rng, user = random.Random(seed), await connect()
    lines = ["/alice/a", "/alice/b", "/alice/b/", "/alice/*", "", "BYTE-SIZE 8", "\xc3\xff" * 100]
    names = (
        sorted(COMMANDS.keys() - {"LOGIN", "DATA-CONNECTION", "UNDATA-CONNECTION"}) + ["OPEN"] * 5
    )
    for number in range(400):
        name = rng.choice(names)
        words = "".join(f" {rng.choice(WORDS_OF_OPEN)}" for _ in range(rng.choice([0, 0, 0, 1, 2])))
        rest = "".join(f"|{rng.choice(lines)}" for _ in range(rng.choice([0, 1, 1, 2])))
        command = f"{rng.choice(['', 'I', 'O'])} {name}{words}{rest}"
        if rng.random() < 0.1:
            command = rng.randbytes(rng.randrange(480)).decode("latin-1")
        for opcode in rng.choice([(), (DATA,), (WORDS, EOF)]):
            user.data.send(opcode, b"ab")
        if command.startswith(("O CLOSE", "O SET", "O OPEN")):
            user.data.send(MARK)
        user.say(f"T{number} {command}")
        while (packet := await user.control.receive()).opcode != DATA:
            pass
        assert packet.data.startswith(b"T%d" % number)
        if user.data.closed:
            await user.exchange("T1 O UNDATA-CONNECTION")
            await user.data_connection()
    user.control.send(EOF)
    await eventually(lambda: not site.clients)
    assert store.open_files == 0


@pytest.mark.parametrize(("syntax", "home"), [("unix", "/alice/"), ("lmfs", ">alice>")])
async def test_a_relative_pathname_starts_at_the_home(connect, alice, syntax, home):
    user = await connect("FILE", syntax=syntax)
    assert f"|{home}notes.txt" in await user.write("notes.txt", b"text")
    await user.ok(" RENAME|notes.txt|n.txt|")
    assert await user.read("n.txt") == await alice.read_file("/alice/n.txt") == b"text"
    for pattern in "", "|", "||", "| |", "|*|", "|n*|":
        assert f"|{home}n.txt" in text_of(await user.fetch(f"DIRECTORY{pattern}"))
    assert (await user.ok(" COMPLETE||n.t|")).startswith(f" OLD|{home}n.txt")


@pytest.mark.parametrize("date", ["14-Jul-25", "14 JUL 2025", "14Jul25", "7/14/25"])
async def test_a_date_is_taken_as_a_lisp_machine_prints_it(user, alice, date):
    await user.write("/alice/dated", b"")
    await user.ok(f" CHANGE-PROPERTIES|/alice/dated|REFERENCE-DATE {date} 10:00:00|")
    assert (await alice.stat("/alice/dated")).header.accessed == 1_752_487_200 * 10**9

"""Files off ITS and back again, and the forms that its names and words take."""

import copy
import random
from contextlib import AsyncExitStack

import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from gateway import Gateway
from gateway.locations.naming import plan_names
from gateway.locations.servers import its_files
from gateway.locations.servers.its_files import ItsNames, Packing
from tests.gateway.locations.its import File, Its, text
from tests.gateway.shell import USERS, configured
from tests.protocols.transports.chaosnet.rig import free_port, visitor

FILES = {
    ("HELLO", "LISP"): text(b"(hello)\r\n\tbare\rline\nend\3", author="MOON"),
    ("TAPE", "1"): text(b"From a tape.\r\n", counted=False, author=None),
    ("NULLS", "2"): text(b"Ends in nulls.\r\n\0\0\0\0", counted=False),
    ("A B", "C.D"): text(b"", date=(12, 21, 126, 23, 59, 58)),
    ("RUBOUT", "_"): text(b"x\x7f"),
    ("HELLO", "QFASL"): File([0xC66873B0 << 4, 0x12345678 << 4]),
    ("ODD", "QFASL"): File([0xC66873B0 << 4]),
    ("TS", "ODD"): File([0o254000000100, 0o777777777777, 1]),
    ("TS", "EVEN"): File([0o254000000101, 0o123456701234] * 200),
    ("LINK", "LISP"): File(link="DB; HELLO LISP", date=(7, 20, 69, 20, 17, 0), author="MOON"),
    ("BROKEN", "LINK"): File(link="SYS; NO >"),
}
DB = "qfile://db@DB/DB"


@pytest.fixture(params=["stopped", "running"])
async def world(request, tmp_path):
    """An ITS that sends everything to one port, with and without a gateway on it."""
    port = free_port()
    async with AsyncExitStack() as stack:
        host = await stack.enter_async_context(visitor(f"127.0.0.1:{port}"))
        host.node.peers.relay = host.node.peers.known.pop(0o3060)
        its = Its(host)
        stack.push_async_callback(its.stop)
        its.directories["DB"] = copy.deepcopy(FILES)
        peer = f"{{DB: {{address: '3050', udp: {host.udp.port}}}}}"
        section = f"chaosnet: {{address: '3060', udp: {port}, pace: 0, peers: {peer}}}"
        shell = configured(tmp_path / "site", rest=USERS + section)
        if request.param == "running":
            await stack.enter_async_context(Gateway(shell.config))
        yield shell, its


async def test_a_directory_comes_off_and_goes_back_the_same(world):
    shell, its = world
    await shell("copy", "-r", DB, "store:/alice/db")
    hello = await shell.json("stat", "store:/alice/db/HELLO.LISP")
    assert (hello["author"], hello["modified"][:19]) == ("MOON", "1985-01-02T03:04:05")
    for name, data, bits in [
        ("LINK.LISP", b"(hello)\n\tbare\x8dline\rend\3", 8 * 23),
        ("TAPE.1", b"From a tape.\n", 8 * 13),
        ("HELLO.QFASL", b"\x68\xc6\xb0\x73\x34\x12\x78\x56", 64),
        ("TS.ODD", bytes.fromhex("560000040 fffffffff 000000001 0".replace(" ", "")), 108),
    ]:
        assert (await shell("cat", f"store:/alice/db/{name}")).stdout_bytes == data
        assert (await shell("cat", f"{DB}/{name.lower()}")).stdout_bytes == data
        assert (await shell.json("ls", f"store:/alice/db/{name}"))[0]["bits"] == bits
    assert "11 unchanged" in (await shell("copy", "-r", "store:/alice/db", DB)).output
    rubout = await shell.json("stat", "store:/alice/db/RUBOUT")
    assert rubout["properties"] == {"its.byte-size": "7", "its.length": "2"}
    its.directories["DB"] = {}
    await shell("copy", "-r", "store:/alice/db", DB)
    assert its.directories["DB"] == FILES
    assert "11 unchanged" in (await shell("copy", "-r", "store:/alice/db", DB)).output


async def test_ls_mv_and_rm(world):
    shell, its = world
    assert (await shell("ls", "qfile://db@3050/")).stdout.split() == ["DB/", "MOON/", "~/"]
    await shell("mv", f"{DB}/TAPE.1", f"{DB}/NULLS.2", status=1)
    await shell("mv", "--overwrite", f"{DB}/TAPE.1", f"{DB}/NULLS.2")
    await shell("mv", f"{DB}/TS.ODD", "qfile://db@DB/~/")
    await shell("rm", f"{DB}/LINK.LISP", f"{DB}/A%20B.C~D")
    assert "does not exist" in (await shell("rm", f"{DB}/TS.*", status=1)).output
    gone = {("TAPE", "1"), ("TS", "ODD"), ("LINK", "LISP"), ("A B", "C.D")}
    assert its.directories["DB"].keys() == FILES.keys() - gone
    assert its.directories["DB"]["NULLS", "2"] == FILES["TAPE", "1"]
    assert its.directories["."] == {("TS", "ODD"): FILES["TS", "ODD"]}


@pytest.mark.parametrize("world", ["stopped"], indirect=True)
async def test_a_move_onto_the_highest_version_replaces_that_one_alone(world):
    shell, its = world
    one, five, new = text(b"one"), text(b"five"), text(b"new")
    files = its.directories["DB"] = {("N", "1"): one, ("N", "5"): five, ("A", "B"): new}
    await shell("mv", "--overwrite", f"{DB}/N.5", f"{DB}/N.>")
    await shell("mv", "--overwrite", f"{DB}/A.B", f"{DB}/N.>")
    assert files == {("N", "1"): one, ("N", "5"): new}


@pytest.mark.parametrize("world", ["stopped"], indirect=True)
async def test_a_move_keeps_a_file_whose_length_only_its_or_the_store_knows(world, tmp_path):
    shell, its = world
    its.directories["DB"] = {("A", "B"): text(b"2 words\x7f")}
    for place in tmp_path, "qfile://db@DB/MOON/":
        assert "exact length" in (await shell("mv", f"{DB}/A.B", place, status=1)).output
    await shell("mv", f"{DB}/A.B", "store:/alice/")
    assert not its.directories["DB"]


@pytest.mark.parametrize("world", ["stopped"], indirect=True)
async def test_host_files_go_and_come_back_and_what_cannot_is_said(world, tmp_path):
    shell, its = world
    files = {"README": "héllo\n".encode(), "a-long-name.binary": random.Random(1).randbytes(1001)}
    (tmp_path / "out" / "sub").mkdir(parents=True)
    for name, data in files.items():
        (tmp_path / "out" / name).write_bytes(data)
    result = await shell("copy", "-r", tmp_path / "out", "qfile://db@DB/NEW", status=1)
    assert "one level of directories" in result.output
    assert its.directories["NEW"].keys() == {("README", "_"), ("A-LONG", "BINARY")}
    await shell("copy", "-r", "qfile://db@DB/NEW", tmp_path / "back")
    assert {path.read_bytes() for path in (tmp_path / "back").iterdir()} == {*files.values()}
    for url, status, cause in [
        ("qfile://db@OZ/", 2, "one of FSGATE, DB"),
        ("qfile://db@DB:59/", 2, "has no port"),
        ("qfile://DB/", 2, "needs a logon"),
        ("qfile://db@3051/", 1, "3051 is not among the peers"),
        ("qfile://db@fsgate/", 1, "not running"),
    ]:
        assert cause in (await shell("ls", url, status=status)).output


@pytest.mark.parametrize("world", ["stopped"], indirect=True)
@pytest.mark.parametrize(
    ("refusal", "status", "shown"),
    [
        ("NER F Cannot map INQUIR database", 1, "Cannot map INQUIR database (NER)"),
        ("UNK F Login incorrect.", 1, "Login incorrect (UNK)"),
        ("IP? F Invalid password", 2, "needs a password"),
    ],
)
async def test_a_refused_login_is_shown_with_its_real_cause(world, refusal, status, shown):
    shell, its = world
    its.login_refusal = refusal
    assert shown in (await shell("ls", DB, status=status)).stderr


async def test_a_command_without_a_chaosnet_section_says_what_to_add(tmp_path):
    result = await configured(tmp_path / "plain", rest=USERS)("ls", DB, status=2)
    assert "add a `chaosnet` section" in result.output


@pytest.mark.parametrize(
    ("truename", "path"),
    [
        ("DSK: DB; HELLO LISP", ("DB", "HELLO.LISP")),
        ("DB: .; .FEFS. PK0000", ("~", ".FEFS..PK0000")),
        ("DSK: .INFO.; A/B \x11 \x11;.", (".INFO.", "A|B. ;~")),
        ("DSK: DB; A.B _", ("DB", "A.B._")),
        ("DSK: DB; ", ("DB",)),
    ],
)
def test_names(truename, path):
    assert its_files.path_of(truename) == path


def test_names_that_its_cannot_spell_get_distinct_ones_that_it_can():
    wanted = ["Makefile", "quarterly-1.text", "quarterly-2.text", "é.>", ".profile", "a.b"]
    chosen = ["MAKEFI", "QUARTE.TEXT", "QUART2.TEXT", "E", "PROFIL", "A.B"]
    assert plan_names(wanted, ItsNames()) == chosen


SIXBIT = st.text("A1._/ :;", min_size=1, max_size=6).map(str.rstrip).filter(bool)


@given(SIXBIT, SIXBIT, SIXBIT)
def test_every_name_on_its_leads_back_to_its_file(directory, first, second):
    above, name = its_files.path_of(its_files.pathname(directory, first, second))
    assert (its_files.sixbit(above), its_files.names_of(name)) == (directory, (first, second))
    assert "/" not in above + name and not {above, name} & {".", ".."}


def put(octets, bits, characters, byte_size):
    """The words that ITS then has, and the length that it knows."""
    packing = its_files.choose_packing(octets, bits, characters, byte_size)
    if packing is not Packing.TEXT:
        return its_files.unpack(its_files.pack(its_files.words_of(octets, packing))), None
    file = text(its_files.to_its(octets))
    return as_bits(file.words), file.characters


def as_bits(words):
    return bitarray("".join(f"{word:036b}" for word in words), "big")


AWKWARD = st.lists(st.sampled_from(b"\0\1\3\n\r\x7f\x8a\x8d\xffaaaaaaaaa"), max_size=20).map(bytes)


@given(
    st.lists(st.integers(0, 3) | st.integers(0, 2**36 - 1), max_size=5)
    | AWKWARD.map(lambda data: text(bytes(code & 0o177 for code in data)).words)
)
def test_any_words_go_back_the_same(words):
    bits = as_bits(words)
    packing = its_files.detect_packing(bits)
    octets = its_files.octets_of(bits, packing)
    length = len(bits) if packing is Packing.WORDS else 8 * len(octets)
    assert (
        put(octets, length, packing is Packing.TEXT, 16 if packing is Packing.HALVES else 8)[0]
        == bits
    )


def test_what_cftp_stored_as_12_bit_bytes_goes_to_its_as_words():
    thirds = b"\x60\x05\0\0\x40\0"
    assert put(thirds, 48, False, 12)[0] == as_bits([0o254000000100])
    assert its_files.octets_of(as_bits([0o254000000100]), Packing.THIRDS) == thirds


@given(AWKWARD | st.binary(max_size=20), st.sampled_from([None, False, True]))
def test_any_octets_come_back_the_same(octets, characters):
    if characters:
        octets = octets.replace(b"\x7f", b"")
    words, count = put(octets, 8 * len(octets), characters, 8)
    assert its_files.octets_of(words, its_files.detect_packing(words, count), count) == octets

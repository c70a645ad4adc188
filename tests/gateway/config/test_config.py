import subprocess
import sys
from datetime import UTC
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import Privilege
from gateway import ConfigError
from gateway.config import load
from tests.gateway.running import CONFIG

STORE = "store: {backend: {type: memory}}\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "f.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path)

    return read


@pytest.fixture
def faults(read):
    def faults(content):
        with pytest.raises(ConfigError) as caught:
            read(content)
        assert all(fault.file.endswith("f.yaml") for fault in caught.value.faults)
        return [(fault.line, fault.text) for fault in caught.value.faults]

    return faults


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_any_encoding_and_line_ending(read, encoding, ending):
    text = STORE + "users:\n  zoë:\n    password: clé\n\x1a"
    assert read(text.replace("\n", ending).encode(encoding)).users["zoë"].password == "clé"


@pytest.mark.parametrize("typed", ["0401", "NO", "12:30", "1e3", "0x1F", "1_000", "2001-01-01"])
def test_names_and_passwords_are_taken_as_typed(read, typed):
    users = read(f"{STORE}users:\n  {typed}:\n    password: {typed}\n    groups: [{typed}]").users
    assert (users[typed].password, users[typed].groups) == (typed, (typed,))


@pytest.mark.parametrize(
    ("typed", "size"), [("10 MiB", 10 * 2**20), ("10mb", 10**7), ("512", 512), ("null", None)]
)
def test_sizes(read, typed, size):
    assert read(f"{STORE}users: {{al: {{quota: {typed}}}}}").users["al"].quota == size


@pytest.mark.parametrize(
    ("typed", "address"),
    [
        ("1037", ("127.0.0.1", 1037)),
        ("0.0.0.0:59", ("0.0.0.0", 59)),
        ('"[::1]:0059"', ("::1", 59)),
        ("localhost:0", ("localhost", 0)),
    ],
)
def test_addresses(read, typed, address):
    (listener,) = read(f"{STORE}listeners: [{{protocol: NFILE, tcp: {typed}}}]").listeners
    assert (listener.kind.protocol, listener.transport.tcp) == ("nfile", address)


def test_paths_are_relative_to_the_file(read, tmp_path):
    config = read(CONFIG + "  - {protocol: nfile, unix: run/nfile}\n")
    assert config.store.backend.path == tmp_path / "store.img"
    assert config.listeners[-1].transport.unix == tmp_path / "run/nfile"
    assert config.control == tmp_path.resolve() / "f.sock"


def test_short_forms_and_empty_sections(read):
    config = read(STORE + "limits:\nlisteners:\nusers:\n  null:\n  b: {privileges: Admin}\n")
    assert (config.timezone, config.listeners, config.web) == (UTC, (), None)
    assert config.users["null"].password is None
    assert config.users["b"].privileges == Privilege.ADMIN


def test_anchors_and_merges(read):
    users = read(STORE + "users:\n  a: &a {quota: 1K, groups: g}\n  b: {<<: *a, quota: 2K}").users
    assert (users["b"].quota, users["b"].groups) == (2048, ("g",))


def test_a_time_zone_in_any_case(read):
    assert str(read(STORE + "timezone: europe/london").timezone) == "Europe/London"


def test_a_plug_ins_section_needs_no_listener(read):
    (section,) = read(STORE + "edinburgh: {clients: {p15: {}}}").sections
    assert list(section.clients) == ["P15"]


def test_every_fault_is_reported_at_once(faults):
    assert faults(
        "store:\n"
        "  backend: {type: image, pth: a.img}\n"
        "  sync: sometimes\n"
        "timezone: London\n"
        "users:\n"
        "  alice: {pasword: x}\n"
        "  bob:\n"
        "\t\tquota: 1MiB\n"
        "  carol: {quota: lots, privileges: [admn]}\n"
        "  carol: {}\n"
        "listeners:\n"
        "  - {protocol: nfil, tcp: 1037}\n"
        "  - {protocol: smfs, tcp: 70000}\n"
        "lisenters: []\n"
    ) == [
        (2, "store.backend.pth: there is no such key; did you mean `path`?"),
        (3, "store.sync: 'sometimes' is neither `always` nor an interval such as 1s"),
        (4, "timezone: 'London' is not a time zone; did you mean `Europe/London`?"),
        (6, "users.alice.pasword: there is no such key; did you mean `password`?"),
        (8, "YAML allows no tab here; use spaces instead"),
        (9, "users.carol.quota: 'lots' is not a size; write one such as 512KiB, 10MiB or 4GB"),
        (9, "users.carol.privileges: 'admn' is not a privilege; did you mean `admin`?"),
        (10, "`carol` is repeated from line 9; merge the two, or remove one"),
        (12, "listeners[0].protocol: 'nfil' is not a protocol; did you mean `nfile`?"),
        (13, "listeners[1].tcp: 70000 is not a port; choose one up to 65535"),
        (13, "listeners[1]: `user` is missing; add it"),
        (14, "lisenters: there is no such key; did you mean `listeners`?"),
    ]


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("users: [alice]", 2, "must be a mapping"),
        ("users: {a/b: {}}", 2, "cannot be a name"),
        ("users:\n  al: {}\n  AL: {}", 4, "`al` again"),
        ("users: {al: {home: al}}", 2, "not a path in the store"),
        ("users: {al: {home: /a/../b}}", 2, "cannot be a name"),
        ("users: {al: {password: a,quota}}", 2, "a comma ends a password"),
        ("users: {al: {full name: Al}}", 2, "did you mean `full_name`?"),
        ("users: {al: {password: ''}}", 2, "cannot be empty"),
        ("users: {al: {password: a, password_env: B}}", 2, "not both"),
        ("users: {al: {filestore_password: null}}", 2, "reads this as nothing"),
        ("users: {al: {public_keys: [ssh-rsa AAAA]}}", 2, "not a public key"),
        ("users:\n  al:\n    partition: b", 4, "no partition B"),
        ("users:\n\u00a0 al: {}", 3, "no-break space"),
        ("timezone:\u00a0UTC", 2, "no-break space"),
        ("timezone:\tUTC", 2, "no tab"),
        ("```", 2, "Markdown"),
        ("timezone: ../../etc/passwd", 2, "not a time zone"),
        ("limits: {connections: many}", 2, "whole number"),
        ("limits: {conections: 1}", 2, "did you mean `connections`?"),
        ("web: {tpc: 1}", 2, "did you mean `tcp`?"),
        ("edinburgh:\n  clients:\n    P15: {adress: x}", 4, "did you mean `address`?"),
        ("listeners: {protocol: nfile}", 2, "must be a list"),
        ("listeners: [{tcp: 1}]", 2, "`protocol` is missing"),
        ("listeners: [{protocl: nfile, tcp: 1}]", 2, "did you mean `protocol`?"),
        ("listeners: [{protocol: nfile}]", 2, "exactly one of"),
        ("listeners: [{protocol: nfile, tcp: 1, unix: s}]", 2, "exactly one of"),
        ("listeners: [{protocol: nfile, tcp: 'a..b:1'}]", 2, "not an address"),
        ("listeners: [{protocol: nfile, serial: {device: d, bawd: 1}}]", 2, "`baud`?"),
        ("listeners:\n- {protocol: nfile, tcp: 1}\n- {protocol: sftp, tcp: 1}", 4, "in use"),
        ("users: {al: {}\ntimezone: UTC", 2, "not closed"),
        ("timezone: 'UTC\n", 2, "never closed"),
        ("users:\n    al: {}\n  bo: {}", 4, "does not line up"),
        ('control: "C:\\store"', 2, "backslash"),
        ('users: {}\ncontrol: "\\UFFFFFFFF"', 3, "backslash"),
        ('control: "\\U00110000"', 2, "backslash"),
        ('control: "C:\\0ld"', 2, "backslash"),
        ('control: "\\ud800"', 2, "backslash"),
        ("---\nusers: {}", 2, "second document"),
        ("timezone: \x07", 2, "control character"),
        ("users: &u {al: *u}", 2, "in itself"),
    ],
)
def test_a_fault_has_its_line_and_cause(faults, text, line, words):
    ((found_line, found),) = faults(STORE + text)
    assert found_line == line and words in found


def test_a_backend_with_an_empty_type(faults):
    assert "needs a `type`" in faults("store: {backend: {type: }}")[0][1]


def test_a_fault_within_a_mirror(faults):
    text = "store:\n backend:\n  type: mirror\n  devices:\n"
    text += "  - {type: imag}\n  - {type: memory, siz: 1}"
    assert [(line, cause.rpartition("; ")[2]) for line, cause in faults(text)] == [
        (5, "did you mean image?"),
        (6, "did you mean `size`?"),
    ]


@pytest.mark.parametrize(
    "entry",
    [
        "password: *SECRET",
        "password: &SECRET",
        "password: #SECRET",
        "password: @SECRET",
        "password: !SECRET x",
        "password: [SECRET]",
        "password: 'SECRET",
        "{password:SECRET}",
        "{password=SECRET}",
        "{password SECRET}",
        "{filestore_password SECRET, quota: 1}",
        "{password: a,SECRET}",
        "{password: a, SECRET, SECRET=b, quota: 1}",
        "filestore_password: SECRET-TOO-LONG",
    ],
)
def test_a_password_that_yaml_would_misread_is_refused_and_not_shown(faults, entry):
    ((line, text),) = faults(f"{STORE}users:\n  al:\n    {entry}\n")
    assert line == 4 and "SECRET" not in text


def test_files_that_are_not_configurations(faults, tmp_path):
    assert "must be a mapping" in faults("")[0][1]
    assert faults("users: {}") == [(1, "`store` is missing; add it")]
    assert faults(STORE.encode() + "# café".encode("cp1252")) == [
        (2, "this is not UTF-8 text; save the file with the encoding UTF-8")
    ]
    assert "too deeply" in faults("- " * 2000)[0][1]
    with pytest.raises(ConfigError, match="cannot be read: is a directory"):
        load(tmp_path)


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[3].glob("config/*.yaml")))
def test_the_example_files_are_valid(path):
    assert load(path).listeners


def test_only_the_plug_ins_named_are_imported(tmp_path):
    (tmp_path / "f.yaml").write_text(STORE + "listeners: [{protocol: smfs, tcp: 0, user: a}]")
    program = "import sys, gateway.config; gateway.config.load('f.yaml'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert "protocols.smfs.server" in modules.split()
    assert not {"protocols.nfile", "backends.devices.nbd", "aiohttp"} & set(modules.split())


@pytest.mark.parametrize(
    ("first", "each"),
    [
        ("[x]", "[*N, *N, *N, *N]"),
        ("{a: b}", "{<<: [*N, *N, *N, *N]}"),
        ("{}", "{a: *N, b: *N, c: *N, d: *N}"),
        ("x" * 100_000, "[*N, *N]"),
        ("{" + "a: b, " * 500 + "}", "[*N, *N]"),
    ],
    ids=["lists", "merges", "mappings", "long text", "repeated keys"],
)
def test_aliases_cannot_stand_for_too_much(faults, first, each):
    lines = [f"k{n + 1}: &k{n + 1} {each.replace('N', f'k{n}')}" for n in range(14)]
    ((line, text),) = faults("\n".join([f"k0: &k0 {first}", *lines]))
    assert line and "over 200,000 keys and values" in text


def test_only_aliases_count_against_that_limit(read, monkeypatch):
    monkeypatch.setattr("gateway.config.document._MAX_VALUES", 0)
    assert len(read(STORE + f"users: {{{','.join('abcdefghij')}}}").users) == 10


_PIECES = [*"\t\n :-,[]{}&*!|>'\"%?#~\\0", "<<: ", "&a ", "*a", "store: ", "tcp: ", "null", ""]


@given(
    st.lists(st.tuples(st.integers(0, len(CONFIG)), st.integers(0, 9), st.sampled_from(_PIECES)))
)
def test_fuzz_a_damaged_file_loads_or_has_faults(tmp_path, edits):
    text = CONFIG
    for at, length, piece in edits[:4]:
        text = text[:at] + piece + text[at + length :]
    (tmp_path / "f.yaml").write_text(text)
    try:
        assert load(tmp_path / "f.yaml").store.backend
    except ConfigError as error:
        assert error.faults

"""Numbers, command lines, failures, permissions and information lines, with no server."""

from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends.access import Access, Right
from backends.model import Flag
from protocols.edinburgh.codec.syntax import SYNTAX_1977, SYNTAX_1983, SYNTAX_1988
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.info import DirectoryInfo, FileInfo, format_date, parse_date
from protocols.edinburgh.permissions import Permissions
from protocols.errors import ProtocolViolation

SYNTAXES = pytest.mark.parametrize("syntax", [SYNTAX_1977, SYNTAX_1983, SYNTAX_1988])
READ = Right.READ | Right.OBEY


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (10, ":"), (15, "?"), (16, "10"), (130, "82"), (274, "A2"), (512, "P0"),
     (1263, "~?"), (1264, "4?0"), (0x1ABCD, "1:;<=")],
)  # fmt: skip
def test_high_density_hex(value, text):
    assert SYNTAX_1983.number(value) == text
    assert SYNTAX_1983.parse_number(text) == value


@pytest.mark.parametrize(("text", "value"), [("200", 512), ("@", 16), ("A", 17), ("a", 49)])
def test_any_spelling_of_a_number_is_read(text, value):
    assert SYNTAX_1983.parse_number(text) == value


@pytest.mark.parametrize("text", ["", "-1", "1 ", "\xe9", "~" * 30])
def test_bad_high_density_hex(text):
    with pytest.raises(Refusal):
        SYNTAX_1983.parse_number(text)


@pytest.mark.parametrize("text", ["", "10000", "G", "-1", "1_0", " 1", "0X1"])
def test_bad_ordinary_hex(text):
    with pytest.raises(Refusal):
        SYNTAX_1977.parse_number(text)


@pytest.mark.parametrize(
    ("syntax", "line", "meaning"),
    [
        (SYNTAX_1983, b"L0ABC,SHRDLU", "Logon uno=0 ownername=ABC password=***"),
        (
            SYNTAX_1983,
            b"t7WILSON:FILENAME.B,90",
            "Openw uno=7 filename=WILSON:FILENAME.B blocks=90",
        ),
        (SYNTAX_1983, b"X3\r", "Readsq xno=3"),
        (SYNTAX_1983, b"p3qwerty", "Pass uno=3 password=***"),
        (SYNTAX_1983, b"]aMON ISYS,1", "Control uno=49 system-command=MON ISYS,1"),
        (SYNTAX_1988, b"P1new,old", "Pass uno=1 password=*** old-pass=***"),
        (SYNTAX_1977, b"  logon,henry,shrdlu", "LOGON ownername=HENRY password=***"),
        (
            SYNTAX_1977,
            b"CREATE,1F,HENRY.FILENAME:B,FV,A2",
            "CREATE uno=31 filename=HENRY.FILENAME:B permission=FV size=A2",
        ),
        (SYNTAX_1977, b"PASS,3", "PASS uno=3"),
        (SYNTAX_1977, b"PASS,3,PP1,", "PASS uno=3 password=***"),
        (SYNTAX_1977, b"PASS,3,,PP2", "PASS uno=3 dpassword=***"),
        (SYNTAX_1977, b"PASS,3,PP1,PP2,,,", "PASS uno=3 password=*** dpassword=***"),
    ],
)
def test_the_papers_correct_commands(syntax, line, meaning):
    request = syntax.parse_request(line)
    assert (str(request), request.surplus) == (meaning, "")


def test_the_1977_letters_are_the_papers():
    words = (
        "OPENDA RENAME CREATE DELETE PERMS FREE DATIME UCLOSE - OWNER CLOSE LOGON LOGOFF WRITEFILE"
        " COPYFILE PASS QUOTE READDA OPENR OPENW RESET DEFALL WRITEDA READSQ WRITESQ READFILE"
    )
    for letter, word in zip("ABCDEFGHIJKLMNOPQRSTUVWXYZ", words.split(), strict=True):
        if word != "-":
            short, long = (SYNTAX_1977.parse_request(f"{w},1".encode()) for w in (letter, word))
            assert short.command is long.command


@pytest.mark.parametrize("name", ["A,B", "A\nD1B", "\xe9"])
def test_a_name_cannot_smuggle_in_a_parameter_or_command(name):
    with pytest.raises(ValueError, match="filename"):
        SYNTAX_1983.request("openr", 1, name)


def test_the_1983_information_lines():
    when = datetime(1981, 12, 25, 9, 45)
    info = FileInfo("NNTEST2.OBJ", Permissions("F", "", "N", "V"), when, 56, 3)
    assert info.finfo() == "NNTEST2.OBJ   FN   25/12/81  09.45  56(3)"
    assert FileInfo.parse_finfo("NNTEST2.OBJ   FN   25/12/81  09.45  56(3)") == info
    summary = DirectoryInfo("ABC", 1, 5, datetime(1981, 12, 24, 13, 12), 9, 15, 212, 500)
    assert str(summary) == "ABC (1.5) at 13.12 on 24/12/81  Files: 9  Extents: 15  Blocks: 212/500"


@pytest.mark.parametrize(
    "fields",
    [{}, {"version": -12}, {"directory": True}, {"redirector": "x:y z", "external": True}],
)
def test_a_1988_line_reads_back(fields):
    when = datetime(2020, 2, 29, 23, 59)
    info = FileInfo(" a FR 1(1)  b", Permissions("R", "", "O", "A"), when, 0, 0, **fields)
    assert FileInfo.parse_finfo(info.finfo()) == info


def test_years_have_two_digits():
    assert format_date(datetime(2020, 1, 2, 3, 4)) == "02/01/20  03.04"
    assert parse_date("01/01/70 00.00").year == 1970
    assert parse_date("01/01/69  00.00").year == 2069


@pytest.mark.parametrize(
    ("text", "result"),
    [("", "FRNV"), ("FFFA", "FFFA"), ("V", "FRNV"), ("FNN", "FNNV"), ("OOV", "OONV"),
     ("R", "RRNV")],
)  # fmt: skip
def test_the_1977_permissions_over_frnv(text, result):
    applied = Permissions.parse(text, 3).applied(Access(Right.FREE, READ))
    assert str(Permissions.of(*applied)) == result


@pytest.mark.parametrize(
    ("text", "levels"), [("N", 3), ("FNR", 3), ("RF", 3), ("FFFF", 3), ("AV", 3), ("RF", 2),
                         ("F", 2), ("FRN", 2)],
)  # fmt: skip
def test_bad_permissions(text, levels):
    with pytest.raises(Refusal):
        Permissions.parse(text, levels).applied(Access(Right.FREE, READ))


def test_a_1983_permit_never_widens_the_password_class():
    access, _ = Permissions.parse("FF", 2).applied(Access(Right.FREE, READ))
    assert str(Permissions.of(access, Flag.NONE)) == "FFFV"
    access, _ = Permissions.parse("FN", 2).applied(access)
    assert str(Permissions.of(access, Flag.NONE)) == "FRNV"
    access, _ = Permissions.parse("ON", 2).applied(access)
    assert str(Permissions.of(access, Flag.NONE)) == "OONV"


LINES = st.binary(max_size=60) | st.text("LPTXY]01~,:;.$* \r\x00\xff", max_size=30).map(
    lambda text: text.encode("latin-1")
)


@SYNTAXES
@given(line=LINES)
def test_fuzz_requests(syntax, line):
    try:
        request = syntax.parse_request(line)
        for parameter in request.command.parameters:
            assert request.number(parameter, 0) >= 0
    except Refusal as refusal:
        reply = syntax.failure(refusal.code, refusal.culprit or "")
        assert reply[:-1].decode("ascii").isprintable()
        assert syntax.parse_failure(reply[:-1]).code == refusal.code


@SYNTAXES
@given(line=LINES)
def test_fuzz_failure_responses(syntax, line):
    try:
        assert syntax.parse_failure(b"-" + line).message.isprintable()
    except ProtocolViolation as violation:
        assert str(violation).isprintable()


@given(text=st.text(max_size=9), at=st.integers(0, 50), cut=st.integers(0, 3))
def test_fuzz_information_lines(text, at, cut):
    for parse, line in [
        (FileInfo.parse_finfo, "A;-1          FRA  25/12/81  09.45  56(3)"),
        (FileInfo.parse_directory_line, "A             FRNV  25/12/81 09.45  56(3)     LINKED"),
    ]:
        try:
            assert parse(line[:at] + text + line[at + cut :]).name
        except ValueError as error:
            assert str(error)


@given(value=st.integers(0, 2**48 - 1))
def test_fuzz_numbers_round_trip(value):
    assert SYNTAX_1983.parse_number(SYNTAX_1983.number(value)) == value


@SYNTAXES
@pytest.mark.parametrize("code", Code)
def test_every_failure_reads_back(syntax, code):
    assert syntax.parse_failure(syntax.failure(code, "X")[:-1]).code == code

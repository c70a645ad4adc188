"""The clients against a scripted filestore, so that their bytes are checked against the papers."""

import asyncio
from datetime import datetime

import pytest

from protocols.edinburgh.client import (
    Client1977,
    Client1983,
    Client1988,
    Code,
    FileInfo,
    FilestoreError,
    Opened,
    Permissions,
)
from protocols.errors import ProtocolViolation

FULL = bytes(range(256)) * 2


async def converse(kind, call, responses):
    """Make a call as user 3, to a filestore that says `responses`. Gives (result, bytes sent)."""
    heard = asyncio.Future()

    async def filestore(reader, writer):
        writer.write(responses)
        writer.write_eof()
        heard.set_result(await reader.read())
        writer.close()

    async with await asyncio.start_server(filestore, "127.0.0.1", 0) as server:
        async with await kind.connect(*server.sockets[0].getsockname()) as client:
            client.user = 3
            try:
                result = await call(client)
            except Exception as error:
                result = error
        return result, await heard


async def collect(generator):
    return [item async for item in generator]


WHEN = datetime(1981, 12, 25, 9, 45)
LINE = b"NNTEST2.OBJ   FN   25/12/81  09.45  56(3)"
INFO = FileInfo("NNTEST2.OBJ", Permissions("F", "", "N", "V"), WHEN, 56, 3)

CALLS_1977 = [
    (lambda c: c.logon("PAUL", "PASS"), b"L,PAUL,PASS\n", b"1F\n", 31),
    (lambda c: c.logoff(), b"M,3\n", b"\n", None),
    (lambda c: c.copy("HENRY.FRED", "*", "F"), b"O,3,HENRY.FRED,*,F\n", b"\n", None),
    (lambda c: c.create("BIG", 4096, "FRRA"), b"C,3,BIG,FRRA,1000\n", b"\n", None),
    (lambda c: c.datime(), b"G\n", b"25/12/81 09.45\n", WHEN),
    (lambda c: c.defall(192, 64), b"V,3,C0,40\n", b"\n", None),
    (lambda c: c.delete("PROG1:L"), b"D,3,PROG1:L\n", b"\n", None),
    (lambda c: c.free("B"), b"F,3,B\n", b"9 sectors\n", "9 sectors"),
    (lambda c: c.openda("D", "U", 768, command="P15"), b"A,3,U,D,300,P15\n", b"A\n", 10),
    (lambda c: c.openr("T", data="P15"), b"S,3,T,,P15\n", b"2\n", 2),
    (lambda c: c.openw("T", "RNNA", 192, 128), b"T,3,T,RNNA,C0,80\n", b"2\n", 2),
    (lambda c: c.setdir("HENRY"), b"J,3,HENRY\n", b"\n", None),
    (lambda c: c.set_passwords("", "PP2"), b"P,3,,PP2\n", b"\n", None),
    (lambda c: c.permit("MYFILE", "FV"), b"E,3,MYFILE,FV\n", b"\n", None),
    (lambda c: c.quote(), b"Q,3\n", b"\n", None),
    (lambda c: c.readda(26, 193, 2), b"R,1A,C1\n", b"\nhi", b"hi"),
    (lambda c: c.readfile("F"), b"Z,3,F,,,1\n", b"\nhi\x04", b"hi"),
    (lambda c: c.readfile("F", 2), b"Z,3,F,,,2\n", b"\nh\x04i", b"h\x04i"),
    (lambda c: c.readsq(17), b"X,11\n", b"200\n" + FULL, FULL),
    (lambda c: c.rename("A", "B", "V"), b"B,3,A,B,V\n", b"\n", None),
    (lambda c: c.reset(4), b"U,4\n", b"\n", None),
    (lambda c: c.uclose(4), b"H,4\n", b"\n", None),
    (lambda c: c.writeda(16, 10, FULL), b"W,10,A\n" + FULL, b"\n", None),
    (lambda c: c.writefile("F", b"hi", "FRR"), b"N,3,F,FRR,,,,,1\nhi\x04", b"\n", None),
    (lambda c: c.upload("F", b"hi"), b"T,3,F\nY,C,2\nhiK,C\n", b"C\n\n\n", None),
    (lambda c: c.control("BIT9,7502"), b"BIT9,7502\n", b"\n", ""),
]
CALLS_1983 = [
    (lambda c: c.logon("PAUL", "PASS"), b"L0PAUL,PASS\n", b"a\n", 49),
    (lambda c: c.set_password("QWERTY"), b"P3QWERTY\n", b"\n", None),
    (lambda c: c.datime(), b"G3\n", b"?\n25/12/81  09.45", WHEN),
    (lambda c: collect(c.listing("A")), b"F3A,1\nF3A,2\n", b"29\n" + LINE + b"\n", [INFO]),
    (lambda c: c.openr("ODESSA"), b"S3ODESSA\n", b"4,2,O?\n", Opened(4, 513)),
    (lambda c: c.openmod("SORT.1"), b"A3SORT.1\n", b"4,0,0\n", Opened(4, 0)),
    (lambda c: c.openw("ABC:TESTFILE", 144), b"T3ABC:TESTFILE,90\n", b":\n", 10),
    (lambda c: c.reset(4, 274), b"U4A2\n", b"\n", None),
    (lambda c: c.readda(9, 305), b"R9C1\n", b"P0\n" + FULL, FULL),
    (lambda c: c.writeda(7, 4, FULL), b"W74,P0\n" + FULL, b"\n", None),
    (lambda c: c.readsq(19, 5), b"XC5\n", b"200\n" + FULL + b"2\nhi", FULL + b"hi"),
    (lambda c: c.writesq(4, FULL[:130]), b"Y482\n" + FULL[:130], b"\n", None),
    (lambda c: c.readback(2), b"I2\n", b"0\n", b""),
    (lambda c: collect(c.download("F")), b"Z3F\n", b"1,O>\nhi", [b"hi"]),
    (lambda c: c.control("MON ISYS,1"), b"]3MON ISYS,1\n", b"0\n", ""),
    (lambda c: c.boot(), b"\f", b"\x00boot", b"\x00boot"),
]
CALLS_1988 = [
    (lambda c: c.set_password("new", "old"), b"P3new,old\n", b"\n", None),
    (lambda c: c.credir(":a b"), b"V3:a b\n", b"\n", None),
    (lambda c: c.ninfo("x;-1"), b"N3x;-1\n", b"29\n" + LINE, INFO),
    (lambda c: c.dchange("x", WHEN), b"C3x,25/12/81  09.45\n", b"\n", None),
]


@pytest.mark.parametrize(
    ("kind", "call", "sent", "responses", "result"),
    [(Client1977, *row) for row in CALLS_1977]
    + [(Client1983, *row) for row in CALLS_1983]
    + [(Client1988, *row) for row in CALLS_1988],
    ids=lambda value: repr(value[:12]) if isinstance(value, bytes) else "",
)
async def test_each_command(kind, call, sent, responses, result):
    assert await converse(kind, call, responses) == (result, sent)


async def test_a_refused_1977_block_is_not_sent_and_the_upload_is_uclosed():
    responses = b"1\n-0E:QUOTA EXCEEDED\n\n"
    error, sent = await converse(Client1977, lambda c: c.upload("F", b"hi"), responses)
    assert isinstance(error, FilestoreError)
    assert (error.code, str(error)) == (Code.QUOTA_EXCEEDED, "QUOTA EXCEEDED")
    assert sent == b"T,3,F\nY,1,2\nH,1\n"


async def test_an_upload_whose_source_fails_is_uclosed():
    async def source():
        yield FULL[:500]
        yield FULL[500:] + b"more"
        raise OSError("unreadable")

    error, sent = await converse(Client1983, lambda c: c.upload("F", source()), b"1\n\n\n")
    assert (str(error), sent) == ("unreadable", b"T3F\nY1P0\n" + FULL + b"H1\n")


async def test_a_download_cut_short_is_an_error():
    error, _ = await converse(Client1983, lambda c: collect(c.download("F")), b"1,0\nhi")
    assert isinstance(error, EOFError)


@pytest.mark.parametrize(
    ("call", "responses"),
    [
        (lambda c: c.readsq(1), b"P1\n"),
        (lambda c: c.logon("A"), b"220 FTP ready\n"),
        (lambda c: c.openr("A"), b"1,0,5\n"),
        (lambda c: c.datime(), b"2\nno"),
        (lambda c: c.delete("A"), b"- \n"),
    ],
)
async def test_nonsense_is_a_protocol_violation(call, responses):
    error, _ = await converse(Client1983, call, responses)
    assert isinstance(error, ProtocolViolation)


@pytest.mark.parametrize(
    ("code", "message", "redirection"),
    [
        (9, "Redirect nfile://host:59/a :b:c d", ("nfile://host:59/a", ("b", "c d"))),
        (9, "Redirect Vax:Users", ("Vax:Users", ())),
        (11, "File a :b not found", None),
    ],
)
def test_a_redirect_is_taken_apart(code, message, redirection):
    assert FilestoreError(code, message).redirection == redirection

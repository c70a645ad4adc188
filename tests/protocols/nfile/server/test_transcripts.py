"""Every command and its response, octet for octet as sections 8 and 11 make them."""

import re

import pytest

from backends import Attributes, DataKind, Privilege
from tests.protocols.nfile.peer import EOF, MARK, Line, record

# 20 July 1969 at 20:17:40 is 2,194,805,860 in Universal Time, which is 0x82D21464.
LANDING = Attributes(modified=-14_182_940 * 10**9, data_kind=DataKind.CHARACTERS)
DATE = b"\xd0\x0dCREATION-DATE\xcf\x04\x64\x14\xd2\x82"
AUTHOR = b"\xd0\x06AUTHOR\x05alice"


def described(length, position):
    """The return values of OPEN, CLOSE and FINISH for /alice/a, as characters."""
    return (
        b"\x08/alice/a\xcc\xcd\xcc" + DATE + b"\xd0\x06LENGTH\xce%c" % length + AUTHOR
    ) + b"\xd0\x09BYTE-SIZE\xce\x08\xd0\x07FILEPOS\xce%c\xcd" % position


async def exchange(line, request, response):
    line.send(record(b"\xca" + request + b"\xcb"))
    assert await line.next_record() == b"\xca" + response + b"\xcb"


@pytest.fixture(autouse=True)
async def file_a(alice):
    await alice.write_file("/alice/a", b"one\ntwo\n", attributes=LANDING)


async def keep_date(user, handle):
    await exchange(
        user,
        b"\xd0\x11CHANGE-PROPERTIES\x01c" + handle + b"\xcc\xcd\xcc" + DATE + b"\xcd",
        b"\xd0\x11CHANGE-PROPERTIES\x01c",
    )


@pytest.mark.parametrize(
    ("command", "response"),
    [
        (
            b"\xd0\x05LOGIN\x04x105\x03bob\x06qwerty\xd0\x0cUSER-VERSION\xce\x02",
            b"\xd0\x05LOGIN\x04x105\xcc\xd0\x04NAME\x03bob\xd0\x10HOMEDIR-PATHNAME\x05/bob/"
            b"\xd0\x0eSERVER-VERSION\xce\x02\xcd",
        ),
        (b"\xd0\x0eHOME-DIRECTORY\x01t\x03bob", b"\xd0\x0eHOME-DIRECTORY\x01t\x05/bob/"),
        (
            b"\xd0\x08COMPLETE\x01t\x00\x08/alice/x\xd0\x09DIRECTION\xd0\x04READ",
            b"\xd0\x08COMPLETE\x01t\x08/alice/a\xd0\x03OLD",
        ),
        (
            b"\xd0\x10CREATE-DIRECTORY\x01t\x09/alice/d/\xcc\xcd",
            b"\xd0\x10CREATE-DIRECTORY\x01t\x09/alice/d/",
        ),
        (
            b"\xd0\x0bCREATE-LINK\x01t\x08/alice/l\x08/alice/a\xcc\xcd",
            b"\xd0\x0bCREATE-LINK\x01t\x08/alice/l",
        ),
        (
            b"\xd0\x06RENAME\x01t\xcc\xcd\x08/alice/a\x08/alice/b",
            b"\xd0\x06RENAME\x01t\x08/alice/a\x08/alice/b",
        ),
        (b"\xd0\x07EXPUNGE\x01t\x07/alice/", b"\xd0\x07EXPUNGE\x01t"),
        (b"\xd0\x11UNDATA-CONNECTION\x01t\x01i\x01o", b"\xd0\x11UNDATA-CONNECTION\x01t"),
        (
            b"\xd0\x04OPEN\x01t\xcc\xcd\x08/alice/a\xd0\x05PROBE\xcc\xcd",
            b"\xd0\x04OPEN\x01t" + described(8, 0),
        ),
        (
            b"\xd0\x0aPROPERTIES\x01t\xcc\xcd\x08/alice/a\xcc\xcd\xcc\xd0\x0dCREATION-DATE\xcd",
            b"\xd0\x0aPROPERTIES\x01t\xcc\x08/alice/a" + DATE + b"\xcd"
            b"\xcc\xd0\x06AUTHOR\xd0\x11MODIFICATION-DATE\xd0\x0dCREATION-DATE"
            b"\xd0\x0eREFERENCE-DATE\xd0\x0bDONT-DELETE\xd0\x09BYTE-SIZE\xd0\x0aCHARACTERS"
            b"\xd0\x09DONT-DUMP\xd0\x09DONT-REAP\xd0\x0eDONT-SUPERSEDE\xcd",
        ),
        (
            b"\xd0\x06DELETE\x01t\xcc\xcd\x0c/alice/x/y/z",
            b"\xd0\x05ERROR\x01t\x03DNF\xcc\xd0\x08PATHNAME\x09/alice/x/"
            b"\xd0\x09OPERATION\xd0\x06DELETE\xcd\x26The directory /alice/x does not exist.",
        ),
    ],
    ids=lambda octets: octets[2 : 2 + octets[1]].decode(),
)
async def test_a_single_exchange(user, command, response):
    await exchange(user, command, response)


async def test_the_papers_delete_an_octet_at_a_time(connect, store):
    await store.accounts.add("max", password="pw", home="/usr/max")
    files = store.session(store.accounts.get("max"))
    await files.write_file("/usr/max/temp", b"")
    user = await connect('"max" "pw"')
    for octet in b"\xca\xd0\x06DELETE\x04t105\xcc\xcd\x0d/usr/max/temp\xcb":
        user.send(bytes([0, 1, octet]))
    assert await user.reader.readexactly(17) == b"\x00\x0f\xca\xd0\x06DELETE\x04t105\xcb"
    assert await files.versions("/usr/max/temp") == []


async def test_data_connection_open_filepos_and_close_for_input(user):
    user.send(b"\x00\x1b\xca\xd0\x0fDATA-CONNECTION\x01t\x02in\x02ou\xcb")
    response = await user.next_record()
    port = re.fullmatch(rb"\xca\xd0\x0fDATA-CONNECTION\x01t[\x04\x05](\d+)\xcb", response)[1]
    user.lines.append(data := await Line.to(int(port)))
    await exchange(
        user,
        b"\xd0\x04OPEN\x01t\x02in\x08/alice/a\xd0\x05INPUT\xcc\xcd",
        b"\xd0\x04OPEN\x01t" + described(8, 0),
    )
    assert await data.reader.readexactly(18) == b"\x00\x09\x08one\x8dtwo\x8d" + EOF
    await exchange(user, b"\xd0\x07FILEPOS\x01t\x02in\xce\x04\x02r1", b"\xd0\x07FILEPOS\x01t")
    assert await data.reader.readexactly(21) == MARK + b"\x00\x03\x02r1\x00\x05\x04two\x8d" + EOF
    await exchange(user, b"\xd0\x05CLOSE\x01t\x02in", b"\xd0\x05CLOSE\x01t" + described(8, 4))


async def test_open_finish_and_close_for_output(user, alice):
    await exchange(
        user,
        b"\xd0\x04OPEN\x01t\x01o\x08/alice/a\xd0\x06OUTPUT\xcc\xcd\xd0\x09IF-EXISTS\xd0\x06APPEND",
        b"\xd0\x04OPEN\x01t" + described(0, 8),
    )
    user.data.send(b"\x00\x03\x02x\x8d" + EOF)
    await keep_date(user, b"\x01o")
    await exchange(user, b"\xd0\x06FINISH\x01t\x01o", b"\xd0\x06FINISH\x01t" + described(10, 10))
    assert await alice.read_file("/alice/a") == b"one\ntwo\nx\n"
    user.data.send(b"\x00\x08\xc8\x01y\xd0\x03EOF")
    await keep_date(user, b"\x01o")
    await exchange(
        user, b"\xd0\x05CLOSE\x01t\x01o\xcc\xcd", b"\xd0\x05CLOSE\x01t" + described(11, 11)
    )
    assert await alice.read_file("/alice/a") == b"one\ntwo\nx\ny"


async def test_direct_output_read_abort_and_resynchronize(user):
    await exchange(
        user,
        b"\xd0\x04OPEN\x01t\xcc\xcd\x08/alice/a\xd0\x02IO\xcc\xcd\xd0\x0eDIRECT-FILE-ID\x01d"
        b"\xd0\x09IF-EXISTS\xd0\x09OVERWRITE",
        b"\xd0\x04OPEN\x01t" + described(8, 0),
    )
    await exchange(user, b"\xd0\x0dDIRECT-OUTPUT\x01t\x01d\x01o", b"\xd0\x0dDIRECT-OUTPUT\x01t")
    user.data.send(b"\x00\x03\x02ON" + EOF)
    await exchange(user, b"\xd0\x0dDIRECT-OUTPUT\x01t\x01d", b"\xd0\x0dDIRECT-OUTPUT\x01t")
    await exchange(
        user, b"\xd0\x04READ\x01t\x01d\x01i\xce\x03\xd0\x07FILEPOS\xce\x01", b"\xd0\x04READ\x01t"
    )
    assert await user.data.reader.readexactly(6) == b"\x00\x04\x03Ne\x8d"
    await exchange(user, b"\xd0\x05ABORT\x01t\x01i", b"\xd0\x05ABORT\x01t")

    resynchronize = b"\xd0\x1aRESYNCHRONIZE-DATA-CHANNEL\x01t"
    user.send(record(b"\xca" + resynchronize + b"\x01i\xcb"))
    identifier = (await user.next_record()).removeprefix(b"\xca" + resynchronize)[:-1]
    assert identifier[0] == len(identifier) - 1
    assert [await user.data.next_record(), await user.data.next_record()] == [b"", identifier]
    user.data.send(MARK + b"\x00\x11\x10DUMMY-IDENTIFIER" + MARK + b"\x00\x03\x02r2")
    await exchange(user, resynchronize + b"\x01o\x02r2", resynchronize)


async def test_async_error_and_continue(user, store, alice):
    await store.accounts.update("alice", quota=512)
    await user.ok('OPEN "o" "/alice/b" OUTPUT []')
    user.data.send(b"\x00\x02\x01x" + EOF)
    assert (await user.next_record()).startswith(
        b"\xca\xd0\x0bASYNC-ERROR\x01o\x03NMR\xcc\xd0\x0bRESTARTABLE\xd1"
    )
    await alice.remove("/alice/a")
    await exchange(user, b"\xd0\x08CONTINUE\x01t\x01o", b"\xd0\x08CONTINUE\x01t")
    await user.ok('CLOSE "o"')
    assert await alice.read_file("/alice/b") == b"x"


async def test_directory_and_multiple_file_plists(user):
    await exchange(
        user,
        b"\xd0\x09DIRECTORY\x01t\x01i\x08/alice/*\xcc\xd0\x06SORTED\xcd\xcc\xd0\x06AUTHOR\xcd",
        b"\xd0\x09DIRECTORY\x01t",
    )
    assert re.fullmatch(
        rb"\xca\xcc\xcc\xcd\xd0\x16DISK-SPACE-DESCRIPTION.\d+ of \d+ blocks free\xcd"
        rb"\xcc\x08/alice/a\xd0\x06AUTHOR\x05alice\xcd\xcb",
        await user.data.next_record(),
    )
    await exchange(
        user,
        b"\xd0\x14MULTIPLE-FILE-PLISTS\x01t\x01i\xcc\x08/alice/x\x08/alice/a\x04/x/y\xcd\xd1"
        b"\xcc\xd0\x06LENGTH\xd0\x06AUTHOR\xcd",
        b"\xd0\x14MULTIPLE-FILE-PLISTS\x01t",
    )
    assert await user.data.next_record() == (
        b"\xca\xcc\xcd\xcc\x08/alice/a\xd0\x06LENGTH\xce\x08" + AUTHOR + b"\xcd\xcc\xcd\xcb"
    )


async def test_capabilities(user, store):
    await store.accounts.update("alice", privileges=Privilege.READALL)
    enable, disable = b"\xd0\x13ENABLE-CAPABILITIES\x01t", b"\xd0\x14DISABLE-CAPABILITIES\x01t"
    await exchange(user, enable + b"\x07readall", enable + b"\x07READALL\xd1")
    await exchange(user, enable + b"\x06BYPASS\x06shrdlu", enable + b"\x06BYPASS\xcc\xcd")
    await exchange(user, disable + b"\x07READALL", disable + b"\x07READALL\xd1")


async def test_control_resynchronization(user):
    user.send(b"\x00\x07\xca\xd0\x06DELE")
    user.send(MARK + b"\x00\x12\x11USER-RESYNC-DUMMY" + MARK + b"\x00\x03\x02u1")
    assert await user.reader.readexactly(7) == MARK + b"\x00\x03\x02u1"


async def test_notification(user, site):
    assert await site.console("notify Down at six") == "Notified 1 NFILE client."
    assert await user.next_record() == b"\xca\xd0\x0cNOTIFICATION\x00\x0bDown at six\xcb"


async def test_the_other_reading_of_pairs_and_codes(connect):
    user = await connect(None, reply_pairs="flat", error_codes="keyword")
    await exchange(
        user,
        b"\xd0\x07EXPUNGE\x01t\x01/",
        b"\xd0\x05ERROR\x01t\xd0\x03NLI\xcc\xd0\x09OPERATION\xd0\x07EXPUNGE\xcd\x0dLog in first.",
    )
    await exchange(
        user,
        b"\xd0\x05LOGIN\x01t\x03bob\x06qwerty",
        b"\xd0\x05LOGIN\x01t\xd0\x04NAME\x03bob\xd0\x10HOMEDIR-PATHNAME\x05/bob/"
        b"\xd0\x0eSERVER-VERSION\xce\x02",
    )

"""For each front end, the commands that change more than one thing, and a way to send them.

A script is a list of steps. The last is the command under test, and those before prepare for it.
They act on the files that `test_refusals` puts in alice's home. Each succeeds if nothing is in its
way, unless its title starts with "bad".
"""

# ruff: noqa: RUF012

from contextlib import asynccontextmanager

import asyncssh
from asyncssh import SFTPAttrs

from protocols.errors import ClientError
from protocols.stream import Stream
from tests.gateway.conformance.front_ends import Sftp, Smfs
from tests.protocols.nfile import peer
from tests.protocols.qfile.server import conftest as qfile
from tests.protocols.sftp.conftest import connect
from tests.protocols.transports.chaosnet.rig import GATEWAY, visitor


class Filestore1977:
    """A step is a line, with any data after it."""

    listener, logon = {"protocol": "filestore-1977", "tcp": 0}, "LOGON,ALICE,SHRDLU\n"
    scripts = {
        "rename and permit": ["RENAME,1,F,NEW,FFRA\n"],
        "bad rename, by its permission": ["RENAME,1,F,NEW,NFF\n"],
        "permit every version": ["PERMS,1,F,FFRA\n"],
        "close and permit": ["OPENW,1,F,FFRA\n", "WRITESQ,1,4\nhalf", "CLOSE,1\n"],
        "close a contiguous file": ["OPENW,1,C\n", "WRITESQ,1,4\nhalf", "CLOSE,1\n"],
        "close another's contiguous file": ["OPENW,1,SHARED\n", "WRITESQ,1,4\nhalf", "CLOSE,1\n"],
        "close and reopen": ["OPENW,1,F\n", "WRITESQ,1,4\nhalf", "RESET,1\n"],
        "bad reopening, of what it may not read": ["OPENW,1,F,NNN\n", "RESET,1\n"],
        "copy and permit": ["COPY,1,G,F,FFRA\n"],
        "create": ["CREATE,1,NEW,FFRA,4\n"],
        "delete every version": ["DELETE,1,F\n"],
        "delete hidden versions": ["DELETE,1,HIDDEN\n"],
        "set two passwords": ["PASS,1,ONE,TWO\n"],
        "bad second password": ["PASS,1,ONE,2\n"],
    }

    @classmethod
    @asynccontextmanager
    async def enter(cls, gateway):
        stream = await Stream.connect(*gateway.address(cls.listener["protocol"]))
        stream.patience = 60

        async def send(step):
            stream.write(step.encode())
            return not (await stream.read_line(200)).startswith(b"-")

        assert await send(cls.logon)
        yield send
        stream.abort()


class Filestore1983(Filestore1977):
    listener, logon = {"protocol": "filestore-1983", "tcp": 0}, "L0ALICE,SHRDLU\n"
    scripts = {
        "rename to a temporary": ["B1F,$NEW\n"],
        "permit every version": ["E1F,FRA\n"],
        "replace": ["T1F\n", "Y14\nhalf", "K1\n"],
        "modify": ["A1F\n", "Y14\nhalf", "K1\n"],
        "copy": ["O1G,F\n"],
        "delete every version": ["D1F\n"],
        "delete hidden versions": ["D1HIDDEN\n"],
    }


class Filestore1988(Filestore1983):
    listener = {"protocol": "filestore-1988", "tcp": 0}
    scripts = {
        "move every version": ["B1F,:D:NEW\n"],
        "add a version": ["T1F\n", "Y14\nhalf", "K1\n"],
        "copy": ["O1G,F\n"],
        "set both dates": ["C1F,23/12/81  19.30\n"],
        "delete hidden versions": ["D1HIDDEN\n"],
    }


class SmfsCaller:
    """A step is a method of the client, and its arguments."""

    listener = Smfs.listener | {"wait": "0.01s"}
    scripts = {
        "allocate": [("allocate", "NEW", 80_000)],
        "update": [("update", "F", b"half")],
        "replace": [("replace", "F", b"half")],
        "bad replacement, too long for its file": [("replace", "C", bytes(9000))],
        "rename every version": [("rename", "F", "NEW")],
        "delete every version": [("delete", "F")],
        "delete hidden versions": [("delete", "HIDDEN")],
    }

    @classmethod
    @asynccontextmanager
    async def enter(cls, gateway):
        async def send(step):
            try:
                await getattr(alice.client, step[0])(*step[1:])
            except ClientError:
                return False
            return True

        async with Smfs.enter(gateway) as alice:
            yield send


class Nfile:
    """A step is a command as the paper prints it, or a file's data and EOF."""

    listener = {"protocol": "nfile", "tcp": 0}
    _REPLACE, _RENAME = 'OPEN "o" "/alice/F" OUTPUT []', 'RENAME "o" [] "/alice/NEW"'
    _APPEND = f"{_REPLACE} IF-EXISTS APPEND"
    scripts = {
        "close and rename": [_REPLACE, _RENAME, b"half", 'CLOSE "o"'],
        "finish and rename": [_REPLACE, _RENAME, b"half", 'FINISH "o"'],
        "bad finish, of what it could not reopen": [
            'OPEN "o" "/alice/D/F" OUTPUT []',
            _RENAME,
            b"half",
            'FINISH "o"',
        ],
        "append and rename": [_APPEND, _RENAME, b"half", 'CLOSE "o"'],
        "append and delete": [_APPEND, 'DELETE "o" []', b"half", 'CLOSE "o"'],
        "keep the old file": [f"{_REPLACE} IF-EXISTS RENAME", b"half", 'CLOSE "o"'],
        "truncate": [f"{_REPLACE} IF-EXISTS TRUNCATE"],
        "create to read": ['OPEN "i" "/alice/NEW" INPUT [] IF-DOES-NOT-EXIST CREATE'],
        "make a directory": ['CREATE-DIRECTORY "/alice/NEW/" [AUTHOR "me"]'],
        "set properties": ['CHANGE-PROPERTIES [] "/alice/F" [AUTHOR "me" DONT-REAP T]'],
        "bad second property": ['CHANGE-PROPERTIES [] "/alice/F" [AUTHOR "me" BYTE-SIZE 99]'],
        "delete every version": ['DELETE [] "/alice/F"'],
    }

    @classmethod
    @asynccontextmanager
    async def enter(cls, gateway):
        user = await peer.User.to(gateway.address("nfile").port)
        await user.ok('LOGIN "alice" "shrdlu"')
        data = await user.data_connection("i", "o")

        async def send(step):
            if isinstance(step, bytes):
                data.put(step)
                return True
            user.start(step)
            while (reply := await user.hear()).startswith("(ASYNC-ERROR"):
                pass
            return not reply.startswith("(ERROR")

        yield send
        for line in user.lines:
            line.writer.close()


class NfileWithVersions(Nfile):
    listener = Nfile.listener | {"syntax": "lmfs"}
    _OPEN, _RENAME = 'OPEN "o" ">alice>F" OUTPUT []', 'RENAME "o" [] ">alice>NEW.1"'
    _SET = 'CHANGE-PROPERTIES [] ">alice>{}" [AUTHOR "me" {}]'
    scripts = {
        "close and rename": [_OPEN, _RENAME, b"half", 'CLOSE "o"'],
        "delete the old file": [
            'OPEN "o" ">alice>F.3" OUTPUT [] IF-EXISTS RENAME-AND-DELETE',
            b"half",
            'CLOSE "o"',
        ],
        "set and delete": [_SET.format("F", "DELETED T")],
        "set and undelete": [_SET.format("HIDDEN.1", "DELETED []")],
        "bad deletion, of what it protects": [_SET.format("F", "DONT-DELETE T DELETED T")],
    }


class Qfile:
    """A step is a command, in which `|` is Return, or a file's data, EOF and mark."""

    listener = {"protocol": "qfile", "chaos": "FILE"}
    _OPEN, _RENAME = "O OPEN CHARACTER{}|/alice/F|", "O RENAME|/alice/NEW|"
    scripts = {
        "close and rename": [_OPEN.format(""), _RENAME, b"half", "O CLOSE"],
        "append and rename": [_OPEN.format(" IF-EXISTS APPEND"), _RENAME, b"half", "O CLOSE"],
        "set and undelete": [
            " CHANGE-PROPERTIES|/alice/HIDDEN.~version-1~|AUTHOR me|DELETED NIL|",
        ],
        "bad second property": [" CHANGE-PROPERTIES|/alice/F|AUTHOR me|BYTE-SIZE 99|"],
    }

    @classmethod
    @asynccontextmanager
    async def enter(cls, gateway):
        async def send(step):
            if isinstance(step, bytes):
                user.put(step)
                return True
            user.say(f"T1 {step}")
            packet = await user.control.receive()
            return packet.opcode == qfile.DATA and b" ERROR " not in packet.data

        async with visitor(gateway.address("chaosnet")) as host:
            user = qfile.User(host, await host.call(GATEWAY, "FILE 1"))
            await user.ok(" LOGIN alice shrdlu ")
            await user.data_connection()
            yield send


class SftpUser:
    """A step is a method and its arguments: the open file's if it starts with a dot."""

    listener = Sftp.listener | {"case": "exact"}
    _REPLACE = [("open", "F", "wb"), (".write", b"half")]
    _MODIFY = [("open", "F", "r+b"), (".write", b"half")]
    _NO_DATE = SFTPAttrs(size=1, atime=2**40, mtime=2**40)
    scripts = {
        "rename a replacement": [*_REPLACE, ("rename", "F", "NEW")],
        "rename what it modifies": [*_MODIFY, ("posix_rename", "F", "G")],
        "rename onto a replacement": [*_REPLACE, ("posix_rename", "G", "F")],
        "link a replacement": [*_REPLACE, ("link", "F", "NEW")],
        "link beside another case": [("link", "F", "g")],
        "remove a replacement": [*_REPLACE, ("remove", "F")],
        "set size and mode": [("setstat", "F", SFTPAttrs(size=1, permissions=0o755))],
        "set times and mode": [("setstat", "F", SFTPAttrs(atime=1, mtime=1, permissions=0o700))],
        "bad date, after a size": [("setstat", "F", _NO_DATE)],
        "make a directory": [("mkdir", "NEW", SFTPAttrs(permissions=0o500))],
    }

    @classmethod
    @asynccontextmanager
    async def enter(cls, gateway):
        file = None

        async def send(step):
            nonlocal file
            name, *arguments = step
            try:
                result = await getattr(file if name[0] == "." else sftp, name.lstrip("."))(
                    *arguments
                )
            except asyncssh.SFTPError:
                return False
            file = result if name == "open" else file
            return True

        async with connect(gateway.address("sftp").port) as ssh:
            sftp = await ssh.start_sftp_client(sftp_version=6)
            yield send


class Scp:
    """A step is a line or a file's data, each of which `scp -t` answers."""

    listener = Sftp.listener
    scripts = {
        "replace, with dates": ["T1 0 1 0\n", "C0400 4 F\n", "half\0"],
        "bad date": [f"T{2**62} 0 1 0\n", "C0400 4 F\n", "half\0"],
    }

    @classmethod
    @asynccontextmanager
    async def enter(cls, gateway):
        async def send(step):
            writer.write(step.encode())
            return await reader.readexactly(1) == b"\0"

        async with connect(gateway.address("sftp").port) as ssh:
            writer, reader, _ = await ssh.open_session("scp -pt .", encoding=None)
            assert await send("")
            yield send


SENDERS = {
    "filestore-1977": Filestore1977,
    "filestore-1983": Filestore1983,
    "filestore-1988": Filestore1988,
    "smfs": SmfsCaller,
    "nfile": Nfile,
    "nfile+lmfs": NfileWithVersions,
    "qfile": Qfile,
    "sftp": SftpUser,
    "sftp+scp": Scp,
}

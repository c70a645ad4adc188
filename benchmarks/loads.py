"""What a hostile client can send to each front end, within the default limits.

The home holds `BIG`, `HOLE`, the 255 versions of `V`, the directory `D`, and `F0`, `F1` and so on.
"""

import asyncio
import json
import re
import secrets
import warnings
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass

from benchmarks.clients.nfile import NIL, command, keyword, string
from benchmarks.clients.wire import LOOPBACK
from benchmarks.errors import require
from benchmarks.installation import CHAOSNET, USER, Gateway
from protocols.errors import ClientError
from protocols.nfile.client import NfileClient
from protocols.qfile.client import QfileClient
from protocols.stream import Stream
from protocols.transports.chaosnet.host import Host
from protocols.transports.chaosnet.link import Link
from protocols.transports.chaosnet.options import ChaosnetOptions
from protocols.transports.chaosnet.packets import Opcode

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "DSA is deprecated")
    import asyncssh

Act = Callable[[], Awaitable[None]]
Greeting = Callable[[Gateway, Stream], Awaitable[bytes]]
"""Logs on. What it returns takes the place of `COOKIE` in the input."""

Work = Callable[[asyncssh.SSHClientConnection, asyncssh.SFTPClient], Awaitable[object]]

HOME = f"/{USER}"
_OWNER = USER.upper().encode()
_AHEAD = 600_000
_WITH_LOGON = 0.1
_JSON = "Content-Type: application/json"


@dataclass(frozen=True)
class Load:
    name: str
    connect: Callable[[Gateway, str], Awaitable[Act]]
    """Makes one connection, and returns what it does until it is cancelled."""
    share: float
    """How many connections there are, for each of the scale's `clients`."""


def raw(
    name: str,
    data: bytes | Callable[[], bytes],
    greet: Greeting | None = None,
    *,
    deaf: bool = False,
    share: float | None = None,
) -> Load:
    """Send this all at once, and unless `deaf` take whatever comes. Being cut off is no fault."""

    async def connect(gateway: Gateway, protocol: str) -> Act:
        stream = await Stream.connect(LOOPBACK, gateway.ports[protocol])
        cookie = await greet(gateway, stream) if greet else b""

        async def act() -> None:
            sent = data() if callable(data) else data
            try:
                stream.write(sent.replace(b"COOKIE", cookie) if cookie else sent)
                with suppress(ConnectionError):
                    while not deaf and await stream.read_some():
                        await asyncio.sleep(0)
                await asyncio.Event().wait()
            finally:
                stream.reset()

        return act

    return Load(name, connect, share or (_WITH_LOGON if greet else 1))


def ahead(request: bytes) -> bytes:
    """More than the gateway will read ahead."""
    return request * (_AHEAD // len(request) + 1)


def _filestore(logon: bytes) -> Greeting:
    async def greet(gateway: Gateway, stream: Stream) -> bytes:
        stream.write(logon % (_OWNER, gateway.password.upper().encode()))
        require(await stream.read_line(80) == b"1", "The logon was refused.")
        return b""

    return greet


async def _login(gateway: Gateway, stream: Stream) -> bytes:
    stream.write(command("LOGIN", string(USER), string(gateway.password)))
    require(b"LOGIN" in (await stream.read_some())[:12], "The logon was refused.")
    return b""


async def _data_connection(gateway: Gateway, stream: Stream) -> Stream:
    await _login(gateway, stream)
    stream.write(command("DATA-CONNECTION", string("in"), string("out")))
    answer = (await stream.read_some()).partition(b"\x01t")[2]
    return await Stream.connect(LOOPBACK, int(answer[1 : 1 + answer[0]]))


def _nfile_data(name: str, request: bytes, data: bytes = b"", *, deaf: bool = False) -> Load:
    async def connect(gateway: Gateway, protocol: str) -> Act:
        control = await Stream.connect(LOOPBACK, gateway.ports[protocol])
        channel = await _data_connection(gateway, control)

        async def act() -> None:
            try:
                control.write(request.replace(b"UNIQUE", secrets.token_hex(3).encode()))
                channel.write(data)
                with suppress(ConnectionError):
                    while not deaf and await channel.read_some():
                        await asyncio.sleep(0)
                await asyncio.Event().wait()
            finally:
                control.reset()
                channel.reset()

        return act

    return Load(name, connect, _WITH_LOGON)


async def _nfile_unread(gateway: Gateway, protocol: str) -> Act:
    client = await NfileClient.connect(LOOPBACK, gateway.ports[protocol], USER, gateway.password)

    async def act() -> None:
        try:
            await _begin_many(lambda: client.open_input(f"{HOME}/BIG"))
        finally:
            await client.close()

    return act


async def _begin_many(start: Callable[[], Awaitable[object]]) -> None:
    """Begin as many transfers as the session allows, and never take their data."""
    begun = await asyncio.gather(*(start() for _ in range(32)), return_exceptions=True)
    require(not all(isinstance(each, Exception) for each in begun), f"Refused: {begun[0]}")
    await asyncio.Event().wait()


def _qfile(name: str, work: Callable[[Link, str], Awaitable[object]]) -> Load:
    """Each is a Chaosnet host of its own. `work` gets its control connection and the password."""

    async def connect(gateway: Gateway, protocol: str) -> Act:
        theirs = ChaosnetOptions.model_validate(CHAOSNET | {"udp": gateway.ports["chaosnet"]})
        host = await Host.join(theirs)
        link = await host.call(theirs.address, "FILE 1")

        async def act() -> None:
            async with host:
                with suppress(ClientError, ConnectionError):
                    await work(link, gateway.password)
                await asyncio.Event().wait()

        return act

    return Load(name, connect, _WITH_LOGON)


async def _qfile_guesses(link: Link, _: str) -> None:
    for number in range(1000):
        link.send(Opcode.DATA, f"T{number}  LOGIN {_new_name()} x ".encode())


async def _qfile_completions(link: Link, password: str) -> None:
    link.send(Opcode.DATA, f"T1  LOGIN {USER} {password} ".encode())
    while True:
        link.send(Opcode.DATA, f"T1  COMPLETE\x8d{HOME}/\x8dF\x8d".encode("latin-1"))
        await link.receive()


def _on_every_channel(
    start: Callable[[QfileClient], Awaitable[object]],
) -> Callable[[Link, str], Awaitable[None]]:
    async def work(link: Link, password: str) -> None:
        client = QfileClient(link)
        await client.login(USER, password)
        await _begin_many(lambda: start(client))

    return work


def _sftp(name: str, work: Work, times: int) -> Load:
    """So many of this at once, over and over."""

    async def connect(gateway: Gateway, protocol: str) -> Act:
        ssh = await asyncssh.connect(
            LOOPBACK,
            gateway.ports[protocol],
            username=USER,
            password=gateway.password,
            config=None,
            client_keys=None,
            known_hosts=None,
        )
        sftp = await ssh.start_sftp_client()

        async def again() -> None:
            with suppress(asyncssh.Error, ConnectionError):
                while True:
                    await work(ssh, sftp)

        async def act() -> None:
            try:
                await asyncio.gather(*(again() for _ in range(times)))
            finally:
                ssh.abort()

        return act

    return Load(name, connect, _WITH_LOGON / 2)


async def _hold_reader(_: object, sftp: asyncssh.SFTPClient) -> None:
    await (await sftp.open(f"{HOME}/BIG", "rb", block_size=0)).read(1, 2**20)


async def _hold_writer(_: object, sftp: asyncssh.SFTPClient) -> None:
    await (await sftp.open(f"{HOME}/D/{secrets.token_hex(8)}", "wb", block_size=0)).write(
        bytes(100_000)
    )


async def _deaf_channel(ssh: asyncssh.SSHClientConnection, _: object) -> None:
    writer, *_ = await ssh.open_session(subsystem="sftp", window=1, encoding=None)
    writer.channel.pause_reading()
    stat = b"\x11\0\0\0\1" + len(HOME).to_bytes(4) + HOME.encode()
    writer.write(b"\0\0\0\5\1\0\0\0\3" + 4 * ahead(len(stat).to_bytes(4) + stat))
    await asyncio.Event().wait()


async def _tiny_packets(ssh: asyncssh.SSHClientConnection, _: object) -> None:
    for _ in range(20):
        ssh.send_debug("")
    await asyncio.sleep(0)


def _http(line: str, *headers: str, body: bytes = b"") -> bytes:
    length = [f"Content-Length: {len(body)}"] if body else []
    return (
        "\r\n".join([f"{line} HTTP/1.1", "Host: localhost", *headers, *length, "\r\n"]).encode()
        + body
    )


def _logon(name: str, password: str) -> bytes:
    body = json.dumps({"name": name, "password": password}).encode()
    return _http("POST /api/logon", _JSON, body=body)


_cookies: dict[int, bytes] = {}


async def _browser(gateway: Gateway, stream: Stream) -> bytes:
    """All share one cookie, since an account may have only so many."""
    if gateway.pid not in _cookies:
        stream.write(_logon(USER, gateway.password))
        answer = await stream.read_some()
        require(b"200 OK" in answer, "The logon was refused.")
        _cookies[gateway.pid] = answer.partition(b"Set-Cookie: ")[2].partition(b";")[0]
    return _cookies[gateway.pid]


def _visit(route: str) -> bytes:
    return ahead(_http(f"GET /api/{route}"))


def _zips(name: str, path: str, *names: str, deaf: bool = False) -> Load:
    """A visitor orders a zip of these names in a folder, and fetches it, over and over."""
    body = json.dumps({"path": path, "names": names}).encode()

    async def connect(gateway: Gateway, protocol: str) -> Act:
        async def fetch() -> None:
            async with AsyncExitStack() as stack:
                order, download = [
                    await Stream.connect(LOOPBACK, gateway.ports[protocol]) for _ in range(2)
                ]
                stack.callback(order.reset)
                stack.callback(download.reset)
                order.write(_http("POST /api/zip", _JSON, "Connection: close", body=body))
                said = b""
                while not (ticket := re.search(rb'"ticket":"(.+?)"', said)):
                    if not (more := await order.read_some()):
                        return  # It was refused.
                    said += more
                download.write(
                    _http(f"GET /api/zip?ticket={ticket[1].decode()}", "Connection: close")
                )
                while deaf or await download.read_some():
                    await asyncio.sleep(1 if deaf else 0)

        async def act() -> None:
            while True:
                with suppress(ConnectionError):
                    await fetch()
                await asyncio.sleep(1)

        return act

    return Load(name, connect, 0.5)  # Each takes two connections.


def _smfs(op: int, name: str, bits: int, password: str = "") -> bytes:
    fields = b"".join(bytes([len(text)]) + text.encode() for text in (name, password) if text)
    return bytes([op, 0x10 if password else 0, 0]) + fields + bits.to_bytes(4)


def _new_name() -> str:
    return secrets.token_hex(8)


def _new_file(data: bytes) -> bytes:
    return (
        _smfs(2, name := _new_name(), 8 * len(data) + 8) + _smfs(3, name, 8 * len(data) + 8) + data
    )


_XNOS = [bytes([ord("0") + number]) for number in range(1, 79)]
_COOKIE = "Cookie: COOKIE"

LOADS: dict[str, list[Load]] = {
    "filestore-1977": [
        raw("directories", b"S,0,%b.DIRECTORY:A\n" % _OWNER * 50),
        raw("anonymous logons", b"L\n" * 255),
        raw("tiny requests", ahead(b"G\n")),
    ],
    "filestore-1983": [
        raw("reads that are never taken", ahead(b"Z0%b:BIG\n" % _OWNER), deaf=True),
        raw("far entries of a directory", b"F0%b,0\nF0%b,~00\n" % (_OWNER, _OWNER) * 50),
        raw(
            "open readers",
            b"".join(b"S0%b:BIG\nR%b@0\nR%bH0\n" % (_OWNER, xno, xno) for xno in _XNOS),
        ),
        raw(
            "open writers",
            b"".join(b"T1\n" + (b"Y%bP0\n" % xno + bytes(512)) * 200 for xno in _XNOS),
            _filestore(b"L0%b,%b\n"),
        ),
    ],
    "filestore-1988": [
        raw("names with every version", ahead(b"N0%b:V\n" % _OWNER)),
        raw("winding paths", ahead(b"S0%b:%bX\n" % (_OWNER, b"D:..:" * 120))),
    ],
    "smfs": [
        raw("NOPs", bytes(_AHEAD)),
        raw("reads that are never taken", ahead(_smfs(5, "BIG", 2**25)), deaf=True),
        raw("unaligned reads", ahead(_smfs(6, "HOLE", 1) + bytes.fromhex("052000 40000000"))),
        raw("unfinished writes", lambda: _new_file(bytes(_AHEAD))),
        raw("passwords to hash", lambda: _smfs(2, _new_name(), 8, "SESAME") + bytes(_AHEAD)),
    ],
    "nfile": [
        raw("empty lists before a logon", command("LOGIN", NIL * (_AHEAD // 2))),
        raw("guesses", lambda: command("LOGIN", string(_new_name()), string("x")) * 100),
        raw("empty lists", command("PROPERTIES", NIL * 500_000) * 2, _login),
        raw("long tokens", command("PROPERTIES", NIL, string("/a" * 500_000))[:-1], _login),
        raw("completions", ahead(command("COMPLETE", string("F"), string(f"{HOME}/"))), _login),
        Load("reads that are never taken", _nfile_unread, _WITH_LOGON),
        _nfile_data(
            "listings with many stars",
            command("DIRECTORY", string("in"), string(f"{HOME}/{'*F' * 120}*"), NIL, NIL) * 50,
        ),
        _nfile_data(
            "sorted listings that are never taken",
            command(
                "DIRECTORY",
                string("in"),
                string(f"{HOME}/*"),
                b"\xcc%b\xcd" % keyword("SORTED"),
                NIL,
            )
            * 50,
            deaf=True,
        ),
        _nfile_data(
            "one-octet tokens",
            command("OPEN", string("out"), string(f"{HOME}/D/UNIQUE"), keyword("OUTPUT"), b"\xd1"),
            ahead(b"\xff\xfe" + b"\x01x" * 0x7FFF),
        ),
    ],
    "qfile": [
        _qfile("guesses", _qfile_guesses),
        _qfile("completions", _qfile_completions),
        _qfile(
            "reads that are never taken", _on_every_channel(lambda c: c.open_input(f"{HOME}/BIG"))
        ),
        _qfile(
            "listings with many stars",
            _on_every_channel(lambda c: anext(c.directory(f"{HOME}/{'*' * 200}F*"))),
        ),
    ],
    "sftp": [
        raw("a packet without end", b"SSH-2.0-x\r\n\x7f" + bytes(_AHEAD)),
        _sftp("listings", lambda _, sftp: sftp.listdir(HOME), 10),
        _sftp("open readers", _hold_reader, 10),
        _sftp("open writers", _hold_writer, 10),
        _sftp("replies that are never taken", _deaf_channel, 4),
        _sftp("tiny packets", _tiny_packets, 1),
    ],
    "web": [
        raw("headers without end", _http("GET /", *[f"A: {'a' * 8000}"] * 120)[:-2]),
        raw("metrics", ahead(_http("GET /metrics"))),
        raw("guesses", lambda: _logon(_new_name(), "x") * 100),
        raw("listings", ahead(_http(f"GET /api/list?path={HOME}", _COOKIE)), _browser),
        raw(
            "downloads that are never taken",
            ahead(_http(f"GET /api/content?path={HOME}/BIG", _COOKIE, *[f"A: {'a' * 8000}"])),
            _browser,
            deaf=True,
        ),
        raw(
            "unfinished uploads",
            lambda: _http(
                f"PUT /api/content?path={HOME}/D/{_new_name()}", _COOKIE, body=bytes(2**21)
            )[:-1],
            _browser,
        ),
        raw("visitors' listings", _visit(f"entries?path={HOME}")),
        raw("visitors' listings that are never taken", _visit(f"entries?path={HOME}"), deaf=True),
        raw("visitors' searches for everything", _visit("entries?path=/&find=*")),
        raw("visitors' searches for nothing", _visit(f"entries?path=/&find={'*F' * 120}X")),
        raw("visitors' names with every version", _visit(f"entry?path={HOME}/V")),
        raw("visitors' previews", _http(f"GET /api/text?path={HOME}/HOLE&limit={2**20}")),
        raw(
            "visitors' previews that are never taken",
            _visit(f"text?path={HOME}/HOLE&limit={2**20}"),
            deaf=True,
        ),
        raw("visitors' downloads", _visit(f"content?path={HOME}/HOLE")),
        raw(
            "visitors' downloads that are never taken",
            _visit(f"content?path={HOME}/BIG"),
            deaf=True,
        ),
        _zips("visitors' zips", HOME, "BIG", "HOLE"),
        _zips("visitors' zips that are never taken", HOME, "BIG", "HOLE", deaf=True),
        _zips("visitors' zips of many files", "/", USER),
        _zips("visitors' zips of too much", "/", *[USER] * 200),
    ],
}

"""A driver for each front end and the console, so that one test can run against them all.

A new front end joins by adding a `FrontEndDriver` to `FRONT_ENDS`. Each acts as alice, at home.
"""

# ruff: noqa: RUF012

import asyncio
import itertools
import re
from contextlib import asynccontextmanager

import aiohttp
import asyncssh

from protocols.edinburgh.client import Client1977, Client1983, Client1988
from protocols.errors import ClientError
from protocols.nfile.client import NfileClient
from protocols.qfile.client import QfileClient
from protocols.smfs.client import SmfsClient
from protocols.stream import Stream
from tests.protocols.sftp.conftest import connect
from tests.protocols.transports.chaosnet.rig import GATEWAY, visitor

REFUSALS = ClientError, OSError, EOFError, asyncssh.Error, aiohttp.ClientError
"""What a client raises when it is refused or cut off."""
CUT_OFF = None
_ADDRESSES = itertools.cycle(range(0o3101, 0o3200))


class FrontEndDriver:
    """One logon to a front end. File names must be upper case, and legal in every world."""

    listener: dict | None
    oversized_inputs: dict[str, tuple[bytes, bytes | None]]
    """Input beyond a limit, sent before any logon, and a pattern for its answer, or `CUT_OFF`."""

    @classmethod
    @asynccontextmanager
    async def enter(cls, gateway):
        front_end = cls()
        async with await front_end.log_on(gateway) as front_end.client:
            yield front_end

    @classmethod
    @asynccontextmanager
    async def connect_raw(cls, gateway):
        """Yield a stream to the front end, without logging on."""
        yield await Stream.connect(*gateway.address((cls.listener or {}).get("protocol", "web")))

    async def log_on(self, gateway):
        """The client, as an asynchronous context manager."""
        raise NotImplementedError

    async def sees(self, name):
        """Whether a listing of the home has the name."""
        raise NotImplementedError

    async def replace(self, name, pieces, size):
        raise NotImplementedError

    async def delete(self, name):
        raise NotImplementedError

    async def overwrite(self, name):
        """Change the file in place, if this world has a way to."""

    async def close_to_others(self, name):
        """Take away the world's rights, naming no version."""
        raise NotImplementedError

    async def blocks_shown(self):
        """How many blocks of 512 bytes this world says that alice holds. None if it cannot ask."""
        raise NotImplementedError

    async def free(self, name):
        """Do what this world's manual page says will free all that a name holds."""
        await self.delete(name)
        await self.delete(name)


class Filestore(FrontEndDriver):
    oversized_inputs = {
        "a line": (b"G" + b"x" * 2**20 + b"\n", rb"^-"),
        "a line without end": (b"G" * 2**20, CUT_OFF),
    }

    async def log_on(self, gateway):
        client = await self.dialect.connect(*gateway.address(self.listener["protocol"]))
        await client.logon("ALICE", "SHRDLU")
        return client

    async def sees(self, name):
        return name in [info.name.upper() async for info in self.client.listing()]

    async def replace(self, name, pieces, size):
        await self.client.upload(name, pieces)

    async def delete(self, name):
        await self.client.delete(name)

    async def blocks_shown(self):
        return int(re.search(r"Blocks: (\d+)", await self.summary())[1])

    async def overwrite(self, name):
        xno = (await self.client.openmod(name)).xno
        await self.client.writeda(xno, 0, bytes(512))
        await self.client.close(xno)

    async def close_to_others(self, name):
        await self.client.permit(name, "FN")

    async def change_password(self, new):
        await self.client.set_password(new)

    async def summary(self):
        return await self.client.finfo("", 0)

    async def free(self, name):
        for _ in range(3):  # The transient file, the newest version, and the rest.
            await self.delete(name)


class Filestore1977(Filestore):
    listener, dialect = {"protocol": "filestore-1977", "tcp": 0}, Client1977

    async def overwrite(self, name):
        xno = await self.client.openda(name, "W")
        await self.client.writeda(xno, 0, bytes(512))
        await self.client.close(xno)

    async def close_to_others(self, name):
        await self.client.permit(name, "FNN")

    async def change_password(self, new):
        await self.client.set_passwords(new)

    async def summary(self):
        return b"".join([piece async for piece in self.client.download("DIRECTORY:U")]).decode()


class Filestore1983(Filestore):
    listener, dialect = {"protocol": "filestore-1983", "tcp": 0}, Client1983


class Filestore1988(Filestore):
    listener, dialect = {"protocol": "filestore-1988", "tcp": 0}, Client1988

    async def change_password(self, new):
        await self.client.set_password(new, "SHRDLU")

    async def free(self, name):
        await super().free(name)
        await self.delete(name)  # Each version is deleted by itself.


class Smfs(FrontEndDriver):
    listener = {"protocol": "smfs", "tcp": 0, "user": "alice"}
    oversized_inputs = {
        "a name": (b"\2\0\0\xff" + b"A" * 255 + b"\0\0\0\1", rb"^\x16"),
        "an allocation": (b"\2\0\0\1A\xff\xff\xff\xff", rb"^\x25"),
        "data": (b"\2\0\0\1A\0\0\0\1" + b"\3\x20\0\xff\xff\xff\xff" + bytes(2**20), rb"^\x02\x22"),
        "a command without end": (b"\2\0", CUT_OFF),
    }

    async def log_on(self, gateway):
        client = await SmfsClient.connect(*gateway.address("smfs"))
        await client.login("ALICE", "1")
        return client

    async def sees(self, name):
        await self.client.rewind()
        return await self.client.space(name, 1) == 1

    async def replace(self, name, pieces, size):
        await self.client.replace(name, pieces, 8 * size)

    async def delete(self, name):
        await self.client.delete(name)

    async def blocks_shown(self):
        return None  # RFC 122 has no listing of any kind.


def _record(tokens):
    return len(tokens).to_bytes(2) + tokens


class Nfile(FrontEndDriver):
    listener = {"protocol": "nfile", "tcp": 0}
    _LOGIN, _REFUSED = b"\xca\xd0\x05LOGIN\x01t", rb"ERROR.*(NER|BUG)"
    oversized_inputs = {
        "empty lists": (_record(_LOGIN + b"\xcc\xcd" * 3000 + b"\xcb"), _REFUSED),
        "nesting": (_record(_LOGIN + b"\xcc" * 17 + b"\xcd" * 17 + b"\xcb"), _REFUSED),
        "a token": (_record(_LOGIN + b"\xc9\xff\xff\xff\x7f" + bytes(60_000)) * 16, CUT_OFF),
    }

    async def log_on(self, gateway):
        return await NfileClient.connect(*gateway.address("nfile"), "alice", "shrdlu")

    async def sees(self, name):
        return f"/alice/{name}" in [
            info.truename async for info in self.client.directory("/alice/*")
        ]

    async def replace(self, name, pieces, size):
        async with await self.client.open_output(f"/alice/{name}") as file:
            async for piece in pieces:
                await file.write(piece)

    async def overwrite(self, name):
        opening = self.client.open_output(f"/alice/{name}", if_exists="OVERWRITE")
        async with await opening as file:
            await file.write(b"new")

    async def delete(self, name):
        await self.client.delete(f"/alice/{name}")

    async def _everything(self):
        return [info async for info in self.client.directory("/alice/*", "DELETED")]

    async def blocks_shown(self):
        return sum(info.properties["LENGTH-IN-BYTES"] // 512 for info in await self._everything())

    async def free(self, name):
        await self.client.expunge("/alice/")
        for info in sorted(await self._everything(), key=lambda info: -len(info.truename)):
            await self.client.delete(info.truename)


class NfileOnChaosnet(Nfile):
    listener, kind = {"protocol": "nfile", "chaos": "NFILE"}, NfileClient
    oversized_inputs = {
        "nesting": (Nfile._LOGIN + b"\xcc" * 17 + b"\xcd" * 17 + b"\xcb", Nfile._REFUSED),
        "a token": (Nfile._LOGIN + b"\xc9\x60\xea\0\0" + bytes(60_000) + b"\xcb", Nfile._REFUSED),
    }

    @classmethod
    @asynccontextmanager
    async def connect_raw(cls, gateway):
        async with visitor(gateway.address("chaosnet"), next(_ADDRESSES)) as host:
            yield await host.call(GATEWAY, cls.listener["chaos"])

    @classmethod
    @asynccontextmanager
    async def enter(cls, gateway):
        front_end = cls()
        async with cls.connect_raw(gateway) as link, cls.kind(link) as front_end.client:
            await front_end.client.login("alice", "shrdlu")
            yield front_end


class Qfile(NfileOnChaosnet):
    listener, kind = {"protocol": "qfile", "chaos": "FILE"}, QfileClient
    oversized_inputs = {"a command": (b"T1  LOGIN " + b"x" * 60_000, rb"^T1  ERROR IP\?.*ERROR")}


class Sftp(FrontEndDriver):
    listener = {"protocol": "sftp", "tcp": 0}
    oversized_inputs = {
        "a packet": (b"SSH-2.0-x\r\n\x7f" + bytes(2**20), CUT_OFF),
        "a greeting": (b"x" * 2**20, CUT_OFF),
    }

    async def log_on(self, gateway):
        ssh = await connect(gateway.address("sftp").port)
        self.sftp = await ssh.start_sftp_client()
        return ssh

    async def sees(self, name):
        return name in await self.sftp.listdir("/alice")

    async def replace(self, name, pieces, size):
        file = await self.sftp.open(f"/alice/{name}", "wb")
        async for piece in pieces:
            await file.write(piece)
        await file.close()

    async def delete(self, name):
        await self.sftp.remove(f"/alice/{name}")

    async def overwrite(self, name):
        await self.sftp.truncate(f"/alice/{name}", 0)

    async def close_to_others(self, name):
        await self.sftp.chmod(f"/alice/{name}", 0o600)

    async def free(self, name):
        await self.delete(name)
        for label in await self.sftp.listdir("/alice/.fsgate-versions"):
            await self.delete(f".fsgate-versions/{label}")

    async def blocks_shown(self):
        room = await self.sftp.statvfs("/alice")
        return (room.blocks - room.bavail) * room.frsize // 512


def _http(line, *headers):
    return "\r\n".join([f"{line} HTTP/1.1", "Host: localhost", *headers, "\r\n"]).encode()


class Console(FrontEndDriver):
    listener = None
    _LOGON = "POST /api/logon", "Content-Type: application/json"
    oversized_inputs = {
        "a path": (_http("GET /" + "x" * 9000), rb"^HTTP/1.. 400"),
        "many headers": (_http("GET /", *["A: a"] * 200), rb"^HTTP/1.. 400"),
        "long headers": (_http("GET /", *["A: " + "a" * 8000] * 100), CUT_OFF),
        "a logon": (_http(*_LOGON, "Content-Length: 60000") + bytes(60_000), rb"^HTTP/1.. 413"),
        "a logon in chunks": (
            _http(*_LOGON, "Transfer-Encoding: chunked") + b"1\r\n \r\n" * 100_000,
            rb"^HTTP/1.. 408",
        ),
        "an upload": (
            _http("PUT /api/content?path=/alice/F", "Content-Length: 9999999") + bytes(2**20),
            rb"^HTTP/1.. 401",
        ),
    }

    async def log_on(self, gateway):
        jar, base = aiohttp.CookieJar(unsafe=True), f"http://{gateway.address('web')}"
        http = aiohttp.ClientSession(base, cookie_jar=jar, raise_for_status=True)
        try:
            await http.post("/api/logon", json={"name": "alice", "password": "shrdlu"})
        except (Exception, asyncio.CancelledError):
            await http.close()
            raise
        return http

    async def sees(self, name):
        listing = await (await self.client.get("/api/list?path=/alice")).json()
        return name in [entry["name"] for entry in listing["entries"]]

    async def replace(self, name, pieces, size):
        await self.client.put(f"/api/content?path=/alice/{name}&again=true", data=pieces)

    async def delete(self, name):
        await self.client.post("/api/remove", json={"path": f"/alice/{name}"})

    async def close_to_others(self, name):
        rights = {"owner": ["read", "modify", "link"], "password": [], "world": []}
        await self.client.post("/api/permit", json={"path": f"/alice/{name}", **rights})

    async def blocks_shown(self):
        return (await (await self.client.get("/api/account")).json())["usage"]["used"] // 512

    async def free(self, name):
        for change, path in ("discard", name), ("remove", name), ("expunge", ""):
            await self.client.post(f"/api/{change}", json={"path": f"/alice/{path}"})


FRONT_ENDS = {
    "filestore-1977": Filestore1977,
    "filestore-1983": Filestore1983,
    "filestore-1988": Filestore1988,
    "smfs": Smfs,
    "nfile": Nfile,
    "nfile+chaos": NfileOnChaosnet,
    "qfile": Qfile,
    "sftp": Sftp,
    "web": Console,
}

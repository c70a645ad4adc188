"""The same random requests, sent to us and to OpenSSH's own `sftp-server`, get the same answers.

`differs` lists the requests that we answer otherwise; docs/protocols/sftp.md has those that a user
would notice. SFTP_SEEDS asks for more sequences.
"""

import asyncio
import os
import random
import stat
import struct
import tempfile
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

import asyncssh
import pytest
from asyncssh import FXF_APPEND, FXF_CREAT, FXF_EXCL, FXF_READ, FXF_TRUNC, FXF_WRITE, SFTPAttrs
from asyncssh.constants import FXP_ATTRS, FXP_DATA, FXP_HANDLE, FXP_NAME, FXP_STATUS
from asyncssh.packet import SSHPacket

from tests.protocols.sftp.conftest import connect, either_case, exchange, string, subsystem

PLACES = ["/usr/lib/openssh", "/usr/libexec/openssh", "/usr/libexec", "/usr/lib/ssh"]
SERVER = next(filter(os.path.exists, (f"{place}/sftp-server" for place in PLACES)), None)
pytestmark = pytest.mark.skipif(not SERVER, reason="OpenSSH's sftp-server is not installed")

NOBODY = 65534
STEPS = 400
CLASHING = ["a.c", "A.c", "a.C", "a~2.c", "d", "D"]
NAMES = [*CLASHING, "b", "l"]
TYPES = {
    "open": 3,
    "close": 4,
    "read": 5,
    "write": 6,
    "lstat": 7,
    "fstat": 8,
    "setstat": 9,
    "fsetstat": 10,
    "opendir": 11,
    "readdir": 12,
    "remove": 13,
    "mkdir": 14,
    "rmdir": 15,
    "realpath": 16,
    "stat": 17,
    "rename": 18,
    "readlink": 19,
    "symlink": 20,
}
WEIGHTS = {
    "open": 14,
    "close": 7,
    "read": 9,
    "write": 12,
    "fstat": 4,
    "fsetstat": 4,
    "stat": 3,
    "lstat": 2,
    "setstat": 4,
    "list": 4,
    "remove": 4,
    "mkdir": 2,
    "rmdir": 2,
    "rename": 4,
    "symlink": 1,
    "readlink": 1,
    "realpath": 1,
    "copy-data": 2,
    "fsync@openssh.com": 1,
    "posix-rename@openssh.com": 6,
    "hardlink@openssh.com": 1,
}
FLAGS = [
    *[FXF_READ] * 4,
    FXF_READ | FXF_CREAT,
    *(
        access | how
        for access in (FXF_WRITE, FXF_READ | FXF_WRITE, FXF_READ | FXF_WRITE | FXF_APPEND)
        for how in (0, FXF_CREAT, FXF_CREAT | FXF_TRUNC, FXF_CREAT | FXF_EXCL)
    ),
]


@dataclass(eq=False)
class Open:
    """A file that is open on both sides, and the host's own descriptor for asking about it."""

    channel: int
    path: str
    flags: int
    handles: dict = field(repr=False)
    descriptor: int


@dataclass(eq=False)
class Side:
    channels: list
    home: str
    spelling: Callable = str
    folding: Callable = str

    async def ask(self, channel, verb, *fields):
        """The answer, less what is not meant to be the same: sentences, owners and recent times."""
        if verb == "list":
            return await self.list(channel, *fields)
        head = (
            bytes([TYPES[verb]]) + b"ASKS" if verb in TYPES else b"\xc8ASKS" + string(verb.encode())
        )
        body = b"".join(map(self.encode, fields))
        reply = SSHPacket(await exchange(*self.channels[channel], head + body))
        kind, _ = reply.get_byte(), reply.get_uint32()
        if kind == FXP_STATUS:
            return {0: "done", 1: "end"}.get(reply.get_uint32(), "refused")
        if kind in (FXP_HANDLE, FXP_DATA):
            return reply.get_string()
        if kind == FXP_ATTRS:
            return essentials(SFTPAttrs.decode(reply, 3))
        assert kind == FXP_NAME
        names = [asyncssh.SFTPName.decode(reply, 3) for _ in range(reply.get_uint32())]
        texts = [self.folding(name.filename.decode().removeprefix(self.home)) for name in names]
        return [(text, essentials(name.attrs)) for text, name in zip(texts, names, strict=True)]

    async def list(self, channel, path):
        if (handle := await self.ask(channel, "opendir", path)) == "refused":
            return handle
        names = []
        while (batch := await self.ask(channel, "readdir", handle)) != "end":
            names += [name for name in batch if name[0] not in (".", "..")]
        await self.ask(channel, "close", handle)
        return sorted(names)

    def encode(self, value):
        match value:
            case Open():
                return string(value.handles[self])
            case str():
                return string(self.spelling(value).encode())
            case bytes():
                return string(value)
            case SFTPAttrs():
                return value.encode(3)
        return struct.pack(*value)


def essentials(attrs):
    if attrs.type != asyncssh.FILEXFER_TYPE_REGULAR:
        return attrs.type
    return attrs.size, oct(attrs.permissions & 0o700), min(attrs.mtime, 10**9)


def random_request(rng, opened):
    """A channel, a verb and its fields."""

    def path():
        above = rng.choice([""] * 12 + ["d/", "d/", "D/", "l/", "d/d/", "./"])
        return above + rng.choice(NAMES)

    def attrs():
        when, size = rng.randrange(10**9), rng.choice([0, 3, 70_000])
        mode = rng.choice([0o600, 0o644, 0o755, 0o700, 0o400])
        choices = {"size": size}, {"permissions": mode}, {"atime": when, "mtime": when}
        return SFTPAttrs(**rng.choice(choices))

    def offset():
        return ">Q", rng.choice([0, 0, 1, 5, 20, 65_530])

    (verb,) = rng.choices(list(WEIGHTS), WEIGHTS.values())
    verb = "close" if verb == "open" and len(opened) > 7 else verb
    mode = SFTPAttrs(permissions=rng.choice([0o644, 0o644, 0o600, 0o755, 0o444]))
    by_path = {
        "open": (path(), (">I", rng.choice(FLAGS)), mode),
        "setstat": (path(), attrs()),
        "mkdir": (rng.choice(["d", "D", path()]), SFTPAttrs()),
        "list": (rng.choice([".", ".", "d", "D", path()]),),
        "symlink": (rng.choice(NAMES), rng.choice(["l", path()])),
        **dict.fromkeys(["stat", "lstat", "remove", "rmdir", "readlink", "realpath"], (path(),)),
        **{name: (path(), path()) for name in WEIGHTS if "rename" in name or "hardlink" in name},
    }
    if verb in by_path or not opened:
        verb = verb if verb in by_path else "open"
        return rng.randrange(2), verb, by_path[verb]
    file = rng.choice(opened)
    other = rng.choice([each for each in opened if each.channel == file.channel])
    rest = {
        "read": (offset(), (">I", rng.choice([1, 10, 30_000]))),
        "write": (offset(), rng.randbytes(rng.choice([1, 9, 300]))),
        "fsetstat": (attrs(),),
        "copy-data": (offset(), (">Q", rng.choice([0, 1])), other, offset()),
    }
    return file.channel, verb, (file, *rest.get(verb, ()))


def differs(verb, fields, look, linked, exact):
    """Whether this is a request that we mean to answer otherwise. `look` asks the host."""
    first = fields[0]
    found = os.fstat(first.descriptor) if isinstance(first, Open) else look(first)
    is_directory = bool(found) and stat.S_ISDIR(found.st_mode)
    if verb == "open":  # A directory cannot be opened, and a replacement is a new file.
        return is_directory or (found and found.st_ino in linked and fields[1][1] & FXF_TRUNC)
    if verb == "setstat":  # A directory's `x` goes with its `r`, and an unchanged size is ignored.
        same_size = found and fields[1].size == (0 if is_directory else found.st_size)
        return same_size or (is_directory and fields[1].permissions is not None)
    if verb == "fsetstat":  # A handle that only reads needs the name by which it was opened.
        return not first.flags & FXF_WRITE and (not found.st_nlink or found.st_ino in linked)
    if verb == "copy-data":  # A file is not copied into itself, and a failure spoils the target.
        same = os.path.sameopenfile(first.descriptor, fields[3].descriptor)
        same |= first.path == fields[3].path  # That is how OpenSSH tells.
        return same or not (first.flags & FXF_READ and fields[3].flags & FXF_WRITE)
    if not (found := isinstance(first, str) and look(first, follow=False)):
        return False
    clashes = exact and str(fields[-1]).rpartition("/")[2] in CLASHING
    if verb == "hardlink@openssh.com":  # It follows a link, and only one of the names may clash.
        return stat.S_ISLNK(found.st_mode) or clashes
    if verb == "rename" and look(fields[1], follow=False) and not look(fields[1]):
        return True  # OpenSSH takes a link that leads nowhere for no file at all.
    if verb == "rename" and not exact and look(fields[1], follow=False) == found:
        return True  # Where case is ignored, a file may be renamed to another spelling.
    return "rename" in verb and found.st_ino in linked and clashes


@pytest.fixture
async def openssh():
    """Two of its servers in one directory. They do not run as root, whom no mode binds."""
    async with AsyncExitStack() as stack:
        home = os.path.realpath(stack.enter_context(tempfile.TemporaryDirectory()))
        user = {} if os.geteuid() else {"user": NOBODY, "group": NOBODY}
        os.chown(home, user.get("user", -1), -1)
        channels = []
        for _ in range(2):
            pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
            server = await asyncio.create_subprocess_exec(SERVER, "-d", home, **pipes, **user)
            stack.push_async_callback(server.wait)
            stack.callback(server.stdin.close)
            await exchange(server.stdin, server.stdout, b"\x01\0\0\0\x03")
            channels.append((server.stdin, server.stdout))
        yield Side(channels, home)


class Comparison:
    """Where case is ignored, OpenSSH is given every name in lower case."""

    def __init__(self, openssh, ours):
        self.sides = self.openssh, self.ours = openssh, ours
        self.opened, self.linked, self.history = [], set(), []

    def look(self, path, follow=True):
        with suppress(OSError):
            return os.stat(self.on_host(path), follow_symlinks=follow)
        return None

    def on_host(self, path):
        return Path(self.openssh.home, self.openssh.spelling(path))

    async def agree(self, channel, verb, *fields):
        self.history.append(f"{channel} {verb} {' '.join(map(str, fields))}"[:200])
        theirs, ours = [await side.ask(channel, verb, *fields) for side in self.sides]
        if verb == "open" and "refused" not in (theirs, ours):
            path, handles = self.on_host(fields[0]), {self.openssh: theirs, self.ours: ours}
            descriptor = os.open(path, os.O_RDONLY)
            self.opened.append(Open(channel, path.name, fields[1][1], handles, descriptor))
        else:
            assert ours == theirs, "\n".join(self.history[-60:])
        if verb == "close":
            self.opened.remove(fields[0])
            os.close(fields[0].descriptor)
        elif "hardlink" in verb and ours == "done":
            self.linked.add(self.look(fields[0]).st_ino)
        return ours

    async def agree_on_tree(self, directory):
        for name, kind in await self.agree(0, "list", directory):
            if kind == asyncssh.FILEXFER_TYPE_DIRECTORY:
                await self.agree_on_tree(f"{directory}/{name}")
            elif kind != asyncssh.FILEXFER_TYPE_SYMLINK:
                await self.agree(0, "open", f"{directory}/{name}", (">I", FXF_READ), SFTPAttrs())
                await self.agree(0, "read", self.opened[0], (">Q", 0), (">I", 200_000))
                await self.agree(0, "close", self.opened[0])


@either_case
@pytest.mark.parametrize("seed", range(int(os.environ.get("SFTP_SEEDS", 5))))
async def test_we_answer_as_openssh_does(openssh, port, store, case, seed):
    rng = random.Random(seed)
    async with connect(port, client_version="OpenSSH_9.2") as ssh:
        both = Comparison(openssh, Side([await subsystem(ssh) for _ in range(2)], "/alice"))
        if case == "ignored":
            openssh.spelling = both.ours.folding = str.lower
        for _ in range(STEPS):
            channel, verb, fields = random_request(rng, both.opened)
            if not differs(verb, fields, both.look, both.linked, case == "exact"):
                await both.agree(channel, verb, *fields)
        assert len(both.history) > STEPS * 0.8
        while both.opened:
            await both.agree(both.opened[0].channel, "close", both.opened[0])
        assert store.open_files == 0
        await both.agree_on_tree(".")

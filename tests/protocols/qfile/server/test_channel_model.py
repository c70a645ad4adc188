"""A seeded model of a user: whatever goes wrong on a channel, no file gets another's bytes."""

import asyncio
import itertools
import os
import random
from collections import deque
from contextlib import suppress

import pytest

from backends import Attributes, Flag
from protocols.qfile.server import output_channel
from protocols.site import Limits
from tests.protocols.qfile.server.conftest import DATA, EOF, MARK, WORDS, octets, text_of

SEEDS = range(int(os.environ.get("QFILE_SEEDS", "4")))


class Hasty:
    """A user whose two connections deliver at random, and who seldom waits for a reply.

    As a Lisp machine does, it makes a new data connection when it finds the old one broken.
    """

    def __init__(self, user, rng):
        self.user, self.rng = user, rng
        self.unsent = {"control": deque(), "data": deque()}
        self.slow, self.slow_chance = None, 0.05
        self.replies, self.tids = {}, itertools.count()

    async def listen(self):
        while True:
            if (packet := await self.user.control.receive()).opcode == DATA:
                tid, _, rest = text_of(packet.data).split(" ", 2)
                self.replies[tid] = rest

    def send(self, opcode, data=b""):
        self.unsent["data"].append((opcode, data))

    async def deliver(self):
        for line, unsent in self.unsent.items():
            if self.rng.random() < (self.slow_chance if line == self.slow else 0.7):
                for _ in range(self.rng.choice([len(unsent), self.rng.randint(0, len(unsent))])):
                    getattr(self.user, line).send(*unsent.popleft())
        await asyncio.sleep(0)

    async def ask(self, command, wait=1):
        tid = f"T{next(self.tids)}"
        self.unsent["control"].append((DATA, octets(f"{tid} {command}")))
        for _ in range(self.rng.randrange(4)):
            await self.deliver()
        if self.rng.random() < wait:
            await self.succeeded(tid)
        return tid

    async def succeeded(self, tid):
        async with asyncio.timeout(60):
            while tid not in self.replies:
                await self.deliver()
                if not any(self.unsent.values()):
                    await asyncio.sleep(0.001)
        return not self.replies[tid].startswith("ERROR")

    async def does(self, command):
        return await self.succeeded(await self.ask(command))

    async def reconnect_if_broken(self):
        if self.user.data.closed:
            await self.ask("O UNDATA-CONNECTION")
            self.unsent["data"].clear()
            called = asyncio.get_running_loop().create_future()
            stop = self.user.host.listen("O", called.set_result)
            assert await self.does(" DATA-CONNECTION I O")
            self.user.data = await called
            self.user.data.patience = 60
            stop()

    async def read(self, until, packets=None):
        """The data before a packet of this opcode, or in so many packets, and whether it came."""
        data = b""
        for _ in itertools.count() if packets is None else range(packets):
            if (packet := await self.user.data.receive()).opcode == until:
                return data, True
            assert packet.opcode in (DATA, EOF), "a mark came in the middle of a file"
            data += packet.data
        return data, False


@pytest.fixture
async def hasty(user, site, seed, monkeypatch):
    monkeypatch.setattr(output_channel, "_MARK_TIMEOUT", 0.02)
    site.limits = Limits(request_timeout=0.2)
    hasty = Hasty(user, random.Random(seed))
    listener = asyncio.create_task(hasty.listen())
    yield hasty
    listener.cancel()


async def abandon_at_once(user, path):
    """Send a whole file and abort it, without a look at any reply."""
    await user.ask(f"O OPEN BINARY|{path}|", wait=0)
    for packet in (WORDS, b"abandoned!"), (EOF,), (MARK,):
        user.send(*packet)
    for command in "O DELETE", "O CLOSE":
        await user.ask(command, wait=0)


async def write_hastily(user, store, path):
    """Send one file. Return its data, and the tids of the CLOSEs that were meant to store it."""
    rng, data = user.rng, b""
    opened = await user.ask(f"O OPEN BINARY|{path}|", wait=0.4)
    if opened in user.replies and not await user.succeeded(opened):
        if rng.random() < 0.3:  # It was interrupted, and so never saw the refusal.
            await user.ask("O DELETE")
            await user.ask("O CLOSE")
        return data, []
    if squeezed := rng.random() < 0.2:
        used = store.usage(store.accounts.get("alice")).blocks
        await store.accounts.update("alice", quota=512 * (used + 1))
    for _ in range(rng.randrange(6)):
        if rng.random() < 0.75:
            data += (piece := rng.randbytes(2 * rng.randint(1, 400)))
            user.send(WORDS, piece)
        elif rng.random() < 0.5:
            user.send(MARK)
            await user.ask(f"O SET-BYTE-SIZE {rng.choice([16, 16, 16, 99])} ", wait=0.5)
        else:
            await user.ask(rng.choice(["O FILEPOS 0", "O RENAME|/bob/f|", "O CONTINUE"]), wait=0.5)
    if squeezed:
        await user.ask(" OPEN PROBE|/alice/none|")
        await store.accounts.update("alice", quota=None)
        await user.ask("O CONTINUE", wait=0.5)
    ending = rng.choice(["close"] * 5 + ["abort"] * 3 + ["abort with no EOF", "abort with no mark"])
    if ending in ("close", "abort"):
        user.send(EOF)
    if ending != "close":
        await user.ask("O DELETE", wait=0.5)
    if ending != "abort with no mark":
        user.send(MARK)
    closes = [await user.ask("O CLOSE", wait=0.5) for _ in range(1 + (rng.random() < 0.1))]
    if ending == "abort with no mark":
        # CFTP does this, and sends no data ahead of an OPEN's reply. No server could tell that
        # data and its mark from the rest of the aborted file.
        assert not await user.does("O OPEN|/alice/unmarked|")
    return data, closes if ending == "close" else []


@pytest.mark.parametrize("seed", SEEDS)
async def test_a_file_that_is_stored_holds_what_was_sent_for_it(hasty, store, alice):
    rng, files = hasty.rng, {}
    for number in range(50):
        hasty.slow = rng.choice(["control", "data", "data", "data", "data", None])
        hasty.slow_chance = rng.choice([0.05, 0.005, 0.005]) if hasty.slow == "data" else 0.05
        await hasty.reconnect_if_broken()
        if rng.random() < 0.2:
            await abandon_at_once(hasty, rng.choice(["/alice/abandoned", "/nowhere/abandoned"]))
        path = f"/{'alice' if rng.random() < 0.85 else 'nowhere'}/{number}"
        files[path] = await write_hastily(hasty, store, path)
    await hasty.ask("O UNDATA-CONNECTION")
    stored = {entry.path: await alice.read_file(entry.path) async for entry in alice.list("/alice")}
    promised = {
        path: data
        for path, (data, closes) in files.items()
        if any([await hasty.succeeded(tid) for tid in closes])
    }
    assert stored == promised
    assert len(stored) >= 3
    assert store.open_files == 0


async def read_hastily(user, alice, path, content):
    """Read some of one file, and close it. Return how many octets were read and found right."""
    rng, at, at_eof, checked = user.rng, 0, False, 0
    if not await user.does(f"I OPEN CHARACTER|{path}|"):
        return 0
    for _ in range(rng.randrange(6)):
        step = rng.choice(["read", "read", "read", "seek", "delete", "refused"])
        if step == "read" and not at_eof:
            data, at_eof = await user.read(EOF, rng.choice([1, 3, None]))
            assert data == content[at : None if at_eof else at + len(data)], path
            at, checked = at + len(data), checked + len(data)
        elif step == "seek":
            position = rng.randint(0, len(content) * 5 // 4)
            if await user.does(f"I FILEPOS {position}"):
                await user.read(MARK)
                at, at_eof = position, False
        elif step == "delete":
            await user.ask("I DELETE")
            await alice.set_attributes(path, Attributes(flags=Flag.DONT_DELETE))  # CLOSE will fail.
        elif step == "refused":
            others = ["I OPEN|/alice/0|", "I DIRECTORY|/alice/*|", "I SET-BYTE-SIZE 8 0"]
            assert not await user.does(rng.choice(others))
    closed = await user.ask("I CLOSE", wait=0)
    if await user.succeeded(closed) or at_eof:
        await user.read(MARK)
    if rng.random() < 0.1:
        assert not await user.does("I CLOSE")
    return checked


@pytest.mark.parametrize("seed", SEEDS)
async def test_what_is_read_is_of_the_file_that_was_opened(hasty, store, alice):
    rng, checked = hasty.rng, 0
    for number in range(40):
        hasty.slow = rng.choice(["control", None])
        await hasty.reconnect_if_broken()
        content = bytes(rng.choices(b"abcdefgh", k=rng.choice([0, 100, 3000, 12_000, 30_000])))
        if rng.random() < 0.9:
            await alice.write_file(f"/alice/{number}", content)
        with suppress(ConnectionError):
            checked += await read_hastily(hasty, alice, f"/alice/{number}", content)
    assert checked > 10_000
    assert store.open_files == 0

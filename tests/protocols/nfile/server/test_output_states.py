"""Whose EOF is it? No file gets another's data, however the two connections lag each other."""

import asyncio
import itertools
import random
import re
from pathlib import Path

import pytest

from protocols.nfile.server import output_channel
from protocols.nfile.server.output_states import TRANSITIONS, Event
from tests.protocols.nfile.peer import EOF, Marked, assemble, data_token, marked, record

NO_ROOM = '(ASYNC-ERROR "o" "NMR" [RESTARTABLE T'
OPEN = 'OPEN "o" "/alice/{}" OUTPUT []'


def test_the_transitions_are_as_documented():
    page = Path(__file__).with_name("output_states.md").read_text("utf-8")
    rows = re.findall(r"^\| `([A-Z_]+)` \|[^|]*\| (.*) \|$", page, re.M)
    documented = {
        (state, event, following)
        for state, moves in rows
        for events, following in re.findall(r"([A-Z, ]+) → `(\w+)`", moves)
        for event in events.replace(",", " ").split()
    }
    assert documented == {
        (state.name, event.name, following.name)
        for state, row in TRANSITIONS.items()
        for event, following in row.items()
        if event is not Event.RESYNC
    }


async def still_waiting(user):
    """The server has read all that was sent on the control connection, and answered none of it."""
    for _ in range(3):
        assert await user.ask('HOME-DIRECTORY "bob"') == '"/bob/"'


async def refuse_a_finish(user, store):
    await store.accounts.update("alice", quota=512)
    await user.ok(OPEN.format("f"))
    user.data.put(b"x" * 600)
    assert (await user.hear()).startswith(NO_ROOM)
    assert await user.ask('FINISH "o"') == "EPC"
    await store.accounts.update("alice", quota=None)
    await user.ok('CONTINUE "o"')


async def require_whole(user, alice, start):
    """Close the file with its last data late, and see that it and the next are right."""
    user.start('CLOSE "o"', "waits")
    await still_waiting(user)
    user.data.put(b"late")
    await user.answer("CLOSE", "waits")
    await user.write("/alice/g", b"next")
    assert [await alice.read_file(f"/alice/{name}") for name in "fg"] == [start + b"late", b"next"]


async def test_data_that_comes_late_after_a_refused_finish(user, store, alice):
    await refuse_a_finish(user, store)
    await require_whole(user, alice, b"x" * 600)


async def test_a_repeated_finish_has_an_eof_of_its_own(user, store, alice):
    await refuse_a_finish(user, store)
    user.start('FINISH "o"', "waits")
    await still_waiting(user)
    user.data.send(EOF)
    assert "LENGTH 600 " in await user.answer("FINISH", "waits")
    await require_whole(user, alice, b"x" * 600)


async def test_one_that_has_none_is_refused_in_the_end(user, store, alice, monkeypatch):
    monkeypatch.setattr(output_channel, "_REFUSAL_TIMEOUT", 0.01)
    await refuse_a_finish(user, store)
    user.start('FINISH "o"')
    assert (await user.hear()).startswith('(ASYNC-ERROR "o" "BUG" [] "No EOF came')
    assert await user.answer("FINISH") == "EPC"
    assert await alice.versions("/alice/f") == []


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ('FINISH "o" T', "ICO"),
        ('FINISH "o" 5', "BUG"),
        ('FILEPOS "o" 0 "uid"', "BUG"),
        ('FILEPOS "o" T', "BUG"),
    ],
)
@pytest.mark.parametrize("late", [False, True])
async def test_a_refused_command_uses_up_its_eof(user, alice, command, code, late):
    await user.ok(OPEN.format("f"))
    if not late:
        user.data.put(b"first")
    assert await user.ask(command) == code
    if late:
        user.data.put(b"first")
    await require_whole(user, alice, b"first")


async def test_a_command_with_no_legible_handle_ends_the_transfer(user, alice):
    await user.ok(OPEN.format("f"))
    user.data.put(b"half")
    user.say('(FINISH "bad" [)')
    user.start('CLOSE "o"')
    while not (reply := await user.hear()).startswith(('(ERROR "t"', "(CLOSE")):
        pass
    assert reply.startswith("(ERROR")
    assert await alice.versions("/alice/f") == []


@pytest.mark.parametrize(
    "commands",
    [
        ['OPEN "o" "/none/f" OUTPUT []', 'CLOSE "o"'],
        ['OPEN "o" "/none/f" OUTPUT []', 'CLOSE "o" T'],
        ['OPEN "o" "/none/f" OUTPUT []', 'FINISH "o"'],
        ['DIRECT-OUTPUT "d" "o"', 'DIRECT-OUTPUT "d"'],
        ['DIRECT-OUTPUT "d" "o"', 'CLOSE "d"'],
    ],
)
async def test_data_sent_ahead_for_a_refused_opening_reaches_no_file(user, alice, commands):
    for command in commands:
        assert await user.ask(command) in ("DNF", "BUG")
    assert await user.ask(OPEN.format("g")) == "BUG"
    user.data.put(b"late, and for the first")
    await user.resynchronize_output()
    await user.write("/alice/g", b"mine")
    assert await alice.read_file("/alice/g") == b"mine"


@pytest.mark.parametrize("command", ['CLOSE "d"', 'DIRECT-OUTPUT "d"'])
async def test_a_direct_opening_that_is_let_go_twice_may_leave_an_eof(user, command):
    await user.ok('OPEN [] "/alice/f" OUTPUT [] DIRECT-FILE-ID "d"')
    await user.ok('DIRECT-OUTPUT "d" "o"')
    user.data.put(b"data")
    await user.ok(command)
    await user.ask(command)
    assert await user.ask(OPEN.format("g")) == "BUG"


async def test_data_after_a_refused_close_is_not_dropped_in_silence(user, alice):
    await user.ok(OPEN.format("f"))
    user.data.put(b"first")
    assert await user.ask('CLOSE "o" 5') == "BUG"
    user.data.put(b"more")
    assert (await user.hear()).startswith('(ASYNC-ERROR "o" "BUG"')
    assert await user.ask('CLOSE "o"') == "EPC"


async def test_a_close_abort_with_no_eof_leaves_the_channel_unsafe(user, impatient):
    await user.ok(OPEN.format("f"))
    user.data.put(b"part", eof=False)
    await user.ok('CLOSE "o" T')
    assert await user.ask(OPEN.format("g")) == "BUG"


async def test_a_close_abort_waits_for_an_eof_that_is_late(user, alice, monkeypatch):
    monkeypatch.setattr(output_channel, "_ABORT_TIMEOUT", 120)
    await user.ok(OPEN.format("f"))
    user.start('CLOSE "o" T', "waits")
    await still_waiting(user)
    user.data.put(b"part")
    await user.answer("CLOSE", "waits")
    await user.write("/alice/f", b"mine")
    assert await alice.read_file("/alice/f") == b"mine"


async def test_a_user_who_never_resynchronizes_loses_the_data_connection(user):
    for command in 'CLOSE "o"', OPEN.format("f"), OPEN.format("f"):
        assert await user.ask(command) == "BUG"
    assert await user.data.is_closed()


class Hasty:
    """A user whose two connections deliver at random, and who seldom waits for an answer."""

    def __init__(self, user, rng):
        self.user, self.rng = user, rng
        self.unsent = {user: bytearray(), user.data: bytearray()}
        self.commands, self.answers, self.tids = {}, {}, itertools.count()
        self.slow = user.data

    async def listen(self):
        while True:
            try:
                first = await self.user.token()
            except Marked:
                await self.user.token()
                continue
            reply = await self.user.hear(first)
            if not reply.startswith("(ASYNC-ERROR"):
                self.answers[reply.split('"')[1]] = reply

    def data(self, octets):
        self.unsent[self.user.data] += octets

    async def deliver(self):
        for line, unsent in self.unsent.items():
            if self.rng.random() < (0.04 if line is self.slow else 0.7):
                count = self.rng.choice([len(unsent), self.rng.randint(0, len(unsent))])
                line.send(bytes(unsent[:count]))
                del unsent[:count]
        await asyncio.sleep(0)

    async def ask(self, command, wait=0.4):
        name, _, arguments = command.partition(" ")
        self.commands[tid := str(next(self.tids))] = command
        self.unsent[self.user] += record(assemble(f'({name} "{tid}" {arguments})'))
        for _ in range(self.rng.randrange(4)):
            await self.deliver()
        if self.rng.random() < wait:
            await self.answer(tid)
        return tid

    async def answer(self, tid):
        async with asyncio.timeout(60):
            while tid not in self.answers:
                await self.deliver()
                if not any(self.unsent.values()):
                    await asyncio.sleep(0.001)

    def done(self, tid):
        return not self.answers[tid].startswith("(ERROR")

    async def resynchronize(self, wait):
        identifier = f"u{next(self.tids)}"
        self.data(marked(b"DUMMY-IDENTIFIER") + marked(identifier.encode()))
        await self.ask(f'RESYNCHRONIZE-DATA-CHANNEL "o" "{identifier}"', wait)


async def write_hastily(user, store, number):
    """Send one file. Return its pieces and commands, of which only the answers tell the effect."""
    rng, steps = user.rng, []
    path = f"/{'alice' if rng.random() < 0.85 else 'nowhere'}/{number}"
    handle = f'"d{number}"' if rng.random() < 0.3 else '"o"'
    if handle == '"o"':
        await user.ask(f'OPEN "o" "{path}" OUTPUT T BYTE-SIZE 8')
    else:
        await user.ask(f'OPEN [] "{path}" OUTPUT T BYTE-SIZE 8 DIRECT-FILE-ID {handle}')
        steps.append(("bind", await user.ask(f'DIRECT-OUTPUT {handle} "o"')))
    if squeezed := rng.random() < 0.25:
        used = store.usage(store.accounts.get("alice")).blocks
        await store.accounts.update("alice", quota=512 * (used + 1))
    for _ in range(rng.randrange(6)):
        if rng.random() < 0.6:
            steps.append(("data", piece := bytes([number]) + rng.randbytes(rng.randrange(700))))
            user.data(record(data_token(piece)))
            continue
        user.data(EOF)
        if rng.random() < 0.5:
            await user.ask(f"FINISH {handle} {rng.choice(['', '', 'T', '5'])}")
        else:
            position, wrong = rng.choice([0, 1, 300, 9000]), rng.choice(["", "", '"uid"', "T"])
            steps.append((position, await user.ask(f"FILEPOS {handle} {position} {wrong}")))
    ending = rng.choice(["close"] * 6 + ["abort", "abort unended", "cancel"])
    if ending == "cancel":
        user.unsent[user.user] += record(assemble('(FINISH "x" "o")')[:-1])
        user.unsent[user.user] += marked(b"USER-RESYNC-DUMMY") + marked(b"again")
        user.data(rng.choice([b"", EOF, record(b"\x09half")]))
        await user.resynchronize(wait=0.5)
    elif ending == "abort unended":
        await user.ask(f"CLOSE {handle} T", wait=1)
    else:
        user.data(EOF)
        abort_p = "T" if ending == "abort" else rng.choice(["", "", "", "", "5"])
        await user.ask(f"CLOSE {handle} {abort_p}")
    if squeezed:
        await store.accounts.update("alice", quota=None)
        await user.ask('CONTINUE "o"')
    if ending == "close" and (squeezed or rng.random() < 0.2):
        user.data(rng.choice([b"", EOF]))
        await user.ask(f"CLOSE {handle}")
    return steps


def meant(user, steps):
    content, at = bytearray(), 0
    for kind, detail in steps:
        if kind == "data":
            content[at : at + len(detail)] = detail
            at += len(detail)
        elif kind == "bind" and not user.done(detail):
            return b""
        elif kind != "bind" and user.done(detail):
            at = kind
    return content


@pytest.mark.parametrize("seed", range(6))
async def test_model_a_file_that_closes_holds_what_was_sent_for_it(
    user, store, alice, impatient, seed
):
    user, files = Hasty(user, random.Random(seed)), {}
    listener = asyncio.create_task(user.listen())
    for number in range(60):
        user.slow = user.rng.choice([user.user, user.user.data, user.user.data, None])
        if user.rng.random() < 0.6:
            await user.resynchronize(wait=0.9)
        files[f"/alice/{number}"] = await write_hastily(user, store, number)
    await user.resynchronize(wait=1)
    last = await user.ask(OPEN.format("last"), wait=1)
    listener.cancel()
    assert user.done(last)
    aborts = {tid for tid, command in user.commands.items() if command.endswith('" T')}
    closed = {
        reply.split('"')[3]
        for tid, reply in user.answers.items()
        if reply.startswith("(CLOSE") and tid not in aborts
    }
    assert len(closed) >= 8
    for path in closed:
        assert await alice.read_file(path) == meant(user, files[path]), path

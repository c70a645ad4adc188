"""Random command streams, against a model that keeps each file as a string of 0s and 1s."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import dataclass
from random import Random

from hypothesis import given
from hypothesis import strategies as st

from backends import Store
from protocols.site import Site
from tests.conftest import store_options
from tests.protocols.smfs.conftest import Caller, serving

ALF, UDF, RPF, RTF, SPF, DLF, RNF = range(2, 9)
DEFAULT = "default"


def number(value, width=8):
    return f"{value:0{width}b}"


def counted(text):
    return number(len(text)) + "".join(number(ord(c)) for c in text)


def filled(bits):
    return bits + "0" * (-len(bits) % 8)


def to_octets(bits):
    return bytes(int(filled(bits[at : at + 8]), 2) for at in range(0, len(bits), 8))


@dataclass
class File:
    room: int
    access: str | None
    modification: str | None
    bits: str = ""


class Model:
    """Builds the input stream, and the output stream that RFC 122 calls for."""

    def __init__(self, random, packed):
        self.random, self.packed = random, packed
        self.input = self.output = ""
        self.files, self.accumulators = {}, {}
        self.series, self.position = None, 0
        self.closed = False

    def step(self):
        choose = self.random.choice
        op = choose([0, 1, 14, ALF, RPF, SPF, DLF, RNF, *[UDF, RTF] * 5]) if self.files else ALF
        if self.series and self.random.random() < 0.5:
            op = choose(self.series[0])
        self.input += number(op)
        if op in range(ALF, RNF + 1):
            self.file_command(op)
        elif op:
            self.series = None
            self.output += number(14) if op == 14 else ""

    def field(self, kind, value, defaults, appears=0):
        """Put one field in the command, and return its meaning."""
        none, zero, bad = {"name": (20, 21, 23), "password": (24, 25, 28), "count": (27, 0, 0)}[
            kind
        ]
        if value == DEFAULT:
            self.flags |= 0x8000 >> defaults
            self.faults += [] if kind in self.accumulators else [none]
            return self.accumulators.get(kind, 0 if kind == "count" else "")
        self.accumulators[kind] = value
        if kind == "count":
            self.fields += number(value, 32)
        elif value is not None:
            self.explicit = True
            self.flags |= 0x8000 >> appears if appears else 0
            self.fields += counted(value)
            if not value.isalnum():
                self.faults.append(bad if value else zero)
                del self.accumulators[kind]
        return value

    def file_command(self, op):
        random, choose = self.random, self.random.choice
        echo, formatted = random.random() < 0.3, random.random() < 0.1
        self.flags, self.fields, self.faults = echo << 11 | formatted << 6, "", []
        self.explicit = False
        names = [*self.files] * 6 + ["A", "b", "C"] * 2 + [DEFAULT] * 24 + ["", "*"]
        passwords = [None] * 24 + [DEFAULT] * 12 + ["P", "p", "Q"] * 2 + ["", "*"]
        name = self.field("name", choose(names), 2)
        access = modification = new_name = count = None
        if op in (ALF, RTF, SPF):
            access = self.field("password", choose(passwords), 0, 3)
        if op not in (RTF, SPF):
            modification = self.field("password", choose(passwords), 8, 11)
        if op == RNF:
            new_name = self.field("name", choose(names), 10)
        elif op != DLF and not (formatted and op in (RTF, SPF)):
            most = choose([9, 80] if op in (RTF, SPF) else [9, 300, 3000, 5000])
            count = self.field("count", choose([DEFAULT, *[random.randrange(most)] * 5]), 1)
        data = "".join(random.choices("01", k=count)) if op in (UDF, RPF) else ""
        self.input += number(self.flags, 16) + self.fields + data
        self.input += "" if self.packed else "1" * (-len(data) % 8)
        self.output += number(op) + counted(name) if echo else ""
        if formatted and op in (UDF, RPF):
            data = number(count, 32) + data
        passwords = [password and password.upper() for password in (access, modification)]
        self.tail = ""
        code = self.faults[0] if self.faults else self.run(op, name.upper(), *passwords, count)
        code = code or self.change(op, name.upper(), new_name, data)
        self.series = self.series if code == op else None
        self.output += number(code) + self.tail

    def run(self, op, name, access, modification, count):
        """The completion code, or None if the file is now to be changed."""
        ops = next((pair for pair in ((RTF, SPF), (UDF, RPF)) if op in pair), None)
        continuing = ops and self.series == (ops, name) and not self.explicit
        self.series = ops and (ops, name)
        if op == ALF:
            if not count or name in self.files:
                return 29 if count else 36
            self.files[name] = File((count + 32 + 4095) // 4096 * 4096, access, modification)
            return op
        if not (file := self.files.get(name)):
            return 32
        reading = op in (RTF, SPF)
        needed, offered = (file.access, access) if reading else (file.modification, modification)
        if not continuing:
            self.position = 0
            if needed and needed != offered:
                return 35
        return self.read(op, file.bits[self.position :], count) if reading else None

    def read(self, op, rest, count):
        if count is None:
            count, rest = (int(rest[:32], 2), rest[32:]) if len(rest) >= 32 else (1, "")
            self.position += 32
        self.position += count
        self.tail = number(len(rest[:count]), 32) + (filled(rest[:count]) if op == RTF else "")
        self.closed = count > len(rest)
        return 42 if self.closed else op

    def change(self, op, name, new_name, data):
        file = self.files[name]
        if op == DLF:
            del self.files[name]
        elif op == RNF:
            if new_name.upper() in self.files.keys() - {name}:
                return 29
            self.files[new_name.upper()] = self.files.pop(name)
        elif len(bits := (file.bits if op == UDF else "") + data) > file.room:
            return 34
        else:
            file.bits = bits
        return op


@asynccontextmanager
async def new_site():
    async with await Store.open(store_options()) as store:
        await store.accounts.add("ucsb")
        yield Site(store)
        assert store.open_files == 0
        assert (await store.check()).problems == []


async def converse(port, octets, piece):
    caller = await Caller.connect(port)
    for at in range(0, len(octets), piece):
        caller.send("", octets[at : at + piece])
        await asyncio.sleep(0)
    caller.stream.write_eof()
    output = b""
    while more := await caller.stream.read_some():
        output += more
    await caller.stream.close()
    return output


@given(st.integers(0, 2**32), st.sampled_from(["padded", "packed"]), st.sampled_from([3, 50, 9999]))
def test_random_streams_agree_with_the_model(seed, input, piece):
    async def run():
        random, files = Random(seed), {}
        async with new_site() as site, serving(site, user="ucsb", input=input) as port:
            for _ in range(4):
                model = Model(random, input == "packed")
                model.files = files
                for _ in range(30):
                    if not model.closed:
                        model.step()
                assert await converse(port, to_octets(model.input), piece) == to_octets(
                    model.output
                )
            session = site.store.administrator()
            stored = {
                entry.name: (entry.header.bits, await session.read_file(entry.path))
                async for entry in session.list("/ucsb")
            }
            assert stored == {n: (len(f.bits), to_octets(f.bits)) for n, f in files.items()}

    asyncio.run(run())


@given(st.integers(0, 2**32), st.lists(st.integers(0, 2**16), max_size=12), st.booleans())
def test_fuzz_server(seed, flips, packed):
    model = Model(Random(seed), packed)
    for _ in range(20):
        model.step()
    octets = bytearray(to_octets(model.input))
    for flip in flips:
        octets[flip // 8 % len(octets)] ^= 1 << flip % 8

    async def run():
        input = "packed" if packed else "padded"
        async with new_site() as site, serving(site, user="ucsb", input=input) as port:
            await converse(port, bytes(octets), 9999)
            assert await converse(port, b"\x0e", 1) == b"\x0e"

    asyncio.run(run())

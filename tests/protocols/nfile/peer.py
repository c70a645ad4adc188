"""A bare user side, written from the paper, that shares no code with the product.

Lists are written as the paper prints them: `(DELETE "t1" [] "/usr/max/temp")`, with T for truth.
"""

import asyncio
import re

PUNCTUATION = {"(": 202, ")": 203, "[": 204, "]": 205, "T": 209}
MARK = b"\0\0"
EOF = b"\x00\x05\xd0\x03EOF"


def record(octets):
    pieces = (octets[at : at + 65535] for at in range(0, len(octets), 65535))
    return b"".join(len(piece).to_bytes(2, "big") + piece for piece in pieces)


def data_token(octets):
    length = len(octets)
    return (bytes([length]) if length < 200 else b"\xc9" + length.to_bytes(4, "little")) + octets


def assemble(text):
    octets = b""
    for word in re.findall(r'"[^"]*"|[][()]|[^][()\s]+', text):
        if word in PUNCTUATION:
            octets += bytes([PUNCTUATION[word]])
        elif word.startswith('"'):
            octets += data_token(word[1:-1].encode("latin-1"))
        elif word.isdigit():
            number = int(word)
            octets += (
                b"\xce%c" % number if number < 256 else b"\xcf\x08" + number.to_bytes(8, "little")
            )
        else:
            octets += b"\xd0" + data_token(word.encode())
    return octets


class Marked(Exception):
    """A mark came."""


class Line:
    """One TCP connection."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self.pending = bytearray()

    @classmethod
    async def to(cls, port, **options):
        return cls(*await asyncio.open_connection("127.0.0.1", port, **options))

    def send(self, octets):
        self.writer.write(octets)

    def say(self, text):
        self.send(record(assemble(text)))

    def put(self, data, eof=True):
        self.send(record(data_token(data)) + (EOF if eof else b""))

    async def next_record(self):
        async with asyncio.timeout(30):
            count = int.from_bytes(await self.reader.readexactly(2), "big")
            return await self.reader.readexactly(count)

    async def take(self, count):
        while len(self.pending) < count:
            if not (octets := await self.next_record()):
                self.pending.clear()
                raise Marked
            self.pending += octets
        taken = bytes(self.pending[:count])
        del self.pending[:count]
        return taken

    async def token(self):
        """Data as bytes, and anything else as the paper prints it."""
        [code] = await self.take(1)
        if code < 200:
            return await self.take(code)
        if code == 201:
            return await self.take(int.from_bytes(await self.take(4), "little"))
        if code in (206, 207):
            length = 1 if code == 206 else (await self.take(1))[0]
            return str(int.from_bytes(await self.take(length), "little"))
        if code == 208:
            return (await self.token()).decode()
        return next(word for word, value in PUNCTUATION.items() if value == code)

    async def hear(self, first=None):
        words = [first or await self.token()]
        assert words == ["("]
        while words[-1] != ")":
            token = await self.token()
            words.append(f'"{token.decode("latin-1")}"' if isinstance(token, bytes) else token)
        text = ""
        for word in words:
            text += word if word in ")]" or text[-1:] in "([" else " " + word
        return text

    async def get(self, count=None):
        """File data, up to EOF or to a count."""
        data = bytearray()
        while count is None or len(data) < count:
            if isinstance(token := await self.token(), str):
                assert (token, count) == ("EOF", None)
                break
            data += token
        return bytes(data)

    async def seek_mark(self, identifier):
        self.pending.clear()
        while True:
            while await self.next_record():
                pass
            if await self.token() == identifier:
                return

    async def is_closed(self):
        """Read to the end, which must come."""
        async with asyncio.timeout(30):
            try:
                while await self.reader.read(2**20):
                    pass
            except ConnectionError:
                pass
        return True


class User(Line):
    """A control connection, whose first data connection has the handles "i" and "o"."""

    data = None

    def __init__(self, reader, writer):
        super().__init__(reader, writer)
        self.lines = [self]

    def start(self, command, tid="t"):
        name, _, arguments = command.partition(" ")
        self.say(f'({name} "{tid}" {arguments})')

    async def ask(self, command):
        """The values of a command's response, or the three-letter code of its error."""
        self.start(command)
        return await self.answer(command.partition(" ")[0])

    async def answer(self, name, tid="t"):
        reply = await self.hear()
        if error := re.match(rf'\(ERROR "{tid}" "(...)" \[', reply):
            return error[1]
        assert reply.startswith(f'({name} "{tid}"'), reply
        return reply[len(name) + len(tid) + 5 : -1]

    async def ok(self, command):
        values = await self.ask(command)
        assert not re.fullmatch("[A-Z?]{3}", values), f"{command} gave {values}"
        return values

    async def data_connection(self, input_handle, output_handle):
        port = await self.ok(f'DATA-CONNECTION "{input_handle}" "{output_handle}"')
        self.lines.append(await Line.to(int(port.strip('"'))))
        return self.lines[-1]

    async def write(self, pathname, data, options="T BYTE-SIZE 8"):
        await self.ok(f'OPEN "o" "{pathname}" OUTPUT {options}')
        self.data.put(data)
        return await self.ok('CLOSE "o"')

    async def read(self, pathname, options="T BYTE-SIZE 8"):
        await self.ok(f'OPEN "i" "{pathname}" INPUT {options}')
        data = await self.data.get()
        await self.ok('CLOSE "i"')
        return data

    async def names(self, pathname, control=""):
        await self.ok(f'DIRECTORY "i" "{pathname}" [FAST {control}] []')
        return re.findall(r'\["([^"]*)"\]', await self.data.hear())

    async def resynchronize_input(self):
        identifier = await self.ok('RESYNCHRONIZE-DATA-CHANNEL "i"')
        await self.data.seek_mark(identifier.strip('"').encode())

    async def resynchronize_output(self, identifier="unique"):
        self.start(f'RESYNCHRONIZE-DATA-CHANNEL "o" "{identifier}"')
        self.data.send(marked(b"DUMMY-IDENTIFIER") + marked(identifier.encode()))
        assert await self.answer("RESYNCHRONIZE-DATA-CHANNEL") == ""


def marked(identifier):
    return MARK + record(data_token(identifier))

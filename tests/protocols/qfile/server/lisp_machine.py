"""A user side that keeps the habits of MIT's Lisp-machine client, as its source shows them.

It sends that client's commands to a UNIX host, and reads replies by position, as that client does.
"""

import re
from contextlib import asynccontextmanager
from dataclasses import dataclass

from tests.protocols.qfile.server.conftest import DATA, EOF, MARK, WORDS, text_of

OPENED = re.compile(r' (\d\d/\d\d/\d\d \d\d:\d\d:\d\d) (\d+) (T|NIL) (T|NIL) "([^"/]*)"\|([^|]+)\|')
CLOSED = re.compile(r" (\d\d/\d\d/\d\d \d\d:\d\d:\d\d) (\d+)\|([^|]+)\|")


class FileError(Exception):
    """The server refused a command. The text is its code."""


@dataclass
class Stream:
    date: str
    length: int
    qfasl: bool
    characters: bool
    author: str
    truename: str
    at_eof: bool = False

    @property
    def identity(self):
        """What Zmacs compares before a save, to see whether someone else has written the file."""
        return self.truename, self.date


class LispMachine:
    def __init__(self, user):
        self.user = user

    async def command(self, command):
        reply = await self.user.ask(command)
        if reply[:1] not in " |":
            raise FileError(reply)
        return reply

    async def open(self, handle, options, pathname):
        reply = await self.command(f"{handle} OPEN {options}|{pathname}|")
        date, length, qfasl, characters, author, truename = OPENED.fullmatch(reply).groups()
        return Stream(date, int(length), qfasl == "T", characters == "T", author, truename)

    async def probe(self, pathname):
        return await self.open("", "PROBE CHARACTER IF-DOES-NOT-EXIST ERROR", pathname)

    async def read_to_eof(self, stream):
        data = b""
        while (packet := await self.user.data.receive()).opcode != EOF:
            assert packet.opcode in (DATA, WORDS), packet
            data += packet.data
        stream.at_eof = True
        return data

    async def close_input(self, stream):
        """At the EOF it reads to the mark whatever the reply. Before it, only after a success."""
        if stream.at_eof:
            self.user.say("T2 I CLOSE")
            await self.user.take(MARK)
            assert (await self.user.hear()).startswith("T2 I CLOSE")
        else:
            stream.date, _, stream.truename = CLOSED.fullmatch(
                await self.command("I CLOSE")
            ).groups()
            await self.user.take(MARK)

    async def read(self, pathname, options="CHARACTER"):
        stream = await self.open("I", f"READ {options}", pathname)
        data = await self.read_to_eof(stream)
        await self.close_input(stream)
        return stream, data

    @asynccontextmanager
    async def output(self, pathname, options="CHARACTER"):
        """An error in the block aborts the write. The EOF is acknowledged before either ending."""
        stream = await self.open("O", f"WRITE {options}", pathname)
        try:
            yield stream
        except BaseException:
            await self._end_data()
            await self.user.ask("O DELETE")
            raise
        else:
            await self._end_data()
        finally:
            self.user.data.send(MARK)
            stream.date, _, stream.truename = CLOSED.fullmatch(
                await self.command("O CLOSE")
            ).groups()

    async def _end_data(self):
        self.user.data.send(EOF)
        await self.user.data.acknowledged()

    async def save(self, pathname, text):
        async with self.output(pathname) as stream:
            self.user.data.send(DATA, text)
        return stream

    async def directory(self, pattern, options=" DELETED"):
        """Each record's properties by its name, in order. The first has the name ""."""
        await self.command(f"I DIRECTORY{options}|{pattern}|")
        stream = Stream("", 0, False, True, "", pattern)
        lines = iter(text_of(await self.read_to_eof(stream)).split("|")[:-1])
        await self.close_input(stream)
        records = {}
        for name in lines:
            pairs = (line.partition(" ") for line in iter(lines.__next__, ""))
            records[name] = {key: value if space else True for key, space, value in pairs}
        return records

    async def file_properties(self, pathname):
        """The first file of a listing, whatever its name."""
        _, *files = (await self.directory(pathname)).items()
        if not files:
            raise FileError("FNF")
        return files[0]

    async def change_properties(self, pathname, *lines):
        await self.command(f" CHANGE-PROPERTIES|{pathname}|{'|'.join(lines)}|")

    async def copy_file(self, pathname, to):
        name, properties = await self.file_properties(pathname)
        size = properties["BYTE-SIZE"]
        kind, opcode = {"8": ("CHARACTER", DATA), "16": ("BINARY", WORDS)}[size]
        source = await self.open("I", f"READ {kind} BYTE-SIZE {size}", name)
        async with self.output(to, kind if opcode == DATA else f"{kind} BYTE-SIZE {size}"):
            date = f"{source.date[:6]}19{source.date[6:]}"  # It prints the year in full.
            await self.command(f"O CHANGE-PROPERTIES|CREATION-DATE {date}|AUTHOR {source.author}|")
            self.user.data.send(opcode, await self.read_to_eof(source))
        await self.close_input(source)

    async def delete_file(self, pathname):
        await self.command(f" DELETE|{(await self.probe(pathname)).truename}|")

    async def rename_file(self, pathname, to):
        await self.command(f" RENAME|{(await self.probe(pathname)).truename}|{to}|")

    async def dired_rename(self, pathname, to):
        stream = await self.open("I", "READ CHARACTER", pathname)
        try:
            await self.command(f"I RENAME|{to}|")
        finally:
            await self.close_input(stream)
        return stream.truename

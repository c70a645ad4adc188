"""A stand-in for ITS's FILE server, with those of its habits that the location must meet."""

import asyncio
import re
from contextlib import suppress
from dataclasses import dataclass, field

NL = "\x8d"


@dataclass
class File:
    words: list = field(default_factory=list)
    characters: int | None = field(default=None, compare=False)
    """Its length, if it was written as 7-bit bytes."""
    date: tuple = (1, 2, 85, 3, 4, 5)
    """The month, the day, the years since 1900, and the time."""
    author: str | None = "DB"
    link: str | None = None


def text(characters, counted=True, **others):
    padded = characters + b"\3" * (-len(characters) % 5)
    words = [
        sum(code << 29 - 7 * place for place, code in enumerate(padded[at : at + 5]))
        for at in range(0, len(padded), 5)
    ]
    return File(words, len(characters) if counted else None, **others)


def _names(pathname):
    parts = re.findall("(?:\x11.|[^ ;])+", pathname.removeprefix("DSK:"))
    return tuple(part.replace("\x11", "") for part in parts)


def _spelt(directory, *names):
    return f"DSK: {directory}; " + " ".join(name.replace(" ", "\x11 ") for name in names)


class Refused(Exception):
    pass


class Its:
    def __init__(self, host):
        self.directories = {"DB": {}, "MOON": {}, ".": {}}
        self.tasks = []
        self.login_refusal = None
        host.listen("FILE", lambda link: self.tasks.append(asyncio.create_task(self._serve(link))))

    async def stop(self):
        for task in self.tasks:
            task.cancel()
        await asyncio.gather(*self.tasks, return_exceptions=True)

    async def _serve(self, control):
        job = _Job(self.directories, control)
        with suppress(ConnectionError):
            while True:
                first, *lines = (await control.receive()).data.decode("latin-1").split(NL)
                tid, handle, command, *words = first.split(" ")
                try:
                    if lines and (lines[-1] == "") == (command == "CREATE-LINK"):
                        raise Refused("BUG F Illegal request format")
                    if command == "LOGIN" and self.login_refusal:
                        raise Refused(self.login_refusal)
                    run = getattr(job, command.lower().replace("-", "_"))
                    reply = command + (await run(handle, words, *filter(None, lines)) or "")
                except Refused as error:
                    reply = f"ERROR {error}"
                control.send(0o200, f"{tid} {handle} {reply}".encode("latin-1"))


class _Job:
    def __init__(self, directories, control):
        self.directories, self.control = directories, control

    def _place(self, pathname, exists=False):
        directory, *names = _names(pathname)
        if directory not in self.directories:
            raise Refused("DNF F NON-EXISTENT DIRECTORY")
        if exists and tuple(names) not in self.directories[directory]:
            raise Refused("FNF F FILE NOT FOUND")
        return self.directories[directory], tuple(names)

    async def login(self, handle, words):
        return f" DB DB{NL}???{NL}-"

    async def data_connection(self, handle, words):
        self.data = await self.control.host.call(self.control.peer, words[1])

    async def undata_connection(self, handle, words):
        self.data.abort()

    async def directory(self, handle, words, pattern):
        if "DIRECTORIES-ONLY" in words:
            records = [[_spelt(name)] for name in self.directories]
        else:
            files, wanted = self._place(pattern)
            numbers = [two for one, two in files if one == wanted[0] and two.isdigit()]
            if wanted[1] == ">" and numbers:
                wanted = wanted[0], max(numbers, key=int)
            records = [
                [_spelt(_names(pattern)[0], *names), *self._properties(file)]
                for names, file in files.items()
                if all(part in ("*", name) for part, name in zip(wanted, names, strict=True))
            ]
        listing = "".join(
            NL.join(record) + 2 * NL for record in [["", "BLOCK-SIZE 36864"], *records]
        )
        self.data.send(0o200, listing.encode("latin-1"))
        self.data.send(0o14)

    def _properties(self, file):
        if file.link:
            yield f"LINK-TO {file.link}"
        elif file.characters is None:
            yield from ("BYTE-SIZE 36", f"LENGTH-IN-BYTES {len(file.words)}")
        else:
            yield from ("BYTE-SIZE 7", f"LENGTH-IN-BYTES {file.characters}")
        month, day, year, *time = file.date
        yield "CREATION-DATE {:02}/{:02}/{:02} {:02}:{:02}:{:02}".format(
            month, day, year % 100, *time
        )
        if file.author:
            yield f"AUTHOR {file.author}"

    async def open(self, handle, words, pathname):
        files, names = self._place(pathname, exists="READ" in words)
        if "READ" in words:
            self.file = files[names]
            assert not self.file.link or "INHIBIT-LINKS" in words
            if "BINARY" in words:
                thirds = (
                    word >> shift & 0o7777 for word in self.file.words for shift in (24, 12, 0)
                )
                self.data.send(0o300, b"".join(third.to_bytes(2, "little") for third in thirds))
            self.data.send(0o14)
        else:
            assert words in (["WRITE", "CHARACTER", "RAW"], ["WRITE", "BINARY", "BYTE-SIZE", "12"])
            self.output, self.writing = pathname, asyncio.create_task(self._take("RAW" in words))
        return f" 01/02/85 03:04:05 0 NIL{NL}{pathname}{NL}"

    async def _take(self, characters):
        data = b""
        while (packet := await self.data.receive()).opcode != 0o201:
            data += packet.data
        if characters:
            return text(bytes(code & 0o177 for code in data))
        thirds = [int.from_bytes(data[at : at + 2], "little") for at in range(0, len(data), 2)]
        return File([a << 24 | b << 12 | c for a, b, c in zip(*[iter(thirds)] * 3, strict=True)])

    async def close(self, handle, words):
        if handle.startswith("I"):
            return self.data.send(0o201)
        files, names = self._place(self.output)
        files[names] = await self.writing
        return f" 01/02/85 03:04:05 0 0{NL}{self.output}{NL}"

    async def change_properties(self, handle, words, *lines):
        for name, _, value in (line.partition(" ") for line in lines):
            if name == "AUTHOR":
                self.file.author = value if value in self.directories else None
            else:
                self.file.date = tuple(map(int, re.findall(r"\d+", value)))

    async def create_directory(self, handle, words, pathname):
        self.directories.setdefault(_names(pathname)[0], {})

    async def create_link(self, handle, words, pathname, target):
        files, names = self._place(pathname)
        files[names] = File(link=target.removeprefix("DSK: "))

    async def delete(self, handle, words, pathname):
        files, names = self._place(pathname, exists=True)
        del files[names]

    async def rename(self, handle, words, old, new):
        (files, names), (same, new_names) = self._place(old, exists=True), self._place(new)
        if same is not files or (new_names in files and new_names != names):
            raise Refused("REF F FILE ALREADY EXISTS")
        files[new_names] = files.pop(names)

"""Validates a bag (RFC 8493), on the host or in an archive.

The bag's files are listed first, and a manifest's names are only ever looked up in that list. So
nothing that a bag says can make us open a file outside it.
"""

import codecs
import hashlib
import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import aclosing
from typing import NoReturn

from backends.model import Kind
from gateway.locations.base import Place
from gateway.locations.errors import FAILURES, Fatal, LocationError, explain
from gateway.locations.host import Host
from gateway.locations.model import Item
from gateway.operations.walk import below

_MAX_SHOWN = 5
_ALGORITHMS = {
    name.replace("_", ""): name for name in hashlib.algorithms_guaranteed if "shake" not in name
}
_MANIFEST = re.compile(r"(tag)?manifest-([^/]+)\.txt", re.IGNORECASE)
_ENTRY = re.compile(r"([0-9A-Fa-f]+)[ \t]+(.+)")
_DECLARATION = re.compile(
    r"BagIt-Version[ \t]*:[ \t]*([0-9]{1,3})\.([0-9]{1,3})[ \t]*\n"
    r"Tag-File-Character-Encoding[ \t]*:[ \t]*(\S+)[ \t\n]*"
)
_ESCAPE = re.compile("%(0A|0D|25)", re.IGNORECASE)


class ValidBag:
    """A bag that has passed `validate`, with its list of files."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.files: dict[str, Item] = {}
        """Every file, by its path within the bag."""
        self.in_manifests: set[str] = set()
        """The paths of the files that a manifest lists."""
        self.info = ""
        """The text of `bag-info.txt`, with each line ended by LF."""
        self._encoding, self._strict = "utf-8", True
        self._by_normal_form: dict[str, list[str]] = defaultdict(list)

    def refuse(self, *causes: str) -> NoReturn:
        more = f"; and {len(causes) - _MAX_SHOWN:,} more" if causes[_MAX_SHOWN:] else ""
        told = "; ".join(cause.rstrip(".") for cause in causes[:_MAX_SHOWN])
        raise LocationError(f"The bag {self.place} is damaged: {told}{more}.")

    def find_file(self, listed: str) -> str | None:
        """Return the file that a listed path means, whatever its normal form (section 6.1)."""
        if listed in self.files:
            return listed
        alike = self._by_normal_form.get(unicodedata.normalize("NFC", listed), [])
        return alike[0] if len(alike) == 1 else None

    async def read(self, name: str) -> bytes:
        """Return a tag file's content. Refuse one that is implausibly long for this many files."""
        item = self.files[name]
        if (item.size or 0) > 2**28 + 4096 * len(self.files):
            self.refuse(f"{name} is too large for a tag file")
        async with aclosing(self.place.location.read(item)) as chunks:
            return b"".join([chunk async for chunk in chunks])

    async def _check(self) -> None:
        await self._list_files()
        await self._check_declaration()
        payload = {name for name in self.files if name.startswith("data/")}
        sums: dict[str, list[tuple[str, str, str]]] = defaultdict(list)
        faults, manifests = list[str](), 0
        for name in sorted(self.files):
            match = _MANIFEST.fullmatch(name)
            if match and (kind := re.sub("[-_]", "", match[2].lower())) in _ALGORITHMS:
                listed = self._parse_manifest(name, await self._lines(name), not match[1], faults)
                for file, checksum in listed.items():
                    sums[file].append((_ALGORITHMS[kind], checksum, name))
                manifests += not match[1]
                if self._strict and not match[1]:
                    faults += [f"{file} is not in {name}" for file in sorted(payload - set(listed))]
        if not manifests:
            self.refuse("it has no manifest of a known algorithm, such as manifest-sha256.txt")
        if not self._strict:
            faults += [f"{file} is in no manifest" for file in sorted(payload - set(sums))]
        for line in await self._lines("fetch.txt"):
            if not line.strip():
                continue
            if _leads_outside(name := line.split(None, 2)[-1].removeprefix("./"), True):
                faults.append(f"fetch.txt lists {name}, which is outside data/")
            elif not self._find_escaped(name):
                faults.append(f"{name} is in fetch.txt, and has not been fetched")
        for file in [] if faults else sorted(sums):
            faults += await self._mismatches(file, sums[file])
        if faults:
            self.refuse(*dict.fromkeys(faults))
        self.in_manifests = set(sums)
        await self._read_bag_info(payload)

    async def _list_files(self) -> None:
        """List the files. Refuse special ones: a link may lead outside, and a pipe never ends."""
        location, top = self.place.location, self.place.path
        if faults := location.faults(True):
            self.refuse(*(f"{what}: {why}" for what, why in faults))
        async for versions in below(location, Item(top, Kind.DIRECTORY)):
            name = "/".join((item := versions[-1]).path[len(top) :])
            if any(each.kind not in (Kind.FILE, Kind.DIRECTORY) for each in versions):
                self.refuse(f"{name} is not an ordinary file")
            elif len(versions) > 1:
                self.refuse(f"{name} is in it twice")
            elif item.kind is Kind.FILE:
                self.files[name] = item
                self._by_normal_form[unicodedata.normalize("NFC", name)].append(name)
        if not await location.is_directory((*top, "data")):
            self.refuse("it has no directory called data")

    async def _check_declaration(self) -> None:
        """Check `bagit.txt` (section 2.1.1). Before 1.0, blanks were allowed around a colon."""
        text = "\n".join(await self._lines("bagit.txt", allow_bom=False))
        match = _DECLARATION.fullmatch(text)
        self._strict = not match or int(match[1]) >= 1
        if not match or (self._strict and re.search(r"[ \t]:", text)):
            self.refuse(
                "bagit.txt should be just the lines `BagIt-Version: 1.0` and "
                "`Tag-File-Character-Encoding: UTF-8`, or the like, with no byte-order mark"
            )
        if int(match[1]) > 1:
            raise LocationError(
                f"{self.place} is a bag of version {match[1]}, which is unknown here."
            )
        try:
            "a".encode(match[3])
        except (LookupError, ValueError):
            self.refuse(f"bagit.txt names the encoding {match[3]}, which is unknown")
        self._encoding = codecs.lookup(match[3]).name

    async def _lines(self, name: str, allow_bom: bool = True) -> list[str]:
        """Return a tag file's lines. Only CR and LF end a line."""
        try:
            text = (await self.read(name)).decode(self._encoding) if name in self.files else ""
        except UnicodeError:
            self.refuse(f"{name} is not in {self._encoding}")
        return re.split("\r\n|\r|\n", text.removeprefix("\ufeff") if allow_bom else text)

    def _parse_manifest(
        self, name: str, lines: Iterable[str], payload: bool, faults: list[str]
    ) -> dict[str, str]:
        """Return each file's checksum, and add errors to `faults` (sections 2.1.3 and 2.2.1)."""
        sums: dict[str, str] = {}
        for number, line in enumerate(lines, 1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            if not (match := _ENTRY.fullmatch(line.lstrip(" \t"))):
                self.refuse(f"line {number} of {name} is not a checksum and a path")
            checksum, path = match[1].lower(), match[2].removeprefix("*").removeprefix("./")
            if _leads_outside(path, payload):
                faults.append(
                    f"{name} lists {path}, which is outside {'data/' if payload else 'it'}"
                )
            elif not (file := self._find_escaped(path)):
                faults.append(f"{path} is in {name}, and is missing")
            elif file in sums and (self._strict or sums[file] != checksum):
                faults.append(f"{file} is in {name} twice")
            else:
                sums[file] = checksum
        return sums

    def _find_escaped(self, path: str) -> str | None:
        """Return the file for an escaped path. BagIt 1.0 writes % as %25, but some tools do not."""
        decoded = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), path)
        breaks = re.sub("(?i)%0([AD])", lambda match: chr(int(match[1], 16)), path)
        readings = (decoded, breaks, path) if self._strict else (path, breaks, decoded)
        found = next(filter(None, map(self.find_file, (*readings, path.rstrip(" \t")))), None)
        on_host = isinstance(self.place.location, Host)
        if on_host and not (found or path.isascii() or sys.getfilesystemencoding() == "utf-8"):
            raise locale_error(f"{path} cannot be found in the bag")
        return found

    async def _mismatches(self, file: str, sums: list[tuple[str, str, str]]) -> list[str]:
        digests = [hashlib.new(algorithm, usedforsecurity=False) for algorithm, _, _ in sums]
        try:
            async with aclosing(self.place.location.read(self.files[file])) as chunks:
                async for chunk in chunks:
                    for digest in digests:
                        digest.update(chunk)
        except Fatal:
            raise
        except FAILURES as error:
            return [f"{file}: {explain(error)}"]
        return [
            f"{file} does not match its checksum in {manifest}"
            for digest, (_, checksum, manifest) in zip(digests, sums, strict=True)
            if digest.hexdigest() != checksum
        ]

    async def _read_bag_info(self, payload: set[str]) -> None:
        name = "bag-info.txt" if "bag-info.txt" in self.files else "package-info.txt"
        self.info = "".join(f"{line}\n" for line in await self._lines(name) if line.strip())
        actual = sum(self.files[file].size or 0 for file in payload), len(payload)
        for said in re.findall(r"(?im)^Payload-Oxum[ \t]*:[ \t]*(.*?)[ \t]*$", self.info):
            match = re.fullmatch(r"([0-9]{1,30})\.([0-9]{1,30})", said)
            if not match or (int(match[1]), int(match[2])) != actual:
                self.refuse(f"{name} has a Payload-Oxum of {said}, not {actual[0]}.{actual[1]}")


async def validate(place: Place) -> ValidBag:
    """Check a bag's structure and every checksum. Raise `LocationError` if it is not valid."""
    if not await place.location.is_directory(place.path) or not await place.location.find(
        (*place.path, "bagit.txt")
    ):
        raise LocationError(f"{place} is not a bag: it has no bagit.txt. Try `copy -r`.")
    bag = ValidBag(place)
    await bag._check()
    return bag


def locale_error(what: str) -> LocationError:
    """Return the error for a name that the host's locale spells wrongly, or cannot spell."""
    charset = sys.getfilesystemencoding()
    return LocationError(f"{what}: this locale has file names in {charset}. Set LC_ALL=C.UTF-8.")


def _leads_outside(path: str, payload: bool) -> bool:
    names = path.split("/")
    return ".." in names or not names[0] or (payload and names[0] != "data")

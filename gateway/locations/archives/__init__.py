"""Tar and zip files as locations. A command imports nothing here until one is named."""

from gateway.locations.archives.members import Format
from gateway.locations.archives.reading import Archive
from gateway.locations.archives.tar import Tar
from gateway.locations.archives.writing import NewArchive
from gateway.locations.archives.zip import Zip
from gateway.locations.base import Location

_FORMATS: dict[str, Format] = {"tar": Tar(), "zip": Zip()}


async def open_archive(kind: str, file: str, new: bool, charset: str | None = None) -> Location:
    format = _FORMATS[kind]
    return NewArchive(format, file) if new else await Archive(format, file).load(charset)


def detect_format(file: str) -> str:
    """Return "zip" if the file starts like a zip file, and otherwise "tar"."""
    with open(file, "rb") as opened:
        return "zip" if opened.read(4) in (b"PK\3\4", b"PK\5\6") else "tar"

"""A store with three crowded homes, made once for all the rows that need it."""

import asyncio
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks.installation import HISTORICAL, Installation
from benchmarks.rig import Rig
from protocols.edinburgh.codec.names import FILES_1983

_AT_ONCE = 256


@dataclass(frozen=True)
class Home:
    user: str
    files: int

    def __str__(self) -> str:
        return f"{self.files:,} entries"

    def names(self) -> list[str]:
        """They are too long for the Edinburgh dialects, where each has an alias."""
        return [f"quarterly-report-{number:06}.txt" for number in range(self.files)]


def homes(rig: Rig) -> tuple[Home, Home, Home]:
    entries = rig.scale.entries
    return Home("few", entries), Home("some", 10 * entries), Home("many", 100 * entries)


def vacant(rig: Rig, directory: Path) -> Installation:
    """The same homes, empty. There is no SFTP, whose slow imports would mask a slow start."""
    return Installation(directory, rig.pid_file, [home.user for home in homes(rig)], HISTORICAL)


@dataclass(frozen=True)
class Crowded:
    installation: Installation
    aliases: dict[Home, list[str]]
    """What 1983 calls each home's files."""


@cache
def crowded(rig: Rig) -> Crowded:
    installation = vacant(rig, rig.directory / "crowded")
    return Crowded(
        installation, {home: asyncio.run(_fill(installation, home)) for home in homes(rig)}
    )


async def _fill(installation: Installation, home: Home) -> list[str]:
    paths, entries = (f"/{home.user}/{name}" for name in home.names()), []
    async with installation.administer() as admin:

        async def make_files() -> None:
            for path in paths:
                entries.append(await admin.session.write_file(path, path.encode()))

        await asyncio.gather(*(make_files() for _ in range(_AT_ONCE)))
        return [await admin.session.shown_name(entry, FILES_1983) for entry in entries]

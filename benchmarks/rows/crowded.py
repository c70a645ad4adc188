"""A store with three crowded homes, made once for all the rows that need it."""

import asyncio
from dataclasses import dataclass
from pathlib import Path

from benchmarks.installation import HISTORICAL, Installation
from benchmarks.rig import Rig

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


def crowded(rig: Rig) -> Installation:
    if not rig.crowded:
        installation = vacant(rig, rig.directory / "crowded")
        asyncio.run(_fill(installation, homes(rig)))
        rig.crowded = installation
    return rig.crowded


async def _fill(installation: Installation, homes: tuple[Home, ...]) -> None:
    paths = (f"/{home.user}/{name}" for home in homes for name in home.names())
    async with installation.administer() as admin:

        async def make_files() -> None:
            for path in paths:
                await admin.session.write_file(path, path.encode())

        await asyncio.gather(*(make_files() for _ in range(_AT_ONCE)))

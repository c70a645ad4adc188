"""Results, targets, and the table that shows them."""

import os
import platform
import re
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from benchmarks.peers.servers import find_vsftpd

_HEADINGS = "Work", "Gateway", "Compared with", "Ratio", "Target", "Result"
MET, MISSED = "met", "**missed**"


@dataclass(frozen=True)
class Line:
    work: str
    ours: str
    others: str = ""
    ratio: str = ""
    target: str = ""
    result: str = ""


def figure(value: float, unit: str) -> str:
    """At least three significant digits."""
    places = 0 if value >= 100 else 1 if value >= 10 else 2 if value >= 1 else 3
    return f"{value:,.{places}f} {unit}"


def size(count: int) -> str:
    power = min((count.bit_length() - 1) // 10, 3)
    return f"{count / 1024**power:g} {('B', 'KiB', 'MiB', 'GiB')[power]}"


def rate(
    work: str,
    unit: str,
    ours: float,
    others: dict[str, float],
    at_least: float | None,
    of: str | None = None,
) -> Line:
    """More is better. The target, if any, is a multiple `of` one other, by default the fastest."""
    if of is None:
        of = max(others, key=others.__getitem__, default="a peer")
    shown = "; ".join(f"{name} {figure(value, unit)}" for name, value in others.items())
    ratios = "; ".join(f"{ours / value:.2f}" for value in others.values())
    if at_least is None:
        return Line(work, figure(ours, unit), shown, ratios, "none")
    result = _verdict(ours >= at_least * others[of]) if of in others else "not compared"
    return Line(work, figure(ours, unit), shown, ratios, f"≥ {at_least:g} x {of}", result)


def cost(work: str, unit: str, ours: float, other: str, theirs: float, at_most: float) -> Line:
    """Less is better."""
    return Line(
        work,
        figure(ours, unit),
        f"{other} {figure(theirs, unit)}",
        f"{ours / theirs:.2f}",
        f"≤ {at_most:g} x",
        _verdict(ours <= at_most * theirs),
    )


def bound(work: str, unit: str, ours: float, under: float, remark: str = "") -> Line:
    return Line(work, figure(ours, unit), remark, "", f"< {under:g} {unit}", _verdict(ours < under))


def _verdict(met: bool) -> str:
    return MET if met else MISSED


def table(lines: Iterable[Line]) -> str:
    return markdown(_HEADINGS, map(astuple, lines))


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---"] * len(headings)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (headings, rule, *rows))


def machine(directory: Path) -> str:
    """The hardware and the software, in a sentence."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    parts = [
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores",
        f"{memory / 2**30:.0f} GiB",
        _file_system(directory),
        f"Linux {platform.release()}",
        f"Python {platform.python_version()}",
    ]
    for package in "uvloop", "pyftpdlib":
        with suppress(PackageNotFoundError):
            parts.append(f"{package} {version(package)}")
    if vsftpd := find_vsftpd():
        with suppress(OSError):
            parts.append(_vsftpd_version(vsftpd))
    return ", ".join(parts) + "."


def _file_system(directory: Path) -> str:
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    above = [mount for mount in reversed(mounts) if directory.is_relative_to(mount[1])]
    device, _, kind, *_ = max(above, key=lambda mount: len(mount[1]))
    return f"{kind} on {device}"


def _vsftpd_version(program: str) -> str:
    """It writes this to its standard input."""
    ours, theirs = os.pipe()
    with open(ours) as answer:
        with open(theirs, "w") as end:
            subprocess.run([program, "-v"], stdin=end, stdout=end, check=False)
        return answer.read().replace(": version", "").strip()

"""The lines of several runs made into one table, with a range wherever their figures differ."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import astuple, replace

from benchmarks.report import MET, MISSED, Line

_NUMBER = re.compile(r"(\d+(?:,\d{3})*(?:\.\d+)?)")


def ranges(lines: Iterable[Line], runs: int) -> list[Line]:
    """One line for each piece of work. One that a run did not measure says so."""
    by_work = defaultdict(list)
    for line in lines:
        by_work[line.work].append(line)
    merged = []
    for same in by_work.values():
        line = Line(*map(_spanning, zip(*map(astuple, same), strict=True)))
        results = [each.result for each in same]
        if MET in results and MISSED in results:
            line = replace(line, result=f"{MISSED} in {results.count(MISSED)} of {len(same)}")
        if len(same) < runs:
            line = replace(line, work=f"{line.work} ({len(same)} of {runs} runs)")
        merged.append(line)
    return merged


def _spanning(cells: Sequence[str]) -> str:
    """Cells that differ in more than their numbers are listed."""
    pieces = [_NUMBER.split(cell) for cell in cells]
    if len({tuple(each[::2]) for each in pieces}) > 1:
        return ", or ".join(dict.fromkeys(cells))
    return "".join(map(_span, zip(*pieces, strict=True)))


def _span(pieces: Sequence[str]) -> str:
    if len(set(pieces)) == 1:
        return pieces[0]
    least, *_, most = sorted(pieces, key=lambda number: float(number.replace(",", "")))
    return f"{least} to {most}"

"""What a program may rely on, as lines of text.

At a release, `python -m tests.released.surface > tests/released/VERSION.txt` records the lines that
no earlier record has. First add any new member that the manual leaves private to `PLUMBING` in
`declared.py`, any such parameter to `PRIVATE_PARAMETERS`, and any new field of a request to
`scenario.py`. A record never changes afterwards.
"""

import asyncio
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

import gateway
from tests.released.declared import declared
from tests.released.scenario import observe


def records():
    """Each release's lines, by its version."""
    files = sorted(Path(__file__).parent.glob("*.txt"))
    return {file.stem: file.read_text("utf-8").splitlines() for file in files}


def describe():
    return list(dict.fromkeys([*declared(), *asyncio.run(observe())]))


def _overlooked(lines):
    """The routes, and the commands that print JSON, that the scenario has not tried."""
    yield from (route for route in _routes_in_source() if f"route {route}" not in lines)
    for command in re.findall(r"^command (.* --(?:json|report))\b", "\n".join(lines), re.MULTILINE):
        if not any(line.startswith(f"json {command} ") for line in lines):
            yield command


def _routes_in_source():
    for file in Path(gateway.__file__).parent.rglob("*.py"):
        source = file.read_text("utf-8")
        for method, path in re.findall(r'web\.(get|put|post|patch|delete)\(\s*"(/[^"]*)"', source):
            choice = re.search(r"\{\w+:([\w|]+)\}", path)
            paths = [path.replace(choice[0], x) for x in choice[1].split("|")] if choice else [path]
            yield from (f"{method.upper()} {each}" for each in paths)


def _record():
    with redirect_stdout(sys.stderr):  # The gateway logs to standard output.
        lines = describe()
    if overlooked := list(_overlooked(lines)):
        sys.exit(f"Add these to scenario.py: {', '.join(overlooked)}")
    earlier = {line for record in records().values() for line in record}
    sys.stdout.writelines(f"{line}\n" for line in lines if line not in earlier)


if __name__ == "__main__":
    _record()

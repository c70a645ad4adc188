"""A manifest, which says what a tree should hold: `sha256sum`'s output, or a copy's report."""

import json
from collections import defaultdict
from dataclasses import dataclass, field, fields
from itertools import takewhile
from urllib.parse import unquote

from backends.names import HeldName
from gateway.convert import versions as in_names
from gateway.locations.base import Place
from gateway.locations.errors import BadRequest
from gateway.locations.model import Path
from gateway.operations.report import Outcome, Status
from protocols.checksum_lines import parse_line


@dataclass(frozen=True, slots=True)
class Checksum:
    """The digest that a file should have."""

    algorithm: str
    digest: str
    older: bool = False
    """True if it is for one of the file's older versions, and not for the newest."""


@dataclass
class Manifest:
    """Each file's checksums, by its path within the tree."""

    files: dict[Path, list[Checksum]] = field(default_factory=lambda: defaultdict(list))
    faults: list[tuple[str, str]] = field(default_factory=list)
    """What a report cannot vouch for, and why."""


async def parse_manifest(text: str, name: str, directory: Place) -> Manifest:
    """Read the text of the file `name`, for a check of `directory`. Raise `BadRequest` if bad."""
    try:
        if text.lstrip().startswith("{"):
            manifest = await _from_report(text, name, directory)
        else:
            manifest = _from_lines(text, name, directory)
    except json.JSONDecodeError as error:
        raise BadRequest(f"Line {error.lineno} of {name} cannot be read as JSON.") from None
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise BadRequest(f"{name} is not a report that `copy --report` wrote.") from None
    if not manifest.files and not manifest.faults:
        raise BadRequest(f"{name} lists no files, so there is nothing to check.")
    return manifest


def _from_lines(text: str, name: str, directory: Place) -> Manifest:
    manifest, top = Manifest(), directory.path
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            algorithm, digest, file = parse_line(line)
            path, above = _names(file), top if file.startswith("/") else ()
            if ".." in path or not _is_below(path, above):
                raise ValueError(f"{file} is not within {directory}")
        except ValueError as error:
            raise BadRequest(f"Line {number} of {name} cannot be read: {error}.") from None
        manifest.files[path[len(above) :]].append(Checksum(algorithm, digest))
    return manifest


async def _from_report(text: str, name: str, directory: Place) -> Manifest:
    """Take the copy's destinations that lie in `directory`, or else its sources that do.

    If none does, `directory` is taken for a later copy of the whole destination.
    """
    report, manifest = json.loads(text), Manifest()
    known = {each.name for each in fields(Outcome)}  # Another release may write more.
    outcomes = [
        Outcome(**{key: value for key, value in entry.items() if key in known})
        for entry in (*report["files"], *report["directories"])
    ]
    if not report["finished"]:
        manifest.faults.append((name, "The copy was interrupted, so its report is not complete."))
    manifest.faults += [
        (each.source, "Its copy failed, so the report has no checksum for it.")
        for each in outcomes
        if each.status == Status.FAILED
    ]
    absent = Status.FAILED, Status.SKIPPED, Status.REMOVED
    arrived = [each for each in outcomes if each.status not in absent and not each.deleted]
    top, at_source = _shown_path(str(directory)), False
    paths = [_shown_path(each.destination or "") for each in arrived]
    if not any(_is_below(path, top) for path in paths):
        paths = [_shown_path(each.source) for each in arrived]
        if not (at_source := any(_is_below(path, top) for path in paths)):
            paths = list(map(_wanted_path, arrived))
            top = await _top_of_copy(paths, directory)
    by_path = defaultdict(list)
    for path, outcome in zip(paths, arrived, strict=True):
        if outcome.sha256 and _is_below(path, top):
            by_path[path[len(top) :]].append(outcome)
    for path, versions in by_path.items():
        newest = _newest(versions)
        for each in versions:
            digest = (at_source and each.source_sha256) or each.sha256
            older = (each.version, each.sha256) != (newest.version, newest.sha256)
            manifest.files[path].append(Checksum("sha256", str(digest), older))
    return manifest


async def _top_of_copy(paths: list[Path], directory: Place) -> Path:
    """Return the directory that a copy's contents were put in, which its report does not state."""
    levels = takewhile(lambda names: len(set(names)) == 1, zip(*paths, strict=False))
    common = tuple(names[0] for names in levels)
    if all(path == common for path in paths):
        return common[:-1]
    if common not in paths:
        return common
    # The directory that holds all the rest is either the top, or the only name in the top. Only
    # in the second case does the copy have that name nested one level deeper than the report.
    nested = [common[-1]]
    while (*common, *nested) in paths:
        nested.append(common[-1])
    return common[:-1] if await directory.location.find((*directory.path, *nested)) else common


def _newest(versions: list[Outcome]) -> Outcome:
    """Return the newest version. If the files `a.7` and `a` became versions, that is `a`."""
    if len({each.source for each in versions}) > 1:
        for each in versions:
            number = in_names.parse(_shown_path(each.source)[-1])
            if not number or number[2] != each.version:
                return each
    return max(versions, key=lambda each: each.version or 0)


def _wanted_path(outcome: Outcome) -> Path:
    """Return a destination's path with each stand-in, such as `makefile~2`, spelt as its source."""
    names = list(_shown_path(outcome.destination or ""))
    for at, former in enumerate(_shown_path(outcome.source)[::-1][: len(names)], 1):
        names[-at] = HeldName(names[-at], former).wanted
    return tuple(names)


def _shown_path(location: str) -> Path:
    """Split a location as `Location.show` gives it. Any scheme and host come first, as names."""
    if "://" not in location:
        return _names(location)
    return tuple(unquote(name, errors="surrogateescape") for name in _names(location))


def _names(path: str) -> Path:
    return tuple(name for name in path.split("/") if name not in ("", "."))


def _is_below(path: Path, directory: Path) -> bool:
    return len(path) > len(directory) and path[: len(directory)] == directory

"""`copy`, `export` and `import`."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from backends.model import Kind
from backends.names import fold
from gateway.cli.arguments import in_store, version_option, with_places
from gateway.cli.context import size_text
from gateway.migrate.copying import Copy
from gateway.migrate.delivery import Options
from gateway.migrate.errors import BadRequest, Missing
from gateway.migrate.locations.base import Place
from gateway.migrate.locations.connect import Places
from gateway.migrate.locations.url import require_host_path
from gateway.migrate.model import Item
from gateway.migrate.report import Outcome, Report, Status, is_report
from gateway.migrate.source import selection_of
from gateway.migrate.text import LINES, Form
from gateway.textfile import read_text
from protocols.trace import printable

F = TypeVar("F", bound=Callable[..., Any])

_report_option = click.option(
    "--report",
    "report_file",
    type=click.Path(dir_okay=False, writable=True, allow_dash=True),
    help="Write JSON: each file's source, destination and SHA-256, and what was not carried.",
)
_dry_run_option = click.option(
    "-n", "--dry-run", is_flag=True, help="Show what would happen, and change nothing."
)
_overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace files that exist and are different."
)


def _text_options(command: F) -> F:
    for side, noun in (("to", "destination"), ("from", "source")):
        lines, charset = f"How the {noun} ends its lines.", f"The {noun}'s character set."
        choice = click.Choice(LINES, case_sensitive=False)
        command = click.option(f"--{side}-lines", type=choice, help=lines)(command)
        command = click.option(f"--{side}-charset", metavar="NAME", help=charset)(command)
    return command


@click.command()
@click.argument("sources", nargs=-1, required=True, metavar="SRC...")
@click.argument("destination", metavar="DST")
@click.option("-r", "-R", "--recursive", is_flag=True, help="Put SRC's contents into DST.")
@_dry_run_option
@_overwrite_option
@_report_option
@click.option(
    "--files-from",
    type=click.Path(allow_dash=True),
    metavar="FILE",
    help="Copy only these paths within SRC, one to a line. SMFS needs this.",
)
@version_option
@click.option("--modes", is_flag=True, help="Let Unix modes decide access, even to widen it.")
@click.option("--text", is_flag=True, help="Convert text. The options below imply this.")
@_text_options
@with_places
async def copy(
    places: Places,
    sources: tuple[str, ...],
    destination: str,
    recursive: bool,
    dry_run: bool,
    overwrite: bool,
    report_file: str | None,
    files_from: str | None,
    version: int,
    modes: bool,
    text: bool,
    **sides: str | None,
) -> None:
    """Copy from any location to any other, and read each file back to verify it.

    Run it again to finish after an interruption: what has arrived is left alone.

    A character set is utf-8, ascii, latin-1, ebcdic, nfile, or another such as cp1252. Each side
    of a text conversion follows its world's custom unless it is named.
    """
    forms = [Form(sides[f"{side}_charset"], sides[f"{side}_lines"]) for side in ("from", "to")]
    only = None if files_from is None else selection_of(_lines_of(files_from))
    if only == {}:
        raise BadRequest(f"{files_from} names no files.")
    places.read_only = dry_run or not destination.lower().startswith("store:")
    origins = [await places.open(source) for source in sources]
    source, target = origins[0], await places.open(destination, apart=True)
    if any(origin.location is not source.location for origin in origins):
        raise BadRequest("All the sources of one copy must be in the same world and server.")
    conversion = None
    if text or any(sides.values()):
        conversion = forms[0].within(_custom(source)), forms[1].within(_custom(target))
    names = [await _versions(origin, version) for origin in origins]
    top, *_ = (versions[-1] for versions in names)
    if any(versions[-1].kind is Kind.DIRECTORY for versions in names):
        if len(names) > 1 or not (recursive or only):
            raise BadRequest("To copy a directory's contents, give -r and that one source.")
    elif only:
        raise BadRequest(f"With --files-from, {source} must be a directory.")
    with reporting(report_file, dry_run) as report:
        job = Copy(source, target, Options(overwrite, dry_run, modes, conversion), report)
        if top.kind is Kind.DIRECTORY:
            await job.tree(top, only)
        elif len(names) > 1:
            await job.files(names)
        else:
            await job.file(names[0], source.path[-1], into=destination.endswith("/"))


@click.command()
@click.argument("source", metavar="store:/PATH")
@click.argument("directory", metavar="DIR")
@_report_option
@with_places
async def export(places: Places, source: str, directory: str, report_file: str | None) -> None:
    """Write a tree to a BagIt bag in DIR, with every version and attribute."""
    from gateway.migrate.bag.exporting import export

    places.read_only = True
    place = await places.open(source)
    with reporting(report_file, False) as report:
        await export(in_store(place, "An export"), place.path, _bag_directory(directory), report)


@click.command("import")
@click.argument("directory", metavar="DIR")
@click.argument("destination", metavar="store:/PATH")
@_dry_run_option
@_overwrite_option
@_report_option
@with_places
async def import_(
    places: Places,
    directory: str,
    destination: str,
    dry_run: bool,
    overwrite: bool,
    report_file: str | None,
) -> None:
    """Put the contents of a BagIt bag, ours or anyone's, into a directory of the store."""
    from gateway.migrate.bag.importing import Import

    places.read_only = dry_run
    directory, place = _bag_directory(directory), await places.open(destination)
    store, status = in_store(place, "An import"), await (await places.administration()).status()
    with reporting(report_file, dry_run) as report:
        job = Import(store, place.path, Options(overwrite, dry_run), report)
        job.notice = lambda text: click.echo(printable(text), err=report_file == "-")
        await job.run(directory, status.partitions)


@contextmanager
def reporting(file: str | None, dry_run: bool) -> Iterator[Report]:
    """Show progress and each thing of note, then a summary. Any failure makes the exit status 1."""
    if file and file != "-":
        _require_place_for_report(Path(file).absolute())

    def say(text: str) -> None:
        print(printable(text), file=sys.stderr if file == "-" else sys.stdout)

    def tell(outcome: Outcome) -> None:
        if outcome.error:
            print(printable(f"fsgate: {outcome.source}: {outcome.error}"), file=sys.stderr)
        elif outcome.status is Status.SKIPPED or _is_respelt(outcome) or dry_run:
            say(_line(outcome))

    report = Report(keep=bool(file), tell=tell)
    try:
        with _progress(report):
            yield report
    finally:
        if file and (report.finished or report.outcomes):
            with click.open_file(file, "w", encoding="utf-8") as output:
                report.write(output, dry_run)  # type: ignore[arg-type]
    say(_summary(report, dry_run))
    if report.not_carried:
        counts = (f"{what} ({n:,})" for what, n in sorted(report.not_carried.items()))
        say(f"Not carried: {', '.join(counts)}.")
    if report.failures:
        raise click.exceptions.Exit(1)


def _require_place_for_report(path: Path) -> None:
    if not path.exists() and not os.access(path.parent, os.W_OK):
        raise BadRequest(f"The report cannot be written in {path.parent}.")
    if path.is_file():
        with path.open("rb") as file:
            if (start := file.read(64)) and not is_report(start):
                raise BadRequest(f"{path} exists and is not a report; give --report another name.")


async def _versions(place: Place, version: int) -> list[Item]:
    """What a source names, with the one that it means last."""
    item = await place.location.get(place.path, follow=True, version=version)
    if item.deleted:
        raise Missing(f"That version of {place} is deleted; `undelete` brings it back.")
    if version or item.kind is not Kind.FILE or "versions" not in place.location.world.holds:
        return [item]
    return [each for each in await place.location.find(place.path, follow=True) if each.live]


def _custom(place: Place) -> Form:
    return Form(place.location.world.charset, place.location.world.lines)


def _lines_of(name: str) -> list[str]:
    return read_text(Path("/dev/stdin" if name == "-" else name)).split("\n")


def _bag_directory(text: str) -> str:
    if text.lower().startswith("store:") or "://" in text:
        raise BadRequest("A bag is a directory on this host; check the order of the arguments.")
    require_host_path(text)
    return text


def _is_respelt(outcome: Outcome) -> bool:
    """Whether it was renamed in more than case."""
    if not outcome.renamed:
        return False
    old, new = (
        fold(str(text).rpartition("/")[2]) for text in (outcome.source, outcome.destination)
    )
    return old != new


def _line(outcome: Outcome) -> str:
    notes = ["renamed"] if outcome.renamed else []
    if outcome.not_carried:
        notes.append(f"not carried: {', '.join(outcome.not_carried)}")
    arrow = f" -> {outcome.destination}" if outcome.destination else ""
    return f"{outcome.status}: {outcome.source}{arrow}" + (
        f" ({'; '.join(notes)})" if notes else ""
    )


def _summary(report: Report, dry_run: bool) -> str:
    counts = [f"{n:,} {status}" for status in Status if (n := report.statuses[status])]
    counts += [f"{report.renamed:,} renamed"] if report.renamed else []
    size = f"{size_text(report.size)} {'to write' if dry_run else 'written and verified'}"
    return f"{'Dry run: ' if dry_run else ''}{', '.join(counts) or 'No files'}; {size}."


@contextmanager
def _progress(report: Report) -> Iterator[None]:
    with ExitStack() as stack:
        if sys.stderr.isatty():
            from rich import progress
            from rich.console import Console, RenderableType

            class Live(progress.Progress):
                def get_renderables(self) -> Iterator[RenderableType]:
                    for task in self.task_ids:
                        files = f"{report.statuses.total():,} files"
                        total = max(report.found, report.moved)
                        self.update(task, description=files, completed=report.moved, total=total)
                    yield from super().get_renderables()

            display = Live(
                "{task.description}",
                progress.BarColumn(),
                progress.DownloadColumn(binary_units=True),
                progress.TransferSpeedColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=sys.stdout.isatty(),
            )
            stack.enter_context(display).add_task("")
        yield

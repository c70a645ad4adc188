"""The output of a copy: a progress bar, a line for each notable file, and a summary."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import click

from gateway.cli.context import complain, count_text, size_text
from gateway.cli.prompts import progress_shown
from gateway.locations.errors import BadRequest
from gateway.operations.report import Outcome, Report, Status, is_report
from protocols.trace import printable

_RUN_AGAIN = "Run the same command again to finish; what has arrived is left alone."
_MAX_UNCONVERTED = 10
"""How many unconverted files are named in the output. `--report` names them all."""
_NUMBERED_THRESHOLD = 10
"""Suggest `--from-versions` if this many names look numbered, and at least one in this many."""


@contextmanager
def reporting(file: str | None, dry_run: bool, resumable: bool = True) -> Iterator[Report]:
    """Yield a `Report`, and print its progress and summary. Any failure gives exit status 1.

    A destination that is not `resumable` appears whole or not at all.
    """
    if file and file != "-":
        _require_place_for_report(Path(file).absolute())

    def say(text: str) -> None:
        print(printable(text), file=sys.stderr if file == "-" else sys.stdout)

    def tell(outcome: Outcome) -> None:
        if outcome.error:
            complain(outcome.failure)
        elif dry_run and (outcome.status is Status.UNCHANGED or "directory" in outcome.not_carried):
            pass
        elif (
            dry_run
            or outcome.status in (Status.SKIPPED, Status.REMOVED)
            or (outcome.renamed and not outcome.respelt)
            or (outcome.unconverted and report.unconverted <= _MAX_UNCONVERTED)
        ):
            say(_line(outcome))

    report = Report(keep=bool(file), tell=tell)
    report.notice, report.itemizes = say, bool(file)
    try:
        with progress_bar(report):
            yield report
    except BaseException as error:
        if not dry_run and (report.statuses or not isinstance(error, Exception)):
            done = f"{_summary(report, dry_run)} {report.advice or _RUN_AGAIN}"
            made = resumable or report.finished
            say(f"Stopped: {done if made else 'nothing was made, so start again.'}")
        raise
    finally:
        if file and (report.finished or report.outcomes):
            typed = click.get_current_context().meta["typed"]
            with click.open_file(file, "w", encoding="utf-8") as output:
                report.write(output, dry_run, typed)  # type: ignore[arg-type]
    say(("Dry run: " if dry_run else "") + _summary(report, dry_run))
    for remark in _remarks(report):
        say(remark)
    for sentence in report.kept:
        complain(sentence)
    if report.failures or report.kept:
        raise click.exceptions.Exit(1)


def tell_briefly(outcome: Outcome) -> None:
    """Print a failure or a change of name, for a command that prints no summary."""
    if outcome.error:
        complain(outcome.failure)
    elif outcome.renamed:
        click.echo(printable(f"{outcome.source} -> {outcome.destination} (renamed)"))


def _require_place_for_report(path: Path) -> None:
    if not path.exists() and not os.access(path.parent, os.W_OK):
        raise BadRequest(f"The report cannot be written in {path.parent}.")
    if path.is_file():
        with path.open("rb") as file:
            if (start := file.read(64)) and not is_report(start):
                raise BadRequest(f"{path} exists and is not a report; give --report another name.")


def _line(outcome: Outcome) -> str:
    notes = ["renamed"] if outcome.renamed and not outcome.respelt else []
    notes += ["not text, so unconverted"] if outcome.unconverted else []
    if outcome.status is Status.REMOVED and outcome.version:
        notes.append(f"version {outcome.version}")
    if outcome.not_carried:
        notes.append(f"not carried: {', '.join(outcome.not_carried)}")
    arrow = f" -> {outcome.destination}" if outcome.destination else ""
    return f"{outcome.status}: {outcome.source}{arrow}" + (
        f" ({'; '.join(notes)})" if notes else ""
    )


def _summary(report: Report, dry_run: bool) -> str:
    numbers: dict[str, int] = {status: report.statuses[status] for status in Status}
    numbers |= {"renamed": report.renamed - report.respelt, "excluded": report.excluded}
    counts = [f"{number:,} {what}" for what, number in numbers.items() if number]
    size = f"{size_text(report.size)} {'to write' if dry_run else 'written and verified'}"
    return f"{', '.join(counts) or 'No files'}; {size}."


def _remarks(report: Report) -> Iterator[str]:
    if report.not_carried:
        counts = (f"{what} ({n:,})" for what, n in sorted(report.not_carried.items()))
        yield f"Not carried: {', '.join(counts)}."
    if report.unconverted:
        more = "; --report names them all" if report.unconverted > _MAX_UNCONVERTED else ""
        yield f"Not text, and so not converted: {count_text(report.unconverted, 'file')}{more}."
    numbered = report.numbered_names
    if numbered.total() >= max(_NUMBERED_THRESHOLD, report.statuses.total() / _NUMBERED_THRESHOLD):
        styles = ",".join(style for style, _ in numbered.most_common())
        yield (
            f"{numbered.total():,} names seem to end in a version number. To have them as "
            f"versions, copy afresh with `copy --from-versions {styles}`."
        )


def progress_bar(report: Report) -> AbstractContextManager[None]:
    report.shows_progress = sys.stderr.isatty()
    return showing(
        lambda: (count_text(report.statuses.total(), "file"), report.moved, report.found)
    )


@contextmanager
def showing(state: Callable[[], tuple[str, int, int]]) -> Iterator[None]:
    """Show a label, the bytes done and their total on standard error, if that is a terminal."""
    with ExitStack() as stack:
        if sys.stderr.isatty():
            from rich import progress
            from rich.console import Console, RenderableType

            class Live(progress.Progress):
                def get_renderables(self) -> Iterator[RenderableType]:
                    for task in self.task_ids:
                        label, done, total = state()
                        self.update(task, description=label, completed=done, total=max(done, total))
                    yield from super().get_renderables()

            display = Live(
                "{task.description}",
                progress.BarColumn(),
                progress.DownloadColumn(binary_units=True),
                progress.TransferSpeedColumn(),
                progress.TimeRemainingColumn(),
                "left",
                console=Console(stderr=True, soft_wrap=True),
                transient=True,
                redirect_stdout=sys.stdout.isatty(),
            )
            stack.enter_context(display).add_task("")
            stack.callback(progress_shown.reset, progress_shown.set(display))
        yield

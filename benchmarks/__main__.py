"""python -m benchmarks"""

import time
from dataclasses import astuple, replace
from pathlib import Path

import click

from benchmarks.errors import Failure
from benchmarks.options import directory_option, pid_file_option, workspace
from benchmarks.ranges import ranges
from benchmarks.report import Line, machine, table
from benchmarks.rig import FULL, QUICK, Rig
from benchmarks.rows import ROWS


@click.command(epilog=f"The rows are {', '.join(ROWS)}.")
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)), metavar="[ROW]...")
@click.option("--rounds", type=click.IntRange(1), help="Rounds to a median.  [default: 5]")
@click.option("--runs", type=click.IntRange(1), default=1, help="Whole runs, shown as ranges.")
@click.option("--quick", is_flag=True, help="Small sizes and one round, to see that all runs.")
@click.option("--files", type=click.IntRange(1), help="Files in the tree rows.  [default: 20000]")
@directory_option
@pid_file_option
def main(
    rows: tuple[str, ...],
    rounds: int | None,
    runs: int,
    quick: bool,
    files: int | None,
    directory: Path | None,
    pid_file: Path | None,
) -> None:
    """Measure the gateway beside other servers, rclone and restic, and print a Markdown table.

    The exit status is 1 if a row could not be measured. A missed target is only reported.
    """
    lines: list[Line] = []
    failures: list[str] = []
    notices = ["At this scale the figures say nothing of the targets."] if quick else []
    rounds = rounds or (1 if quick else 5)
    scale = QUICK if quick else FULL
    scale = replace(scale, files=files or scale.files)
    about = ""
    try:
        for _ in range(runs):
            with workspace(directory) as place:
                about = f"Runs: {runs}. Rounds: {rounds}. Machine: {machine(place)}"
                rig = Rig(place, scale, rounds, pid_file, notices)
                for name in rows or ROWS:
                    if not _measure(rig, name, lines):
                        failures.append(f"The row `{name}` failed.")
    except KeyboardInterrupt:
        failures.append("The benchmark was interrupted.")
        click.echo(err=True)
    remarks = dict.fromkeys([*notices, *failures])
    click.echo("\n\n".join([table(ranges(lines, runs)), about, *remarks]))
    raise SystemExit(1 if failures else 0)


def _measure(rig: Rig, name: str, lines: list[Line]) -> bool:
    """Add a row's lines, and show each on standard error meanwhile. False if the row failed."""
    start = time.monotonic()
    try:
        with rig.row():
            for line in ROWS[name](rig):
                lines.append(line)
                click.echo(f"{name}: {'; '.join(filter(None, astuple(line)))}", err=True)
    except (Failure, OSError) as error:
        click.echo(f"{name} failed. {error}", err=True)
        return False
    click.echo(f"{name} took {time.monotonic() - start:.0f} s", err=True)
    return True


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")

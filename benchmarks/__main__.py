"""python -m benchmarks"""

import time
from pathlib import Path

import click

from benchmarks.errors import Failure
from benchmarks.options import directory_option, pid_file_option, workspace
from benchmarks.report import Line, machine, table
from benchmarks.rig import FULL, QUICK, Rig
from benchmarks.rows import ROWS


@click.command(epilog=f"The rows are {', '.join(ROWS)}.")
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)), metavar="[ROW]...")
@click.option("--rounds", type=click.IntRange(1), help="Rounds to a median.  [default: 5]")
@click.option("--quick", is_flag=True, help="Small sizes and one round, to see that all runs.")
@directory_option
@pid_file_option
def main(
    rows: tuple[str, ...],
    rounds: int | None,
    quick: bool,
    directory: Path | None,
    pid_file: Path | None,
) -> None:
    """Measure the gateway beside pyftpdlib and vsftpd, and print a Markdown table.

    The exit status is 1 if a row could not be measured. A missed target is only reported.
    """
    lines: list[Line] = []
    failures: list[str] = []
    with workspace(directory) as place:
        rig = Rig(place, QUICK if quick else FULL, rounds or (1 if quick else 5), pid_file)
        for name in rows or ROWS:
            click.echo(f"{name}: ", nl=False, err=True)
            start = time.monotonic()
            try:
                with rig.row():
                    lines.extend(ROWS[name](rig))
            except (Failure, OSError) as error:
                failures.append(f"The row `{name}` failed.")
                click.echo(f"failed. {error}", err=True)
            except KeyboardInterrupt:
                failures.append(f"The run was interrupted in the row `{name}`.")
                click.echo(err=True)
                break
            else:
                click.echo(f"{time.monotonic() - start:.0f} s", err=True)
        if quick:
            rig.notices.append("At this scale the figures say nothing of the targets.")
        about = f"Rounds: {rig.rounds}. Machine: {machine(place)}"
    click.echo("\n\n".join([table(lines), about, *dict.fromkeys(rig.notices), *failures]))
    raise SystemExit(1 if failures else 0)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")

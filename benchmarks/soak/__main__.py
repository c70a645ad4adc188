"""python -m benchmarks.soak"""

from dataclasses import astuple, fields
from pathlib import Path

import click

from benchmarks.installation import SOAKED, Installation
from benchmarks.options import directory_option, pid_file_option, workspace
from benchmarks.report import markdown
from benchmarks.soak.crowd import Tally
from benchmarks.soak.run import Holdings, soak

_PROBLEMS_SHOWN = 20


def _headings(kind: type[Tally | Holdings]) -> list[str]:
    return ["", *(field.name.replace("_", " ").capitalize() for field in fields(kind))]


def _row(name: str, counts: Tally | Holdings) -> list[str]:
    return [name, *(f"{count:,}" for count in astuple(counts))]


@click.command(context_settings={"show_default": True})
@click.option("--clients", type=click.IntRange(1), default=1000, help="How many at once.")
@click.option("--seconds", type=click.FloatRange(0), default=60, help="How long they work.")
@click.option("--seed", type=int, default=0, help="It fixes the choices, but not their timing.")
@directory_option
@pid_file_option
def main(
    clients: int, seconds: float, seed: int, directory: Path | None, pid_file: Path | None
) -> None:
    """Set many clients on shared files, kill some, and audit what is left.

    The exit status is 1 for wrong data, an unexpected error, a failed check or a leak.
    """
    with workspace(directory) as place:
        installation = Installation(place / "gateway", pid_file, protocols=SOAKED)
        outcome = soak(installation, clients, seconds, seed)
    tallies = (_row(protocol, tally) for protocol, tally in outcome.tallies.items())
    click.echo(markdown(_headings(Tally), tallies) + "\n")
    if outcome.before and outcome.after:
        holdings = _row("Before", outcome.before), _row("After", outcome.after)
        click.echo(markdown(_headings(Holdings), holdings) + "\n")
        click.echo(f"Peak memory was {outcome.peak_memory / 2**20:.0f} MiB.")
    if outcome.problems:
        shown = outcome.problems[:_PROBLEMS_SHOWN]
        raise click.ClickException("\n".join([f"Problems: {len(outcome.problems)}.", *shown]))
    click.echo("Every read was right, the store checks clean, and nothing leaked.")


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.soak")

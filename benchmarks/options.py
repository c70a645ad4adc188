"""What the benchmark's and the soak's command lines have in common."""

import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from gateway.cli import logs

directory_option = click.option(
    "--directory",
    type=click.Path(exists=True, file_okay=False, writable=True, path_type=Path),
    help="Keep the data under here, on the disk to be measured.  [default: $TMPDIR or /tmp]",
)
pid_file_option = click.option(
    "--pid-file",
    type=click.Path(dir_okay=False, resolve_path=True, path_type=Path),
    help="Keep the gateway's process id here while it runs, for a profiler.",
)


@contextmanager
def workspace(directory: Path | None) -> Iterator[Path]:
    """A temporary directory. It goes, as do the servers, even after SIGTERM."""
    if sys.platform != "linux":
        raise click.ClickException("This reads /proc, so it runs only on Linux.")
    logs.configure("error")  # The rows that open a store themselves must not print in the table.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="fsgate-", dir=directory) as made:
        yield Path(made).resolve()

"""Letting a command clean up when SIGTERM or SIGHUP stops it."""

import asyncio
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click

from gateway.cli.context import complain


@contextmanager
def cancel_on_signal() -> Iterator[None]:
    """Make SIGTERM and SIGHUP cancel the command, as Control-C does. A repeated signal kills it.

    A signal that is ignored, as under `nohup`, stays ignored.
    """
    task, stopped_by = asyncio.current_task(), 0

    def stop(number: int, _: object) -> None:
        nonlocal stopped_by
        assert task
        stopped_by = number
        signal.signal(number, signal.SIG_DFL)
        task.get_loop().call_soon_threadsafe(task.cancel)

    ours = threading.current_thread() is threading.main_thread()
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, stop) for number in numbers if ours}
    try:
        yield
    except asyncio.CancelledError as error:
        for note in getattr(error, "__notes__", ()):
            complain(note)
        if not stopped_by:
            raise
        raise click.exceptions.Exit(128 + stopped_by) from None
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)

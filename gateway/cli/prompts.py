"""Reading passwords and other input from a terminal or pipe, without blocking the event loop.

A read on the loop's own thread would delay Control-C until the answer came, and stall whatever
the command keeps alive, such as its Chaosnet connections.
"""

import asyncio
import functools
import signal
import sys
import termios
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, BinaryIO, TextIO, TypeVar

import click

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")

progress_shown: "ContextVar[Progress | None]" = ContextVar("progress_shown", default=None)
"""The progress bar on display, if any. It is hidden during a prompt, which it would draw over."""


async def read_in_thread(read: Callable[[], T]) -> T:
    """Call `read` on a daemon thread. The loop's executor is not used, since exit waits for it."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(read())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


async def piped_password() -> str:
    """Return the next line of standard input, or "" at the end of the input."""
    return _decoded(await read_in_thread(standard_input().readline), sys.stdin.errors or "strict")


async def ask_password(prompt: str) -> str:
    with _without_progress():
        keyboard, screen = _terminal()
        with _without_echo(keyboard):
            click.echo(f"{prompt}: ", screen, nl=False)
            line = await read_in_thread(keyboard.readline)
        click.echo(file=screen)
    if not line:
        raise click.Abort
    return _decoded(line, "strict")


async def ask_new_password() -> str:
    while True:
        if password := await ask_password("Password"):
            if password == await ask_password("Repeat for confirmation"):
                return password
            click.echo("The two passwords differ.", err=True)


def _decoded(line: bytes, errors: str) -> str:
    try:
        return line.decode(sys.stdin.encoding, errors).rstrip("\r\n")
    except UnicodeDecodeError:
        raise click.UsageError(f"The password is not {sys.stdin.encoding} text.") from None


def standard_input() -> BinaryIO:
    """Return unbuffered stdin, since Python aborts at exit if a thread is in a buffered read."""
    return getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)


@functools.cache
def _terminal() -> tuple[BinaryIO, TextIO]:
    """Open the controlling terminal, or use stdin and stderr. Left open: a thread may read it."""
    try:
        return open("/dev/tty", "rb", buffering=0), open("/dev/tty", "w", errors="replace")
    except OSError:
        return standard_input(), sys.stderr


@contextmanager
def _without_progress() -> Iterator[None]:
    if progress := progress_shown.get():
        progress.stop()
    yield
    if progress:
        progress.start()


@contextmanager
def _without_echo(keyboard: BinaryIO) -> Iterator[None]:
    """Turn off the terminal's echo, and discard earlier input, which has been shown."""
    before, quiet = termios.tcgetattr(keyboard), termios.tcgetattr(keyboard)
    quiet[3] &= ~termios.ECHO

    def resume(*_: object) -> None:
        """Turn the echo off again, since the shell leaves it on after Control-Z and `fg`."""
        with suppress(termios.error):
            termios.tcsetattr(keyboard, termios.TCSANOW, quiet)

    termios.tcsetattr(keyboard, termios.TCSAFLUSH, quiet)
    handler = signal.signal(signal.SIGCONT, resume)
    try:
        yield
    finally:
        signal.signal(signal.SIGCONT, handler)
        with suppress(termios.error):  # The terminal may have hung up.
            termios.tcsetattr(keyboard, termios.TCSAFLUSH, before)

"""Waiting for a person or a pipe, while the event loop goes on.

A read on the loop's own thread would leave Control-C waiting for the answer, and with it whatever
the command keeps alive, such as its Chaosnet connections.
"""

import asyncio
import sys
import termios
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar

import click

T = TypeVar("T")


async def patiently(read: Callable[[], T]) -> T:
    """Read on a thread. It is not the loop's executor's, since an exit waits for those."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(read())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


async def read_password() -> str | None:
    """The next line of standard input, or None at its end."""
    # Python aborts at its exit if a thread is still within the buffer of standard input.
    unbuffered = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
    if not (line := await patiently(unbuffered.readline)):
        return None
    try:
        return line.decode(sys.stdin.encoding, sys.stdin.errors or "strict").rstrip("\r\n")
    except UnicodeDecodeError:
        raise click.UsageError(f"The password is not {sys.stdin.encoding} text.") from None


async def ask_password(prompt: str) -> str:
    """Ask without an echo. Standard input must be a terminal."""
    with _without_echo():
        _show(f"{prompt}: ")
        password = await read_password()
    _show("\n")
    if password is None:
        raise click.Abort
    return password


async def ask_new_password() -> str:
    while True:
        if password := await ask_password("Password"):
            if password == await ask_password("Repeat for confirmation"):
                return password
            _show("The two passwords differ.\n")


@contextmanager
def _without_echo() -> Iterator[None]:
    """What was typed before, and so was shown, is discarded."""
    before, quiet = termios.tcgetattr(sys.stdin), termios.tcgetattr(sys.stdin)
    quiet[3] &= ~termios.ECHO
    termios.tcsetattr(sys.stdin, termios.TCSAFLUSH, quiet)
    try:
        yield
    finally:
        with suppress(termios.error):  # The terminal may have hung up.
            termios.tcsetattr(sys.stdin, termios.TCSAFLUSH, before)


def _show(text: str) -> None:
    """On the terminal, since errors may be going to a file."""
    with ExitStack() as stack:
        screen = sys.stderr
        with suppress(OSError):
            screen = stack.enter_context(open("/dev/tty", "w", errors="replace"))
        click.echo(text, screen, nl=False)

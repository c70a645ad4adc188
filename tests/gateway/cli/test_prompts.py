"""Commands that wait for a password or a list, on a real terminal or pipe."""

import fcntl
import os
import pty
import signal
import subprocess
import sys
import termios
from contextlib import ExitStack

import pytest

from gateway import Gateway
from tests.conftest import eventually
from tests.gateway.running import FSGATE, environment

PASSWD = ("user", "passwd", "alice")
LS = ("ls", "nfile://alice@127.0.0.1:1/alice")
COPY = ("copy", "-r", "--files-from", "-", ".", "store:/alice")

UNINTERRUPTED = """
import signal, threading
from gateway.cli import main
threading.Thread(target=threading.Event().wait, daemon=True).start()
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
main()
"""
"""Another thread takes the signal, so it breaks off no read, like one that comes just before."""

CONTROLLED = """
import fcntl, termios
from gateway.cli import main
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
main()
"""


class Terminal:
    def __init__(self):
        self.keyboard, self.device = pty.openpty()

    def prompt(self):
        """All that is shown, up to the end of the next prompt."""
        shown = b""
        while not shown.endswith(b": "):
            shown += os.read(self.keyboard, 1024)
        return shown

    def type(self, keys):
        os.write(self.keyboard, keys)

    @property
    def echoes(self):
        return bool(termios.tcgetattr(self.device)[3] & termios.ECHO)

    def close(self):
        os.close(self.keyboard)
        os.close(self.device)


@pytest.fixture
def terminal():
    terminal = Terminal()
    yield terminal
    terminal.close()


@pytest.fixture
def start(config_file, terminal):
    def start(*arguments, program=None, **streams):
        command = [sys.executable, "-c", program] if program else FSGATE
        process = subprocess.Popen(
            [*command, "-c", config_file, *arguments],
            cwd=config_file.parent,
            env=environment(),
            start_new_session=True,
            **dict.fromkeys(("stdin", "stdout", "stderr"), terminal.device) | streams,
        )
        processes.enter_context(process)
        processes.callback(process.kill)
        return process

    with ExitStack() as processes:
        yield start


@pytest.mark.parametrize("program", [None, UNINTERRUPTED], ids=["plain", "uninterrupted"])
@pytest.mark.parametrize("arguments", [PASSWD, LS])
def test_one_control_c_ends_a_password_prompt(start, terminal, arguments, program):
    process = start(*arguments, program=program)
    assert b"Password" in terminal.prompt()
    assert not terminal.echoes
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=20) == 1
    assert terminal.echoes


def test_one_sigterm_ends_a_password_prompt(start, terminal):
    process = start(*LS, program=UNINTERRUPTED)
    terminal.prompt()
    process.terminate()
    assert process.wait(timeout=20) == 128 + signal.SIGTERM
    assert terminal.echoes


@pytest.mark.parametrize("arguments", [PASSWD, COPY])
async def test_one_control_c_ends_the_wait_for_a_pipe(start, arguments):
    process = start(*arguments, stdin=subprocess.PIPE, stderr=subprocess.PIPE)
    os.write(process.stdin.fileno(), b"half a li")
    await eventually(lambda: fcntl.ioctl(process.stdin, termios.FIONREAD, bytes(4)) == bytes(4))
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=20) == 1
    assert process.stderr.read() == b"\nAborted!\n"


@pytest.mark.parametrize("key", [b"\x03", b"\x04"], ids=["control-C", "control-D"])
def test_the_prompt_is_on_the_terminal_wherever_errors_go(start, terminal, key):
    process = start(*PASSWD, program=CONTROLLED, stderr=subprocess.DEVNULL)
    assert terminal.prompt() == b"Password: "
    terminal.type(key)
    assert process.wait(timeout=20) == 1


async def test_a_new_password_is_asked_for_until_it_is_typed_twice(start, terminal, config_file):
    process = start("user", "add", "bob", "--password", "-")
    for shown, keys in [
        (b"Password: ", b"\n"),
        (b"\r\nPassword: ", b"tiger\n"),
        (b"\r\nRepeat for confirmation: ", b"tigger\n"),
        (b"\r\nThe two passwords differ.\r\nPassword: ", b" a tiger\n"),
        (b"\r\nRepeat for confirmation: ", b" a tiger\n"),
    ]:
        assert terminal.prompt() == shown
        terminal.type(keys)
    assert process.wait(timeout=20) == 0
    assert terminal.echoes
    async with Gateway(config_file) as gateway:
        assert await gateway.store.logon("bob", " a tiger")


def test_a_password_that_is_not_text_is_refused(start, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "utf-8:strict")
    process = start(*PASSWD, stdin=subprocess.PIPE, stderr=subprocess.PIPE)
    _, errors = process.communicate(b"caf\xe9\n", timeout=20)
    assert process.returncode == 2
    assert b"The password is not utf-8 text." in errors

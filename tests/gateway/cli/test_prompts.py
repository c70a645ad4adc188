"""Commands that wait for a password or a list, on a real terminal or pipe."""

import asyncio
import fcntl
import os
import pty
import select
import signal
import subprocess
import sys
import termios
import time
from contextlib import ExitStack, closing

import pytest

from gateway import Gateway
from tests.conftest import eventually
from tests.gateway.running import FSGATE, environment

PASSWD = ("user", "passwd", "alice")
LS = ("ls", "nfile://alice@127.0.0.1:1/alice")
COPY = ("copy", "-r", "--files-from", "-", ".", "store:/alice")
CURSOR_HIDDEN, CURSOR_SHOWN = b"\x1b[?25l", b"\x1b[?25h"
"""Progress does the one when it starts, and the other when it stops."""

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
fcntl.ioctl(1, termios.TIOCSCTTY, 0)
main()
"""


class Terminal:
    def __init__(self):
        self.keyboard, self.device = pty.openpty()

    def prompt(self):
        """All that is shown, up to the end of the next prompt."""
        shown, deadline = b"", time.monotonic() + 60
        while not shown.endswith(b": "):
            left = deadline - time.monotonic()
            assert left > 0 and select.select([self.keyboard], [], [], left)[0], shown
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
    with closing(Terminal()) as terminal:
        yield terminal


@pytest.fixture
def start(config_file, terminal):
    def start(*arguments, program=None, **streams):
        command = [sys.executable, "-c", program] if program else FSGATE
        process = subprocess.Popen(
            [*command, "-c", config_file, *arguments],
            cwd=config_file.parent,
            env=environment(TERM="xterm", LC_ALL="C.UTF-8"),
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


@pytest.mark.parametrize("arguments", [PASSWD, LS])
def test_one_sigterm_ends_a_password_prompt(start, terminal, arguments):
    process = start(*arguments, program=UNINTERRUPTED)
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


def test_a_typed_password_that_is_not_text_is_refused(start, terminal):
    process = start(*PASSWD, program=CONTROLLED, stderr=subprocess.PIPE)
    terminal.prompt()
    terminal.type(b"caf\xe9\n")
    assert process.wait(timeout=20) == 2
    assert b"The password is not utf-8 text." in process.stderr.read()


def test_the_controlling_terminal_is_read_whatever_the_input_is(start, terminal):
    with closing(Terminal()) as other:
        process = start(*PASSWD, program=CONTROLLED, stdin=other.device)
        for shown in b"Password: ", b"\r\nRepeat for confirmation: ":
            assert terminal.prompt() == shown
            terminal.type(b"tiger\n")
        assert process.wait(timeout=20) == 0


async def test_the_echo_is_off_again_after_a_suspension(start, terminal):
    usual = termios.tcgetattr(terminal.device)
    process = start(*PASSWD)
    terminal.prompt()
    process.send_signal(signal.SIGSTOP)
    termios.tcsetattr(terminal.device, termios.TCSANOW, usual)
    process.send_signal(signal.SIGCONT)
    await eventually(lambda: not terminal.echoes)
    terminal.type(b"tiger\n")
    assert terminal.prompt() == b"\r\nRepeat for confirmation: "


async def test_progress_gives_way_to_a_redirectors_prompt(start, terminal, config_file):
    async with Gateway(config_file) as gateway:
        admin, (host, port) = gateway.store.administrator(), gateway.address("nfile")
        await admin.write_file("/alice/far", b"data")
        await admin.mkdir("/alice/tree")
        url = f"nfile://alice@{host}:{port}/alice/far"
        await admin.symlink("/alice/tree/near", url, external=True)
        process = start("copy", "-r", "--follow-redirectors", "store:/alice/tree", "out")
        shown = await asyncio.to_thread(terminal.prompt)
        assert shown.rindex(CURSOR_HIDDEN) < shown.rindex(CURSOR_SHOWN) < shown.index(b"Password")
        terminal.type(b"shrdlu\n")
        assert await asyncio.to_thread(process.wait, 20) == 0
    assert (config_file.parent / "out" / "near").read_bytes() == b"data"


@pytest.mark.parametrize("closed", ["<&-", "2>&-", "<&- >&- 2>&-"])
def test_a_closed_stream_is_an_empty_one(config_file, closed):
    command = ["sh", "-c", f'exec "$@" {closed}', "sh", *FSGATE, "-c", config_file]
    for arguments, status in (PASSWD, 2), (("mkdir", "store:/alice/new"), 0), (("check",), 0):
        ended = subprocess.run([*command, *arguments], env=environment(), stdin=subprocess.DEVNULL)
        assert ended.returncode == status

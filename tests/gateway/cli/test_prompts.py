"""Password prompts, on a real terminal."""

import os
import pty
import signal
import subprocess

import pytest

from tests.gateway.running import FSGATE, environment


@pytest.mark.parametrize(
    "arguments", [("user", "passwd", "alice"), ("ls", "nfile://alice@127.0.0.1:1/alice")]
)
def test_one_control_c_ends_a_password_prompt(config_file, arguments):
    ours, theirs = pty.openpty()
    terminal = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    command = [*FSGATE, "-c", config_file, *arguments]
    process = subprocess.Popen(command, env=environment(), start_new_session=True, **terminal)
    try:
        shown = b""
        while not shown.endswith(b": "):
            shown += os.read(ours, 1024)
        assert b"Password" in shown
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=20) != 0
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)

import json
import logging
import sys

import structlog

from gateway.cli import logs

HOSTILE = "a\x1b[2J\nforged\u202e"


def test_what_a_client_sent_stays_text(capsys):
    logs.configure(timestamps=False)
    try:
        raise ValueError(HOSTILE)
    except ValueError:
        structlog.get_logger().exception(HOSTILE, name=HOSTILE, names=[HOSTILE])
    first, *traceback = capsys.readouterr().err.splitlines()
    assert all(line.isprintable() for line in (first, *traceback))
    assert r"a\x1b[2J\nforged\u202e" in first
    assert traceback and all(line.startswith("    ") for line in traceback)


def test_json_has_one_event_a_line_from_every_library(capsys):
    logs.configure("warning", json=True)
    structlog.get_logger().info("too quiet")
    structlog.get_logger().warning("ours", name=HOSTILE)
    logging.getLogger("asyncio").error("theirs %d", 1)
    ours, theirs = map(json.loads, capsys.readouterr().err.splitlines())
    assert (ours["event"], ours["level"], ours["name"]) == ("ours", "warning", HOSTILE)
    assert (theirs["event"], theirs["level"], theirs["logger"]) == ("theirs 1", "error", "asyncio")


def test_a_log_that_cannot_be_written_is_no_error(tmp_path, monkeypatch):
    logs.configure()
    with (tmp_path / "log").open("w") as closed:
        monkeypatch.setattr(sys, "stderr", closed)
    structlog.get_logger().error("lost")
    assert (tmp_path / "log").read_text() == ""

"""Logging to standard error, as readable lines or JSON, with control characters escaped."""

import logging
import sys

import structlog
from structlog.typing import EventDict, Processor

from protocols.trace import printable


def configure(level: str = "info", *, json: bool = False, timestamps: bool = True) -> None:
    """Send structlog's events, and other libraries' warnings, to standard error."""
    processors: list[Processor] = [structlog.processors.add_log_level]
    if timestamps:
        form = "iso" if json else "%Y-%m-%d %H:%M:%S"
        processors.append(structlog.processors.TimeStamper(form, utc=json))
    processors.append(structlog.processors.format_exc_info)
    if json:
        processors.append(structlog.processors.JSONRenderer())
    else:
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(), exception_formatter=structlog.dev.plain_traceback
        )
        processors += [_escape_controls, renderer]
    structlog.configure(
        processors,
        structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _StandardError(),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Relay()], force=True)


def _escape_controls(_logger: object, _level: str, event: EventDict) -> EventDict:
    """Escape control characters. Indent a traceback's lines, so that none looks like an event."""
    for key, value in event.items():
        if key == "exception":
            event[key] = "\n".join(f"    {printable(line)}" for line in value.split("\n"))
        elif not isinstance(value, int | float | None):
            event[key] = printable(str(value))
    return event


class _StandardError:
    """A logger that ignores write errors, so a full disk or closed terminal stops no client."""

    def msg(self, line: str) -> None:
        try:
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()
        except (OSError, ValueError):
            return

    debug = info = warning = error = critical = msg


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log = structlog.get_logger()
        say = log.error if record.levelno >= logging.ERROR else log.warning
        say(record.getMessage(), logger=record.name, exc_info=record.exc_info)

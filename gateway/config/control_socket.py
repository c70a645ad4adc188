"""Finding a running gateway's control socket, without validating the configuration again.

A gateway that has accepted a file stamps its socket with the file's ctime. While the two agree, the
file is known to be valid. Once they differ, a command validates the whole file.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from gateway.textfile import read_text


def default_socket(file: Path) -> Path:
    """Return the socket's path for a configuration file that has no `control` key."""
    return file.resolve().with_suffix(".sock")


def ctime_of(file: Path) -> int | None:
    """Return the file's ctime, which no program can set back; None for a pipe or missing file."""
    with suppress(OSError):
        return file.stat().st_ctime_ns if file.is_file() else None
    return None


def stamp_socket(control: Path, ctime: int | None) -> None:
    """Set the socket's mtime to the ctime of the configuration file that the gateway accepted."""
    if ctime is not None:
        with suppress(OSError):  # Commands are then only slower.
            os.utime(control, ns=(ctime, ctime))


def stamped_socket(file: Path) -> Path | None:
    """Return `load(file).control` if that socket's stamp matches the file, and otherwise None."""
    ctime = ctime_of(file)
    with suppress(OSError, ValueError, RuntimeError):  # `load` will report a bad path.
        if ctime is not None and (control := _control_in(file)).stat().st_mtime_ns == ctime:
            return control
    return None


def _control_in(file: Path) -> Path:
    """Return the socket's path without validating the file. It is right only for a valid file."""
    text = read_text(file)
    if "control" not in text and "\\" not in text:  # Only an escape could hide the key.
        return default_socket(file)
    from gateway.config.document import read_document

    data = read_document(file).data
    named = data.get("control") if isinstance(data, Mapping) else None
    if not isinstance(named, str):
        return default_socket(file)
    return file.absolute().parent / Path(named).expanduser()

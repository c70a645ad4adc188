"""Finding a running gateway's control socket, without the cost of checking its file again.

A gateway that has accepted a file gives its socket that file's date. While the two agree, the file
is known to be sound. Once they differ, a command checks all of it.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from gateway.textfile import read_text


def beside(file: Path) -> Path:
    """The socket of a file that names none."""
    return file.resolve().with_suffix(".sock")


def date_of(file: Path) -> int | None:
    """When it last changed, by the date that no program can set back. None for a pipe."""
    with suppress(OSError):
        return file.stat().st_ctime_ns if file.is_file() else None
    return None


def vouch(control: Path, date: int | None) -> None:
    """Say that the gateway at this socket has accepted the file of that date."""
    if date is not None:
        with suppress(OSError):  # Commands are then only slower.
            os.utime(control, ns=(date, date))


def vouched_control(file: Path) -> Path | None:
    """What `load(file).control` is, if the gateway there has accepted the file as it now is."""
    date = date_of(file)
    with suppress(OSError, ValueError, RuntimeError):  # `load` says what is wrong with the path.
        if date is not None and (control := _control_in(file)).stat().st_mtime_ns == date:
            return control
    return None


def _control_in(file: Path) -> Path:
    """This is right only for a sound file."""
    text = read_text(file)
    if "control" not in text and "\\" not in text:  # Only an escape could hide the key.
        return beside(file)
    from gateway.config.document import read_document

    data = read_document(file).data
    named = data.get("control") if isinstance(data, Mapping) else None
    if not isinstance(named, str):
        return beside(file)
    return file.absolute().parent / Path(named).expanduser()

"""The `edinburgh:` section of the YAML, and the keys of an Edinburgh listener."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, IPvAnyAddress, model_validator

from backends.options import HostPath, Options, Size
from protocols.edinburgh.codec.names import PRINTER

DEVICE_NAME = re.compile("[A-Za-z0-9]{1,4}")


def _device_name(name: str) -> str:
    if not DEVICE_NAME.fullmatch(name) or name.upper() == PRINTER:
        raise ValueError(f"{name!r} cannot name a client; use up to four letters or digits, not LP")
    return name.upper()


def _store_path(path: str) -> str:
    if not path.startswith("/"):
        raise ValueError(f"{path!r} is not a path in the store; write one such as /sys/boot")
    return path


DeviceName = Annotated[str, AfterValidator(_device_name)]


class NamedClient(Options):
    """A client that commands can name: a device, in the 1977 paper's word."""

    address: IPvAnyAddress | None = None
    """Connections from here take the name. So do those to a listener whose `client` it is."""
    protected: bool = True
    """Whether other clients are barred from using it as inlet, outlet or command pair."""
    boot: Annotated[str, AfterValidator(_store_path)] | None = None


class Printer(Options):
    """Where the spooler delivers. With neither a directory nor a command, files wait."""

    directory: HostPath | None = None
    command: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """A program and its arguments. It reads each file on its standard input."""
    queue_size: Size = 64 * 1024 * 1024

    @model_validator(mode="after")
    def _one_destination(self) -> Self:
        if self.directory and self.command:
            raise ValueError("give the printer a directory or a command, not both")
        return self


class Edinburgh(Options):
    clients: dict[DeviceName, NamedClient] = Field(default_factory=dict)
    printer: Printer = Field(default_factory=Printer)


class ListenerOptions(Options):
    client: DeviceName | None = None
    """The name of whoever connects here."""
    period_limits: bool = False
    """Whether a directory has only as many slots as it had in its day."""


class ListenerOptions1977(ListenerOptions):
    close_is_bit9: bool = False
    """Whether an orderly close of the connection ends a WRITEFILE successfully."""

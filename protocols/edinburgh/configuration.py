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
    """The settings of a client that commands can name. The 1977 paper calls it a device."""

    address: IPvAnyAddress | None = None
    """Connections from this address get the name, as do those to a listener with this `client`."""
    protected: bool = True
    """Whether other clients are barred from using it as inlet, outlet or command pair."""
    boot: Annotated[str, AfterValidator(_store_path)] | None = None


class Printer(Options):
    """Where the spooler sends files. With neither a directory nor a command, they stay queued."""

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
    """The `edinburgh:` section, which all Edinburgh listeners share."""

    clients: dict[DeviceName, NamedClient] = Field(default_factory=dict)
    printer: Printer = Field(default_factory=Printer)


class ListenerOptions(Options):
    """The keys of an Edinburgh listener of any dialect."""

    client: DeviceName | None = None
    """The device name given to every client that connects to this listener."""
    period_limits: bool = False
    """Whether a directory is limited to the file and extent slots of the original filestore."""


class ListenerOptions1977(ListenerOptions):
    """The keys of a `filestore-1977` listener."""

    close_is_bit9: bool = False
    """Whether an orderly close of the connection ends a WRITEFILE successfully."""

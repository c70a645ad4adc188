"""The `mirror` backend: several devices that each hold the whole store.

`backends.volume.mirror.disks` keeps them in step.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Annotated
from urllib.parse import unquote

from pydantic import AfterValidator, Field

from backends.devices import Backend, Device
from backends.devices.registry import AnyBackend
from backends.devices.reopening import ReopeningDevice
from backends.errors import DeviceError, NotAStore, StoreLocked


def device_places(backend: Backend) -> list[str]:
    """Return the true path or the URI of each of a backend's devices, or else its kind."""
    if isinstance(backend, MirrorBackend):
        return [place for member in backend.devices for place in device_places(member)]
    if path := getattr(backend, "path", None):
        return [os.path.realpath(path)]
    uri, query, socket = str(getattr(backend, "uri", type(backend).__name__)).partition("?socket=")
    return [uri + query + (socket and os.path.realpath(unquote(socket)))]


def _distinct(members: list[Backend]) -> list[Backend]:
    places = [getattr(member, "path", None) or getattr(member, "uri", None) for member in members]
    for place in filter(None, places):
        if places.count(place) > 1:
            raise ValueError(f"{place} is named twice; a mirror needs separate devices")
    return members


def _placeholder(member: Backend, name: str, cause: DeviceError) -> Device:
    """Return a device that stands in for a member which failed to open, until it reconnects."""

    def open_late() -> Device:
        if where := member.vacancy():  # It may be the bare mount point of a disk that is away.
            raise DeviceError(f"There is no store {where}; a start would make one.")
        first, *more = devices = member.open()
        if more:
            for device in devices:
                device.close()
            raise DeviceError("A mirror within a mirror rejoins at the next start.")
        return first

    return ReopeningDevice(open_late, name, str(cause))


def open_existing(backend: Backend) -> Sequence[Device]:
    """Open a backend for reading. Raise `DeviceError` rather than make a new store."""
    if where := backend.vacancy():
        raise DeviceError(f"There is no store {where}; check `store.backend` in the configuration.")
    return backend.open_to_read()


class MirrorBackend(Backend):
    """The options of `type: mirror`. It opens even if some members are missing."""

    devices: Annotated[list[AnyBackend], Field(min_length=2), AfterValidator(_distinct)]

    def open(self) -> Sequence[Device]:
        return self._open(lambda member: member.open())

    def open_to_read(self) -> Sequence[Device]:
        return self._open(open_existing)

    def _open(self, open_member: Callable[[Backend], Sequence[Device]]) -> Sequence[Device]:
        opened: list[Device] = []
        failures = []
        with ExitStack() as on_failure:
            for number, member in enumerate(self.devices, 1):
                try:
                    for device in open_member(member):
                        on_failure.callback(device.close)
                        opened.append(device)
                except (StoreLocked, NotAStore):
                    raise
                except DeviceError as error:
                    failures.append(str(error))
                    opened.append(_placeholder(member, f"device {number} of the mirror", error))
            if len(failures) == len(opened):
                raise DeviceError(f"No device of the mirror can be used. {' '.join(failures)}")
            on_failure.pop_all()
        return opened

    def new_size(self) -> int | None:
        return min(filter(None, (member.new_size() for member in self.devices)), default=None)

    def vacancy(self) -> str | None:
        places = [member.vacancy() for member in self.devices]
        return " or ".join(dict.fromkeys(filter(None, places))) if all(places) else None

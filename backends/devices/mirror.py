"""Several devices that each hold the whole store. `backends.volume.disks` keeps them in step."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Annotated

from pydantic import AfterValidator, Field

from backends.devices import Backend, Buffer, Device
from backends.devices.registry import AnyBackend
from backends.errors import DeviceError, NotAStore, StoreLocked


class AbsentDevice(Device):
    """Stands for a member that could not be opened, so that the store can say it is missing."""

    def __init__(self, name: str, cause: str) -> None:
        self._name = name
        self._cause = cause.rstrip(".")

    def __str__(self) -> str:
        return self._name

    @property
    def size(self) -> int:
        raise OSError(self._cause)

    def read(self, offset: int, length: int) -> bytes:
        raise OSError(self._cause)

    def write(self, offset: int, data: Buffer) -> None:
        raise OSError(self._cause)

    def flush(self) -> None:
        raise OSError(self._cause)


def _distinct(members: list[Backend]) -> list[Backend]:
    places = [getattr(member, "path", None) or getattr(member, "uri", None) for member in members]
    for place in filter(None, places):
        if places.count(place) > 1:
            raise ValueError(f"{place} is named twice; a mirror needs separate devices")
    return members


def open_existing(backend: Backend) -> Sequence[Device]:
    """Open a backend to read it, and make no store where there is none."""
    if where := backend.vacancy():
        raise DeviceError(f"There is no store {where}; check `store.backend` in the configuration.")
    return backend.open_to_read()


class MirrorBackend(Backend):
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
                    opened.append(AbsentDevice(f"device {number} of the mirror", str(error)))
            if len(failures) == len(opened):
                raise DeviceError(f"No device of the mirror can be used. {' '.join(failures)}")
            on_failure.pop_all()
        return opened

    def vacancy(self) -> str | None:
        places = [member.vacancy() for member in self.devices]
        return " or ".join(dict.fromkeys(filter(None, places))) if all(places) else None

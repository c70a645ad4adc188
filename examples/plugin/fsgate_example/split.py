"""A backend: the store as a directory of files, each small enough for a FAT disk."""

import fcntl
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

from pydantic import Field

from backends.devices import Backend, Buffer, Device
from backends.errors import StoreLocked
from backends.options import HostPath, Size
from backends.volume.root import format_devices

Blocks = Annotated[Size, Field(gt=0, multiple_of=4096)]


class SplitDevice(Device):
    def __init__(self, directory: Path, size: int, piece: int) -> None:
        self._directory = directory
        self._size = size
        self._piece = piece
        self._lock = os.open(directory, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise StoreLocked(f"{directory} is in use by another process.") from None
        self._files = [
            os.open(directory / f"{start:016x}", os.O_RDWR | os.O_CREAT, 0o600)
            for start in range(0, size, piece)
        ]
        os.fsync(self._lock)

    def __str__(self) -> str:
        return str(self._directory)

    @property
    def size(self) -> int:
        return self._size

    def read(self, offset: int, length: int) -> bytes:
        spans = self._spans(offset, length)
        return b"".join(os.pread(file, count, at).ljust(count, b"\0") for file, at, count in spans)

    def write(self, offset: int, data: Buffer) -> None:
        rest = memoryview(data)
        while rest:
            file, at, count = next(self._spans(offset, len(rest)))
            written = os.pwrite(file, rest[:count], at)
            offset, rest = offset + written, rest[written:]

    def flush(self) -> None:
        for file in self._files:
            os.fsync(file)

    def close(self) -> None:
        for file in (*self._files, self._lock):
            os.close(file)

    def _spans(self, offset: int, length: int) -> Iterator[tuple[int, int, int]]:
        """For each piece that a range touches: its file, where in that, and how many bytes."""
        end = offset + length
        while offset < end:
            number, at = divmod(offset, self._piece)
            count = min(self._piece - at, end - offset)
            yield self._files[number], at, count
            offset += count


class SplitBackend(Backend):
    """The keys of `backend: {type: split}`."""

    directory: HostPath
    size: Blocks
    piece: Blocks = 2**30

    def open(self) -> Sequence[Device]:
        new = not self.directory.exists()
        self.directory.mkdir(exist_ok=True)
        devices = [SplitDevice(self.directory, self.size, self.piece)]
        if new:
            format_devices(devices)
        return devices

    def vacancy(self) -> str | None:
        return None if self.directory.exists() else f"in {self.directory}"

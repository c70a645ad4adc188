"""The range check that all our devices share."""

import errno

from backends.devices import Device


def require_within(device: Device, offset: int, length: int) -> None:
    if offset < 0 or offset + length > device.size:
        raise OSError(errno.EINVAL, f"{length} bytes at {offset} lie outside the device")

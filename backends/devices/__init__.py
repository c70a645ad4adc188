"""Devices, and the backends in YAML that open them."""

from typing import TYPE_CHECKING

from backends.lazy import on_demand
from backends.volume.device import Buffer, Device

if TYPE_CHECKING:
    from backends.devices.backend import Backend
else:  # It needs pydantic.
    __getattr__ = on_demand(__name__, {"backends.devices.backend": "Backend"})

__all__ = ["Backend", "Buffer", "Device"]

"""The kinds of device that a store can be kept on, and the backends that open them from YAML."""

from typing import TYPE_CHECKING

from backends.lazy import on_demand
from backends.volume.device import Buffer, Device

if TYPE_CHECKING:
    from backends.devices.backend import Backend
else:  # Import `Backend` lazily, since it needs pydantic.
    __getattr__ = on_demand(__name__, {"backends.devices.backend": "Backend"})

__all__ = ["Backend", "Buffer", "Device"]

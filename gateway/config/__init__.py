"""Loading and checking the YAML configuration file."""

from typing import TYPE_CHECKING

from backends.lazy import on_demand

if TYPE_CHECKING:
    from gateway.config.loader import Config, ListenerConfig, Source, load
else:  # Finding the control socket needs none of the models.
    __getattr__ = on_demand(
        __name__, {"gateway.config.loader": "Config ListenerConfig Source load"}
    )

__all__ = ["Config", "ListenerConfig", "Source", "load"]

"""The program: command line, configuration, listeners, copying and the web console."""

from typing import TYPE_CHECKING

from gateway.errors import ConfigError, GatewayError

if TYPE_CHECKING:
    from gateway.core import Gateway

__all__ = ["ConfigError", "Gateway", "GatewayError"]


def __getattr__(name: str) -> object:
    """Import `Gateway` on first use, so that `fsgate --help` starts quickly."""
    if name == "Gateway":
        from gateway.core import Gateway

        return Gateway
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

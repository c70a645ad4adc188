"""The `web:` section of the configuration."""

from backends.options import Duration, Options
from gateway.addresses import Tcp, TcpAddress


class WebOptions(Options):
    tcp: Tcp = TcpAddress("127.0.0.1", 8037)
    hosts: tuple[str, ...] = ()
    """Names by which browsers reach the console, beyond `localhost` and its own address."""
    idle_timeout: Duration = 12 * 3600
    """How long a logon lasts without being used."""

"""The control socket, over which commands call a running gateway: server, client and codec."""

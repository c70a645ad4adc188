"""The QFILE server. `frontend` accepts a client, and `commands` maps commands to handlers."""

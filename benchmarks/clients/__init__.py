"""Minimal blocking clients, which share no code with the gateway.

All follow the same rules. They receive through `Wire`, copy no bulk data, and wait for the reply
to one command before they send the next. `read` yields a file in pieces, which last until the
next read if the client was given `room` for them all. `write` makes a new file.
QFILE's has datagrams in place of a `Wire` and its pieces.
"""

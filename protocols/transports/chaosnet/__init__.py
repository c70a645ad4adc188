"""The `chaos` transport: a Chaosnet host, whose packets travel in UDP datagrams.

The protocol is in `packets`, `connection`, `peers`, `services` and `node`, which do no I/O and are
told the time. `host` gives a node its socket and its clock, and `link` a connection its stream.
"""

"""The `chaos` transport: a Chaosnet host, whose packets travel in UDP datagrams.

The protocol is in `packets`, `connection`, `peers`, `services` and `node`, which do no I/O and are
passed the time. `host` gives a node a socket and a clock. `link` makes a connection a `Stream`.
"""

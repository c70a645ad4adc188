"""Servers to compare with. Each is a program whose standard input is its listening socket."""

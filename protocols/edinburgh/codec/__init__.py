"""Encoding and decoding of the protocol, for both server and client. Nothing here does I/O."""

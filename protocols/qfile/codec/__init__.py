"""Encoding and decoding of QFILE's messages, listings and binary data. No I/O is done here."""

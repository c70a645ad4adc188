"""Encoding and decoding of NFILE's records, tokens and command arguments. No I/O is done here."""

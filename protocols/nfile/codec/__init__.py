"""NFILE's octets, tokens and arguments. No I/O is done here."""

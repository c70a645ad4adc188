"""QFILE's messages and listings, as bytes and as values. No I/O is done here."""

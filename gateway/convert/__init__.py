"""Conversions that a copy can make: of text, of 36-bit words, and of versions kept in names."""

"""The protocol as text and bytes, for both server and client. Nothing here does I/O."""

"""UCSB's Simple-Minded File System: RFC 122, with RFC 217 and RFC 431."""

"""BagIt bags (RFC 8493) that hold a part of the store, with every version and attribute."""

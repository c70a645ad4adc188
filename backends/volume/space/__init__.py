"""Accounting for blocks: sets of them, the allocator, and the extents of files."""

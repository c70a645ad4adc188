"""Blocks: free space, the copy-on-write B+tree, and commits. Nothing here knows of files."""

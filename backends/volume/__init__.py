"""The block layer: free space, the copy-on-write B+tree and commits. It knows nothing of files."""

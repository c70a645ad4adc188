"""The file system's records in the B-tree: headers, names and aliases; with quotas and locks."""

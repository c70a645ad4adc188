"""Files as records in the tree: headers, names, aliases, usage and locks."""

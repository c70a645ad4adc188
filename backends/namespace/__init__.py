"""Names and what they lead to: paths, directories, listings and attributes, with their rules."""

"""Path lookup, directory changes, listings and attributes, with their access checks."""

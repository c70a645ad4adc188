"""One `Location` for each world that files can be copied to and from."""

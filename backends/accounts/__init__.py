"""Users and groups, password checking, and the access checks for a caller."""

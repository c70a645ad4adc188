"""What each command does, in groups."""

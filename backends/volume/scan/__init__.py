"""Reading a whole committed tree, to verify its data or to find its free space."""

"""Where files are: the store, the host, servers and archives, behind `base.Location`."""

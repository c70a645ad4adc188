"""Many clients on shared files, some killed, and then an audit of what is left."""

"""SSH's transport layer: asyncssh's classes with limits and fast paths, and the host keys."""

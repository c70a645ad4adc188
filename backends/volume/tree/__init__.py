"""The copy-on-write B+tree: changing it in memory, reading it from disk, and building it whole."""

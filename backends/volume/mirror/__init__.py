"""Mirroring: the devices beneath a volume, each of which holds a whole copy of it."""

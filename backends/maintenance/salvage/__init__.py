"""Guessing the records of a lost page from what else is on the disk, for a repair."""

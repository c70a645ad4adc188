"""Periodic copying of the files marked Archive to another location (1983 paper, section 2)."""

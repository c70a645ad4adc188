"""Archiving, as section 2 of the 1983 paper has it."""

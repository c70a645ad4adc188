"""Salvage for a repair: recovering the records of a lost page from the rest of the disk."""

"""The Edinburgh filestore protocol, in its 1977, 1983 and 1988 dialects."""

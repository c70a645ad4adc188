"""The released home of these names."""

from protocols.lispm.pathnames import LMFS, UNIX, BadPathname, Pathname, Syntax

__all__ = ["LMFS", "UNIX", "BadPathname", "Pathname", "Syntax"]

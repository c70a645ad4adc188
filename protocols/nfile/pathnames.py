"""Re-exports the pathname classes at their public import path."""

from protocols.lispm.pathnames import LMFS, UNIX, BadPathname, Pathname, Syntax

__all__ = ["LMFS", "UNIX", "BadPathname", "Pathname", "Syntax"]

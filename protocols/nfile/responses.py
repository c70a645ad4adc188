"""The released home of these names."""

from protocols.nfile.client.responses import FileInfo, NfileError

__all__ = ["FileInfo", "NfileError"]

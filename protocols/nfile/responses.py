"""Re-exports the client's response classes at the import path of an earlier release."""

from protocols.nfile.client.responses import FileInfo, NfileError

__all__ = ["FileInfo", "NfileError"]

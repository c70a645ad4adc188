"""Re-exports the client's open-file classes at the import path of an earlier release."""

from protocols.nfile.client.files import DirectFile, InputStream, OutputStream

__all__ = ["DirectFile", "InputStream", "OutputStream"]

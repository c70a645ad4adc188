"""The released home of these names."""

from protocols.nfile.client.files import DirectFile, InputStream, OutputStream

__all__ = ["DirectFile", "InputStream", "OutputStream"]

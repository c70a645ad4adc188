"""The released home of this name."""

from protocols.nfile.codec.tokens import Keyword

__all__ = ["Keyword"]

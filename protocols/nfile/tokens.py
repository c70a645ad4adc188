"""Re-exports `Keyword` at its public import path."""

from protocols.nfile.codec.tokens import Keyword

__all__ = ["Keyword"]

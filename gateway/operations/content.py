"""Reads a version's content for a copy: converted, digested, and counted for the progress bar."""

import hashlib
from contextlib import aclosing
from dataclasses import dataclass, replace
from typing import Any

from backends.model import DataKind, Kind, altered
from gateway.convert.text import TextConverter, is_text
from gateway.convert.words import WordConverter
from gateway.locations.base import Location
from gateway.locations.features import Features
from gateway.locations.limits import read_bounded
from gateway.locations.model import SMALL_FILE_SIZE, Content, Item, Path, add_to_digest, digest_of
from gateway.locations.permissions import Permissions
from gateway.operations.plan import Version
from gateway.operations.policy import Carry, Policy
from gateway.operations.report import Outcome, Report

_OWNERSHIP: dict[str, Any] = dict.fromkeys(
    ("owner", "supervisor", "creator", "partition", "accessed", "creation_name", "temporary")
)
_ACCESS: dict[str, Any] = dict.fromkeys(("access", "defaults", "protected"))
_MARKS = {
    "text": (DataKind.CHARACTERS, 8),
    "its": (DataKind.UNKNOWN, 8),
    "bits": (DataKind.BINARY, 8),
    "16": (DataKind.BINARY, 16),
}
"""The kind and byte size of what a conversion makes."""


@dataclass(slots=True, eq=False, kw_only=True)
class SourceVersion(Version):
    """A version on its way. Its `item` is what the destination is asked to hold."""

    original: Item
    outcome: Outcome
    counted: int = 0
    """How many of its bytes the report has as moved."""
    data: bytes | None = None
    """The content as it was last read, if that was one small piece."""


class SourceReader:
    """Presents the source's files as the destination is to hold them."""

    def __init__(self, source: Location, to: Features, policy: Policy, report: Report) -> None:
        self._source, self._policy, self._report = source, policy, report
        self._text = policy.text and (
            policy.text[0].with_defaults(source.features),
            policy.text[1].with_defaults(to),
        )

    def wanted(self, item: Item, path: Path, former_name: str | None, binary: bool = False) -> Item:
        """Return the item that the destination is asked to hold. If `binary`, it is unconverted."""
        policy, metadata, bits = self._policy, item.metadata, item.bits
        if metadata.owner is not None and not policy.exact:
            metadata = altered(metadata, **_OWNERSHIP)
        if policy.carry is Carry.DESCRIPTION:
            metadata = replace(metadata, **_ACCESS)
            metadata.archive = metadata.archive or None  # Else its directory may mark it.
            metadata.default_archive = metadata.default_archive or None
        if policy.modes and metadata.mode is not None and not metadata.access:
            metadata = replace(metadata, access=Permissions.of_mode(metadata.mode))
        if binary:
            metadata = replace(metadata, data_kind=metadata.data_kind or DataKind.BINARY)
        elif item.kind is Kind.FILE and (policy.text or policy.words):
            kind, byte_size = _MARKS[policy.words[1] if policy.words else "text"]
            metadata = replace(metadata, data_kind=kind, byte_size=byte_size, conversion=None)
            bits = None
        return Item(
            path,
            item.kind,
            bits,
            metadata,
            item.version,
            item.target,
            item.deleted,
            item.transient,
            former_name=former_name,
            numbered=item.numbered,
        )

    async def stays_binary(self, item: Item) -> bool:
        """Return whether a file is to go unconverted because it is not text. This may read it."""
        if not self._text:
            return False
        # A server may call binary whatever it has not been told is text.
        marked = self._source.features.local and item.metadata.data_kind is DataKind.BINARY
        if marked or item.spare_bits or item.metadata.is_non_default("byte_size"):
            return True
        return not await is_text(read_bounded(self._source, item.stored), *self._text)

    async def is_twin(self, numbered: Item, unnumbered: Item) -> bool:
        """Return whether two files are as Medley's `A.~3~` and `A`: one version under two names."""
        one, other = numbered.stored, unnumbered.stored
        if unnumbered.numbered or one.path == other.path or one.bits != other.bits:
            return False
        digests = [await digest_of(read_bounded(self._source, item)) for item in (one, other)]
        return digests[0] == digests[1]

    async def content(self, version: SourceVersion) -> Content:
        """Yield what the destination should hold. By its end, the outcome has its size and digest.

        Raise `Changed`, before the end, if the source is seen to have changed.
        """
        outcome, item, metadata = version.outcome, version.original.stored, version.item.metadata
        digest, size, read = hashlib.sha256(), 0, 0
        converter: TextConverter | WordConverter | None = None
        if self._policy.words:
            converter = WordConverter(*self._policy.words)
        elif self._text and not outcome.unconverted:
            converter = TextConverter(*self._text)
        original = hashlib.sha256() if converter else digest
        async with aclosing(read_bounded(self._source, item)) as chunks:
            async for chunk in chunks:
                if (read := read + len(chunk)) > version.counted:
                    self._report.moved += read - version.counted
                    version.counted = read
                if converter:
                    original.update(chunk)
                    chunk = converter.feed(chunk)
                add_to_digest(digest, chunk)
                size += len(chunk)
                yield chunk
        if item.size not in (None, read) and not self._source.features.local:
            await self._source.require_unchanged(item)  # Or the server lists lengths its own way.
        if converter:
            digest.update(chunk := converter.finish())
            size, outcome.source_sha256 = size + len(chunk), original.hexdigest()
            if isinstance(converter, WordConverter):
                version.item.bits = converter.bits
            digests = f"SHA-256 {outcome.source_sha256} became {digest.hexdigest()}"
            metadata.conversion = f"{converter.description}; {digests}"
            yield chunk
        elif metadata.conversion and not metadata.conversion.endswith(digest.hexdigest()):
            metadata.conversion = None  # The file was changed by other means, as within a bag.
        outcome.size, outcome.sha256 = size, digest.hexdigest()
        version.data = chunk if 0 < size <= SMALL_FILE_SIZE and size == len(chunk) else None

    async def digest(self, version: SourceVersion) -> None:
        """Read the content only to give the outcome its size and digest."""
        async for _ in self.content(version):
            pass

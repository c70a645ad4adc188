"""The OPEN command (section 8.20): checking its arguments, and opening the file in the store."""

from dataclasses import dataclass, replace
from functools import cache

from backends import Attributes, DataKind, Entry, IfExists, Kind, Reader, Ref, Right, Writer
from backends.errors import AccessDenied, DirectoryNotFound, NotFound
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.lispm.pathnames import Pathname
from protocols.lispm.properties import require_supersedable
from protocols.lispm.view import View

PROBES = ("PROBE", "PROBE-LINK", "PROBE-DIRECTORY")
IN_PLACE = ("OVERWRITE", "TRUNCATE", "APPEND")
REPLACING = ("ERROR", "NEW-VERSION", "RENAME", "RENAME-AND-DELETE", "SUPERSEDE")

_OBJECT_FILE_MAGIC = 0o170023


@dataclass
class OpenRequest:
    """The arguments and options of one OPEN, from either protocol."""

    direction: str
    binary: bool | None
    """True for binary, False for characters, and None for DEFAULT."""
    byte_size: int | None = None
    deleted: bool = False
    direct_file_id: bytes | None = None
    preserve_dates: bool = False
    estimated_length: int | None = None
    if_exists: str | None = None
    if_does_not_exist: str | None = None
    raw: bool = False
    super_image: bool = False
    temporary: bool = False
    submit: bool = False
    follow: bool = True
    """Whether a link is followed. Only QFILE can turn this off (INHIBIT-LINKS)."""

    @property
    def writing(self) -> bool:
        return self.direction in ("OUTPUT", "IO")

    @property
    def requested_byte_size(self) -> int | None:
        """The byte size to use when the file's stored one does not apply; None for characters."""
        return (self.byte_size or 16) if self.binary else None

    def check(self, has_handle: bool) -> None:
        """Raise `Refusal` for the combinations of options that RFC 1037 calls errors."""
        probe, direct = self.direction in PROBES, self.direct_file_id is not None
        reading, characters = self.direction == "INPUT", not self.binary and not probe
        for wrong, rule in (
            (probe and direct, "A probe takes no DIRECT-FILE-ID"),
            (has_handle and (probe or direct), "Only a data stream opening takes a handle"),
            (self.direction == "IO" and not direct, "IO needs a DIRECT-FILE-ID"),
            (self.binary is None and not reading, "A binary-p of DEFAULT is for input"),
            (self.byte_size and characters, "BYTE-SIZE is for binary openings"),
            (self.deleted and self.writing, "DELETED is not for output"),
            (self.preserve_dates and not reading, "PRESERVE-DATES is for input"),
            (self.estimated_length is not None and not self.writing, "An estimate is for output"),
            ((self.raw or self.super_image) and not characters, "Translation is for characters"),
            (self.temporary and not self.writing, "TEMPORARY is for output"),
        ):
            if wrong:
                raise Refusal("ICO", rule)
        if self.submit:
            raise Refusal("UUO", "This server runs no jobs, so it cannot SUBMIT")
        if not (has_handle or probe or direct):
            raise Refusal("BUG", "A data stream opening needs a handle")

    def opening(self, view: View, file: Reader | Writer, byte_size: int | None) -> Opening:
        # SUPER-IMAGE is NORMAL on a server with 8-bit bytes (appendix C).
        translated = byte_size is None and not self.raw
        direct = self.direct_file_id is not None
        return Opening(view, file, self.direction, byte_size, translated, direct)


async def open_file(view: View, pathname: str, request: OpenRequest) -> Opening:
    """Open a file as `request` asks. For a probe, the caller must abort the returned opening."""
    parsed = view.parse(pathname)
    if parsed.name is None and not parsed.wild:
        raise Refusal("IOD", "The pathname names a directory, and no file in it")
    if request.writing:
        opening = await _open_output(view, view.ref(parsed, follow=request.follow), request)
        opening.replaces_content = request.if_exists != "APPEND"
        try:
            if opening.replaces_content:
                require_supersedable(opening.entry)  # It has inherited the old file's properties.
        except Refusal:
            await opening.abort()
            raise
        return opening
    ref = await view.locate(parsed, deleted=request.deleted, follow=request.follow)
    return await _open_input(view, ref, request)


async def probe_entry(view: View, pathname: str, request: OpenRequest) -> tuple[str, Entry] | None:
    """Return the truename and entry of a probed directory or link, or None for any other file."""
    if request.direction == "PROBE-DIRECTORY":
        directory = Pathname(view.parse(pathname).directories, None)
        entry = await view.session.stat(view.ref(directory, deleted=request.deleted))
        if entry.header.kind is not Kind.DIRECTORY:
            raise Refusal("WKF", f"{entry.path} is not a directory", entry.path)
        return view.syntax.directory(entry.path), entry
    if request.direction == "PROBE-LINK":
        ref = await view.locate(pathname, deleted=request.deleted, follow=False)
        if (entry := await view.session.stat(ref)).header.kind in (Kind.LINK, Kind.EXTERNAL):
            return view.truename(entry), entry
    return None


async def _open_input(view: View, ref: Ref, request: OpenRequest) -> Opening:
    session, created = view.session, False
    reading = request.direction == "INPUT"
    if reading and request.if_does_not_exist == "CREATE" and not await view.find(ref):
        attributes = (
            None if request.binary is None else _data_attributes(request.requested_byte_size)
        )
        await session.write_file(ref, b"", IfExists.ERROR, attributes)
        created = True
    reader = await session.open(ref, note_access=reading and not request.preserve_dates)
    try:
        opening = request.opening(view, reader, await _input_byte_size(reader, request))
    except BaseException:
        await reader.abort()
        raise
    opening.created, opening.by_number = created, bool(ref.version)
    return opening


async def _open_output(view: View, ref: Ref, request: OpenRequest) -> Opening:
    versions, byte_size = view.syntax.versions, request.requested_byte_size
    action = request.if_exists or ("ERROR" if ref.version else view.if_exists)
    if action in IN_PLACE:
        try:
            return await _open_in_place(view, ref, request, action)
        except NotFound as error:
            if request.if_does_not_exist != "CREATE" or isinstance(error, DirectoryNotFound):
                raise
        action = "ERROR"
    elif request.if_does_not_exist == "ERROR":
        await view.session.stat(ref)
    how, keep_old = IfExists.SUPERSEDE, ""
    if action == "ERROR":
        how = IfExists.ERROR
    elif action == "NEW-VERSION":
        how = IfExists.NEW_VERSION
        if ref.version and await view.find(ref):
            ref = replace(ref, version=0)
    elif action == "RENAME-AND-DELETE" and versions and not ref.version:
        how = IfExists.SOFT_DELETE
    elif action == "RENAME" or (action == "RENAME-AND-DELETE" and versions):
        keep_old = action
    writer = await view.session.create(ref, how, _data_attributes(byte_size))
    opening = request.opening(view, writer, byte_size)
    opening.created, opening.keep_old = True, keep_old
    beside_old = how is IfExists.ERROR or (how is IfExists.NEW_VERSION and versions)
    opening.supersedes = not beside_old
    return opening


async def _open_in_place(view: View, ref: Ref, request: OpenRequest, action: str) -> Opening:
    byte_size = request.requested_byte_size
    also = Right.READ if request.direction == "IO" else Right.NONE
    attributes = _data_attributes(byte_size) if action == "TRUNCATE" else None
    try:
        writer = await view.session.modify(ref, Right.MODIFY | also, attributes)
    except AccessDenied:
        if action != "APPEND":
            raise
        writer = await view.session.modify(ref, Right.APPEND | also)
    opening = request.opening(view, writer, byte_size)
    if action == "APPEND":
        opening.position = opening.end
    elif action == "TRUNCATE":
        try:
            await writer.truncate(0)
        except BaseException:
            await writer.abort()
            raise
    return opening


@cache
def _data_attributes(byte_size: int | None) -> Attributes:
    kind = DataKind.BINARY if byte_size else DataKind.CHARACTERS
    return Attributes(data_kind=kind, byte_size=byte_size or 8)


async def _input_byte_size(reader: Reader, request: OpenRequest) -> int | None:
    header = reader.entry.header
    known = header.data_kind is not DataKind.UNKNOWN
    if request.binary and known:
        return request.byte_size or header.byte_size
    if request.binary is not None:
        return request.requested_byte_size
    if known:
        return header.byte_size if header.data_kind is DataKind.BINARY else None
    start = await reader.read(0, 4)
    first, second = (int.from_bytes(start[at : at + 2], "little") for at in (0, 2))
    return 16 if len(start) == 4 and first == _OBJECT_FILE_MAGIC and second <= 0o77 else None

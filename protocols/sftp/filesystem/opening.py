"""Open a file by SFTP's flags, giving a reader, a new upload, or a share in a running upload."""

from asyncssh import FXF_APPEND, FXF_CREAT, FXF_EXCL, FXF_READ, FXF_TRUNC, FXF_WRITE

from backends import Entry, Flag, IfExists, Kind, Ref, Right, errors
from protocols.sftp.filesystem.handles import WRITING, Handle, Upload
from protocols.sftp.filesystem.names import PathResolver, ResolvedPath


async def open_handle(names: PathResolver, path: bytes, flags: int, follow: bool = True) -> Handle:
    """Open a file with the flags of version 3 (draft-ietf-secsh-filexfer-02, section 6.3)."""
    mode = Right.APPEND if flags & FXF_APPEND else Right.MODIFY if flags & FXF_WRITE else Right.NONE
    mode |= Right.READ if flags & FXF_READ or not mode else Right.NONE
    exclusive = flags & FXF_CREAT and flags & FXF_EXCL
    async with names.open_files.open_lock:
        place = await names.locate(path, follow and not exclusive)
        if place.entry and exclusive:
            raise errors.AlreadyExists(f"{place.shown} already exists.", place.shown)
        if not place.entry and flags & FXF_CREAT:
            return await _create(names, place, mode)
        if (kind := place.found.header.kind) is not Kind.FILE:
            wrong = errors.IsDirectory if kind is Kind.DIRECTORY else errors.LinkLoop
            raise wrong(f"{place.shown} is not a file.", place.shown)
        if not mode & WRITING:
            return await _read(names, place)
        return await _write(names, place, mode, bool(flags & FXF_TRUNC))


async def _create(names: PathResolver, place: ResolvedPath, mode: Right) -> Handle:
    if place.slash:
        raise errors.DirectoryNotFound(f"The directory {place.shown} does not exist.", place.shown)
    place, name_attrs = await names.choose_name(place)
    writer = await names.session.create(Ref(place.path, follow=False), IfExists.ERROR, name_attrs)
    upload = names.open_files.begin(names.session, writer, None)
    handle = names.open_files.add(names.session, writer.entry, mode, upload)
    handle.created = True
    return handle


async def _read(names: PathResolver, place: ResolvedPath) -> Handle:
    entry, open_files, reader = place.found, names.open_files, None
    if (upload := open_files.uploads.get(entry.header.id)) and upload.new:
        await _require_rights(names, entry, upload, Right.READ)
    else:
        reader = await names.session.open(place.ref, note_access=True)
        entry, upload = reader.entry, open_files.uploads.get(reader.entry.header.id)
    shared = upload if upload and upload.readable else None
    handle = open_files.add(names.session, entry, Right.READ, shared)
    handle.reader, handle.ref = reader, place.ref
    return handle


async def _write(names: PathResolver, place: ResolvedPath, mode: Right, truncate: bool) -> Handle:
    entry, open_files, session = place.found, names.open_files, names.session
    ref = Ref(place.path, follow=False)
    if upload := open_files.uploads.get(entry.header.id):
        await _require_rights(names, entry, upload, mode | Right.MODIFY if truncate else mode)
    if upload := open_files.uploads.get(entry.header.id):  # The upload may have ended meanwhile.
        holders = {handle.session for handle in upload.writers} or {upload.session}
        if truncate and holders != {session}:  # Two whole uploads would make a mixture.
            raise errors.OpenForWriting(f"{place.shown} is being written; try again later.")
        handle = open_files.add(session, entry, mode, upload)
        try:
            if truncate:
                await handle.upload_for_write().truncate(0)
        except BaseException:
            await handle.drop()
            raise
        return handle
    if truncate:
        writer = await session.create(ref)
    else:  # With all the rights that a later handle may need.
        spare = await session.rights(ref) & (Right.READ | Right.MODIFY)
        spare &= ~Right.MODIFY if Flag.DONT_DELETE in entry.header.flags else spare
        writer = await session.modify(ref, mode | spare)
    return open_files.add(session, writer.entry, mode, open_files.begin(session, writer, entry))


async def _require_rights(names: PathResolver, entry: Entry, upload: Upload, mode: Right) -> None:
    """Raise `AccessDenied` unless the caller now has `mode`. A new file gives owner's rights."""
    if upload.new:
        held = entry.header.access.owner
        held |= Right.APPEND if Right.MODIFY in held else Right.NONE
    else:
        held = await names.session.rights(Ref(entry.path, follow=False))
    if missing := mode & ~held:
        verb = "read" if Right.READ in missing else "change"
        raise errors.AccessDenied(f"You may not {verb} {entry.path}.", entry.path)

"""The commands that make data connections and openings, and move data between them."""

import re

from backends import Entry, Reader
from backends.errors import IsDirectory
from protocols.lispm.errors import Failure, Refusal
from protocols.lispm.listener import DialogueRegistry
from protocols.lispm.open_request import OpenRequest, open_file, probe_entry
from protocols.lispm.openings import Opening
from protocols.lispm.properties import universal_time
from protocols.qfile.codec import options
from protocols.qfile.codec.messages import Message
from protocols.qfile.codec.properties import format_date
from protocols.qfile.server.channel import Channel, DataConnection
from protocols.qfile.server.dialogue import Dialogue
from protocols.qfile.server.input_channel import InputChannel
from protocols.qfile.server.output_channel import OutputChannel
from protocols.qfile.server.packed_words import unpack_if_needed
from protocols.qfile.server.responder import require_fits_packet

_HANDLE = re.compile("[!-~]{1,15}")
_QFASL = b"".join(word.to_bytes(2, "little") for word in (0o143150, 0o71660))
_UNQUOTABLE = re.compile(r'[^ -~]|["/\\]')  # Lisp reads the author, and has two kinds of escape.


async def data_connection(dialogue: Dialogue, request: Message) -> Message:
    """DATA-CONNECTION. Reply before the call back completes: a user may listen only afterwards."""
    handles, channels = [word for word in request.words if word], dialogue.channels
    if len(handles) != 2 or not all(map(_HANDLE.fullmatch, handles)):
        raise Refusal("IRF", "DATA-CONNECTION takes two handles, of up to 15 characters")
    if handles[0] == handles[1] or channels.keys() & handles:
        raise Refusal("BUG", "One of the handles is already in use")
    registry = await dialogue.client.site.service(DialogueRegistry)
    registry.check_connection_limit(dialogue, dialogue.options.data_connections)
    connection = DataConnection(dialogue.responder, handles[1], dialogue.spawn)
    for handle, kind in zip(handles, (InputChannel, OutputChannel), strict=True):
        channels[handle] = kind(handle, connection, dialogue.responder, dialogue.spawn)
    return request.reply()


async def undata_connection(dialogue: Dialogue, request: Message) -> Message:
    """UNDATA-CONNECTION. Close both channels' files, but discard an output file with no EOF."""
    connection = dialogue.channel(request.handle, Channel).connection
    pair = [channel for channel in dialogue.channels.values() if channel.connection is connection]
    for channel in pair:
        del dialogue.channels[channel.handle]
        channel.close()
    connection.close()
    try:
        for channel in pair:
            if isinstance(channel, OutputChannel):
                if channel.opening and not channel.aborted:
                    channel.require_eof()
                    await channel.opening.close()
            elif channel.opening and not channel.error:
                await channel.opening.close()
    finally:
        for channel in pair:
            if channel.opening:
                await channel.opening.abort()
    return request.reply()


async def open_(dialogue: Dialogue, request: Message) -> Message:
    if isinstance(output := dialogue.channels.get(request.handle), OutputChannel):
        await output.prepare_for_open()
    if len(request.lines) != 1:
        raise Refusal("IRF", "OPEN takes one pathname")
    if not request.handle:
        return require_fits_packet(await _probe(dialogue, request))
    channel = dialogue.channel(request.handle, Channel)
    asked = options.open_request(
        request.words, "OUTPUT" if isinstance(channel, OutputChannel) else "INPUT"
    )
    channel.require_free()
    opening = unpack_if_needed(await open_file(dialogue.view, request.lines[0], asked))
    try:
        reply = require_fits_packet(await _open_reply(dialogue, request, asked, opening))
    except BaseException:
        await opening.abort()
        raise
    if isinstance(channel, OutputChannel):
        channel.bind(request, opening)
    elif isinstance(channel, InputChannel):
        channel.send_file(request, opening)
    return reply


async def _probe(dialogue: Dialogue, request: Message) -> Message:
    view, pathname = dialogue.view, request.lines[0]
    asked = options.open_request(request.words, "PROBE")
    found = await probe_entry(view, pathname, asked)
    if not found:
        try:
            opening = unpack_if_needed(await open_file(view, pathname, asked))
        except IsDirectory:  # CFTP probes whatever it is to delete or rename.
            entry = await view.session.stat(view.ref(pathname))
            found = view.truename(entry), entry
        else:
            try:
                return await _open_reply(dialogue, request, asked, opening)
            finally:
                await opening.abort()
    truename, entry = found
    kind = _type_and_author(entry, qfasl=False, characters=not asked.binary)
    return request.reply([*_date_and_length(dialogue, entry, 0), *kind], [truename])


async def _open_reply(
    dialogue: Dialogue, request: Message, asked: OpenRequest, opening: Opening
) -> Message:
    """Return the reply to OPEN. A QFASL file defaults to 16-bit bytes, whatever the store says."""
    file, qfasl = opening.file, False
    if isinstance(file, Reader) and asked.binary is not False:
        qfasl = await file.read(0, len(_QFASL)) == _QFASL
    if qfasl:
        opening.byte_size, opening.translated = asked.byte_size or 16, False
    length = 0 if asked.writing else opening.end // opening.width
    kind = _type_and_author(opening.entry, qfasl=qfasl, characters=not opening.byte_size)
    facts = _date_and_length(dialogue, opening.entry, length)
    return request.reply([*facts, *kind], [opening.truename])


def _date_and_length(dialogue: Dialogue, entry: Entry, length: int) -> list[object]:
    date = format_date(universal_time(entry.header.modified), dialogue.zone)
    version = entry.version if dialogue.syntax.versions else -1
    return [date, length] if dialogue.responder.version else [version, date, length]


def _type_and_author(entry: Entry, *, qfasl: bool, characters: bool) -> list[str]:
    author = _UNQUOTABLE.sub("?", entry.header.author[:32])
    return [*("T" if truth else "NIL" for truth in (qfasl, characters)), f'"{author}"']


async def close(dialogue: Dialogue, request: Message) -> Message:
    """CLOSE. Even a refused CLOSE frees the channel, since a Lisp machine assumes that it does."""
    channel = dialogue.channel(request.handle, Channel)
    opening = channel.opening
    if isinstance(channel, OutputChannel):
        await _close_output(channel)
    elif isinstance(channel, InputChannel):
        await _close_input(channel)
    if not opening:
        return request.reply()
    facts = _date_and_length(dialogue, opening.entry, opening.end // opening.width)
    return request.reply(facts, [opening.truename])


async def _close_input(channel: InputChannel) -> None:
    channel.require_active()
    opening, error = channel.opening, channel.error
    channel.release()
    try:
        if opening and error:
            await opening.abort()
            if opening.delete_at_close:  # Do not delete a file that the user only partly read.
                raise error
        elif opening:
            await opening.close()
    except Failure:
        # After a refused CLOSE, a Lisp machine reads up to the mark only if it had seen the EOF.
        # Otherwise it would take the rest of this file for the next one.
        channel.out_of_sync = True
        raise


async def _close_output(channel: OutputChannel) -> None:
    if not (opening := channel.opening):
        channel.out_of_sync = True  # Data and a mark may be on their way, for a refused OPEN.
        raise Refusal("CNO", f"Nothing is open on {channel.handle}")
    try:
        if not channel.aborted:
            await channel.await_whole_file()
            await opening.close()
    finally:
        channel.release()
        await opening.abort()


async def filepos(dialogue: Dialogue, request: Message) -> Message:
    channel = dialogue.channel(request.handle, InputChannel)
    opening = dialogue.opening(request.handle)
    _require_readable(channel)
    opening.position = opening.offset_of(options.number("".join(request.words[:1]), "A position"))
    channel.restart(opening)
    return request.reply()


async def set_byte_size(dialogue: Dialogue, request: Message) -> Message:
    """SET-BYTE-SIZE. The position is in bytes of the old size, and is for input only."""
    channel, opening = dialogue.channel(request.handle, Channel), dialogue.opening(request.handle)
    size, position, *_ = *request.words, "", ""
    try:
        if not opening.byte_size:
            raise Refusal("ISC", "SET-BYTE-SIZE is for binary openings")
        new_size = options.byte_size(size)
        if isinstance(channel, OutputChannel):
            await channel.consume_mark()
    except Failure:
        if isinstance(channel, OutputChannel):
            channel.out_of_sync = True  # A Lisp machine sends its mark before our reply.
        raise
    if isinstance(channel, InputChannel):
        _require_readable(channel)
        opening.position = opening.offset_of(options.number(position or "0", "A position"))
    opening.byte_size = new_size
    if isinstance(channel, InputChannel):
        channel.restart(opening)
    return request.reply()


def _require_readable(channel: InputChannel) -> None:
    if channel.error and channel.connection.broken:
        raise channel.error


async def continue_(dialogue: Dialogue, request: Message) -> Message:
    dialogue.channel(request.handle, Channel).resume()
    return request.reply()

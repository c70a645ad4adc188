"""The commands that make data connections and openings, and move data between them."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from typing import Any

from backends import Entry
from backends.errors import NoRoom, StoreError
from protocols.lispm.errors import Refusal
from protocols.lispm.listener import DialogueRegistry
from protocols.lispm.open_request import PROBES, OpenRequest, open_file, probe_entry
from protocols.lispm.openings import Opening
from protocols.lispm.properties import universal_time
from protocols.nfile.server.channel import Channel
from protocols.nfile.server.data_connection import data_connection_for
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.input_channel import InputChannel
from protocols.nfile.server.output_channel import OutputChannel
from protocols.nfile.server.output_states import Event, State

Values = list[object]
Answer = Values | asyncio.Future[Values]
"""A response's values, or a future of them if the response must wait for the user."""


async def data_connection(dialogue: Dialogue, input_handle: bytes, output_handle: bytes) -> Values:
    """DATA-CONNECTION (section 8.8)."""
    options, channels = dialogue.options, dialogue.channels
    dialogue.require_unused(input_handle, output_handle)
    registry = await dialogue.client.site.service(DialogueRegistry)
    registry.check_connection_limit(dialogue, options.data_connections)
    connection = data_connection_for(dialogue.client, options.data_ports)
    identifier = await connection.listen()
    for handle, kind in (input_handle, InputChannel), (output_handle, OutputChannel):
        channels[handle] = kind(handle, connection, dialogue.responder, dialogue.spawn)
    return [identifier]


async def undata_connection(
    dialogue: Dialogue, input_handle: bytes, output_handle: bytes
) -> Values:
    """UNDATA-CONNECTION (section 8.25)."""
    pair = (
        dialogue.channel(input_handle, InputChannel),
        dialogue.channel(output_handle, OutputChannel),
    )
    if pair[0].connection is not pair[1].connection:
        raise Refusal("BUG", "The handles belong to different data connections")
    if any(channel.active for channel in pair):
        raise Refusal("BUG", "A channel of the data connection is active")
    for channel in pair:
        del dialogue.channels[channel.handle]
        channel.close()
    pair[0].connection.close()
    return []


async def open_(
    dialogue: Dialogue,
    handle: bytes | None,
    pathname: str,
    direction: str,
    binary: bool | None,
    **options: Any,
) -> Values:
    """OPEN (section 8.20)."""
    request, view = OpenRequest(direction, binary, **options), dialogue.view
    request.check(has_handle=handle is not None)
    if direction in PROBES:
        return await _probe(dialogue, pathname, request)
    channel: Channel | None = None
    if handle is not None:
        channel = dialogue.channel(handle, OutputChannel if request.writing else InputChannel)
        channel.require_free()
    if request.direct_file_id is not None:
        dialogue.require_unused(request.direct_file_id)
    opening = await open_file(view, pathname, request)
    opening.handle = handle or b""
    if request.direct_file_id is not None:
        dialogue.direct[request.direct_file_id] = opening
    elif isinstance(channel, InputChannel):
        channel.send_file(opening, 0, opening.end, eof=True)
    elif isinstance(channel, OutputChannel):
        channel.bind(opening)
    return _opening_response(dialogue, opening, 0 if direction == "OUTPUT" else None)


async def _probe(dialogue: Dialogue, pathname: str, request: OpenRequest) -> Values:
    if found := await probe_entry(dialogue.view, pathname, request):
        return _response(dialogue, *found, request.requested_byte_size, 0, 0)
    opening = await open_file(dialogue.view, pathname, request)
    await opening.abort()
    return _opening_response(dialogue, opening)


async def close(dialogue: Dialogue, handle: bytes, abort: bool) -> Answer:
    """CLOSE (section 8.3)."""
    channel = dialogue.channels.get(handle)
    ended = channel.interrupted_opening if channel else None
    if channel and ended and (abort or (ended.direction == "INPUT" and not ended.delete_at_close)):
        channel.interrupted_opening = None
        if isinstance(channel, OutputChannel):
            channel.transition(Event.ABORT)
        return _opening_response(dialogue, ended)
    opening = dialogue.opening(handle)
    receivers = dialogue.bound(opening, OutputChannel)
    async with nullcontext() if abort else _after_last_data(dialogue, opening):
        for sender in dialogue.bound(opening, InputChannel):
            sender.stop()
        try:
            await (opening.abort() if abort else opening.close())
        except StoreError as error:
            if not isinstance(error, NoRoom):
                await opening.abort()
            raise
        finally:
            if opening.file.closed:
                dialogue.direct.pop(handle, None)
                for receiver in receivers:
                    receiver.unbind(Event.ABORT if abort else Event.CLOSE)
    values = _opening_response(dialogue, opening)
    if not receivers or receivers[0].state is not State.DISCARDING:
        return values

    async def once_discarded() -> Values:
        await receivers[0].discard()
        return values

    return dialogue.spawn(once_discarded())


async def finish(dialogue: Dialogue, handle: bytes, abort: bool) -> Values:
    """FINISH (section 8.16), which takes the same arguments as CLOSE."""
    if abort:
        raise Refusal("ICO", "FINISH cannot abort; use CLOSE")
    opening = dialogue.opening(handle)
    receivers = dialogue.bound(opening, OutputChannel)
    for receiver in receivers:
        receiver.require_unclosed()
    async with _after_last_data(dialogue, opening):
        await opening.finish()
    for receiver in receivers:
        receiver.transition(Event.FINISH)
    return _opening_response(dialogue, opening)


@asynccontextmanager
async def _after_last_data(dialogue: Dialogue, opening: Opening) -> AsyncIterator[None]:
    """Wait for all of an opening's data to be written, and then run the `with` block.

    `NoRoom` in the block becomes the same restartable asynchronous error as during a write.
    """
    for sender in dialogue.bound(opening, InputChannel):
        sender.require_no_error()
    for receiver in dialogue.bound(opening, OutputChannel):
        await receiver.wait_for_eof()
    try:
        yield
    except NoRoom as error:
        for receiver in dialogue.bound(opening, OutputChannel):
            if not opening.file.closed:
                receiver.suspend(error)
                receiver.require_no_error()
        raise


async def filepos(
    dialogue: Dialogue, handle: bytes, position: int, identifier: bytes | None
) -> Values:
    """FILEPOS (section 8.15)."""
    opening, channel = dialogue.opening(handle), dialogue.channels.get(handle)
    if isinstance(channel, InputChannel) == (identifier is None):
        raise Refusal("BUG", "A resync-uid must be given for an input channel, and only then")
    if isinstance(channel, InputChannel) and identifier is not None:
        channel.require_no_error()
        opening.position = opening.offset_of(position)
        channel.resynchronize(identifier)
        channel.send_file(opening, opening.position, opening.end, eof=True)
    elif receivers := dialogue.bound(opening, OutputChannel):
        await receivers[0].seek(opening, position)
    else:
        opening.position = opening.offset_of(position)
    return []


async def read(
    dialogue: Dialogue,
    direct_file_id: bytes,
    input_handle: bytes,
    count: int | None,
    filepos: int | None = None,
) -> Values:
    """READ (section 8.22)."""
    opening = _direct_opening(dialogue, direct_file_id, "INPUT")
    channel = dialogue.channel(input_handle, InputChannel)
    channel.require_free()
    if dialogue.bound(opening, OutputChannel):
        raise Refusal("BUG", "The opening is still bound to an output channel")
    start = opening.position if filepos is None else opening.offset_of(filepos)
    end = opening.end + 1 if count is None else start + count * opening.width
    opening.position = min(end, opening.end)
    channel.send_file(opening, start, opening.position, eof=end > opening.end)
    return []


async def abort(dialogue: Dialogue, input_handle: bytes) -> Values:
    """ABORT (section 8.1)."""
    channel = dialogue.channel(input_handle, InputChannel)
    if channel.opening and not channel.opening.direct:
        raise Refusal("BUG", "ABORT is for direct access; a data stream is aborted by CLOSE")
    channel.stop()
    channel.unsafe = True
    return []


async def direct_output(
    dialogue: Dialogue, direct_file_id: bytes, output_handle: bytes | None
) -> Values:
    """DIRECT-OUTPUT (section 8.10)."""
    opening = _direct_opening(dialogue, direct_file_id, "OUTPUT")
    bound = dialogue.bound(opening, OutputChannel)
    if output_handle is None:
        async with _after_last_data(dialogue, opening) if bound else nullcontext():
            for channel in bound:
                channel.unbind()
        return []
    if bound:
        raise Refusal("BUG", "The opening is already bound to an output channel")
    channel = dialogue.channel(output_handle, OutputChannel)
    channel.require_free()
    channel.bind(opening)
    return []


async def continue_(dialogue: Dialogue, handle: bytes) -> Values:
    """CONTINUE (section 8.5)."""
    dialogue.any_channel(handle).resume()
    return []


async def resynchronize_data_channel(
    dialogue: Dialogue, handle: bytes, identifier: bytes | None
) -> Answer:
    """RESYNCHRONIZE-DATA-CHANNEL (sections 8.24 and 9.2).

    A user who aborted an OPEN cannot know whether it took effect, so this frees the channel, and
    close-aborts a data stream opening on it.
    """
    channel = dialogue.any_channel(handle)
    if isinstance(channel, InputChannel) != (identifier is None):
        raise Refusal("BUG", "An identifier must be given for an output channel, and only then")
    opening = dialogue.find_opening(handle)
    answer: Answer
    if isinstance(channel, OutputChannel) and identifier is not None:
        answer = channel.resynchronize(identifier)
    elif isinstance(channel, InputChannel):
        answer = [identifier := b"resync-" + secrets.token_hex(4).encode()]
        channel.resynchronize(identifier)
    if opening:
        channel.interrupted_opening = opening
        await opening.abort()
    return answer


def _direct_opening(dialogue: Dialogue, direct_file_id: bytes, direction: str) -> Opening:
    opening = dialogue.opening(direct_file_id)
    if not opening.direct or opening.direction not in (direction, "IO"):
        raise Refusal("BUG", f"The file is not open for direct access {direction.lower()}")
    return opening


def _opening_response(dialogue: Dialogue, opening: Opening, length: int | None = None) -> Values:
    entry, width = opening.entry, opening.width
    length = opening.end // width if length is None else length
    return _response(
        dialogue, opening.truename, entry, opening.byte_size, length, opening.position // width
    )


def _response(
    dialogue: Dialogue, truename: str, entry: Entry, byte_size: int | None, length: int, at: int
) -> Values:
    """Return the values of a response to OPEN, CLOSE or FINISH (section 8.20.2)."""
    pairs = {
        "CREATION-DATE": universal_time(entry.header.modified),
        "LENGTH": length,
        "AUTHOR": entry.header.author,
        "BYTE-SIZE": byte_size or 8,
        "FILEPOS": at,
    }
    return [truename, byte_size is not None, *dialogue.responder.pairs(pairs)]

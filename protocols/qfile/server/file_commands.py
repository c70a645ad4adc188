"""The commands that list, describe, rename and delete files, and make directories and links."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from backends import SECTOR, Access, Header, Kind, Right
from protocols.lispm import completion, files
from protocols.lispm.characters import encode_string
from protocols.lispm.errors import Refusal
from protocols.lispm.files import Pairs, Subject
from protocols.lispm.listings import CONTROL_KEYWORDS, Search, disk_space
from protocols.lispm.properties import properties_of, settable
from protocols.qfile.codec.messages import Message
from protocols.qfile.codec.options import flags
from protocols.qfile.codec.properties import Record, encode_record, parse_properties
from protocols.qfile.server.dialogue import Dialogue
from protocols.qfile.server.input_channel import InputChannel
from protocols.qfile.server.output_channel import OutputChannel
from protocols.qfile.server.responder import require_fits_packet


def _pathnames(request: Message, count: int) -> tuple[str, ...]:
    if len(request.lines) != count:
        raise Refusal("IRF", f"{request.command} takes {count} pathname{'s' * (count != 1)} here")
    return request.lines


def _subject(dialogue: Dialogue, request: Message, more: int) -> Subject:
    """Return the handle's opening, or else the first pathname. `more` pathnames must follow."""
    lines = _pathnames(request, more + (not request.handle))
    return dialogue.opening(request.handle) if request.handle else lines[0]


async def delete(dialogue: Dialogue, request: Message) -> Message:
    """DELETE. On an output handle it aborts the write, so any earlier content stays."""
    channel = dialogue.channels.get(request.handle)
    if isinstance(channel, OutputChannel) and not request.lines:
        channel.require_active()
        await channel.abort()
    elif not request.handle and not request.lines and any(request.words):
        await files.delete(dialogue.view, " ".join(request.words))  # The paper's form.
    else:
        await files.delete(dialogue.view, _subject(dialogue, request, 0))
    return request.reply()


async def rename(dialogue: Dialogue, request: Message) -> Message:
    await files.rename(dialogue.view, _subject(dialogue, request, 1), request.lines[-1])
    return request.reply()


async def create_directory(dialogue: Dialogue, request: Message) -> Message:
    await files.create_directory(dialogue.view, _pathnames(request, 1)[0], {})
    return request.reply()


async def create_link(dialogue: Dialogue, request: Message) -> Message:
    link, target = _pathnames(request, 2)
    await files.create_link(dialogue.view, link, target, {})
    return request.reply()


async def expunge(dialogue: Dialogue, request: Message) -> Message:
    return request.reply([await files.expunge(dialogue.view, _pathnames(request, 1)[0])])


async def change_properties(dialogue: Dialogue, request: Message) -> Message:
    if not (request.handle or request.lines):
        raise Refusal("IRF", "CHANGE-PROPERTIES takes a handle or a pathname")
    subject = dialogue.opening(request.handle) if request.handle else request.lines[0]
    pairs = parse_properties(request.lines[not request.handle :], dialogue.zone)
    for name, value in pairs.items():
        nothing = ("never", "NIL") if name == "REFERENCE-DATE" else ("NIL",)
        if value in nothing and name != "AUTHOR":
            pairs[name] = False
    await files.change_properties(dialogue.view, subject, pairs)
    return request.reply()


async def complete(dialogue: Dialogue, request: Message) -> Message:
    given = flags(request.words, ("DELETED", "READ", "WRITE", "OLD", "NEW-OK"))
    if len(request.lines) not in (1, 2):
        raise Refusal("IRF", "COMPLETE takes a default pathname and a string")
    string, success = await completion.complete(
        dialogue.view,
        "".join(request.lines[1:]),
        request.lines[0],
        direction="WRITE" if "WRITE" in given else "READ",
        new_ok="NEW-OK" in given,
        deleted="DELETED" in given,
    )
    return require_fits_packet(request.reply([success or "NIL"], [string]))


async def directory(dialogue: Dialogue, request: Message) -> Message:
    view, channel = dialogue.view, dialogue.channel(request.handle, InputChannel)
    control = flags(request.words, CONTROL_KEYWORDS)
    channel.require_free()
    pattern = _pathnames(request, 1)[0] if any(map(str.strip, request.lines)) else view.home
    found = await Search(view, view.parse(pattern), control).start()
    heading: Pairs = {
        "BLOCK-SIZE": SECTOR,
        "SETTABLE-PROPERTIES": settable(Header(0, Kind.FILE, 0, Access()), view.syntax, Right.ALL),
        "DISK-SPACE-DESCRIPTION": disk_space(dialogue.client.site.store, view),
    }

    async def listing() -> AsyncGenerator[bytes, None]:
        yield _record(dialogue, "", heading)
        async with aclosing(found):
            async for truename, known in found:
                yield _record(dialogue, truename, known)

    channel.send_text(request, listing())
    return request.reply()


async def properties(dialogue: Dialogue, request: Message) -> Message:
    """PROPERTIES of a pathname, or of a handle given as a word: settable names, then a record."""
    view, channel = dialogue.view, dialogue.channel(request.handle, InputChannel)
    channel.require_free()
    handle = "".join(request.words)
    subject = dialogue.opening(handle) if handle else _pathnames(request, 1)[0]
    truename, entry, names = await files.describe(view, subject)

    async def text() -> AsyncGenerator[bytes, None]:
        yield encode_string(" ".join(names) + "\n")
        yield _record(dialogue, truename, properties_of(entry, view.syntax))

    channel.send_text(request, text())
    return request.reply()


def _record(dialogue: Dialogue, truename: str, known: Pairs) -> bytes:
    if known.get("REFERENCE-DATE") is False:
        known["REFERENCE-DATE"] = "never"
    return encode_record(Record(truename, known), dialogue.zone)

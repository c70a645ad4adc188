"""Telling output channels of the commands that have EOFs on them, whatever becomes of each."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from backends import Reader
from protocols.lispm.errors import Failure
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.output_states import Event

EOF_USERS = {
    "FINISH": Event.FINISH,
    "FILEPOS": Event.FINISH,
    "CLOSE": Event.REFUSAL,
    "DIRECT-OUTPUT": Event.REFUSAL,
}
"""The commands that may wait for an output channel's EOF, and what a refusal is to the channel."""


@contextmanager
def counted(
    dialogue: Dialogue, name: str, first: bytes | None, second: bytes | None
) -> Iterator[None]:
    """Around the carrying out of a command, which has these handles for its first arguments."""
    if name == "OPEN" or (name == "DIRECT-OUTPUT" and second is not None):
        try:
            yield
        except Failure:
            _not_bound(dialogue, *((first, None) if name == "OPEN" else (second, first)))
            raise
    elif name in EOF_USERS and first is not None:
        with _using_eof(dialogue, name, first):
            yield
    else:
        yield


def lose_count(dialogue: Dialogue, handles: Collection[bytes], others_wait: bool) -> None:
    """A command that may have had an EOF on one of these channels cannot take its turn."""
    for channel in dialogue.outputs():
        if channel.handle in handles and (channel.opening or others_wait):
            channel.abandon()


def _not_bound(dialogue: Dialogue, handle: bytes | None, direct_file_id: bytes | None) -> None:
    for channel in dialogue.outputs():
        if channel.handle == handle:
            channel.not_bound()
            if direct_file_id is not None:
                opening = dialogue.find_opening(direct_file_id)
                reading = opening is not None and isinstance(opening.file, Reader)
                names = ["DIRECT-OUTPUT"] if reading else EOF_USERS
                channel.strays = [(name, direct_file_id) for name in names]
            if channel.ignored > 1:
                dialogue.retire(channel.connection)


@contextmanager
def _using_eof(dialogue: Dialogue, name: str, handle: bytes) -> Iterator[None]:
    for channel in dialogue.outputs():
        if (name, handle) in channel.strays:
            channel.meet(Event.FAULT)
    receivers = {channel: channel.opening for channel in dialogue.receivers(handle)}
    try:
        yield
    except Failure:
        for channel, opening in receivers.items():
            if channel.opening is opening:  # Else it was closed, and what failed came afterwards.
                channel.meet(EOF_USERS[name], refused=True)
        raise
    finally:
        for channel, opening in receivers.items():
            if opening and opening.direct and not channel.opening:  # The user may yet repeat this.
                names = EOF_USERS if name == "CLOSE" else [name]
                channel.strays = [(each, handle) for each in names]

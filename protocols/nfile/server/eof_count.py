"""Keeps each output channel's count of EOFs right when commands fail or are dropped.

`output_states` explains why the server must count EOFs.
"""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from backends import Reader
from protocols.lispm.errors import Failure
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.output_states import Event

EOF_COMMANDS = {
    "FINISH": Event.FINISH,
    "FILEPOS": Event.FINISH,
    "CLOSE": Event.REFUSAL,
    "DIRECT-OUTPUT": Event.REFUSAL,
}
"""The commands that may consume an EOF, each with the channel event that its refusal causes."""


def counting_eofs(
    dialogue: Dialogue, name: str, first: bytes | None, second: bytes | None
) -> AbstractContextManager[None]:
    """Wrap a command's handler, and report its outcome to the output channels that it affects.

    `first` and `second` are the command's first two arguments, where those may be handles.
    """
    if name == "OPEN":
        return _binding(dialogue, first, None)
    if name == "DIRECT-OUTPUT" and second is not None:
        return _binding(dialogue, second, first)
    if name in EOF_COMMANDS and first is not None:
        return _using_eof(dialogue, name, first)
    return nullcontext()


def abandon_channels(dialogue: Dialogue, handles: Collection[bytes], others_wait: bool) -> None:
    """Abandon these output channels, because a dropped command may have sent an EOF on one."""
    for channel in dialogue.outputs():
        if channel.handle in handles and (channel.opening or others_wait):
            channel.abandon()


@contextmanager
def _binding(
    dialogue: Dialogue, handle: bytes | None, direct_file_id: bytes | None
) -> Iterator[None]:
    try:
        yield
    except Failure:
        _binding_failed(dialogue, handle, direct_file_id)
        raise


def _binding_failed(dialogue: Dialogue, handle: bytes | None, direct_file_id: bytes | None) -> None:
    for channel in dialogue.outputs():
        if channel.handle == handle:
            channel.binding_failed()
            if direct_file_id is not None:
                opening = dialogue.find_opening(direct_file_id)
                reading = opening is not None and isinstance(opening.file, Reader)
                names = ["DIRECT-OUTPUT"] if reading else EOF_COMMANDS
                channel.stray_commands = [(name, direct_file_id) for name in names]
            if channel.refused_bindings > 1:
                dialogue.reset_if_idle(channel.connection)


@contextmanager
def _using_eof(dialogue: Dialogue, name: str, handle: bytes) -> Iterator[None]:
    for channel in dialogue.misled(name, handle):
        channel.transition(Event.FAULT)
    receivers = {channel: channel.opening for channel in dialogue.receivers(handle)}
    try:
        yield
    except Failure:
        for channel, opening in receivers.items():
            if channel.opening is opening:  # Otherwise the file closed, and a later step failed.
                channel.transition(EOF_COMMANDS[name], refused=True)
        raise
    finally:
        for channel, opening in receivers.items():
            if opening and opening.direct and not channel.opening:  # The user may yet repeat this.
                names = EOF_COMMANDS if name == "CLOSE" else [name]
                channel.stray_commands = [(each, handle) for each in names]

"""The state machine of an output channel. output_states.md, beside its test, has the same table.

Data comes in stretches, each ended by an EOF that belongs to one command. An EOF does not name
its command, and the control and data connections may lag each other by any amount, so the server
can only count EOFs. Whenever the count is in doubt the channel becomes unsafe, and accepts no
file until a resynchronization (section 9.2) has emptied it.
"""

from enum import Enum, auto


class State(Enum):
    """The state of an output channel."""

    FREE = auto()
    RECEIVING = auto()
    AT_EOF = auto()
    """An EOF has arrived, and nothing more is read until a command has consumed it."""
    ENDING = auto()
    """A CLOSE was refused, and its EOF is still to be read."""
    ENDED = auto()
    """The refused CLOSE's EOF has arrived. It serves the next CLOSE, which may send another."""
    FAILED = auto()
    """The opening has lost data, and can only be aborted."""
    DISCARDING = auto()
    """The opening was aborted, and its EOF may be on the way."""
    UNSAFE = auto()
    SEEKING = auto()
    """Input is discarded up to a mark and the user's identifier."""
    SEEKING_IN_VAIN = auto()
    """Like SEEKING, but a refused command's data may follow the identifier, so it ends UNSAFE."""


class Event(Enum):
    """Something that may change an output channel's state."""

    OPEN = auto()
    """OPEN or DIRECT-OUTPUT has bound the channel."""
    EOF = auto()
    """An EOF has been read that no FINISH or FILEPOS has already claimed."""
    FINISH = auto()
    """A FINISH or FILEPOS has been answered. Even if it was refused, it uses up one EOF."""
    CLOSE = auto()
    """CLOSE or DIRECT-OUTPUT has unbound the opening."""
    REFUSAL = auto()
    """CLOSE or DIRECT-OUTPUT was refused, or a binding was refused and its data may be coming."""
    ABORT = auto()
    FAULT = auto()
    """A mark, a token that is out of place, a failed write, a stall, or a broken connection."""
    RESYNC = auto()
    IDENTIFIER = auto()


def _row(**following: State) -> dict[Event, State]:
    return {Event[name]: state for name, state in following.items()} | {Event.RESYNC: State.SEEKING}


FREE, RECEIVING, AT_EOF, ENDING, ENDED, FAILED, DISCARDING, UNSAFE, SEEKING, SEEKING_IN_VAIN = State

TRANSITIONS = {
    FREE: _row(OPEN=RECEIVING, FINISH=UNSAFE, REFUSAL=UNSAFE, ABORT=UNSAFE, FAULT=UNSAFE),
    RECEIVING: _row(EOF=AT_EOF, REFUSAL=ENDING, ABORT=DISCARDING, FAULT=FAILED),
    AT_EOF: _row(FINISH=RECEIVING, CLOSE=FREE, REFUSAL=ENDED, ABORT=FREE, FAULT=FAILED),
    ENDING: _row(EOF=ENDED, ABORT=UNSAFE, FAULT=FAILED),
    ENDED: _row(CLOSE=UNSAFE, ABORT=UNSAFE, FAULT=FAILED),
    FAILED: _row(CLOSE=UNSAFE, ABORT=UNSAFE),
    DISCARDING: _row(EOF=FREE, FINISH=UNSAFE, REFUSAL=UNSAFE, FAULT=UNSAFE),
    UNSAFE: _row(),
    SEEKING: _row(
        IDENTIFIER=FREE,
        FINISH=SEEKING_IN_VAIN,
        REFUSAL=SEEKING_IN_VAIN,
        ABORT=SEEKING_IN_VAIN,
        FAULT=SEEKING_IN_VAIN,
    ),
    SEEKING_IN_VAIN: _row(IDENTIFIER=UNSAFE),
}
"""The next state, by state and event. An event that is not listed leaves the state unchanged."""

"""Just enough of Telnet (RFC 854 and RFC 860) for a person to type at the filestore.

After Control-C a telnet client throws output away until its timing mark is answered.
"""

from protocols.stream import Stream

IAC = b"\xff"
INTERRUPT = IAC + b"\xf4"

_WILL, _WONT, _DO, _DONT = range(251, 255)
_WITHOUT_OPTION = range(236, 250)
_TIMING_MARK = 6


async def take_command(stream: Stream) -> bool:
    """Handle the Telnet command after an IAC. If none follows, read nothing and return False."""
    (verb,) = taken = await stream.read_exactly(1)
    if verb in _WITHOUT_OPTION:
        return True
    if _WILL <= verb <= _DONT:
        taken += await stream.read_exactly(1)
    if len(taken) == 1 or taken.endswith(b"\n"):
        stream.unread(taken)
        return False
    if verb == _DO:
        stream.write(IAC + bytes([_WILL if taken[1] == _TIMING_MARK else _WONT, taken[1]]))
    elif verb == _WILL:
        stream.write(IAC + bytes([_DONT, taken[1]]))
    return True

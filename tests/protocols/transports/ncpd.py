"""A stand-in for two `ncpd` daemons and the network between them, with the real one's quirks."""

import asyncio
import socket
from contextlib import suppress
from dataclasses import dataclass, field


@dataclass
class End:
    """One host's end of a connection."""

    daemon: "Daemon"
    number: int
    peer: "End | None" = None
    reader: str | None = None
    writer: str | None = None
    """This and `reader` are the applications whose calls are pending."""
    allocated: int = 0
    """How many messages the peer may send."""
    directions: set = field(default_factory=lambda: {"in", "out"})
    closer: str | None = None


class Daemon:
    """Calls that would harm a real daemon are kept in `misuse`. They do that harm, too."""

    def __init__(self, path, host, network, *, listens_for_ever=True):
        self.path, self.host, self.network = path, host, network
        self.listens_for_ever = listens_for_ever
        self.most_taken = 178
        self.byte_size = 8
        self.refuse_writes = 0
        self.listening, self.ends, self.calls, self.misuse = set(), {}, [], []
        self.last_speaker = None
        self.waiting = {}
        """Each number's write that has no allocation yet. Freeing the number does not clear it."""
        self.turns_between_closes = 20
        self.close_timeout = 0.05
        self._tasks = set()
        network[host] = self
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(str(path))
        self.socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self.socket, self._receive)

    def stop(self):
        asyncio.get_running_loop().remove_reader(self.socket)
        for task in self._tasks:
            task.cancel()
        self.socket.close()
        self.path.unlink()

    def reply(self, address, *parts):
        datagram = b"".join(bytes([part]) if isinstance(part, int) else part for part in parts)
        with suppress(FileNotFoundError, ConnectionRefusedError):
            self.socket.sendto(datagram, address)

    def _receive(self):
        call, self.last_speaker = self.socket.recvfrom(200)
        self.calls.append(call)
        if call[0] == 3:
            self._open(call[1], call[2:6])
        elif call[0] == 5:
            if call[1:5] in self.listening:
                self.reply(self.last_speaker, 6, 0, call[1:5], 0, 0)
            self.listening.add(call[1:5])
        else:
            act = {7: self._read, 9: self._write, 13: self._close}[call[0]]
            act(call[1], self.ends.get(call[1]), call[2:])

    def _new_end(self):
        number = min(set(range(1, 20)) - self.ends.keys())
        return self.ends.setdefault(number, End(self, number))

    def _open(self, host, number):
        if not (far := self.network.get(host)):
            return  # A dead host brings no reply at all.
        if number not in far.listening:
            self.reply(self.last_speaker, 4, host, number, 0, 0, 255)
            return
        for end in self.ends.values():
            if end.peer.daemon is far and len(end.directions) == 2 and not end.closer:
                # Every call has the same sockets, so it gets what a dead application left open.
                self.reply(self.last_speaker, 4, host, number, end.number, 8, 0)
                return
        if not far.listens_for_ever:
            far.listening.remove(number)
        near, called = self._new_end(), far._new_end()
        near.peer, called.peer = called, near
        far.reply(far.last_speaker, 6, self.host, number, called.number, self.byte_size)
        self.reply(self.last_speaker, 4, host, number, near.number, 8, 0)

    def _read(self, number, end, body):
        if body[0] > 178:
            self.misuse.append(("read", body))
        if end:
            end.reader = self.last_speaker
            end.allocated += "in" in end.directions
            end.peer.daemon._move(end.peer)

    def _write(self, number, end, data):
        if data and (not end or end.writer or len(data) > 178):
            self.misuse.append(("write", data))
        if data and self.refuse_writes:
            self.refuse_writes -= 1
            self.reply(self.last_speaker, 10, number, 0, 0)
            return
        self.waiting[number] = self.last_speaker, data
        if end:
            end.writer = self.last_speaker
            self._move(end)

    def _move(self, end):
        """A message goes for each read, whatever length that asked for."""
        far = end.peer
        open_ = self.ends.get(end.number) is end and "out" in end.directions and not end.closer
        if open_ and end.number in self.waiting and far.allocated and not far.closer:
            writer, data = self.waiting.pop(end.number)
            far.daemon.reply(far.reader, 8, far.number, data[: self.most_taken])
            self.reply(writer, 10, end.number, len(data[: self.most_taken]).to_bytes(2))
            end.writer, far.reader, far.allocated = None, None, far.allocated - 1

    def _close(self, number, end, _):
        if end:
            end.closer, end.reader, end.writer = self.last_speaker, None, None
            self._later(self._close_both(end))
        else:
            self.misuse.append(("close", number))
            self._later(self._time_out(number, self.last_speaker))

    def _later(self, work):
        self._tasks.add(asyncio.create_task(work))

    async def _close_both(self, end):
        for direction in ("in", "out"):
            self.close_one(end, direction)
            for _ in range(self.turns_between_closes if end.directions else 0):
                await asyncio.sleep(0)

    def close_one(self, end, direction):
        """One exchange of CLS, begun at this end. The number is free once both are over."""
        if direction in end.directions:
            far = end.peer
            end.directions.remove(direction)
            far.directions.remove("in" if direction == "out" else "out")
            far.daemon._end_a_call(far)
            for each in () if end.directions else (end, far):
                del each.daemon.ends[each.number]
                if each.closer:
                    each.daemon.reply(each.closer, 14, each.number)

    def _end_a_call(self, end):
        """Only a call that is pending hears of a close, and only one call."""
        if end.reader:
            self.reply(end.reader, 8, end.number)
            end.reader = None
        elif end.writer:
            self.reply(end.writer, 10, end.number, 0, 0)
            end.writer = None

    async def _time_out(self, number, closer):
        """The close of a free number destroys whatever has the number by then."""
        await asyncio.sleep(self.close_timeout)
        if end := self.ends.pop(number, None):
            self._end_a_call(end)
        else:
            self.reply(closer, 14, number)

"""A stand-in for two `ncpd` daemons and the network between them, with the real one's quirks."""

import asyncio
import socket
from contextlib import suppress
from dataclasses import dataclass


@dataclass
class End:
    """One host's end of a connection."""

    daemon: "Daemon"
    number: int
    peer: "End | None" = None
    reader: str | None = None
    writer: str | None = None
    waiting: bytes | None = None


class Daemon:
    """Calls that would harm a real daemon are kept in `misuse`."""

    def __init__(self, path, host, network, *, listens_for_ever=True):
        self.path, self.host, self.network = path, host, network
        self.listens_for_ever = listens_for_ever
        self.most_taken = 178
        self.byte_size = 8
        self.refuse_writes = 0
        self.listening, self.ends, self.calls, self.misuse = set(), {}, [], []
        self.last_speaker = None
        network[host] = self
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(str(path))
        self.socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self.socket, self._receive)

    def stop(self):
        asyncio.get_running_loop().remove_reader(self.socket)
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
        elif end := self.ends.get(call[1]):
            {7: self._read, 9: self._write, 13: self._close}[call[0]](end, call[2:])

    def _new_end(self):
        number = min(set(range(1, 20)) - self.ends.keys())
        return self.ends.setdefault(number, End(self, number))

    def _open(self, host, number):
        if not (far := self.network.get(host)):
            return  # A dead host brings no reply at all.
        if number not in far.listening or any(end.peer.daemon is far for end in self.ends.values()):
            self.reply(self.last_speaker, 4, host, number, 0, 0, 255)
            return
        if not far.listens_for_ever:
            far.listening.remove(number)
        near, called = self._new_end(), far._new_end()
        near.peer, called.peer = called, near
        far.reply(far.last_speaker, 6, self.host, number, called.number, self.byte_size)
        self.reply(self.last_speaker, 4, host, number, near.number, 8, 0)

    def _read(self, end, body):
        if end.reader or body[0] > 178:
            self.misuse.append(("read", body))
        end.reader = self.last_speaker
        self._move(end.peer)

    def _write(self, end, data):
        if end.waiting or not 0 < len(data) <= 178:
            self.misuse.append(("write", data))
        if self.refuse_writes:
            self.refuse_writes -= 1
            self.reply(self.last_speaker, 10, end.number, 0, 0)
            return
        end.writer, end.waiting = self.last_speaker, data
        self._move(end)

    @staticmethod
    def _move(end):
        """Data goes only to a pending read, whatever length that asked for."""
        far = end.peer
        if end.waiting and far.reader:
            data = end.waiting[: end.daemon.most_taken]
            far.daemon.reply(far.reader, 8, far.number, data)
            end.daemon.reply(end.writer, 10, end.number, len(data).to_bytes(2))
            end.waiting = far.reader = None

    def _close(self, end, _):
        asyncio.get_running_loop().call_later(0.02, self._closed, end, self.last_speaker)

    def _closed(self, end, closer):
        """Only a call that is pending hears of a close."""
        far = end.peer
        if self.ends.get(end.number) is end:
            del self.ends[end.number], far.daemon.ends[far.number]
            if far.reader:
                far.daemon.reply(far.reader, 8, far.number)
            if far.waiting:
                far.daemon.reply(far.writer, 10, far.number, 0, 0)
        self.reply(closer, 14, end.number)

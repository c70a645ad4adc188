"""Answers to a whole-block Readsq or Writesq that has been seen before, given as it arrives.

They spare waking the client's task. In any case but the plainest they do nothing, and the request
takes the ordinary way.
"""

import asyncio
import time
from contextlib import suppress

from backends import Reader
from backends.errors import StoreError
from protocols.edinburgh.codec.commands import BLOCK, Level
from protocols.edinburgh.codec.syntax import Request, Syntax, WordSyntax
from protocols.edinburgh.server.line import IDLE, READING, Line
from protocols.edinburgh.server.monitor import Monitor
from protocols.edinburgh.server.transactions import Reading, Transaction, Writing

_LINES_REMEMBERED = 16


class Shortcuts:
    def __init__(
        self, line: Line, syntax: Syntax, monitor: Monitor, xnos: dict[int, Transaction]
    ) -> None:
        self.block_due: Writing | None = None
        """The transaction for which a 1977 WRITESQ has had its response, but not yet its data."""
        self._line, self._syntax, self._monitor, self._xnos = line, syntax, monitor, xnos
        self._repeated: dict[bytes, Request] = {}
        """A transfer repeats one line thousands of times, so such lines are remembered."""
        self._early = isinstance(syntax, WordSyntax)
        self._whole = ("", "200") if self._early else ("P0", "200")
        self._count = b"%b\n" % syntax.number(BLOCK).encode()
        self._due_since = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def parse(self, line: bytes) -> Request:
        if request := self._repeated.get(line):
            return request
        request = self._syntax.parse_request(line)
        if request.command.level is Level.TRANSACTION and not request.surplus:
            if len(self._repeated) == _LINES_REMEMBERED:
                self._repeated.clear()
            self._repeated[line] = request
        return request

    def take(self, received: bytes) -> bytes:
        """Deal with what has arrived if that needs no waiting, and return what is left."""
        client = self._line.client
        # A client that has not logged on has a timer to wind, which only its task can do.
        if not (self._line.between_requests and client.sessions):
            return received
        if self.block_due:
            if not _append(self.block_due, received[:BLOCK]):
                return received
            self.block_due, received = None, received[BLOCK:]
            self._line.activity = IDLE
            if not received:
                self._line.hurry()
        if not received or client.site.tracer.watchers or self._monitor.watch:
            return received
        if response := self._answer(received):
            client.requests += 1
            client.stream.write(response)
            return b""
        return received

    async def receive_block(self) -> None:
        """Take the block that is due in the ordinary way."""
        transaction, self.block_due = self.block_due, None
        assert transaction
        data = await self._line.read_block(BLOCK)
        self._line.hurry()
        with suppress(StoreError):  # The transaction remembers it.
            await transaction.write_next(data)

    def forget_block(self) -> None:
        self.block_due = None
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _answer(self, received: bytes) -> bytes | None:
        line, ended, data = received.partition(b"\n")
        if not ended or not (request := self._repeated.get(line)):
            return None
        transaction = self._xnos.get(request.reference)
        if not transaction or transaction.device is not self._line:
            return None
        operation = request.command.operation
        if operation == "readsq" and isinstance(transaction, Reading):
            return None if data or request["blocks"] not in ("", "1") else self._read(transaction)
        if operation != "writesq" or not isinstance(transaction, Writing):
            return None
        if request["bytes"] not in self._whole or not transaction.is_appending_freely:
            return None
        if self._early:
            return b"\n" if not data and self._admit(transaction) else None
        return b"\n" if _append(transaction, data) else None

    def _read(self, transaction: Reading) -> bytes | None:
        source, at = transaction.source, transaction.position
        if not isinstance(source, Reader) or at + BLOCK > transaction.size:
            return None
        if block := source.read_now(at, BLOCK):
            transaction.position += BLOCK
            return self._count + block
        return None

    def _admit(self, transaction: Writing) -> bool:
        """Not for a device, which errands may borrow, nor a serial line, which cannot be cut."""
        line = self._line
        if line.may_idle or line.client.permanent:
            return False
        try:
            transaction.writer.reserve(transaction.position + BLOCK)
        except StoreError:
            return False
        self.block_due, self._due_since = transaction, time.monotonic()
        line.activity, line.block_size = READING, BLOCK
        if not self._timer:
            self._check_overdue()
        return True

    def _check_overdue(self) -> None:
        """The client's task waits as if between requests, so this times the block out for it.

        One timer serves every block that comes before it rings.
        """
        client, self._timer = self._line.client, None
        if not self.block_due or client.stream.buffered:
            return
        left = self._due_since + client.site.limits.request_timeout - time.monotonic()
        if left > 0:
            self._timer = asyncio.get_running_loop().call_later(left, self._check_overdue)
        else:
            client.stream.abort()


def _append(transaction: Writing, block: bytes) -> bool:
    try:
        if len(block) != BLOCK or not transaction.writer.write_now(block):
            return False
    except StoreError:
        return False
    transaction.position += BLOCK
    return True

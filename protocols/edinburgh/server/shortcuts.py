"""Answers to a whole-block Readsq or Writesq that has been seen before, given as it arrives.

They spare waking the client's task. In any case but the plainest they do nothing, and the request
takes the ordinary way.
"""

import asyncio
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from backends import Reader
from backends.errors import StoreError
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.server.line import IDLE, READING
from protocols.edinburgh.server.transactions import Reading, Writing

if TYPE_CHECKING:
    from protocols.edinburgh.server.connection import Connection


class Shortcuts:
    def __init__(self, connection: "Connection") -> None:
        self.block_due: Writing | None = None
        """The transaction for which a 1977 WRITESQ has had its response, but not yet its data."""
        self._connection = connection
        self._early = connection.dialect.year == 1977
        self._whole = ("", "200") if self._early else ("P0", "200")
        self._count = b"%b\n" % connection.syntax.number(BLOCK).encode()
        self._due_since = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def take(self, received: bytes) -> bytes:
        """Deal with what has arrived if that needs no waiting, and return what is left."""
        connection = self._connection
        # A client that has not logged on has a timer to wind, which only its task can do.
        if not (connection.line.between_requests and connection.client.sessions):
            return received
        if self.block_due:
            if not _append(self.block_due, received[:BLOCK]):
                return received
            self.block_due, received = None, received[BLOCK:]
            connection.line.activity = IDLE
            if not received:
                connection.line.hurry()
        if not received or connection.site.tracer.watchers or connection.monitor.watch:
            return received
        if response := self._answer(received):
            connection.client.requests += 1
            connection.stream.write(response)
            return b""
        return received

    async def receive_block(self) -> None:
        """Take the block that is due in the ordinary way."""
        transaction, self.block_due = self.block_due, None
        assert transaction
        data = await self._connection.line.read_block(BLOCK)
        self._connection.line.hurry()
        with suppress(StoreError):  # The transaction remembers it.
            await transaction.write_next(data)

    def forget_block(self) -> None:
        self.block_due = None
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _answer(self, received: bytes) -> bytes | None:
        connection = self._connection
        line, ended, data = received.partition(b"\n")
        if not ended or not (request := connection.repeated.get(line)):
            return None
        transaction = connection.transactions.get(request.reference)
        if not transaction or transaction.device is not connection:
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
        source = transaction.source
        if isinstance(source, Reader) and (block := source.read_now(transaction.position, BLOCK)):
            transaction.position += BLOCK
            return self._count + block
        return None

    def _admit(self, transaction: Writing) -> bool:
        """Not for a device, which errands may borrow, nor a serial line, which cannot be cut."""
        line = self._connection.line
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
        connection, self._timer = self._connection, None
        if not self.block_due or connection.stream.buffered:
            return
        left = self._due_since + connection.site.limits.request_timeout - time.monotonic()
        if left > 0:
            self._timer = asyncio.get_running_loop().call_later(left, self._check_overdue)
        else:
            connection.stream.abort()


def _append(transaction: Writing, block: bytes) -> bool:
    try:
        if len(block) != BLOCK or not transaction.writer.write_now(block):
            return False
    except StoreError:
        return False
    transaction.position += BLOCK
    return True

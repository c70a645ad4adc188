"""A fast path that answers a repeated whole-block Readsq or Writesq as its bytes arrive.

It avoids waking the client's task. It handles only the simplest case, and leaves any other request
to the ordinary handlers.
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

_CACHED_LINES = 16


class FastPath:
    """One connection's fast path, and its cache of parsed command lines."""

    def __init__(
        self, line: Line, syntax: Syntax, monitor: Monitor, xnos: dict[int, Transaction]
    ) -> None:
        self.block_due: Writing | None = None
        """The transaction for which a 1977 WRITESQ has had its response, but not yet its data."""
        self._line, self._syntax, self._monitor, self._xnos = line, syntax, monitor, xnos
        self._parsed: dict[bytes, Request] = {}
        """Parsed requests by command line, since a transfer repeats one line thousands of times."""
        self._is_1977 = isinstance(syntax, WordSyntax)
        self._full_block_counts = ("", "200") if self._is_1977 else ("P0", "200")
        self._full_block_header = b"%b\n" % syntax.number(BLOCK).encode()
        self._due_since = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def parse(self, line: bytes) -> Request:
        if request := self._parsed.get(line):
            return request
        request = self._syntax.parse_request(line)
        if request.command.level is Level.TRANSACTION and not request.surplus:
            if len(self._parsed) == _CACHED_LINES:
                self._parsed.clear()
            self._parsed[line] = request
        return request

    def handle(self, received: bytes) -> bytes:
        """Handle the received bytes if that needs no waiting, and return those not handled."""
        client = self._line.client
        # A client that has not logged on has a timeout to restart, which only its task can do.
        if not (self._line.between_requests and client.sessions):
            return received
        if self.block_due:
            if not _append(self.block_due, received[:BLOCK]):
                return received
            self.block_due, received = None, received[BLOCK:]
            self._line.activity = IDLE
            if not received:
                self._line.quick_ack()
        if not received or client.site.tracer.watchers or self._monitor.flags:
            return received
        if response := self._answer(received):
            client.requests += 1
            client.stream.write(response)
            return b""
        return received

    async def receive_block(self) -> None:
        """Read and write the block that is due, in the client's task instead of the fast path."""
        transaction, self.block_due = self.block_due, None
        assert transaction
        data = await self._line.read_block(BLOCK)
        self._line.quick_ack()
        with suppress(StoreError):  # The transaction keeps the error as its `failure`.
            await transaction.write_next(data)

    def cancel_due_block(self) -> None:
        self.block_due = None
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _answer(self, received: bytes) -> bytes | None:
        line, ended, data = received.partition(b"\n")
        if not ended or not (request := self._parsed.get(line)):
            return None
        transaction = self._xnos.get(request.reference)
        if not transaction or transaction.device is not self._line:
            return None
        transaction.user.last_transaction = self._line.last_used = time.time()
        operation = request.command.operation
        if operation == "readsq" and isinstance(transaction, Reading):
            return None if data or request["blocks"] not in ("", "1") else self._read(transaction)
        if operation != "writesq" or not isinstance(transaction, Writing):
            return None
        if request["bytes"] not in self._full_block_counts or not transaction.is_plain_append:
            return None
        if self._is_1977:
            return b"\n" if not data and self._expect_block(transaction) else None
        return b"\n" if _append(transaction, data) else None

    def _read(self, transaction: Reading) -> bytes | None:
        source, at = transaction.source, transaction.position
        if not isinstance(source, Reader) or at + BLOCK > transaction.size:
            return None
        if block := source.read_now(at, BLOCK):
            transaction.position += BLOCK
            return self._full_block_header + block
        return None

    def _expect_block(self, transaction: Writing) -> bool:
        """Reserve space for the block of a 1977 WRITESQ, and return True if it is now due.

        Return False for a named device, which other clients' jobs may use, and for a serial line,
        which cannot be disconnected on a timeout.
        """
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
        """Disconnect the client if the block that is due has not arrived within the timeout.

        The client's task cannot do this, since it waits as if between requests. One timer covers
        every block that arrives before it fires.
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

"""Answers to a whole-block Readsq or Writesq that has been seen before, given as it arrives.

They spare waking the client's task. Each returns None, having done nothing, in any case but the
plainest, and the request then takes the ordinary way.
"""

from backends import Reader
from backends.errors import StoreError
from protocols.edinburgh.codec import Request
from protocols.edinburgh.commands import BLOCK
from protocols.edinburgh.connection import NULL
from protocols.edinburgh.transactions import Reading, Transaction, Writing


def readsq_1977(transaction: Transaction, request: Request, data: bytes) -> bytes | None:
    block = None if data else _next_block(transaction)
    return block and b"200\n" + block


def readsq_1983(transaction: Transaction, request: Request, data: bytes) -> bytes | None:
    block = None if data or request["blocks"] not in ("", "1") else _next_block(transaction)
    return block and b"P0\n" + block


def writesq_1983(transaction: Transaction, request: Request, data: bytes) -> bytes | None:
    if not isinstance(transaction, Writing) or not transaction.is_appending_freely:
        return None
    if len(data) != BLOCK or request["bytes"] not in ("P0", "200"):
        return None
    try:
        if not transaction.writer.write_now(data):
            return None
    except StoreError:
        return None
    transaction.position += BLOCK
    return NULL


def _next_block(transaction: Transaction) -> bytes | None:
    if not isinstance(transaction, Reading) or not isinstance(transaction.source, Reader):
        return None
    if block := transaction.source.read_now(transaction.position, BLOCK):
        transaction.position += BLOCK
    return block

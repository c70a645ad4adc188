"""Password hashing and checking: in threads, in bounded memory, and with guessing throttled."""

import asyncio
import hashlib
import hmac
import re
import secrets
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

NULL = "null"
"""Stored in place of a hash for Edinburgh's null password, which any password matches."""
MAX_HASH_COST = 17
"""The highest scrypt cost accepted, as the base-2 logarithm of its parameter N."""

HASH = re.compile(r"scrypt\$([1-9]|1[0-7])\$([0-9a-f]{32})\$([0-9a-f]{64})")

_FREE_GUESSES = 3
_DOUBLINGS = 5
_RESET_AFTER = 600
_CACHE_SIZE = 4096


@dataclass(slots=True)
class _Attempts:
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    failures: int = 0
    last_failure: float = 0


class Passwords:
    """Hashes and verifies passwords with scrypt, and delays repeated failures.

    Two threads do the hashing, so it never needs more than twice 2**cost KiB. Each source may queue
    one hash at a time, so a flood of attempts delays only its sender.
    """

    def __init__(self, cost: int, delay: float) -> None:
        self._cost = cost
        self._delay = delay
        self._workers = ThreadPoolExecutor(2, "store-hash")
        self._attempts: OrderedDict[tuple[str, str], _Attempts] = OrderedDict()
        self._source_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._secret = secrets.token_bytes(32)
        self._known_good: OrderedDict[bytes, None] = OrderedDict()
        self._known_bad: OrderedDict[bytes, None] = OrderedDict()

    async def hash(self, password: str, source: str = "") -> str:
        salt = secrets.token_bytes(16)
        digest = await self._scrypt(password, salt, self._cost, source)
        return f"scrypt${self._cost}${salt.hex()}${digest.hex()}"

    async def verify(
        self,
        stored: str,
        password: str,
        source: str,
        subject: str = "",
        *,
        excused_by: str = "",
        counted_once: bool = False,
    ) -> bool:
        """Return True if the password matches `stored`. An empty hash fails, in the usual time.

        Attempts by one source on one subject (by default the hash) run one at a time. After three
        failures each waits for `delay`, which doubles up to five times. A mismatch is not counted
        if the password matches the hash `excused_by` or, with `counted_once`, if the source has
        tried it before.
        """
        if stored == NULL:
            return True
        attempts = self._attempts.setdefault(key := (source, subject or stored), _Attempts())
        self._attempts.move_to_end(key)
        _trim(self._attempts)
        fingerprint = self._fingerprint(f"{source} {stored}", password)
        async with attempts.lock:
            if counted_once and fingerprint in self._known_bad:
                return False
            since = time.monotonic() - attempts.last_failure
            if since > _RESET_AFTER:
                attempts.failures = 0
            if (excess := attempts.failures - _FREE_GUESSES) >= 0:
                await asyncio.sleep(self._delay * 2 ** min(excess, _DOUBLINGS) - since)
            # Counted first, so that hanging up rather than waiting for the answer gains nothing.
            attempts.failures += 1
            attempts.last_failure = time.monotonic()
            if await self._matches(stored, password, source):
                attempts.failures = 0
                return True
            if HASH.fullmatch(excused_by) and await self._matches(excused_by, password, source):
                attempts.failures -= 1
            elif counted_once:
                self._known_bad[fingerprint] = None
                _trim(self._known_bad)
            return False

    def has_matched(self, stored: str, password: str) -> bool:
        """Return True if `verify` lately accepted this pair. Use only on the caller's own hash."""
        return self._fingerprint(stored, password) in self._known_good

    def close(self) -> None:
        self._workers.shutdown(wait=False, cancel_futures=True)

    def _fingerprint(self, stored: str, password: str) -> bytes:
        return hmac.digest(self._secret, _octets(f"{stored} {password}"), "sha256")

    async def _matches(self, stored: str, password: str, source: str) -> bool:
        fingerprint = self._fingerprint(stored, password)
        if fingerprint in self._known_good:
            return True
        parts = HASH.fullmatch(stored)
        if not parts:
            await self.hash(password, source)
            return False
        digest = await self._scrypt(password, bytes.fromhex(parts[2]), int(parts[1]), source)
        if not hmac.compare_digest(digest.hex(), parts[3]):
            return False
        self._known_good[fingerprint] = None
        _trim(self._known_good)
        return True

    async def _scrypt(self, password: str, salt: bytes, cost: int, source: str) -> bytes:
        def work() -> bytes:
            secret, memory = _octets(password), 2 ** (MAX_HASH_COST + 11)
            return hashlib.scrypt(secret, salt=salt, n=2**cost, r=8, p=1, maxmem=memory, dklen=32)

        async with (
            self._source_locks.setdefault(source, asyncio.Lock()) if source else nullcontext()
        ):
            return await asyncio.get_running_loop().run_in_executor(self._workers, work)


def _octets(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _trim(recent: OrderedDict[Any, Any]) -> None:
    if len(recent) > _CACHE_SIZE:
        recent.popitem(last=False)

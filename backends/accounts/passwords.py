"""Checking passwords: off the event loop, in bounded memory, and slowly for guessers."""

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
"""In place of a hash, Edinburgh's null password, which anything matches."""
DEAREST = 17

HASH = re.compile(r"scrypt\$([1-9]|1[0-7])\$([0-9a-f]{32})\$([0-9a-f]{64})")

_FREE_GUESSES = 3
_DOUBLINGS = 5
_FORGIVEN_AFTER = 600
_REMEMBERED = 4096


@dataclass(slots=True)
class _Guesser:
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    failures: int = 0
    last_failure: float = 0


class Passwords:
    """Two threads run scrypt, so hashing never needs more than twice 2**cost KiB.

    A source has one hash in their queue at a time, so a flood of tries delays only its sender.
    """

    def __init__(self, cost: int, delay: float) -> None:
        self._cost = cost
        self._delay = delay
        self._workers = ThreadPoolExecutor(2, "store-hash")
        self._guessers: OrderedDict[tuple[str, str], _Guesser] = OrderedDict()
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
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
        """Whether the password matches. No hash matches nothing, and takes as long to say so.

        One source's tries at one subject, by default the hash, go one at a time. After three
        failures each waits for `delay`, which doubles five times. It is no failure if the password
        matches the hash `excused_by`, nor with `counted_once` if the source has tried it before.
        """
        if stored == NULL:
            return True
        guesser = self._guessers.setdefault(key := (source, subject or stored), _Guesser())
        self._guessers.move_to_end(key)
        _trim(self._guessers)
        token = self._token(f"{source} {stored}", password)
        async with guesser.turn:
            if counted_once and token in self._known_bad:
                return False
            since = time.monotonic() - guesser.last_failure
            if since > _FORGIVEN_AFTER:
                guesser.failures = 0
            if (excess := guesser.failures - _FREE_GUESSES) >= 0:
                await asyncio.sleep(self._delay * 2 ** min(excess, _DOUBLINGS) - since)
            # Counted first, so that hanging up rather than waiting for the answer gains nothing.
            guesser.failures += 1
            guesser.last_failure = time.monotonic()
            if await self._matches(stored, password, source):
                guesser.failures = 0
                return True
            if HASH.fullmatch(excused_by) and await self._matches(excused_by, password, source):
                guesser.failures -= 1
            elif counted_once:
                self._known_bad[token] = None
                _trim(self._known_bad)
            return False

    def has_matched(self, stored: str, password: str) -> bool:
        """Whether `verify` has lately said so. Ask only of a hash that is the asker's own."""
        return self._token(stored, password) in self._known_good

    def close(self) -> None:
        self._workers.shutdown(wait=False, cancel_futures=True)

    def _token(self, stored: str, password: str) -> bytes:
        return hmac.digest(self._secret, _octets(f"{stored} {password}"), "sha256")

    async def _matches(self, stored: str, password: str, source: str) -> bool:
        token = self._token(stored, password)
        if token in self._known_good:
            return True
        parts = HASH.fullmatch(stored)
        if not parts:
            await self.hash(password, source)
            return False
        digest = await self._scrypt(password, bytes.fromhex(parts[2]), int(parts[1]), source)
        if not hmac.compare_digest(digest.hex(), parts[3]):
            return False
        self._known_good[token] = None
        _trim(self._known_good)
        return True

    async def _scrypt(self, password: str, salt: bytes, cost: int, source: str) -> bytes:
        def work() -> bytes:
            secret, memory = _octets(password), 2 ** (DEAREST + 11)
            return hashlib.scrypt(secret, salt=salt, n=2**cost, r=8, p=1, maxmem=memory, dklen=32)

        async with self._turns.setdefault(source, asyncio.Lock()) if source else nullcontext():
            return await asyncio.get_running_loop().run_in_executor(self._workers, work)


def _octets(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _trim(recent: OrderedDict[Any, Any]) -> None:
    if len(recent) > _REMEMBERED:
        recent.popitem(last=False)

"""Hooks beneath the locations: before each request on the wire, store operation and host call."""

import asyncio
import inspect
import os
import re
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar

from backends.files.reader import Reader
from backends.files.writer import Writer
from backends.session import Session
from gateway.locations import host, host_draft
from gateway.locations.archives import writing
from protocols.edinburgh.client import Client1977, Client1983, FilestoreClient
from protocols.nfile.client.connections import UserSide
from protocols.qfile.client.session import Session as QfileSession
from protocols.smfs.client import SmfsClient
from protocols.smfs.codes import Op
from protocols.stream import Stream

RACE = ContextVar("race", default=None)
"""Set in the engine's tasks alone, so the servers and the second writer pass by the hooks."""
HOST_CALLS = {"open", "read", "lstat", "fstat", "listdir", "fsync", "chmod", "utime"}
HOST_CALLS |= {"link", "symlink", "mkdir", "rename", "replace", "unlink", "rmdir"}
SENDERS = [
    (FilestoreClient, "_ask"),
    (Client1977, "_enquire"),
    (Client1983, "_enquire"),
    (UserSide, "call"),
    (QfileSession, "call"),
    (SmfsClient, "_ask"),
    (SmfsClient, "_read"),
    (SmfsClient, "_write"),
]
"""The clients' methods that send a request, whose command is their first argument."""


def interpose(monkeypatch):
    """Have `RACE`'s `before(request)` awaited before each request. Threads' work is done inline."""
    for kind in Session, Reader, Writer:
        for name, member in list(vars(kind).items()):
            if inspect.iscoroutinefunction(member) and not name.startswith("_"):
                _hook(monkeypatch, kind, name, name)
    for kind, name in SENDERS:
        _hook(monkeypatch, kind, name)
    for kind in FilestoreClient, Client1983:
        _hook(monkeypatch, kind, "readsq", "readsq")
    _hook(monkeypatch, Client1983, "writesq", "writesq")
    for module in host, host_draft, writing:
        monkeypatch.setattr(module, "os", _Os())

    async def to_thread(work, *arguments, **options):
        if (race := RACE.get()) and getattr(work, "__name__", "") in ("read", "write"):
            await race.before(work.__name__)
        return await asyncio.to_thread(work, *arguments, **options)

    async def connect(*address, real=Stream.connect):
        stream = await real(*address)
        if race := RACE.get():
            race.streams.append(stream)
        return stream

    monkeypatch.setattr(host, "to_thread", to_thread)
    monkeypatch.setattr(Stream, "connect", connect)
    asyncio.get_running_loop().set_default_executor(_Inline())


def callers():
    """Yield the `self` of each method that is running, from the innermost."""
    frame = sys._getframe(1)
    while frame:
        yield frame.f_locals.get("self")
        frame = frame.f_back


def _hook(monkeypatch, kind, name, command=None):
    real = getattr(kind, name)

    async def hooked(self, *arguments, **options):
        if race := RACE.get():
            sent = command or arguments[0]
            sent = Op(sent[0]) if isinstance(sent, bytes) else sent
            await race.before(_request(getattr(sent, "name", sent), [*arguments, options]))
        return await real(self, *arguments, **options)

    monkeypatch.setattr(kind, name, hooked)


def _request(command, arguments):
    """Return a label such as `rename:F:spare`: the command, and the files that it names."""
    text = " ".join(str(getattr(each, "path", each)) for each in arguments)
    names = re.findall(r"FSGATE|\.fsgate-|(?<![A-Za-z])[FGX](?![A-Za-z])", text)
    modes = [mode for mode in ("OUTPUT", "WRITE") if mode in text and command == "OPEN"]
    names = dict.fromkeys(name if len(name) == 1 else "spare" for name in names)
    return ":".join([command.lower() + "w" * len(modes), *names])


class _Os:
    def __getattr__(self, name):
        real = getattr(os, name)

        def hooked(*arguments, **options):
            if race := RACE.get():
                for _ in race.before(_request(name, arguments)).__await__():
                    raise AssertionError("A second writer on the host must not wait.")
            return real(*arguments, **options)

        return hooked if name in HOST_CALLS else real


class _Inline(ThreadPoolExecutor):
    def submit(self, work, *arguments):
        future = Future()
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)
        return future

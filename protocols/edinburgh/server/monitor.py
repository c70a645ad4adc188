"""Tracing of a client's requests and responses, and logging of them after MON or QUERYDEV."""

import re
from collections.abc import Container
from enum import IntFlag

import structlog

from protocols.edinburgh.codec.names import OWNERS
from protocols.edinburgh.codec.syntax import LetterSyntax, Request, Syntax, printable_ascii
from protocols.edinburgh.errors import Code, Refusal
from protocols.site import Client

log = structlog.get_logger()

_TRANSFERS = frozenset({"readsq", "readda", "readback", "writesq", "writeda"})
_TEXTS = frozenset({"datime", "finfo", "ninfo", "control", "free"})
_COMMAND_WORD = re.compile(rb"(?i) *(?:logon,|quote,|pass,|.[0-9,]?)")
_MISSPELT_WORD = re.compile(rb" *[A-Za-z]+(?=[, ] *\S)|")
_RESULTS = {
    "logon": ("uno",),
    "readfile": ("blocks", "pad"),
    **dict.fromkeys(("openr", "openw", "openmod", "openda"), ("xno", "blocks", "pad")),
    **dict.fromkeys(("readsq", "readda", "readback"), ("bytes",)),
}


class MonitorFlags(IntFlag):
    """What the operator has asked to have logged about a client."""

    NOTHING = 0
    ERRORS = 1
    COMMANDS = 2
    TRANSFERS = 4


class Monitor:
    """Describes one client's requests and responses to the tracer and the log."""

    def __init__(self, client: Client, name: str, syntax: Syntax, flags: MonitorFlags) -> None:
        self.flags = flags
        self._client = client
        self._name = name
        self._syntax = syntax

    def request(self, line: bytes, request: Request | None, unos: Container[int]) -> None:
        """Trace and log a command line. `request` is None if the line could not be parsed."""
        text, masked = str(request), line
        if not request:  # It may be a misspelt logon, or a password on a line of its own.
            masked = _MISSPELT_WORD.findall(line)[0] + b"***" if line.strip() else line
            text = f"(not understood) {masked.decode('latin-1')}"
        elif request.command.has_secret:
            known = self._names_a_user(request, unos)
            owner = f"{request['ownername']}," if known and request["ownername"] else ""
            masked = _COMMAND_WORD.findall(line)[0] + f"{owner}***".encode("latin-1")
            text = text if known else f"{request.command.name} ***"
        self._client.trace("request", text, masked + b"\n")
        is_transfer = request and request.command.operation in _TRANSFERS
        if self.flags & (MonitorFlags.TRANSFERS if is_transfer else MonitorFlags.COMMANDS):
            log.info("monitor", client=self._name, command=printable_ascii(text))

    def response(self, request: Request | None, response: bytes) -> None:
        if request and request.command.has_secret and response.startswith(b"-"):
            code = self._syntax.parse_failure(response.rstrip()).code
            response = self._syntax.failure(Code(code), "***")  # It may quote a parameter.
        line, _, data = response[:2048].decode("latin-1").partition("\n")
        operation = request.command.operation if request else ""
        if line.startswith("-"):
            text = line
            if self.flags & MonitorFlags.ERRORS:
                log.info("monitor", client=self._name, error=line)
        elif not line:
            text = "(null)"
        elif operation in _TEXTS:
            text = data if isinstance(self._syntax, LetterSyntax) else line
        else:
            values = map(self._decimal, line.split(","))
            text = " ".join(map("{}={}".format, _RESULTS.get(operation, ()), values))
        self._client.trace("reply", text, response)

    def _names_a_user(self, request: Request, unos: Container[int]) -> bool:
        """Return False if the owner or the uno is unknown, and so may be a misplaced password."""
        if request.command.operation != "logon":
            return request.reference in unos
        accounts, name = self._client.site.store.accounts, request["ownername"].upper()
        aliases = (OWNERS.alias(account.name, False, 1) for account in accounts)
        return name in ("", "ANON") or bool(accounts.find(name)) or name in aliases

    def _decimal(self, number: str) -> str:
        try:
            return str(self._syntax.parse_number(number))
        except Refusal:
            return number

"""Parsing and formatting the URLs that name files on servers."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

from gateway.locations.errors import FAILURES, BadRequest, Unreachable, explain
from gateway.locations.model import Path

PORTS = {
    "filestore-1977": 1977,
    "filestore-1983": 1983,
    "filestore-1988": 1988,
    "nfile": 59,
    "nfile+chaos": 0,
    "qfile": 0,
    "smfs": 1025,
}
"""Each scheme's usual port. On Chaosnet there are none."""

_OPTIONS = {"filestore": ("timezone",), "qfile": ("timezone",), "smfs": ("input", "ncp")}
_URL = re.compile(
    r"(?P<scheme>[^:/]+)://(?:(?P<user>[^:/]*?)(?::(?P<password>[^/]*))?@)?"
    r"(?P<host>\[[^]/]+\]|[^:/@?]+)(?::(?P<port>[0-9]{1,5}))?"
    r"(?P<path>/.*?)??(?:\?(?P<options>[a-z]+=.*))?",
    re.DOTALL,
)
_MISSPELT = re.compile(r"[^/]+:/|(?:[^/]*/+)?[^/]*:[^/]*@[^/]")


@dataclass(frozen=True, slots=True)
class Server:
    """The parts of a URL that say how to reach a server and log on to it."""

    scheme: str
    host: str
    port: int
    user: str = ""
    password: str | None = field(default=None, repr=False, compare=False)
    options: tuple[tuple[str, str], ...] = ()

    def option(self, name: str) -> str | None:
        return dict(self.options).get(name)

    def url(self, path: Path) -> str:
        user = f"{quote(self.user, safe='')}@" if self.user else ""
        host = f"[{self.host}]" if ":" in self.host else self.host
        names = (quote(name, safe=":$,;=+@!*'()", errors="surrogateescape") for name in path)
        port = f":{self.port}" if self.port else ""
        return f"{self.scheme}://{user}{host}{port}/{'/'.join(names)}"

    def unreachable(self, error: BaseException) -> Unreachable:
        """Return the error to raise for a failure to connect or to log on, with advice."""
        assert isinstance(error, FAILURES)
        where = "Check the host and port." if self.port else "Check the peer and its emulator."
        advice = where if isinstance(error, OSError) else "Check the logon."
        return Unreachable(f"Cannot use {self.url(())}. {explain(error)} {advice}")


def parse_url(text: str) -> tuple[Server, Path]:
    scheme = text.partition(":")[0].lower()
    if scheme not in PORTS:
        raise BadRequest(f"A URL starts with one of {', '.join(PORTS)}, and not with {scheme}.")
    match = _URL.fullmatch(text)
    if not match or not 0 < int(match["port"] or 1) < 65536:
        raise BadRequest(
            f"Write that URL as {scheme}://USER@HOST:PORT/PATH, with %2F for a / in a password."
        )
    if (
        match["user"] is None
        and match["port"]
        and "@" in _part_without_at_sign(scheme, match["path"])
    ):
        raise BadRequest("In a URL, write %2F for a / in a password, and %40 for an @ in a name.")
    if match["port"] and not PORTS[scheme]:
        raise BadRequest(f"A {scheme} URL has no port; its host is a peer's name or octal address.")
    pairs = [pair.partition("=") for pair in (match["options"] or "").split("&") if pair]
    known = _OPTIONS.get(scheme.partition("-")[0], ())
    for name, _, _ in pairs:
        if name not in known:
            raise BadRequest(f"{scheme} URLs have no option {name!r}; write a ? in a name as %3F.")
    server = Server(
        scheme,
        match["host"].strip("[]"),
        int(match["port"] or PORTS[scheme]),
        unquote(match["user"] or ""),
        None if match["password"] is None else unquote(match["password"]),
        tuple((name, unquote(value)) for name, _, value in pairs),
    )
    path = tuple(unquote(name) for name in (match["path"] or "").split("/") if name)
    if {".", ".."} & set(path):
        raise BadRequest("A URL's path starts from the root, and has no . or .. in it.")
    return server, path


def _part_without_at_sign(scheme: str, path: str | None) -> str:
    """Return the part of a path where an @ shows that `USER:123/...` was read as `HOST:PORT/`."""
    return (path or "").lstrip("/").partition("/")[0] if scheme == "filestore-1988" else path or ""


def require_host_path(text: str) -> None:
    """Raise `BadRequest` for a misspelt URL, which would become a directory, password and all."""
    if not text:
        raise BadRequest("A location cannot be empty; the current directory is `.`.")
    if text.startswith(("/", "./", "../")):
        return
    first = text.partition("/")[0]
    if "://" in text or (_MISSPELT.match(text) and not os.path.lexists(first)):
        start = re.match(r"[-\w+ ]*(?=:/)", text)
        which = f"What starts {start[0] + ':'!r}" if start else "One argument"
        raise BadRequest(
            f"{which} is not a location. Write store:/PATH, or SCHEME://USER@HOST/PATH with one of "
            f"{', '.join(PORTS)}; or put ./ before a path on this host."
        )

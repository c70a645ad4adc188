"""Formats, sends and traces the NFILE server's responses and errors (section 10)."""

from collections.abc import Sequence
from contextlib import suppress

from backends.errors import StoreError
from backends.names import fold
from protocols.lispm.errors import Refusal, code_of, message_of
from protocols.lispm.pathnames import NEWEST, BadPathname
from protocols.nfile.codec.tokens import Keyword, show
from protocols.nfile.server.listener_options import NfileOptions
from protocols.nfile.token_stream import TokenStream
from protocols.site import Client


class Responder:
    """Sends one session's responses, in the form that the listener's options select."""

    def __init__(self, client: Client, options: NfileOptions) -> None:
        self.client = client
        self.control = TokenStream(
            client.stream, client.site.limits.token, client.site.limits.nesting
        )
        self._options = options

    def send(self, *values: object, wire: TokenStream | None = None, more: bool = False) -> None:
        """Send a top-level list, by default on the control connection."""
        raw = (wire or self.control).send_list(*values, more=more)
        if self.client.traced:
            self.client.trace("reply", f"({show(values)[1:-1]})", raw)

    def pairs(self, pairs: dict[str, object]) -> list[object]:
        """Return a response's final keyword/value pairs, flat or embedded as `reply_pairs` says."""
        flat = [part for name, value in pairs.items() for part in (Keyword(name), value)]
        return flat if self._options.reply_pairs == "flat" else [flat]

    def describe(
        self,
        error: Exception,
        command: str = "",
        pathnames: Sequence[str] = (),
        *,
        restartable: bool = False,
    ) -> list[object]:
        """Return the code, error-vars and message of an ERROR or an ASYNC-ERROR.

        A store error has no version, so it takes that of its file in the command's `pathnames`.
        """
        variables: list[object] = [Keyword("RESTARTABLE"), True] if restartable else []
        code, syntax = code_of(error, command), self._options.pathnames
        if isinstance(error, Refusal | StoreError) and error.path:
            version = self._version_of(error.path, pathnames[::-1] if code == "REF" else pathnames)
            pathname = syntax.file(error.path, version)
            if code in ("DNF", "ATD"):
                pathname = syntax.directory(error.path)
            variables += Keyword("NEW-PATHNAME" if code == "REF" else "PATHNAME"), pathname
        if command:
            variables += Keyword("OPERATION"), Keyword(command)
        as_keyword = self._options.error_codes == "keyword"
        return [Keyword(code) if as_keyword else code, variables, message_of(error)]

    def _version_of(self, path: str, pathnames: Sequence[str]) -> int:
        for text in pathnames:
            with suppress(BadPathname):
                if fold((parsed := self._options.pathnames.parse(text)).path) == fold(path):
                    return parsed.version or NEWEST
        return NEWEST

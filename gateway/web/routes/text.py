"""The route that decodes the start of a file as text, in a chosen or guessed character set."""

import codecs
import hashlib
from functools import cache
from typing import Annotated, Literal

from aiohttp import web
from pydantic import Field

from gateway.convert.text import TextConverter, TextError, TextFormat
from gateway.web.routes.base import Routes
from gateway.web.routes.files import ReadRequest

Charset = Literal["utf-8", "latin-1", "lispm", "lispm-raw", "ebcdic"]

LONGEST = 2**20
_FORMS: dict[Charset, TextFormat] = {
    "latin-1": TextFormat("latin-1", "crlf"),
    "lispm": TextFormat("nfile", "lf"),
    "lispm-raw": TextFormat("nfile", "return"),
    "ebcdic": TextFormat("ebcdic", "nl"),
}
_SAMPLE = 4096
_COMMON = frozenset(" abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789")
_LISP_GRAPHICS = frozenset(
    [*range(1, 7), *range(0o16, 0o33), *range(0o34, 0o40), *range(0o210, 0o216)]
)
"""The Lisp machine's graphic codes in Unix form, less BEL and ESC, which other text has too."""


class TextRequest(ReadRequest):
    charset: Charset | None = None
    limit: Annotated[int, Field(ge=1, le=LONGEST)] = 64 * 1024


class TextRoutes(Routes):
    """`/api/text`."""

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/text", self._text)]

    async def _text(self, request: web.Request) -> web.Response:
        present = self._logons.session(request)
        wanted = TextRequest.model_validate(dict(request.query))
        async with (
            self._logons.as_of(present, wanted.snapshot) as session,
            await session.open(wanted.ref) as reader,
        ):
            data = await reader.read(0, wanted.limit)
        charset, whole = wanted.charset or guess(data[:_SAMPLE]), len(data) == reader.size
        return web.json_response(
            {
                "text": decode(data, charset, whole),
                "charset": charset,
                "binary": 0 in data[:_SAMPLE],
                "read": len(data),
                "size": reader.size,
                "digest": f"{hashlib.sha256(data).hexdigest()} {reader.bits % 8}",
            }
        )


def decode(data: bytes, charset: Charset, whole: bool = True) -> str:
    """Decode with LF line endings. Unlike a copy, put U+FFFD for bytes that cannot be decoded."""
    if charset == "utf-8":
        text = codecs.getincrementaldecoder("utf-8-sig")("replace").decode(data, whole)
    else:
        text = codecs.charmap_decode(data, "strict", _table(charset))[0]
    return text.replace("\r\n", "\n") if "\n" in text else text.replace("\r", "\n")


def guess(head: bytes) -> Charset:
    def legibility(charset: Charset) -> int:
        return sum(map(_COMMON.__contains__, decode(head, charset)))

    unicode = "\ufffd" not in decode(head, "utf-8", whole=False)
    if unicode and not head.isascii():
        return "utf-8"
    if not unicode and legibility("ebcdic") > legibility("latin-1"):
        return "ebcdic"
    if head.count(0o215) > head.count(b"\n"):
        return "lispm-raw"
    if not _LISP_GRAPHICS.isdisjoint(head.rstrip(b"\x1a\x03")):  # CP/M and ITS pad with these.
        return "lispm"
    return "utf-8" if unicode else "latin-1"


@cache
def _table(charset: Charset) -> str:
    """Return the character that `fsgate copy --text` makes of each of the 256 octets."""

    def character(octet: int) -> str:
        converter = TextConverter(_FORMS[charset], TextFormat("utf-8", "lf"))
        try:
            return (converter.feed(bytes([octet])) + converter.finish()).decode()
        except TextError:
            return "\ufffd"

    return "".join(map(character, range(256)))

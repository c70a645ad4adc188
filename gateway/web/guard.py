"""Browser security for the console: response headers, and checks of the host and origin."""

from collections.abc import Iterable
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
        " require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


def guard(hosts: Iterable[str]) -> Middleware:
    """Return middleware that refuses an unknown Host (DNS rebinding), and cross-site requests."""
    names = {"localhost", *map(_host_of, hosts)} - {""}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        if _host_of(host) not in names and not _is_own_address(_host_of(host), request):
            raise web.HTTPForbidden(
                text="The console does not go by that name; add it to `hosts` under `web:`."
            )
        if _is_cross_site(request, host):
            raise web.HTTPForbidden(text="Only the console's own pages may ask that.")
        return await handler(request)

    return check


def _host_of(authority: str) -> str:
    try:
        parts = urlsplit(f"//{authority}")
    except ValueError:
        return ""
    plain = parts.netloc == authority and "@" not in authority
    return (parts.hostname or "").rstrip(".") if plain else ""


def _is_own_address(host: str, request: web.Request) -> bool:
    try:
        address, own = ip_address(host), ip_address(request.get_extra_info("sockname", [""])[0])
    except ValueError:
        return False
    return address.is_loopback or address == own


def _is_cross_site(request: web.Request, host: str) -> bool:
    """Return True for another origin, even another port of this host, which gets our cookie."""
    if request.method == "GET" and request.path == "/":
        return False  # Anyone may link to the front page.
    if request.headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
        return True
    if request.headers.get("Origin") not in (None, f"http://{host}", f"https://{host}"):
        return True
    # No form can send JSON, and no other site's script may without a CORS preflight.
    return request.method == "POST" and request.content_type != "application/json"

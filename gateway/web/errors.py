"""Middleware that turns each exception into an HTTP status and a JSON error message."""

from http import HTTPStatus

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from backends import errors
from gateway.locations.errors import LocationError
from protocols.trace import printable

log = structlog.get_logger()

_STATUS: dict[type, HTTPStatus] = {
    errors.NotFound: HTTPStatus.NOT_FOUND,
    errors.BadName: HTTPStatus.BAD_REQUEST,
    errors.BadValue: HTTPStatus.BAD_REQUEST,
    errors.LogonEnded: HTTPStatus.UNAUTHORIZED,
    errors.AccessDenied: HTTPStatus.FORBIDDEN,
    errors.InUse: HTTPStatus.LOCKED,
    errors.TooManyOpenFiles: HTTPStatus.TOO_MANY_REQUESTS,
    errors.QuotaExceeded: HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    errors.StoreFull: HTTPStatus.INSUFFICIENT_STORAGE,
    errors.ReadOnly: HTTPStatus.SERVICE_UNAVAILABLE,
    errors.DeviceError: HTTPStatus.INTERNAL_SERVER_ERROR,
    errors.StoreError: HTTPStatus.CONFLICT,
}


@web.middleware
async def handle_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except errors.StoreError as error:
        status = next(_STATUS[kind] for kind in type(error).__mro__ if kind in _STATUS)
        return _error_response(status, str(error), type(error).__name__)
    except LocationError as error:
        return _error_response(HTTPStatus.CONFLICT, str(error))
    except ValidationError as error:
        fault = error.errors()[0]
        field = ".".join(map(str, fault["loc"])) or "The request"
        cause = fault["msg"].removeprefix("Value error, ")
        return _error_response(HTTPStatus.BAD_REQUEST, f"{field}: {cause}.")
    except web.HTTPError as error:
        return _error_response(error.status, error.text or error.reason)
    except (TimeoutError, ConnectionError, HttpProcessingError, web.RequestPayloadError):
        response = _error_response(HTTPStatus.REQUEST_TIMEOUT, "The request did not all arrive.")
        response.force_close()
        return response
    except Exception:
        log.exception("web request failed", route=printable(request.path))
        return _error_response(
            HTTPStatus.INTERNAL_SERVER_ERROR, "The gateway failed; its log says why."
        )


def _error_response(status: int, sentence: str, kind: str | None = None) -> web.Response:
    return web.json_response({"error": printable(sentence), "kind": kind}, status=status)

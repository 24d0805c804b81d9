"""Every error leaves as an RFC 9457 problem document."""

from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from requote.engine.spec.base import complaint
from requote.engine.spec.errors import FieldError, InvalidRequest
from requote.worker.formats import invalid_request, problem
from requote.worker.link import Refused

MEDIA_TYPE = "application/problem+json"

_REFUSALS: dict[str, tuple[int, dict[str, str]]] = {
    "unauthorized": (401, {"WWW-Authenticate": "Bearer"}),
    "forbidden": (403, {}),
    "not-found": (404, {}),
    "idempotency-conflict": (409, {}),
    "not-replayable": (409, {}),
    "unknown-format": (409, {}),
    "market-in-use": (409, {}),
    "version-conflict": (412, {}),
    "body-too-large": (413, {}),
    "unsupported-media-type": (415, {}),
    "too-much-queued": (429, {"Retry-After": "1"}),
    "no-worker": (503, {"Retry-After": "1"}),
    "store-unavailable": (503, {"Retry-After": "1"}),
    "keys-unreadable": (503, {"Retry-After": "1"}),
    "store-full": (503, {"Retry-After": "60"}),
}


def refusal_document(refused: Refused) -> bytes:
    return problem(refused.code, str(refused), status=_REFUSALS[refused.code][0])


def add_handlers(app: FastAPI) -> None:
    @app.exception_handler(Refused)
    async def refused(_: Request, error: Refused) -> Response:
        return Response(refusal_document(error), *_REFUSALS[error.code], MEDIA_TYPE)

    @app.exception_handler(InvalidRequest)
    async def invalid_body(_: Request, error: InvalidRequest) -> Response:
        return Response(invalid_request(error.errors, 422), 422, media_type=MEDIA_TYPE)

    @app.exception_handler(RequestValidationError)
    async def invalid_parameter(request: Request, error: RequestValidationError) -> Response:
        errors = [FieldError(str(item["loc"][-1]), complaint(item)) for item in error.errors()]
        return await invalid_body(request, InvalidRequest(errors))

    @app.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        status = HTTPStatus(error.status_code)
        headers = dict(error.headers or {})
        if status == HTTPStatus.METHOD_NOT_ALLOWED:
            headers["Allow"] = _allowed_methods(request)
        code = status.phrase.lower().replace(" ", "-")
        document = problem(code, f"{status.description}. The routes are listed at /docs.", status=status.value)
        return Response(document, status.value, headers, MEDIA_TYPE)

    @app.exception_handler(ClientDisconnect)
    async def cut_short(_: Request, __: ClientDisconnect) -> Response:
        return Response(problem("bad-request", "The body was cut short.", status=400), 400, media_type=MEDIA_TYPE)

    @app.exception_handler(Exception)
    async def unexpected(_: Request, __: Exception) -> Response:
        document = problem("internal-error", "The request failed. The server's log has the cause.", status=500)
        return Response(document, 500, media_type=MEDIA_TYPE)


def _allowed_methods(request: Request) -> str:
    """Starlette names only the methods of the first route on the path."""
    return ", ".join(
        method
        for method in ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE")
        if any(route.matches({**request.scope, "method": method})[0] == Match.FULL for route in request.app.routes)
    )

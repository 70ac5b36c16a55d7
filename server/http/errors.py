"""Turns every failure into an ApiError, and answers with it in the dialect of the route."""

from collections.abc import Sequence

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from klpm.engine.errors import InvalidRequestError, PromptTooLongError
from klpm.server.errors import ApiError
from klpm.server.http.bodies import BodyRefused
from klpm.server.http.dialect import Dialect, dialect_for

_EXPECTED = (ApiError, HTTPException, InvalidRequestError, RequestValidationError)
_HEADERS_BY_STATUS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}


def add_error_handlers(app: FastAPI, dialects: Sequence[Dialect]) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        if isinstance(error, _EXPECTED):
            # Their frames hold the parsed body in a cycle, which only a full collection frees.
            error.__traceback__ = error.__context__ = error.__cause__ = None
        dialect = dialect_for(request.scope["path"], dialects)
        response = error_response(_as_api_error(error, request), dialect)
        if response.status_code == 405:
            response.headers["Allow"] = _allowed_methods(app, request.scope["path"])
        return response

    for kind in _EXPECTED:
        app.add_exception_handler(kind, handle)
    app.add_exception_handler(Exception, handle)


def error_response(error: ApiError, dialect: Dialect) -> Response:
    return Response(
        dialect.error_body(error),
        status_code=error.status,
        headers=_HEADERS_BY_STATUS.get(error.status),
        media_type="application/json",
    )


def _allowed_methods(app: FastAPI, path: str) -> str:
    """Lists the methods of all routes with this path. Starlette lists only the first route's."""
    methods: set[str] = set()
    for route in app.routes:
        if isinstance(route, Route) and route.path_regex.match(path):
            methods.update(route.methods or ())
    return ", ".join(sorted(methods))


def _as_api_error(error: Exception, request: Request) -> ApiError:
    match error:
        case ApiError():
            return error
        case BodyRefused():
            return error.reason
        case PromptTooLongError():
            return ApiError(400, str(error), param=error.param, is_prompt_too_long=True)
        case InvalidRequestError():
            return ApiError(400, str(error), param=error.param)
        case RequestValidationError():
            return _first_fault(error)
        case HTTPException():
            message = f"{error.detail}: {request.method} {request.scope['path']}"
            return ApiError(error.status_code, message)
        case _:
            return ApiError(500, "internal error; see the server's log")


def _first_fault(error: RequestValidationError) -> ApiError:
    """Reports the first validation error by its field. The value can be huge, so is left out."""
    fault = error.errors()[0]
    path_in_body = fault["loc"][1:]
    param = ".".join(str(step) for step in path_in_body) or None
    if fault["type"] == "missing":
        complaint = "is required"
    elif fault["type"] == "extra_forbidden":
        complaint = "is not supported"
    else:
        sentence = fault["msg"].removeprefix("Input ")
        complaint = sentence[0].lower() + sentence[1:]
    return ApiError(400, f"{param or 'the body'} {complaint}", param=param)

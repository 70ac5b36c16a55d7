"""Turns every failure into OpenAI's error body."""

from collections.abc import Mapping

from fastapi.exceptions import RequestValidationError
from msgspec import json
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from klpm.engine.errors import InvalidRequestError


class ApiError(HTTPException):
    def __init__(
        self,
        status: int,
        message: str,
        param: str | None = None,
        code: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(status, message, headers)
        kind = "invalid_request_error" if status < 500 else "server_error"
        self.body = json.encode(
            {"error": {"message": message, "type": kind, "param": param, "code": code}}
        )

    def response(self) -> Response:
        return Response(self.body, self.status_code, self.headers, "application/json")


HANDLED = (HTTPException, InvalidRequestError, RequestValidationError, Exception)


async def handle(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException | InvalidRequestError | RequestValidationError):
        # Their frames hold the parsed body in a cycle, which would last until a full collection.
        error.__traceback__ = error.__context__ = error.__cause__ = None
    match error:
        case ApiError():
            pass
        case InvalidRequestError():
            error = ApiError(400, str(error), error.param)
        case RequestValidationError():
            error = _first_fault(error)
        case HTTPException():
            message = f"{error.detail}: {request.method} {request.scope['path']}"
            error = ApiError(error.status_code, message, headers=error.headers)
        case _:
            error = ApiError(500, "internal error; see the server's log")
    return error.response()


def _first_fault(error: RequestValidationError) -> ApiError:
    """Names the field, but never repeats its value, which can be huge."""
    fault = error.errors()[0]
    param = ".".join(map(str, fault["loc"][1:])) or None
    text = {"missing": "is required", "extra_forbidden": "is not supported"}.get(fault["type"])
    if text is None:
        text = fault["msg"].removeprefix("Input ")
        text = text[0].lower() + text[1:]
    return ApiError(400, f"{param or 'the body'} {text}", param)


def overloaded(reason: str) -> ApiError:
    return ApiError(
        429, f"{reason}; try again later", code="overloaded", headers={"Retry-After": "1"}
    )

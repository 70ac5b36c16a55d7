"""Anthropic's error body."""

from msgspec import json

from klpm.server.errors import ApiError

_TYPES_BY_STATUS = {
    401: "authentication_error",
    404: "not_found_error",
    408: "timeout_error",
    429: "rate_limit_error",
    503: "overloaded_error",
}


def error_body(error: ApiError) -> bytes:
    general_type = "invalid_request_error" if error.status < 500 else "api_error"
    fault = {"type": _TYPES_BY_STATUS.get(error.status, general_type), "message": error.message}
    return json.encode({"type": "error", "error": fault})

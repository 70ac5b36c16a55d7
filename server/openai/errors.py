"""OpenAI's error body."""

from msgspec import json

from klpm.server.errors import ApiError


def error_body(error: ApiError) -> bytes:
    fault = {
        "message": error.message,
        "type": "invalid_request_error" if error.status < 500 else "server_error",
        "param": error.param,
        "code": _code(error),
    }
    return json.encode({"error": fault})


def _code(error: ApiError) -> str | None:
    if error.is_prompt_too_long:
        return "context_length_exceeded"
    if error.status == 401:
        return "invalid_api_key"
    if error.status == 404 and error.param == "model":
        return "model_not_found"
    if error.status == 429:
        return "overloaded"
    return None

"""Why a request failed, as plain data. Each dialect writes its own error body from this."""


class ApiError(Exception):
    """`status` is the HTTP status, and `param` names the request's field at fault."""

    def __init__(self, status: int, message: str, *, param: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.param = param


def overloaded(reason: str) -> ApiError:
    return ApiError(429, f"{reason}; try again later")

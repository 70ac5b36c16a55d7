"""Why a request failed, as plain data. Each dialect writes its own error body from this."""


class ApiError(Exception):
    """`status` is the HTTP status, and `param` names the request's field at fault."""

    def __init__(
        self,
        status: int,
        message: str,
        *,
        param: str | None = None,
        is_prompt_too_long: bool = False,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.param = param
        self.is_prompt_too_long = is_prompt_too_long


def overloaded(reason: str) -> ApiError:
    return ApiError(429, f"{reason}; try again later")

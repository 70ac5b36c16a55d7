"""The errors that a user can cause. Each message is one line that names the cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class StartupError(ValueError):
    """The model, an option or the machine does not allow the engine to start."""


class InvalidRequestError(ValueError):
    """A request is malformed or can never be served. `param` names the field at fault."""

    def __init__(self, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.param = param


class PromptTooLongError(InvalidRequestError):
    """Keep the message's phrases and its `>`: clients look for them, and then shorten a chat."""

    def __init__(self, length: str, limit: int, param: str, remark: str = "") -> None:
        self.opening = f"prompt is too long: it has {length} tokens > {limit}"
        context = f"this model's maximum context length is {limit} tokens"
        super().__init__(f"{self.opening}, and {context}{remark}", param)


@contextmanager
def naming_index(index: int, count: int) -> Iterator[None]:
    """Makes an error about one of several prompts say which."""
    try:
        yield
    except InvalidRequestError as error:
        if count > 1:
            error.args = (f"{error} (at index {index})",)
        raise


def require_supported(name: str, value: object, *supported: object) -> None:
    if value not in supported:
        listed = ", ".join(map(repr, supported))
        raise ValueError(f"{name} {value!r} is not supported, only {listed}")


def require_shape(file: Path, name: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    """Axes of size 1 do not count, since the formats differ in them and they move no value."""
    if [size for size in found if size != 1] != [size for size in wanted if size != 1]:
        raise StartupError(f"{file}: tensor {name} has shape {found}, but the config says {wanted}")

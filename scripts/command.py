"""What the subcommands share: parsing flags into a dataclass, and reporting errors."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, NoReturn, TypeVar

import tyro

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.options import flag
from klpm.server.logs import log_to_stderr

T = TypeVar("T")


def parse(kind: type[T], argv: list[str], name: str) -> T:
    return tyro.cli(kind, args=argv, prog=f"klpm {name}", config=(tyro.conf.DisallowNone,))


def part_of(arguments: Any, kind: type[T]) -> T:
    """The fields that `arguments` inherits from `kind`. Building that runs its checks.

    A class of arguments does not run them itself, because tyro would reword their errors.
    """
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: getattr(arguments, name) for name in names})


def run(main: Callable[[list[str]], None], argv: list[str]) -> None:
    """What the user can put right ends the command with one line, and no traceback."""
    log_to_stderr()
    try:
        main(argv)
    except (StartupError, InvalidRequestError) as error:
        fail(error)
    except KeyboardInterrupt:
        sys.exit(130)


def fail(error: Exception) -> NoReturn:
    sys.exit("klpm: error: " + " ".join(str(error).splitlines()))


def require_at_least(arguments: object, name: str, least: float) -> None:
    """For a flag with one number, several or none."""
    value = getattr(arguments, name)
    values = value if isinstance(value, tuple) else () if value is None else (value,)
    if not all(least <= number < 1e15 for number in values):
        raise StartupError(f"{flag(name)} must be finite and at least {least:g}")


def refuse_changed(arguments: object, names: Iterable[str], condition: str) -> None:
    """For flags that would be ignored."""
    for name in names:
        if getattr(arguments, name) != getattr(type(arguments), name):
            raise StartupError(f"{flag(name)} has no effect {condition}")

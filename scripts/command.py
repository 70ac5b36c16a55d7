"""What the subcommands share: parsing flags into a dataclass, and splitting it up again."""

from dataclasses import fields
from typing import Any, TypeVar

import tyro

T = TypeVar("T")


def parse(kind: type[T], argv: list[str], name: str) -> T:
    return tyro.cli(kind, args=argv, prog=f"klpm {name}", config=(tyro.conf.DisallowNone,))


def part_of(arguments: Any, kind: type[T]) -> T:
    """The fields that `arguments` inherits from `kind`. Building that runs its checks.

    A class of arguments does not run them itself, because tyro would reword their errors.
    """
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: getattr(arguments, name) for name in names})

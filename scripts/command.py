"""Turns a subcommand's dataclass into its flags and `--help`, and checks their values."""

import ast
import inspect
import textwrap
from collections.abc import Iterable
from dataclasses import MISSING, Field, field, fields, is_dataclass, make_dataclass
from itertools import pairwise
from typing import Annotated, Any, TypeVar

import tyro

from klpm.engine.errors import StartupError
from klpm.engine.options import flag

T = TypeVar("T")

ModelArgument = Annotated[tyro.conf.Positional[str | None], tyro.conf.arg(metavar="[MODEL]")]

_LARGEST_NUMBER = 1e15


def parse(kind: type[T], argv: list[str], name: str) -> T:
    """Each field of the dataclass `kind` is a flag, and the string under it is its help.

    Inherited fields are grouped by the class that declares them: those of `ServerOptions` appear
    under "server options". tyro draws a group for each nested dataclass, so it gets a nested copy.
    """
    groups = {
        base.__name__.removesuffix("Options").lower(): make_dataclass(
            base.__name__, _declared_flags(base, kind), kw_only=True
        )
        for base in reversed(kind.__mro__[1:])
        if is_dataclass(base)
    }
    nested = make_dataclass(name, [*_declared_flags(kind, kind), *groups.items()], kw_only=True)
    parsed: Any = tyro.cli(
        nested,
        args=argv,
        prog=f"klpm {name}",
        description=inspect.getdoc(kind),
        config=(tyro.conf.DisallowNone, tyro.conf.OmitArgPrefixes),
    )
    values = dict(vars(parsed))
    for group in groups:
        values.update(vars(values.pop(group)))
    return kind(**values)


def _declared_flags(owner: type, kind: Any) -> list[tuple[str, Any, Field[Any]]]:
    """The fields of `kind` that the class `owner` declares, as `make_dataclass` takes them."""
    helps, flags = _field_helps(owner), []
    for declared in fields(kind):
        if declared.name not in inspect.get_annotations(owner):
            continue
        # "(default: None)" says nothing. Such a flag's help tells what happens without it.
        hint = "" if declared.default in (None, ()) else None
        settings = tyro.conf.arg(help=helps.get(declared.name, ""), help_behavior_hint=hint)
        copy: Any = field() if declared.default is MISSING else field(default=declared.default)
        flags.append((declared.name, Annotated[declared.type, settings], copy))
    return flags


def _field_helps(owner: type) -> dict[str, str]:
    """Reads the string under each field from the source, since Python does not keep it."""
    source = ast.parse(textwrap.dedent(inspect.getsource(owner)))
    helps = {}
    for statement, following in pairwise(ast.iter_child_nodes(source.body[0])):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                helps[name] = " ".join(text.split())
    return helps


def part_of(arguments: Any, kind: type[T]) -> T:
    """Builds a `kind` from the fields that `arguments` inherits from it, which runs its checks."""
    return kind(**{name: getattr(arguments, name) for name in field_names(kind)})


def field_names(kind: Any) -> list[str]:
    return [declared.name for declared in fields(kind)]


def require_at_least(arguments: object, **minimums: float) -> None:
    """Checks each named flag against its minimum. A flag may hold one number, several or none."""
    for name, least in minimums.items():
        value = getattr(arguments, name)
        if value is None:
            continue
        numbers = value if isinstance(value, tuple) else (value,)
        if not all(least <= number < _LARGEST_NUMBER for number in numbers):
            raise StartupError(f"{flag(name)} must be finite and at least {least:g}")


def refuse_ignored(arguments: object, names: Iterable[str], condition: str) -> None:
    """Refuses any of these flags that is not at its default, since it would have no effect."""
    for name in names:
        if getattr(arguments, name) != getattr(type(arguments), name):
            raise StartupError(f"{flag(name)} has no effect {condition}")

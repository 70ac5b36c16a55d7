"""The flag tables in options.md agree with the classes that declare the flags."""

import re
from dataclasses import fields
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import pytest

from klpm.engine.options import EngineOptions
from klpm.server.options import ServerOptions

PAGE = Path(__file__).parents[2] / "docs/options.md"


def documented(heading: str) -> list[tuple[str, str, list[str]]]:
    """The flag, the default and the choices in each row of the table under a heading."""
    section = PAGE.read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `(--.*?)` \|(.*?)\|(.*?)\|", section, re.M)
    return [
        (flag, default.strip(), sorted(re.findall("`(.*?)`", choices)))
        for flag, default, choices in rows
    ]


def declared(options: type) -> list[tuple[str, str, list[str]]]:
    types = get_type_hints(options)
    return [
        (
            "--" + field.name.replace("_", "-"),
            as_written(field.default),
            sorted(choices_of(types[field.name])),
        )
        for field in fields(options)
    ]


def as_written(default: object) -> str:
    if default is None:
        return "unset"
    if isinstance(default, bool):
        return "on" if default else "off"
    return f"`{default}`"


def choices_of(annotation: object) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices_of(part)]


@pytest.mark.parametrize(
    ("heading", "options"), [("Engine flags", EngineOptions), ("Server flags", ServerOptions)]
)
def test_a_table_has_each_flag_with_its_default_and_choices(heading, options):
    assert sorted(documented(heading)) == sorted(declared(options))

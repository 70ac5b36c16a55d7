"""The parts of a reply: reasoning, text and tool calls, in the order that they were written.

A call is a `CallStart`, any number of `CallArguments`, and a `CallEnd`, with nothing else between.
How a reply was cut into tokens changes only how its text is cut into parts: see `joined`.
"""

from collections.abc import Iterable
from itertools import groupby

from msgspec import Struct


class Thought(Struct, frozen=True, gc=False):
    """Reasoning, without its tags. Never empty."""

    text: str


class Text(Struct, frozen=True, gc=False):
    """Never empty."""

    text: str


class CallStart(Struct, frozen=True, gc=False):
    name: str
    spelling: str = ""
    """For the call's id: see spelling.py."""


class CallArguments(Struct, frozen=True, gc=False):
    """A piece of a JSON object. Never empty."""

    text: str


class CallEnd(Struct, frozen=True, gc=False):
    broken_text: str | None = None
    """If the call was cut off or is malformed: all of it, as the model wrote it."""


Part = Thought | Text | CallStart | CallArguments | CallEnd


def joined(parts: Iterable[Part]) -> list[Part]:
    """The same reply, with each run of pieces of one kind as a single part."""
    whole: list[Part] = []
    for kind, run in groupby(parts, key=type):
        if kind is Thought or kind is Text or kind is CallArguments:
            whole.append(kind("".join(map(_text_of, run))))
        else:
            whole.extend(run)
    return whole


def text_in(parts: Iterable[Part]) -> str:
    """Returns the text, without the reasoning and the calls."""
    return "".join([part.text for part in parts if isinstance(part, Text)])


def _text_of(part: Part) -> str:
    assert isinstance(part, Thought | Text | CallArguments)
    return part.text

"""Puts text into a prompt that its template would not write.

A mark stands in the messages while the template runs, and is then replaced.
"""

import re
import secrets
from typing import NamedTuple

from klpm.engine.text.replies.scanner import WHITESPACE


class CallSplice(NamedTuple):
    """A change around a reply's first call, whose name follows the mark."""

    name: str
    opening: str
    """What the template begins a call with."""
    text: str
    """Goes before the call."""
    follows_words: bool
    """If so, `text` replaces the template's white space before the call."""
    last: str | None = None
    """What the template ends the call with, if `text` replaces the call as well."""


class Splices:
    def __init__(self, end_token: str) -> None:
        self._mark = f"KLPM{secrets.token_hex(8)}"  # Random, so that no message can hold it.
        self._after_mark = re.compile(rf"\A_(E|R({re.escape(end_token)})?|\d+_)")
        self._calls: list[CallSplice] = []
        self.nothing = f"{self._mark}_E"
        """Stands for empty content, which some templates refuse."""
        self.no_reply = f"{self._mark}_R"
        """The content of a reply that only satisfies the template, and is cut out with its end."""

    def at_call(self, splice: CallSplice) -> str:
        """Returns the name that the call must have."""
        self._calls.append(splice)
        return f"{self._mark}_{len(self._calls) - 1}_{splice.name}"

    def apply(self, prompt: str) -> str:
        if self._mark not in prompt:
            return prompt
        pieces, at = [], 0
        for index, splice in enumerate(self._calls):
            mark = f"{self._mark}_{index}_"
            name_at = prompt.index(mark, at)
            start = prompt.rindex(splice.opening, at, name_at)
            before = prompt[at:start]
            pieces += [before.rstrip(WHITESPACE) if splice.follows_words else before, splice.text]
            at = name_at + len(mark)
            if splice.last is None:
                pieces.append(prompt[start:name_at])
            else:
                at = prompt.index(splice.last, at + len(splice.name)) + len(splice.last)
        pieces.append(prompt[at:])
        return self.without_marks("".join(pieces))

    def without_marks(self, text: str) -> str:
        first, *rest = text.split(self._mark)
        return first + "".join(self._after_mark.sub("", piece) for piece in rest)

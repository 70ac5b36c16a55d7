"""Finds the tool calls in a reply as it streams."""

import json
from collections.abc import Collection
from typing import NamedTuple

from klpm.engine.text.tool_calls import ToolFormat

_BETWEEN_CALLS = " \t\r\n;,"


class ToolCall(NamedTuple):
    name: str
    arguments: str
    """A JSON object."""


class ToolParser:
    """Passes text on until a call may begin, and holds the rest for `finish`.

    Calls are only ever read from the whole text, so how it was cut cannot matter.
    """

    def __init__(self, format: ToolFormat, names: Collection[str], several: bool = True) -> None:
        """Unless `several`, calls after the first are dropped."""
        self._format = format
        self._names = names
        self._keeps_several = several and format.is_parallel
        self._held: list[str] = []
        self._is_calling: bool | None = None
        """None until the text shows whether it holds calls."""

    def feed(self, piece: str) -> str:
        """The text that is now known not to belong to a call."""
        if self._is_calling is False:
            return piece
        self._held.append(piece)
        if self._is_calling:
            return ""
        opening = self._format.opening
        if not opening and not piece.strip():
            return ""  # Without a tag, the first character that is not a space decides.
        text = "".join(self._held)
        if not opening:
            self._is_calling = text.lstrip().startswith("{")
            hold_from = 0 if self._is_calling else len(text)
        elif opening in text:
            self._is_calling = True
            hold_from = text.index(opening)
        else:
            partial_tag = max(n for n in range(len(opening)) if text.endswith(opening[:n]))
            hold_from = len(text) - partial_tag
        self._held = [text[hold_from:]]
        return text[:hold_from]

    def finish(self) -> tuple[str, list[ToolCall]]:
        """Splits the held text into plain text and whole calls of known functions."""
        text = "".join(self._held)
        opening = self._format.opening
        plain = []
        calls = []
        at = 0
        while at < len(text):
            found = self._call_at(text, at)
            if found:
                call, end = found
                calls.append(call)
                at = _skip(text, end, _BETWEEN_CALLS)
            else:
                next_tag = text.find(opening, at + 1) if opening else -1
                end = next_tag if next_tag >= 0 else len(text)
                plain.append(text[at:end])
                at = end
        if not self._keeps_several:
            calls = calls[:1]
        return "".join(plain), calls

    def _call_at(self, text: str, at: int) -> tuple[ToolCall, int] | None:
        """The call that starts here, if one does, and where it ends."""
        opening = self._format.opening
        closing = self._format.closing
        if not text.startswith(opening, at):
            return None
        try:
            call, end = json.JSONDecoder().raw_decode(text, _skip(text, at + len(opening)))
            # Without tags, an object that has a name and no arguments is likely an answer.
            if_missing: object = {} if opening else None
            arguments = call.get("arguments", call.get("parameters", if_missing))
            if call["name"] not in self._names or not isinstance(arguments, dict):
                return None
            encoded = json.dumps(arguments, ensure_ascii=False, allow_nan=False)
            encoded.encode()  # An escape can spell a lone surrogate.
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            return None
        end = _skip(text, end)
        if not closing.startswith(text[end : end + len(closing)]):  # It may be missing at the end.
            return None
        return ToolCall(name=call["name"], arguments=encoded), end + len(closing)


def _skip(text: str, at: int, characters: str = " \t\r\n") -> int:
    while at < len(text) and text[at] in characters:
        at += 1
    return at

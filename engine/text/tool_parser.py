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
        self._format, self._names, self._most = (
            format,
            names,
            None if several and format.is_parallel else 1,
        )
        self._held: list[str] = []
        self._is_calling: bool | None = None

    def feed(self, piece: str) -> str:
        if self._is_calling is False:
            return piece
        self._held.append(piece)
        opening = self._format.opening
        if self._is_calling or not (opening or piece.strip()):
            return ""
        text = "".join(self._held)
        if not opening:
            self._is_calling = text.lstrip().startswith("{")
            at = 0 if self._is_calling else len(text)
        elif (at := text.find(opening)) >= 0:
            self._is_calling = True
        else:
            at = len(text) - max(n for n in range(len(opening)) if text.endswith(opening[:n]))
        self._held = [text[at:]]
        return text[:at]

    def finish(self) -> tuple[str, list[ToolCall]]:
        """The held text that is no whole call of a known function, and the calls."""
        text, at, calls, rest = "".join(self._held), 0, [], []
        opening = self._format.opening
        while at < len(text):
            if found := self._call_at(text, at):
                calls.append(found[0])
                at = _skip(text, found[1], _BETWEEN_CALLS)
            else:
                end = text.find(opening, at + 1) if opening else -1
                rest.append(text[at:] if end < 0 else text[at:end])
                at += len(rest[-1])
        return "".join(rest), calls[: self._most]

    def _call_at(self, text: str, at: int) -> tuple[ToolCall, int] | None:
        opening, closing = self._format.opening, self._format.closing
        if not text.startswith(opening, at):
            return None
        try:
            call, end = json.JSONDecoder().raw_decode(text, _skip(text, at + len(opening)))
            arguments = call.get("arguments", call.get("parameters", {} if opening else None))
            if call["name"] not in self._names or not isinstance(arguments, dict):
                return None
            encoded = json.dumps(arguments, ensure_ascii=False, allow_nan=False)
            encoded.encode()  # An escape can spell a lone surrogate.
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            return None
        end = _skip(text, end)
        if not closing.startswith(text[end : end + len(closing)]):  # It may be missing at the end.
            return None
        return ToolCall(call["name"], encoded), end + len(closing)


def _skip(text: str, at: int, characters: str = " \t\r\n") -> int:
    while at < len(text) and text[at] in characters:
        at += 1
    return at

"""The input of a call that may be cut off or malformed.

The SDK parses a stream's input after every piece, and raises if that is not the start of some JSON.
So the input ends at its first fault, whether or not it is streamed.
"""

from bisect import bisect_left
from typing import Any

from pydantic_core import from_json


class ToolInput:
    def __init__(self) -> None:
        self._text = ""
        self._has_fault = False

    def add(self, piece: str) -> str:
        """The part of `piece` that comes before the first fault."""
        if self._has_fault:
            return ""
        if _is_faulty(self._text + piece):
            self._has_fault = True
            first_fault = bisect_left(
                range(len(piece)), True, key=lambda last: _is_faulty(self._text + piece[: last + 1])
            )
            piece = piece[:first_fault]
        self._text += piece
        return piece

    def values(self) -> dict[str, Any]:
        """Those that are complete."""
        return from_json(self._text, allow_partial=True) if self._text else {}


def _is_faulty(text: str) -> bool:
    """`allow_partial` would not do here, since it overlooks some faults that the SDK does not."""
    if not text.startswith("{"):
        return True
    try:
        from_json(text, allow_inf_nan=False)
    except ValueError as error:
        return not str(error).startswith("EOF while parsing")
    return False

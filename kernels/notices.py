"""Formats warnings that klpm will run far slower than it could. Private: may change."""

_BORDER = "!" * 80


def framed(*lines: str) -> str:
    """A log message that stands out among the others."""
    return "\n".join(["", _BORDER, *lines, _BORDER])

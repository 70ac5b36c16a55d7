"""Reads traces in Mooncake's format: one JSON object per line."""

import json
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct, ValidationError, convert

from klpm.engine.analysis.sessions import in_sessions
from klpm.engine.analysis.workloads import Query, Segment
from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_text
from klpm.kernels.arithmetic import ceil_div

BLOCK_TOKENS = 512


class _Line(Struct):
    timestamp: Annotated[float, Meta(ge=-1e18, le=1e18)]
    input_length: Annotated[int, Meta(gt=0)]
    output_length: Annotated[int, Meta(ge=0, lt=2**31)]
    hash_ids: list[int]
    session_id: Any = None


def read_trace(path: Path, limit: int | None = None, *, sessions: bool = False) -> list[Query]:
    """The earliest `limit` requests, with arrivals in seconds from the first.

    With `sessions`, each turn of a conversation follows the one before it.
    """
    lines = []
    for number, text in enumerate(read_text(path.expanduser()).split("\n"), 1):
        try:
            if text.strip():
                lines.append(_parse(text))
        except json.JSONDecodeError as error:
            raise StartupError(f"{path}, line {number}: invalid JSON ({error.msg})") from None
        except (ValueError, ValidationError, RecursionError) as error:
            raise StartupError(f"{path}, line {number}: {error}") from None
    if not lines:
        raise StartupError(f"{path} holds no requests")
    # The order of the lines must not matter. Mooncake numbers blocks as it first sees them, so the
    # highest id restores the true order among requests with one timestamp.
    lines.sort(key=lambda line: (line.timestamp, max(line.hash_ids), _tie_break(line)))
    lines = lines[:limit]
    names: dict[int, int] = {}
    queries = [
        Query(
            arrival=(line.timestamp - lines[0].timestamp) / 1000,
            segments=_segments(line, names),
            output_tokens=max(1, line.output_length),
        )
        for line in lines
    ]
    if not sessions:
        return queries
    session_ids = [None if line.session_id is None else str(line.session_id) for line in lines]
    return in_sessions(queries, session_ids)


def _tie_break(line: _Line) -> tuple[int, int, list[int], str]:
    return line.input_length, line.output_length, line.hash_ids, str(line.session_id)


def _segments(line: _Line, names: dict[int, int]) -> tuple[Segment, ...]:
    """`names` gives each hash id a small number, and gains the ids that are new."""
    segments = []
    starts = range(0, line.input_length, BLOCK_TOKENS)
    for start, hash_id in zip(starts, line.hash_ids, strict=False):
        name = names.setdefault(hash_id, len(names))
        segments.append(Segment(name, tokens=min(BLOCK_TOKENS, line.input_length - start)))
    return tuple(segments)


def _parse(text: str) -> _Line:
    line = convert(json.loads(text), _Line, strict=False)
    blocks = ceil_div(line.input_length, BLOCK_TOKENS)
    if len(line.hash_ids) < blocks:
        raise ValueError(
            f"input_length {line.input_length} needs {blocks} hash_ids of {BLOCK_TOKENS} tokens, "
            f"and there are {len(line.hash_ids)}"
        )
    return line

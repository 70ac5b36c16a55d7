"""Reads traces in Mooncake's format, one JSON object per line, and finds their sessions."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct, ValidationError, convert

from klpm.engine.analysis.workloads import Query, Segment
from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_text
from klpm.kernels.arithmetic import ceil_div

BLOCK_TOKENS = 512
_MOST_CONTINUATIONS = 8
"""A conversation goes on from one point in a few ways, by retries and by turns too short to fill
a block. A prefix that goes on in more ways than this is taken for a system prompt."""


class _Line(Struct):
    timestamp: Annotated[float, Meta(ge=-1e18, le=1e18)]
    input_length: Annotated[int, Meta(gt=0)]
    output_length: Annotated[int, Meta(ge=0, lt=2**31)]
    hash_ids: list[int]
    session_id: Any = None
    block_size: Annotated[int, Meta(gt=0, lt=2**31)] = BLOCK_TOKENS
    computed_length: Annotated[int, Meta(ge=0)] = 0
    """If it is over `input_length`, the blocks go on into the reply."""
    forks: list[tuple[int, int, Annotated[int, Meta(gt=0)]]] = []
    """Each is a block, an earlier block at the same place, and how many first tokens they share."""

    @property
    def length(self) -> int:
        return max(self.input_length, self.computed_length)


class _Blocks:
    """Turns hash ids into segments, whose names are small numbers."""

    def __init__(self, lines: Sequence[_Line]) -> None:
        """The lines are in the order in which they were written."""
        self._names: dict[int, int] = {}
        self._shared: dict[int, tuple[Segment, ...]] = {}
        """The beginning of each block that forks from another. Its first appearance decides."""
        if not any(line.forks for line in lines):
            return
        for line in lines:
            for own, other, tokens in line.forks:
                if own not in self._shared:
                    self._shared.setdefault(other, ())
                    self._shared[own] = self._segments(other, tokens)
            for hash_id in line.hash_ids:
                self._shared.setdefault(hash_id, ())

    def query(self, line: _Line, arrival: float) -> Query:
        segments: list[Segment] = []
        starts = range(0, line.length, line.block_size)
        for start, hash_id in zip(starts, line.hash_ids, strict=False):
            segments += self._segments(hash_id, min(line.block_size, line.length - start))
        prompt, reply = _split(segments, line.input_length)
        return Query(arrival, prompt, output_tokens=max(1, line.output_length), reply=reply)

    def _segments(self, hash_id: int, tokens: int) -> tuple[Segment, ...]:
        own = Segment(self._names.setdefault(hash_id, len(self._names)), tokens)
        shared = self._shared.get(hash_id)
        return _split([*shared, own], tokens)[0] if shared else (own,)


def _split(
    segments: Sequence[Segment], tokens: int
) -> tuple[tuple[Segment, ...], tuple[Segment, ...]]:
    """The first `tokens`, and the rest."""
    for index, segment in enumerate(segments):
        if segment.tokens >= tokens:
            left = segment.tokens - tokens
            rest = (Segment(segment.name, left),) if left else ()
            first = (*segments[:index], Segment(segment.name, tokens))
            return first, (*rest, *segments[index + 1 :])
        tokens -= segment.tokens
    return tuple(segments), ()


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
    blocks = _Blocks(lines)
    # The order of the lines must not matter. Mooncake numbers blocks as it first sees them, so the
    # highest id restores the true order among requests with one timestamp.
    lines.sort(key=lambda line: (line.timestamp, max(line.hash_ids), _tie_break(line)))
    lines = lines[:limit]
    queries = [blocks.query(line, (line.timestamp - lines[0].timestamp) / 1000) for line in lines]
    if not sessions:
        return queries
    session_ids = [None if line.session_id is None else str(line.session_id) for line in lines]
    return _in_sessions(queries, session_ids)


def _tie_break(line: _Line) -> tuple[int, int, list[int], str]:
    return line.input_length, line.output_length, line.hash_ids, str(line.session_id)


def _parse(text: str) -> _Line:
    line = convert(json.loads(text), _Line, strict=False)
    blocks = ceil_div(line.length, line.block_size)
    if len(line.hash_ids) < blocks:
        name = "input_length" if line.length == line.input_length else "computed_length"
        raise ValueError(
            f"{name} {line.length} needs {blocks} hash_ids of {line.block_size} tokens, "
            f"and there are {len(line.hash_ids)}"
        )
    return line


def _in_sessions(queries: Sequence[Query], session_ids: Sequence[str | None]) -> list[Query]:
    """Makes each turn follow the one before it, after the time between their arrivals.

    The queries are in order of arrival. A segment is a block, whose name stands for the whole
    prefix up to its end. Sessions are inferred among the queries that have no id.
    """
    system_prompts = _system_prompts(queries)
    last_turns: dict[str, int] = {}
    # Those that nothing follows yet, by the name of their last block but one. The last is partial,
    # so the next turn has it under another name.
    unfollowed: dict[int, list[int]] = defaultdict(list)
    turns = []
    for index, (query, session_id) in enumerate(zip(queries, session_ids, strict=True)):
        if session_id is None:
            before = _take_latest(unfollowed, query)
            whole_blocks = query.segments[:-1]
            if whole_blocks and whole_blocks[-1].name not in system_prompts:
                unfollowed[whole_blocks[-1].name].append(index)
        else:
            before = last_turns.get(session_id)
            last_turns[session_id] = index
        think_time = 0 if before is None else query.arrival - queries[before].arrival
        turns.append(replace(query, follows=before, think_time=think_time))
    return turns


def _system_prompts(queries: Sequence[Query]) -> set[int]:
    """The name of the last block of each."""
    continuations: dict[int, set[int]] = defaultdict(set)
    for query in queries:
        for block, following in pairwise(query.segments):
            continuations[block.name].add(following.name)
    return {name for name, ways in continuations.items() if len(ways) > _MOST_CONTINUATIONS}


def _take_latest(unfollowed: dict[int, list[int]], query: Query) -> int | None:
    matches = [unfollowed[block.name] for block in query.segments if unfollowed.get(block.name)]
    if not matches:
        return None
    return max(matches, key=lambda indices: indices[-1]).pop()

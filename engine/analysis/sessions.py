"""Finds which requests of a trace are turns of one session."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from klpm.engine.analysis.workloads import Query

_MOST_CONTINUATIONS = 8
"""A conversation goes on from one point in a few ways, by retries and by turns too short to fill
a block. A prefix that goes on in more ways than this is taken for a system prompt."""


def in_sessions(queries: Sequence[Query], session_ids: Sequence[str | None]) -> list[Query]:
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

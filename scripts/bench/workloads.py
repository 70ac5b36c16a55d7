"""What `klpm bench serve` sends: the fixed workloads, and the tokens or text of a prompt."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from klpm.engine.analysis.workloads import Level, Query, Segment, shuffled_queue, stretched

WorkloadName = Literal[
    "prefill", "decode", "shared", "paper", "streams", "long", "long-decode", "agents", "mixed"
]
Headline = Literal[
    "ttft.p99", "ttft_short.p99", "prompt_tokens_per_second", "output_tokens_per_second"
]
RequestClass = Literal["short", "long"]

_WARMUP = Query(0, (Segment(name=10**6, tokens=16),), output_tokens=4)
"""Shares nothing with the queries that are measured."""
_PAPER_RATE = 2.5
_LONG_NEW_TOKENS = 512

_TOPICS = (
    "databases compilers gardening cycling robotics astronomy baking chess photography sailing "
    "statistics woodworking linguistics hiking cryptography pottery jazz geology typography"
)
_FORMATS = "article tutorial podcast video course newsletter book talk"
_DEPTHS = "introductory practical advanced historical"
_ACTIONS = ("read to the end", "saved", "shared", "skipped", "dismissed", "commented on")
_WORDS_PER_TOKEN = 0.75


@dataclass(frozen=True, kw_only=True)
class Workload:
    name: str
    warmup: list[Query]
    """Sent first, one by one, and not counted."""
    queries: list[Query]
    rate: float | None = None
    """Requests per second, or None if they arrive at once or on a fixed schedule."""
    headline: Headline = "ttft.p99"
    """The figure by which servers are compared."""
    uncounted_tokens: int = 0
    """This many tokens of each prompt are warm, and left out of the prompt tokens per second."""
    classes: tuple[RequestClass, ...] = ()
    """The class of each query, if TTFT is also to be reported by class."""


def fixed_workloads(
    name: WorkloadName,
    *,
    seed: int,
    prompt_tokens: tuple[int, ...],
    streams: tuple[int, ...],
    cached_tokens: int,
) -> list[Workload]:
    match name:
        case "prefill":
            return [_prefill(length) for length in prompt_tokens]
        case "decode":
            return [_decode("decode", streams=1, output_tokens=128)]
        case "streams":
            counts = dict.fromkeys(streams)
            return [_decode(f"streams {count}", count, output_tokens=64) for count in counts]
        case "shared":
            return [_shared()]
        case "paper":
            return [_paper(seed)]
        case "long":
            return [_long(cached_tokens)]
        case "long-decode":
            return [_long_decode(cached_tokens)]
        case "agents":
            return [_agents(seed)]
        case "mixed":
            return [_mixed(seed)]


def _prefill(length: int) -> Workload:
    return Workload(
        name=f"prefill {length}",
        warmup=[_WARMUP],
        queries=[Query(0, (Segment(0, length),))],
        headline="prompt_tokens_per_second",
    )


def _decode(name: str, streams: int, output_tokens: int) -> Workload:
    queries = [Query(0, (Segment(own, tokens=16),), output_tokens) for own in range(streams)]
    return Workload(
        name=name, warmup=[_WARMUP], queries=queries, headline="output_tokens_per_second"
    )


def _shared() -> Workload:
    """32 streams decode behind one long prefix, which the warm-up puts in the cache."""
    prefix = Segment(0, tokens=2048)
    first, *prompts = [(prefix, Segment(own, tokens=8)) for own in range(1, 34)]
    return Workload(
        name="shared",
        warmup=[Query(0, first)],
        queries=[Query(0, prompt, output_tokens=32) for prompt in prompts],
        headline="output_tokens_per_second",
    )


def _long(cached_tokens: int) -> Workload:
    prefix = Segment(0, cached_tokens)
    return Workload(
        name=f"long {cached_tokens}",
        warmup=[Query(0, (prefix,))],
        queries=[Query(0, (prefix, Segment(1, _LONG_NEW_TOKENS)))],
        headline="prompt_tokens_per_second",
        uncounted_tokens=cached_tokens,
    )


def _long_decode(cached_tokens: int) -> Workload:
    prefix = Segment(0, cached_tokens)
    return Workload(
        name=f"long-decode {cached_tokens}",
        warmup=[Query(0, (prefix,))],
        queries=[Query(0, (prefix, Segment(1, tokens=1)), output_tokens=64)],
        headline="output_tokens_per_second",
        uncounted_tokens=cached_tokens,
    )


def _paper(seed: int) -> Workload:
    queries = shuffled_queue(requests=96, per_user=4, user_tokens=896, doc_tokens=128, seed=seed)
    return Workload(
        name="paper",
        warmup=[_WARMUP],
        queries=stretched(queries, 1 / _PAPER_RATE),
        rate=_PAPER_RATE,
    )


def _agents(seed: int) -> Workload:
    """Conversations grow from 768 to 1,248 tokens. By the third turn they overflow 8,192."""
    sessions, turns, opening_tokens, turn_tokens, reply_tokens = 8, 4, 768, 160, 4
    rng = random.Random(seed)
    starts = sorted(rng.uniform(0, 4) for _ in range(sessions))
    queries = [
        Query(start, (Segment(session, opening_tokens),), reply_tokens)
        for session, start in enumerate(starts)
    ]
    for index in range(sessions, sessions * turns):
        follows, think_time = index - sessions, rng.uniform(1, 4)
        before = queries[follows]
        # New ids stand in for the reply too, so that every server gets the same prompts.
        prompt = (*before.segments, Segment(index, turn_tokens))
        arrival = before.arrival + think_time
        queries.append(Query(arrival, prompt, reply_tokens, follows, think_time))
    return Workload(name="agents", warmup=[_WARMUP], queries=queries)


def _mixed(seed: int) -> Workload:
    """Over 24 seconds, 20 short streams behind a warm prefix meet two cold prompts."""
    short_requests, interval_seconds, long_arrivals = 20, 1.2, (2, 14)
    rng = random.Random(seed)
    prefix = Segment(0, tokens=384)
    # One arrives in each interval, so that with any seed some arrive during each long prefill.
    short = [
        Query((index + rng.random()) * interval_seconds, (prefix, Segment(1 + index, 16)), 24)
        for index in range(short_requests)
    ]
    long = [
        Query(arrival, (Segment(name, tokens=3000),))
        for name, arrival in enumerate(long_arrivals, 1 + short_requests)
    ]
    queries = sorted(short + long, key=lambda query: query.arrival)
    return Workload(
        name="mixed",
        warmup=[_WARMUP, Query(0, (prefix,))],
        queries=queries,
        headline="ttft_short.p99",
        classes=tuple("long" if query in long else "short" for query in queries),
    )


def token_prompt(query: Query, salt: int, token_ids: range) -> list[int]:
    """Random token ids. With the same `salt`, segments of the same name get the same ids."""
    prompt = []
    for segment in query.segments:
        rng = np.random.default_rng([salt, segment.name])
        prompt += rng.integers(token_ids.start, token_ids.stop, segment.tokens).tolist()
    return prompt


def corpus_prompt(query: Query, salt: int, words: Sequence[str]) -> str:
    """A passage of real text for each segment. Its number keeps it cold. Lengths are rough."""
    parts = []
    for segment in query.segments:
        rng = random.Random(f"{salt} {segment.name}")
        first, count = rng.randrange(len(words)), int(segment.tokens * _WORDS_PER_TOKEN) - 1
        passage = [words[(first + index) % len(words)] for index in range(count)]
        parts.append(" ".join([str(rng.randrange(1000)), *passage]) + "\n")
    return "".join(parts)


def ranking_prompt(query: Query, salt: int) -> str:
    """Instruction, profile and history, then a question, as in the paper. Lengths are rough."""
    parts = ["Instruction: predict whether this member will engage with the item below.\n"]
    for segment in query.segments:
        level, rng = Level.of(segment), random.Random(f"{salt} {segment.name}")
        words = _opening(level, rng).split(" ")
        while len(words) < segment.tokens * _WORDS_PER_TOKEN:
            words += _sentence(level, rng).split()
        parts.append(" ".join(words) + "\n")
    return "".join(parts) + "Will the member engage with it? Answer yes or no.\nAnswer:"


def _opening(level: Level, rng: random.Random) -> str:
    number, topic = rng.getrandbits(32), rng.choice(_TOPICS.split())
    match level:
        case Level.BASE:
            return f"Guidelines {number}:"
        case Level.USER:
            return f"Profile: member {number}, who works in {topic}.\nHistory:"
        case Level.DOC:
            return f"Question: item {number} is about {topic}."


def _sentence(level: Level, rng: random.Random) -> str:
    match level:
        case Level.BASE:
            return f"Rank {_item(rng)} above {_item(rng)}."
        case Level.USER:
            return f"The member {rng.choice(_ACTIONS)} {_item(rng)}."
        case Level.DOC:
            return f"It refers to {_item(rng)}."


def _item(rng: random.Random) -> str:
    depth, kind, topic = (rng.choice(words.split()) for words in (_DEPTHS, _FORMATS, _TOPICS))
    return f"the {depth} {kind} about {topic}"

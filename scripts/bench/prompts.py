"""The content of a benchmark's prompts: random token ids, or text that asks for a ranking."""

import random

import numpy as np

from klpm.engine.analysis.workloads import Level, Query

_TOPICS = (
    "databases compilers gardening cycling robotics astronomy baking chess photography sailing "
    "statistics woodworking linguistics hiking cryptography pottery jazz geology typography"
)
_FORMATS = "article tutorial podcast video course newsletter book talk"
_DEPTHS = "introductory practical advanced historical"
_ACTIONS = ("read to the end", "saved", "shared", "skipped", "dismissed", "commented on")
_WORDS_PER_TOKEN = 0.75


def token_prompt(query: Query, salt: int, token_ids: range) -> list[int]:
    """Under one `salt`, segments of the same name get the same random ids."""
    prompt = []
    for segment in query.segments:
        rng = np.random.default_rng([salt, segment.name])
        prompt += rng.integers(token_ids.start, token_ids.stop, segment.tokens).tolist()
    return prompt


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

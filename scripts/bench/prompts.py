"""Gives a query's segments their content: token ids, or the text of a ranking task."""

import random
from collections.abc import Callable

import numpy as np

from klpm.engine.analysis.workloads import Query

_TOPICS = (
    "databases compilers gardening cycling robotics astronomy baking chess photography sailing "
    "statistics woodworking linguistics hiking cryptography pottery jazz geology typography"
)
_FORMATS = "article tutorial podcast video course newsletter book talk"
_LEVELS = "introductory practical advanced historical"
_ACTIONS = ("read to the end", "saved", "shared", "skipped", "dismissed", "commented on")
_WORDS_PER_TOKEN = 0.75


def token_prompt(query: Query, salt: int, token_ids: range) -> list[int]:
    runs = (
        np.random.default_rng([salt, name]).integers(token_ids.start, token_ids.stop, tokens)
        for name, tokens in query.segments
    )
    return np.concatenate(list(runs)).tolist()


def ranking_prompt(query: Query, salt: int) -> str:
    """Instruction, profile and history, then a question, as in the paper. Lengths are rough."""
    parts = ["Instruction: predict whether this member will engage with the item below.\n"]
    for name, tokens in query.segments:
        rng = random.Random(f"{salt} {name}")
        # `shuffled_queue` numbers base prompts, users and documents 0, 1 and 2 modulo 3.
        opening, sentence = _SECTIONS[name % 3]
        words = opening.format(id=rng.getrandbits(32), topic=rng.choice(_TOPICS.split())).split(" ")
        while len(words) < tokens * _WORDS_PER_TOKEN:
            words += sentence(rng).split()
        parts.append(" ".join(words) + "\n")
    return "".join(parts) + "Will the member engage with it? Answer yes or no.\nAnswer:"


def _item(rng: random.Random) -> str:
    level, kind, topic = (rng.choice(words.split()) for words in (_LEVELS, _FORMATS, _TOPICS))
    return f"the {level} {kind} about {topic}"


_SECTIONS: tuple[tuple[str, Callable[[random.Random], str]], ...] = (
    ("Guidelines {id}:", lambda rng: f"Rank {_item(rng)} above {_item(rng)}."),
    (
        "Profile: member {id}, who works in {topic}.\nHistory:",
        lambda rng: f"The member {rng.choice(_ACTIONS)} {_item(rng)}.",
    ),
    ("Question: item {id} is about {topic}.", lambda rng: f"It refers to {_item(rng)}."),
)

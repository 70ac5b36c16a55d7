"""The two ends of scoring that the server and `LLM` share."""

from collections.abc import Iterator, Sequence

import numpy as np

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.tokenizer import Tokenizer

Text = str | Sequence[int]


def scoring_prompts(
    tokenizer: Tokenizer, query: Text, items: Sequence[Text], item_first: bool, context: int
) -> Iterator[list[int]]:
    """Text is joined before it is tokenized, as it would be in one prompt."""
    if isinstance(items, str) or any(isinstance(i, str) != isinstance(query, str) for i in items):
        raise InvalidRequestError("items must be a list, of the same kind as query", "items")
    size = sum(len(query) + len(item) for item in items)
    limits.at_most("items", size, limits.MAX_SCORING_SIZE, "characters or ids with the query")
    pairs = [(item, query) if item_first else (query, item) for item in items]
    for first, second in pairs:
        if isinstance(query, str):
            yield tokenizer.encode(f"{first}{second}", param="query", limit=context)
        else:
            yield [*first, *second]


def label_scores(logprobs: Sequence[float], apply_softmax: bool) -> list[float]:
    if not apply_softmax:
        return np.exp(logprobs).tolist()
    weights = np.exp(np.subtract(logprobs, max(logprobs)))
    return (weights / weights.sum()).tolist()

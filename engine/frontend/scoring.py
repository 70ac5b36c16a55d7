"""Builds the prompts of a scoring request, and turns their log-probabilities into scores."""

from collections.abc import Sequence

import numpy as np

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import ScoringRequest, TextOrIds
from klpm.engine.text.tokenizer.tokenizer import Tokenizer


def check_items(query: TextOrIds, items: Sequence[TextOrIds]) -> None:
    is_text = isinstance(query, str)
    if isinstance(items, str) or any(isinstance(item, str) != is_text for item in items):
        raise InvalidRequestError("items must be a list, of the same kind as query", "items")
    size = sum(len(query) + len(item) for item in items)
    limits.at_most("items", size, limits.MAX_SCORING_SIZE, "characters or ids with the query")


def scoring_prompt(
    request: ScoringRequest, item: TextOrIds, tokenizer: Tokenizer, context: int
) -> list[int]:
    """Text is joined before it is tokenized, as it would be in one prompt."""
    first, second = (item, request.query) if request.item_first else (request.query, item)
    if isinstance(item, str):
        return tokenizer.encode(f"{first}{second}", param="query", limit=context)
    return [*first, *second]


def label_scores(logprobs: Sequence[float], apply_softmax: bool) -> list[float]:
    """Probabilities over the whole vocabulary, or with `apply_softmax` over the labels alone."""
    if not apply_softmax:
        return np.exp(logprobs).tolist()
    weights = np.exp(np.subtract(logprobs, max(logprobs)))
    return (weights / weights.sum()).tolist()

"""Builds the prompts of a scoring request, and turns their log-probabilities into scores."""

from collections.abc import Sequence

import numpy as np

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import ScoringRequest, TextOrIds
from klpm.engine.text.tokenizer.tokenizer import Tokenizer

_MIN_NORM = 1e-12
"""Keeps a vector of zeros from being divided by zero."""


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


def unit_vector(hidden_state: bytes, dimensions: int | None) -> np.ndarray:
    """The first `dimensions` values, scaled to length 1, as little-endian float32."""
    values = np.frombuffer(hidden_state, np.float32)
    kept = values[:dimensions].astype(np.float64)
    return (kept / max(float(np.linalg.norm(kept)), _MIN_NORM)).astype("<f4")

"""What `LLM` returns."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class TokenLogprob:
    """A token's log-probability, before temperature, penalties, biases and grammars."""

    token_id: int
    logprob: float
    top: dict[int, float]
    """The likeliest tokens at its position, the best first."""


@dataclass(frozen=True, kw_only=True)
class CompletionOutput:
    index: int
    text: str
    token_ids: list[int]
    finish_reason: str
    """`stop`, `length`, or `error` if the logits were not finite or the grammar failed."""
    logprobs: list[TokenLogprob] | None = None
    error: str | None = None
    """The cause, if `finish_reason` is `error`."""


@dataclass(frozen=True, kw_only=True)
class RequestOutput:
    prompt_token_ids: list[int]
    outputs: list[CompletionOutput]
    num_cached_tokens: int
    """How many prompt tokens came from the prefix cache."""
    prompt_logprobs: list[TokenLogprob | None] | None = None
    """One per prompt token. The first is None."""
    prompt: str | None = None
    """None unless the prompt was given as text."""


@dataclass(frozen=True, kw_only=True)
class EmbeddingOutput:
    embedding: list[float]


@dataclass(frozen=True, kw_only=True)
class EmbeddingRequestOutput:
    prompt_token_ids: list[int]
    outputs: EmbeddingOutput
    num_cached_tokens: int

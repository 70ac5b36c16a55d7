"""What `LLM` returns."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class CompletionOutput:
    index: int
    text: str
    token_ids: list[int]
    finish_reason: str
    """`stop`, `length`, or `error` if the model's logits were not finite."""


@dataclass(frozen=True, kw_only=True)
class RequestOutput:
    prompt_token_ids: list[int]
    outputs: list[CompletionOutput]
    num_cached_tokens: int
    """How many prompt tokens came from the prefix cache."""

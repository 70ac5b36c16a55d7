"""How one request picks its tokens and when it stops."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError

_INT64 = 2**63
_RANGES = (
    ("n", Integral, 1, limits.MAX_N),
    ("temperature", Real, 0, 1e300),
    ("top_p", Real, 0, 1),
    ("top_k", Integral, -1, _INT64 - 1),
    ("min_p", Real, 0, 1),
    ("seed", Integral, -_INT64, 2 * _INT64 - 1),
    ("presence_penalty", Real, -2, 2),
    ("frequency_penalty", Real, -2, 2),
    ("repetition_penalty", Real, 1e-3, 1e3),
    ("max_tokens", Integral, 0, _INT64 - 1),
    ("min_tokens", Integral, 0, _INT64 - 1),
    ("logprobs", Integral, 0, limits.MAX_TOP_LOGPROBS),
    ("prompt_logprobs", Integral, 0, limits.MAX_TOP_LOGPROBS),
)
_OPTIONAL = ("seed", "max_tokens", "logprobs", "prompt_logprobs")


@dataclass(frozen=True, kw_only=True)
class SamplingParams:
    n: int = 1
    """Replies to one prompt. They share its pages."""
    temperature: float = 1.0
    """0 is greedy."""
    top_p: float = 1.0
    top_k: int = 0
    """0 and -1 keep every token."""
    min_p: float = 0.0
    seed: int | None = None
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    """This and `presence_penalty` look at the reply alone."""
    repetition_penalty: float = 1.0
    """Looks at the prompt too."""
    logit_bias: Mapping[int, float] = field(default_factory=dict)
    max_tokens: int | None = 16
    """None runs to the end of the context. 0 only reads the prompt."""
    min_tokens: int = 0
    """No stop token, EOS or stop string ends a shorter reply."""
    stop: str | Sequence[str] = ()
    stop_token_ids: Sequence[int] = ()
    ignore_eos: bool = False
    logprobs: int | None = None
    """Report each token's log-probability, and those of this many likeliest tokens."""
    prompt_logprobs: int | None = None
    """The same for the prompt, which then cannot come from the cache."""
    json_schema: Mapping[str, Any] | None = None
    """The reply is JSON that fits this schema, unless `max_tokens` cuts it short."""
    cache_salt: str | None = None
    """Only requests with equal salts share cached prefixes."""

    def __post_init__(self) -> None:
        for name, kind, low, high in _RANGES:
            if getattr(self, name) is not None or name not in _OPTIONAL:
                _check(name, getattr(self, name), kind, low, high)
        if self.max_tokens is not None and self.min_tokens > self.max_tokens:
            raise InvalidRequestError("min_tokens must not be over max_tokens", "min_tokens")
        for bias in (self.logit_bias or {}).values():
            _check("logit_bias", bias, Real, -100, 100)
        if not isinstance(self.cache_salt, str | None):
            raise InvalidRequestError("cache_salt must be a string", "cache_salt")
        stop = (self.stop,) if isinstance(self.stop, str) else tuple(self.stop or ())
        limits.at_most("stop", len(stop), limits.MAX_STOP_STRINGS, "strings")
        for text in stop:
            if not isinstance(text, str) or not text:
                raise InvalidRequestError("stop must hold non-empty strings", "stop")
            limits.at_most("stop", len(text), limits.MAX_STOP_LENGTH, "characters in a string")
        object.__setattr__(self, "stop", stop)
        object.__setattr__(self, "stop_token_ids", tuple(self.stop_token_ids or ()))
        object.__setattr__(self, "logit_bias", dict(self.logit_bias or {}))
        for name in ("stop_token_ids", "logit_bias"):
            limits.at_most(name, len(getattr(self, name)), limits.MAX_LISTED_TOKENS, "token ids")


def _check(name: str, value: Any, kind: type, low: float, high: float) -> None:
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):  # NaN fails both comparisons.
        noun = "an integer" if kind is Integral else "a number"
        raise InvalidRequestError(f"{name} must be {noun} from {low} to {high}", name)

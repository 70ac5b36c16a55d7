"""How one request picks its tokens and when it stops."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError

_MAX_INT64 = 2**63 - 1


@dataclass(frozen=True)
class _Range:
    kind: type
    """`Integral` or `Real`."""
    low: float
    high: float
    allows_none: bool = False

    def check(self, name: str, value: Any) -> None:
        if value is None and self.allows_none:
            return
        is_number = isinstance(value, self.kind) and not isinstance(value, bool)
        if not (is_number and self.low <= value <= self.high):  # NaN fails both comparisons.
            noun = "an integer" if self.kind is Integral else "a number"
            raise InvalidRequestError(f"{name} must be {noun} from {self.low} to {self.high}", name)


_BIAS_RANGE = _Range(Real, low=-100, high=100)


def _number(default: float, *, low: float, high: float) -> Any:
    """A field whose range `SamplingParams` checks."""
    return field(default=default, metadata={"range": _Range(Real, low, high)})


def _integer(default: int | None, *, low: int, high: int, allows_none: bool = False) -> Any:
    return field(default=default, metadata={"range": _Range(Integral, low, high, allows_none)})


@dataclass(frozen=True, kw_only=True)
class SamplingParams:
    n: int = _integer(1, low=1, high=limits.MAX_N)
    """How many replies to generate for the prompt. They share its pages."""
    temperature: float = _number(1.0, low=0, high=1e300)
    """0 always picks the likeliest token."""
    top_p: float = _number(1.0, low=0, high=1)
    """Keep the likeliest tokens whose probabilities add up to this."""
    top_k: int = _integer(0, low=-1, high=_MAX_INT64)
    """Keep this many of the likeliest tokens. 0 and -1 keep every token."""
    min_p: float = _number(0.0, low=0, high=1)
    """Keep the tokens whose probability is at least this share of the likeliest one's."""
    seed: int | None = _integer(None, low=-(2**63), high=2**64 - 1, allows_none=True)
    presence_penalty: float = _number(0.0, low=-2, high=2)
    """Subtracted from the logit of each token that is already in the reply."""
    frequency_penalty: float = _number(0.0, low=-2, high=2)
    """Subtracted from a token's logit once for each time that it is in the reply."""
    repetition_penalty: float = _number(1.0, low=1e-3, high=1e3)
    """Above 1, makes the tokens that are already in the prompt or the reply less likely."""
    logit_bias: Mapping[int, float] = field(default_factory=dict)
    max_tokens: int | None = _integer(16, low=0, high=_MAX_INT64, allows_none=True)
    """None runs to the end of the context. 0 only reads the prompt."""
    min_tokens: int = _integer(0, low=0, high=_MAX_INT64)
    """Until the reply has this many tokens, EOS, stop tokens and stop strings cannot end it."""
    stop: str | Sequence[str] = ()
    stop_token_ids: Sequence[int] = ()
    ignore_eos: bool = False
    logprobs: int | None = _integer(None, low=0, high=limits.MAX_TOP_LOGPROBS, allows_none=True)
    """Report each token's log-probability, and those of this many likeliest tokens."""
    prompt_logprobs: int | None = _integer(
        None, low=0, high=limits.MAX_TOP_LOGPROBS, allows_none=True
    )
    """The same for the prompt, which then cannot come from the cache."""
    json_schema: Mapping[str, Any] | None = None
    """The reply is JSON that fits this schema, unless `max_tokens` cuts it short."""
    structured_outputs: Mapping[str, Any] | None = None
    """One of `json` (a schema), `json_object`, `regex`, `choice` (strings) and `grammar`."""
    allowed_token_ids: Sequence[int] | None = None
    """No other token can be picked."""
    skip_special_tokens: bool = True
    include_stop_str_in_output: bool = False
    truncate_prompt_tokens: int | None = _integer(None, low=-1, high=_MAX_INT64, allows_none=True)
    """Keep only this many tokens, from the prompt's end. -1 keeps what fits beside the reply."""
    cache_salt: str | None = None
    """Only requests with equal salts share cached prefixes."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            if "range" in declared.metadata:
                declared.metadata["range"].check(declared.name, getattr(self, declared.name))
        if self.max_tokens is not None and self.min_tokens > self.max_tokens:
            raise InvalidRequestError("min_tokens must not be over max_tokens", "min_tokens")
        for bias in (self.logit_bias or {}).values():
            _BIAS_RANGE.check("logit_bias", bias)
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
        if self.truncate_prompt_tokens == 0:
            name = "truncate_prompt_tokens"
            raise InvalidRequestError(f"{name} must be -1 or at least 1", name)
        if self.allowed_token_ids is not None:
            name = "allowed_token_ids"
            allowed = tuple(self.allowed_token_ids)
            if not allowed:
                raise InvalidRequestError(f"{name} is empty", name)
            limits.at_most(name, len(allowed), limits.MAX_ALLOWED_TOKENS, "token ids")
            object.__setattr__(self, name, allowed)
        if self.structured_outputs is not None:
            name = "structured_outputs"
            if self.json_schema is not None:
                raise InvalidRequestError(f"{name} cannot go with another schema", name)
            object.__setattr__(self, name, _one_constraint(self.structured_outputs))


def _one_constraint(given: object) -> dict[str, Any]:
    """Checks `structured_outputs`, and returns it with one key and with any schema parsed."""
    name = "structured_outputs"
    if isinstance(given, Mapping):
        given = [(kind, value) for kind, value in given.items() if value is not None]
    match given:
        case [("json_object", True)]:
            return {"json": {"type": "object"}}
        case [("json", Mapping() as schema)]:
            return {"json": schema}
        case [("json", str(text))]:
            limits.at_most(name, len(text), limits.MAX_SCHEMA_BYTES, "characters")
            try:
                return {"json": {**json.loads(text)}}
            except (RecursionError, TypeError, ValueError):
                raise InvalidRequestError(f"{name} must hold a JSON schema", name) from None
        case [("regex" | "grammar" as kind, str(text))] if text.strip():
            return {kind: text}
        case [("choice", [*options])] if options and all(isinstance(o, str) for o in options):
            return {"choice": options}
    raise InvalidRequestError(
        f"{name} must have exactly one of json (a schema), json_object (true), regex (a string), "
        "choice (a list of strings) and grammar (a string)",
        name,
    )

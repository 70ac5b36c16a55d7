"""How one request picks its tokens and when it stops."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from klpm.engine.errors import InvalidRequestError

_INT64 = 2**63


@dataclass(frozen=True, kw_only=True)
class SamplingParams:
    temperature: float = 1.0
    """0 is greedy."""
    top_p: float = 1.0
    top_k: int = 0
    """0 and -1 keep every token."""
    seed: int | None = None
    max_tokens: int | None = 16
    """None runs to the end of the context."""
    stop: str | Sequence[str] = ()
    stop_token_ids: Sequence[int] = ()
    ignore_eos: bool = False

    def __post_init__(self) -> None:
        self._check("temperature", Real, 0, math.inf)
        self._check("top_p", Real, 0, 1)
        self._check("top_k", Integral, -1, _INT64 - 1)
        if self.seed is not None:
            self._check("seed", Integral, -_INT64, 2 * _INT64 - 1)
        if self.max_tokens is not None:
            self._check("max_tokens", Integral, 1, _INT64 - 1)
        stop = (self.stop,) if isinstance(self.stop, str) else tuple(self.stop or ())
        if not all(isinstance(text, str) and text for text in stop):
            raise InvalidRequestError("stop must hold non-empty strings", "stop")
        object.__setattr__(self, "stop", stop)
        object.__setattr__(self, "stop_token_ids", tuple(self.stop_token_ids or ()))

    def _check(self, name: str, kind: type, low: float, high: float) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, kind) and not isinstance(value, bool)
        # NaN fails both comparisons. The second bound also refuses infinity.
        if not (is_number and low <= value <= min(high, 1e300)):
            noun = "an integer" if kind is Integral else "a finite number"
            bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
            raise InvalidRequestError(f"{name} must be {noun} {bounds}", name)

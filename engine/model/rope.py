"""Rotary frequencies, rounded to float32 at the same steps as in transformers."""

import math
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

Positive = Annotated[float, Meta(gt=0, lt=1e38)]


class Rope(Struct, frozen=True):
    """The `rope_parameters` of a config."""

    rope_theta: Positive
    original_max_position_embeddings: Positive
    rope_type: str = "default"
    partial_rotary_factor: float = 1.0
    factor: Positive | None = None
    low_freq_factor: Positive | None = None
    high_freq_factor: Positive | None = None

    def inverse_frequencies(self, head_dim: int) -> np.ndarray:
        """Raises ValueError for what we would compute wrongly."""
        if self.partial_rotary_factor != 1:
            raise ValueError(f"partial_rotary_factor {self.partial_rotary_factor} is not supported")
        exponents = np.arange(0, head_dim, 2, dtype=np.float32) / head_dim
        # NumPy's float32 power is often one bit off, which a long context multiplies.
        plain = 1 / (self.rope_theta ** exponents.astype(np.float64)).astype(np.float32)
        if self.rope_type == "default":
            return plain
        if self.rope_type == "linear":
            return plain / self._required("factor")
        if self.rope_type == "llama3":
            return self._llama3(plain)
        raise ValueError(
            f"rope type {self.rope_type!r} is not supported, only default, linear and llama3"
        )

    def _llama3(self, plain: np.ndarray) -> np.ndarray:
        """Slows the long waves by `factor`, keeps the short ones, and blends those between."""
        factor = self._required("factor")
        low = self._required("low_freq_factor")
        high = self._required("high_freq_factor")
        if high < low:
            raise ValueError("high_freq_factor must not be below low_freq_factor")
        # torch divides a number by a tensor through the tensor's reciprocal.
        wavelengths = (1 / plain) * (2 * math.pi)
        turns = (1 / wavelengths) * self.original_max_position_embeddings
        kept = np.clip((turns - low) / max(high - low, 1e-9), 0, 1)
        return (1 - kept) * plain / factor + kept * plain

    def _required(self, name: str) -> float:
        value = getattr(self, name)
        if value is None:
            raise ValueError(f"rope type {self.rope_type!r} needs {name}")
        return value

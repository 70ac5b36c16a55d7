"""Rotary frequencies, rounded to float32 at the same steps as in transformers."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct, structs

Positive = Annotated[float, Meta(gt=0, lt=1e38)]
NotNegative = Annotated[float, Meta(ge=0, lt=1e38)]


@dataclass(frozen=True)
class Rotation:
    """How a layer rotates its queries and keys. By default, it does not."""

    inverse_frequencies: tuple[float, ...] = ()
    """A float32 value for each pair of a head's values that rotates, with any scaling applied."""
    scale: float = 1.0
    """Multiplies the part of each query and key that rotates."""
    long_from: int | None = None
    long_inverse_frequencies: tuple[float, ...] = ()
    """They take over when the served context has more tokens than `long_from`."""

    @property
    def rotary_dim(self) -> int:
        return 2 * len(self.inverse_frequencies)

    def frequencies_for(self, context: int) -> tuple[float, ...]:
        """Cached keys cannot change their frequencies, so the served context decides for all."""
        is_long = self.long_from is not None and context > self.long_from
        return self.long_inverse_frequencies if is_long else self.inverse_frequencies


class Rope(Struct, frozen=True):
    """The `rope_parameters` of a config."""

    rope_theta: Positive
    original_max_position_embeddings: Positive
    max_position_embeddings: Positive
    rope_type: str = "default"
    partial_rotary_factor: float = 1.0
    factor: Positive | None = None
    low_freq_factor: Positive | None = None
    high_freq_factor: Positive | None = None
    attention_factor: Positive | None = None
    beta_fast: NotNegative = 0
    beta_slow: NotNegative = 0
    mscale: NotNegative = 0
    mscale_all_dim: NotNegative = 0
    llama_4_scaling_beta: NotNegative = 0
    truncate: bool = True
    short_factor: list[Positive] | None = None
    long_factor: list[Positive] | None = None

    def rotation(self, head_dim: int, divisors: np.ndarray | None = None) -> Rotation:
        """Raises ValueError for what we would compute wrongly. GGUF files may give `divisors`."""
        frequencies = self._inverse_frequencies(head_dim)
        if divisors is not None:
            frequencies /= divisors
        usual = Rotation(tuple(frequencies.tolist()), self._scale())
        if self.rope_type != "longrope":
            return usual
        long = self._inverse_frequencies(head_dim, is_long=True)
        return replace(
            usual,
            long_from=int(self.original_max_position_embeddings),
            long_inverse_frequencies=tuple(long.tolist()),
        )

    def _inverse_frequencies(self, head_dim: int, is_long: bool = False) -> np.ndarray:
        share = self.partial_rotary_factor
        if self.rope_type == "proportional" and 0 <= share <= 1:
            # A whole head's frequencies, of which all but the first stand still.
            whole = structs.replace(
                self, rope_type="linear", partial_rotary_factor=1, factor=self.factor or 1
            )
            frequencies = whole._inverse_frequencies(head_dim)
            frequencies[int(share * head_dim // 2) :] = 0
            return frequencies
        rotary_dim = int(head_dim * share) if 0 < share <= 1 else 0
        if rotary_dim == 0 or rotary_dim % 2:
            raise ValueError(
                f"partial_rotary_factor {share} must select an even number of a head's "
                f"{head_dim} values"
            )
        exponents = np.arange(0, rotary_dim, 2, dtype=np.float32) / rotary_dim
        # NumPy's float32 power is often one bit off, which a long context multiplies.
        powers = (self.rope_theta ** exponents.astype(np.float64)).astype(np.float32)
        plain = 1 / powers
        if self.rope_type == "default":
            return plain
        if self.rope_type == "linear":
            return plain / self._required("factor")
        if self.rope_type == "llama3":
            return self._llama3(plain)
        if self.rope_type == "yarn":
            return self._yarn(powers)
        if self.rope_type == "longrope":
            return self._longrope(powers, "long_factor" if is_long else "short_factor")
        raise ValueError(
            f"rope type {self.rope_type!r} is not supported, only default, linear, llama3, yarn, "
            "longrope and proportional"
        )

    def _scale(self) -> float:
        """What multiplies the cosines and sines, to keep attention sharp in a stretched context."""
        if self.rope_type not in ("yarn", "longrope"):
            return 1.0
        if self.attention_factor is not None:
            return self.attention_factor
        growth = math.log(max(self._stretch(), 1))
        if self.rope_type == "longrope":
            return math.sqrt(1 + growth / math.log(max(self.original_max_position_embeddings, 2)))
        if self.mscale and self.mscale_all_dim:
            return (1 + 0.1 * self.mscale * growth) / (1 + 0.1 * self.mscale_all_dim * growth)
        return 1 + 0.1 * growth

    def _stretch(self) -> float:
        return self.factor or self.max_position_embeddings / self.original_max_position_embeddings

    def _yarn(self, powers: np.ndarray) -> np.ndarray:
        """Like llama3, but the blend is linear in the index of the pair."""
        if self.rope_theta <= 1:
            raise ValueError("rope type 'yarn' needs a rope_theta above 1")

        def pair_that_turns(times: float) -> float:
            power = self.original_max_position_embeddings / (times * 2 * math.pi)
            return len(powers) * math.log(power) / math.log(self.rope_theta)

        first, last = pair_that_turns(self.beta_fast or 32), pair_that_turns(self.beta_slow or 1)
        if self.truncate:
            first, last = math.floor(first), math.ceil(last)
        first, last = max(first, 0), min(last, 2 * len(powers) - 1)
        pairs = np.arange(len(powers), dtype=np.float32)
        kept = 1 - np.clip((pairs - first) / (last - first or 0.001), 0, 1)
        return 1 / (self._stretch() * powers) * (1 - kept) + 1 / powers * kept

    def _longrope(self, powers: np.ndarray, name: str) -> np.ndarray:
        factors = getattr(self, name) or []
        if len(factors) != len(powers):
            raise ValueError(f"rope type 'longrope' needs a {name} of {len(powers)} numbers")
        return 1 / (np.array(factors, np.float32) * powers)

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

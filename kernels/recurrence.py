"""The gated delta rule, which all backends follow. Private, and needs no torch.

A recurrent layer keeps one state for a sequence, in place of a key and a value for each token. For
each token and each value head, in float32:

    q, k, v = silu(a causal convolution over the last `taps` projections)
    q, k    = q / |q| / sqrt(key_dim), k / |k|
    S      *= exp(-decay_rate * softplus(a + time_bias))
    S      += outer(k, (v - k @ S) * sigmoid(b))
    out     = rms_norm(q @ S) * silu(z)

Tokens go one by one, so a state does not depend on how its sequence was cut into steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from klpm.kernels.arithmetic import round_up

if TYPE_CHECKING:
    from torch import Tensor

SLAB = 32
"""S is stored in slabs of this many columns, each of which fits in a CPU's first cache."""
LENGTH_EPS = 1e-6
"""Is added to the squared lengths of queries and keys."""
_LINE_FLOATS = 16


@dataclass(frozen=True, kw_only=True)
class DeltaShape:
    """One rank's heads. Value head h reads the query and key of head h // repeats % key_heads.

    A state holds the value heads one after the other. Each has S as [slabs, key_dim, SLAB], and
    then its last `taps - 1` projections of q, k and v. The disk cache relies on this layout.
    """

    key_heads: int
    value_heads: int
    key_dim: int
    value_dim: int
    taps: int
    repeats: int

    @property
    def channels(self) -> int:
        """Of the convolution: all queries, then all keys, then all values."""
        return 2 * self.key_heads * self.key_dim + self.width

    @property
    def width(self) -> int:
        return self.value_heads * self.value_dim

    @property
    def matrix_floats(self) -> int:
        return self.key_dim * round_up(self.value_dim, SLAB)

    @property
    def history_floats(self) -> int:
        return (self.taps - 1) * (2 * self.key_dim + self.value_dim)

    @property
    def head_floats(self) -> int:
        return round_up(self.matrix_floats + self.history_floats, _LINE_FLOATS)

    @property
    def state_floats(self) -> int:
        return self.value_heads * self.head_floats


@dataclass(frozen=True, kw_only=True)
class DeltaWeights:
    """All are float32."""

    shape: DeltaShape
    convolution: Tensor
    """[taps, channels], the oldest token's tap first."""
    decay_rates: Tensor
    time_biases: Tensor
    """Both have a value for each value head."""
    norm: Tensor
    """[value_dim]"""
    eps: float


class StateRows(NamedTuple):
    """Which states a step's tokens use. Each field has a value for each token."""

    positions: Tensor
    """At 0, a sequence starts from an empty state."""
    states: Tensor
    """The state that the token advances, or -1 for padding. A sequence's tokens are neighbours."""
    checkpoints: Tensor
    """Another state, which gets a copy right after this token, or -1."""

"""The decoder's inputs for one step."""

from typing import NamedTuple

from torch import Tensor

from klpm.kernels.attention.plan import AttentionPlan


class OutputRows(NamedTuple):
    """The rows that need logits. After its KV is stored, the last layer computes only these."""

    rows: Tensor
    plan: AttentionPlan[Tensor]


class Batch(NamedTuple):
    """One step's inputs, with a row for each token."""

    token_ids: Tensor
    positions: Tensor
    slots: Tensor
    """Where in the KV cache each token's keys and values go."""
    plan: AttentionPlan[Tensor]
    outputs: OutputRows | None = None
    """None if every row needs logits."""

"""Declares the decoder's inputs for one step.

To add an input for each token, give `BatchOf` a field before `plan`, and compute it in
`Planner.plan` (engine/runner/planning.py). The upload and the graphs follow from the fields. The
decoder must pass it to a kernel as it is: a CPU graph records the backend's kernels and no others.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple

from torch import Tensor

from klpm.kernels.attention.plan import Array, AttentionPlan

PADDING = -1
"""The value of every per-token input in the rows that a graph adds to a step."""


class OutputRows(NamedTuple, Generic[Array]):
    """The rows that need logits. After its KV is stored, the last layer computes only these."""

    rows: Array
    plan: AttentionPlan[Array]


class BatchOf(NamedTuple, Generic[Array]):
    """One step's inputs: NumPy arrays on the host, and int32 tensors on the device.

    Each field before `plan` has one value for each token.
    """

    token_ids: Array
    positions: Array
    slots: Array
    """Where in the KV pool each token's keys and values go. -1 if they are there already."""
    states: Array
    checkpoints: Array
    """As in `StateRows`. Both are empty unless the model is hybrid."""
    plan: AttentionPlan[Array]
    outputs: OutputRows[Array] | None = None
    """None if every row needs logits."""


Batch = BatchOf[Tensor]
TOKEN_INPUTS = BatchOf._fields.index("plan")
"""The number of per-token inputs."""
_PLAN_END = TOKEN_INPUTS + len(AttentionPlan._fields)


def flatten(batch: BatchOf[Array]) -> list[Array]:
    """Lists the per-token inputs, the plan's arrays, and then those of any output rows."""
    *arrays, plan, outputs = batch
    arrays += plan
    if outputs is not None:
        *without_pages, _pages = outputs.plan  # Both plans read the same page tables.
        arrays += [outputs.rows, *without_pages]
    return arrays


def unflatten(arrays: Sequence[Array]) -> BatchOf[Array]:
    """Undoes `flatten`."""
    plan, outputs = AttentionPlan(*arrays[TOKEN_INPUTS:_PLAN_END]), None
    if len(arrays) > _PLAN_END:
        rows, *without_pages = arrays[_PLAN_END:]
        outputs = OutputRows(rows, AttentionPlan._make([*without_pages, plan.pages]))
    return BatchOf._make([*arrays[:TOKEN_INPUTS], plan, outputs])

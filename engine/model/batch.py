"""Declares the decoder's inputs for one step.

To add an input for each token, give `BatchOf` a field before `plan`, and compute it in
`Planner.plan` (engine/runner/planning.py). The upload and the graphs follow from the fields. The
decoder must pass it to a kernel as it is: a CPU graph records the backend's kernels and no others.
The last layers keep only the rows that need logits, and `output_rows` in layer.py picks those.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple

from torch import Tensor

from klpm.kernels.attention.plan import Array, AttentionPlan

PADDING = -1
"""The value of every per-token input in the rows that a graph adds to a step."""


class OutputRows(NamedTuple, Generic[Array]):
    """The rows that need logits. Once all KV is stored, the decoder computes only these."""

    rows: Array
    positions: Array
    plan: AttentionPlan[Array]


class BatchOf(NamedTuple, Generic[Array]):
    """One step's inputs: NumPy arrays on the host, and int32 tensors on the device.

    Each field before `plan` has one value for each token.
    """

    token_ids: Array
    positions: Array
    slots: Array
    """Where in the KV pool each token's keys and values go. -1 if they are there already."""
    window_slots: Array
    """The same for layers with a window. Empty if there are none."""
    states: Array
    checkpoints: Array
    """As in `StateRows`. Both are empty unless the model is hybrid."""
    plan: AttentionPlan[Array]
    window_pages: Array
    """For layers with a window, what stands in for each of the plan's pages."""
    outputs: OutputRows[Array] | None = None
    """None if every row needs logits."""

    def in_windows(self) -> "BatchOf[Array]":
        """The step as a layer with a window sees it."""
        plan, outputs = self.plan._replace(pages=self.window_pages), self.outputs
        if outputs is not None:
            outputs = outputs._replace(plan=outputs.plan._replace(pages=self.window_pages))
        return self._replace(slots=self.window_slots, plan=plan, outputs=outputs)

    def of_outputs(self) -> "BatchOf[Array]":
        """The step's output rows alone, for layers that store nothing."""
        if self.outputs is None:
            return self
        return self._replace(positions=self.outputs.positions, plan=self.outputs.plan, outputs=None)


Batch = BatchOf[Tensor]
TOKEN_INPUTS = BatchOf._fields.index("plan")
"""The number of per-token inputs."""
_PLAN_END = TOKEN_INPUTS + len(AttentionPlan._fields)


def flatten(batch: BatchOf[Array]) -> list[Array]:
    """Lists the per-token inputs, the plan's arrays, the window pages, and any output rows'."""
    *arrays, plan, window_pages, outputs = batch
    arrays += [*plan, window_pages]
    if outputs is not None:
        *without_pages, _pages = outputs.plan  # Both plans read the same page tables.
        arrays += [outputs.rows, outputs.positions, *without_pages]
    return arrays


def unflatten(arrays: Sequence[Array]) -> BatchOf[Array]:
    """Undoes `flatten`."""
    plan, outputs = AttentionPlan(*arrays[TOKEN_INPUTS:_PLAN_END]), None
    window_pages, *of_outputs = arrays[_PLAN_END:]
    if of_outputs:
        rows, positions, *without_pages = of_outputs
        outputs = OutputRows(rows, positions, AttentionPlan._make([*without_pages, plan.pages]))
    return BatchOf._make([*arrays[:TOKEN_INPUTS], plan, window_pages, outputs])

"""Works out, on the host, the arrays that the model reads in a step."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.arithmetic import Ints, offsets, ranges
from klpm.kernels.attention.decode_planner import DecodePlanner
from klpm.kernels.attention.plan import AttentionPlan, Tiling, plan_attention

Array = TypeVar("Array")


class FlatBatch(NamedTuple, Generic[Array]):
    """The arrays of a `Batch`, in the order in which they lie in one buffer.

    The fields are arrays on the host, tensors on the device, or the sizes to reserve for them.
    """

    token_ids: Array
    positions: Array
    slots: Array
    plan_counts: Array
    plan_items: Array
    plan_entries: Array
    plan_merges: Array
    pages: Array
    """Last, so that a graph's copy can stop where the page tables end."""


class FlatOutputRows(NamedTuple, Generic[Array]):
    """The arrays of `OutputRows`. Its plan reads the page tables of the `FlatBatch`."""

    rows: Array
    plan_counts: Array
    plan_items: Array
    plan_entries: Array
    plan_merges: Array


class HostBatch(NamedTuple):
    flat: FlatBatch[Ints]
    outputs: FlatOutputRows[Ints] | None
    """None if every row needs logits."""


class Planner:
    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling
        self._decodes = DecodePlanner(tiling)

    def plan(self, step: StepPlan) -> HostBatch:
        """The next call may overwrite the result."""
        tiling = self._tiling
        positions: Ints
        if len(step.token_ids) == len(step.counts):
            positions, tables = step.starts, step.tables
            plan = self._decodes.plan(positions, step.pages, tables, step.sharing)
        else:
            positions, tables = ranges(step.starts, step.counts), step.tables.repeat(step.counts)
            plan = plan_attention(
                step.starts, step.counts, step.pages, step.tables, tiling, step.sharing
            )
        slots = _slots(positions, tables, step.pages, tiling.block_size)
        flat = _flatten(step.token_ids, positions, slots, plan)
        if step.outputs.tobytes() == step.counts.tobytes():
            return HostBatch(flat, outputs=None)
        return HostBatch(flat, _plan_output_rows(step, tiling))


def _slots(positions: Ints, tables: Ints, pages: Ints, block_size: int) -> Ints:
    """Where each token's KV is stored. `tables` says where each token's page table begins."""
    index_in_table, index_in_page = np.divmod(positions, block_size)
    return pages[tables + index_in_table] * block_size + index_in_page


def _flatten(
    token_ids: Ints, positions: Ints, slots: Ints, plan: AttentionPlan[Ints]
) -> FlatBatch[Ints]:
    return FlatBatch(
        token_ids=token_ids,
        positions=positions,
        slots=slots,
        plan_counts=plan.counts,
        plan_items=plan.items,
        plan_entries=plan.entries,
        plan_merges=plan.merges,
        pages=plan.pages,
    )


def _plan_output_rows(step: StepPlan, tiling: Tiling) -> FlatOutputRows[Ints]:
    """Attention for the tokens that need logits, which are the last ones of each sequence."""
    skipped = step.counts - step.outputs
    starts = step.starts + skipped
    plan = plan_attention(starts, step.outputs, step.pages, step.tables, tiling, step.sharing)
    return FlatOutputRows(
        rows=ranges(offsets(step.counts) + skipped, step.outputs),
        plan_counts=plan.counts,
        plan_items=plan.items,
        plan_entries=plan.entries,
        plan_merges=plan.merges,
    )

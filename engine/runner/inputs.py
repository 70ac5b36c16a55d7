"""Turns a step plan into the tensors that the model reads."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from klpm.engine.model.llama import Batch, OutputRows
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.arithmetic import Ints, offsets, ranges, round_up
from klpm.kernels.decode_planner import DecodePlanner
from klpm.kernels.plan import AttentionPlan, Tiling, plan_attention

_ALIGNMENT_WORDS = 4
"""Each array starts on 16 bytes: Triton would compile a kernel again for another alignment."""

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


class _FlatOutputRows(NamedTuple, Generic[Array]):
    """The arrays of `OutputRows`. Its plan reads the page tables of the `FlatBatch`."""

    rows: Array
    plan_counts: Array
    plan_items: Array
    plan_entries: Array
    plan_merges: Array


def upload_batch(step: StepPlan, tiling: Tiling, device: torch.device) -> Batch:
    """Plans any step's attention, and sends all inputs to the device in one copy."""
    positions = ranges(step.starts, step.counts)
    slots = _slots(positions, step.tables.repeat(step.counts), step.pages, tiling.block_size)
    plan = plan_attention(step.starts, step.counts, step.pages, step.tables, tiling)
    flat = _flatten(step.token_ids, positions, slots, plan)
    if step.outputs.sum() == len(positions):
        return as_batch(FlatBatch(*upload(flat, device)))

    tensors = upload([*flat, *_plan_output_rows(step, tiling)], device)
    batch = as_batch(FlatBatch(*tensors[: len(flat)]))
    outputs = _FlatOutputRows(*tensors[len(flat) :])
    output_plan = _attention_plan(outputs, batch.plan.pages)
    return batch._replace(outputs=OutputRows(rows=outputs.rows, plan=output_plan))


def plan_decode(step: StepPlan, planner: DecodePlanner, block_size: int) -> FlatBatch[Ints]:
    """The inputs of a step in which every sequence has one token, and samples."""
    positions = step.starts
    slots = _slots(positions, step.tables, step.pages, block_size)
    plan = planner.plan(positions, step.pages, step.tables)
    return _flatten(step.token_ids, positions, slots, plan)


def as_batch(flat: FlatBatch[Tensor]) -> Batch:
    return Batch(
        token_ids=flat.token_ids,
        positions=flat.positions,
        slots=flat.slots,
        plan=_attention_plan(flat, flat.pages),
    )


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


def _plan_output_rows(step: StepPlan, tiling: Tiling) -> _FlatOutputRows[Ints]:
    """Attention for the tokens that need logits, which are the last ones of each sequence."""
    skipped = step.counts - step.outputs
    plan = plan_attention(step.starts + skipped, step.outputs, step.pages, step.tables, tiling)
    return _FlatOutputRows(
        rows=ranges(offsets(step.counts) + skipped, step.outputs),
        plan_counts=plan.counts,
        plan_items=plan.items,
        plan_entries=plan.entries,
        plan_merges=plan.merges,
    )


def _attention_plan(
    flat: FlatBatch[Tensor] | _FlatOutputRows[Tensor], pages: Tensor
) -> AttentionPlan[Tensor]:
    return AttentionPlan(
        counts=flat.plan_counts,
        items=flat.plan_items,
        entries=flat.plan_entries,
        merges=flat.plan_merges,
        pages=pages,
    )


class Layout:
    """Places int32 arrays in one buffer, so that they reach the device in one copy."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._sizes = sizes
        self._starts: list[int] = []
        self.size = 0
        for size in sizes:
            self._starts.append(self.size)
            self.size += round_up(size, _ALIGNMENT_WORDS)

    def views(self, buffer: Tensor) -> list[Tensor]:
        places = zip(self._starts, self._sizes, strict=True)
        return [buffer[start : start + size] for start, size in places]

    def stage(self, arrays: Sequence[Ints], device: torch.device) -> Tensor:
        """A host buffer that ends with the last array. Room that the others leave is -1."""
        last_start = self._starts[-1]
        # Fresh each step: torch reuses a pinned block only after the copies from it have run.
        staged = torch.empty(
            last_start + len(arrays[-1]), dtype=torch.int32, pin_memory=device.type == "cuda"
        )
        values = staged.numpy()
        values[:last_start].fill(-1)
        for array, start, room in zip(arrays, self._starts, self._sizes, strict=True):
            # An array that is longer than its room raises here, and cannot spill into the next.
            values[start : start + min(len(array), room)] = array
        return staged


def upload(arrays: Sequence[Ints], device: torch.device) -> list[Tensor]:
    """Each array as an int32 tensor on the device. Does not wait for the copy."""
    layout = Layout([len(array) for array in arrays])
    buffer = layout.stage(arrays, device).to(device, non_blocking=True)
    return layout.views(buffer)

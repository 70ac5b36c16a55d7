"""Turns a step plan into the tensors that the model reads."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from klpm.engine.model.llama import Batch
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.decode_planner import DecodePlanner
from klpm.kernels.groups import Ints
from klpm.kernels.plan import AttentionPlan, Tiling, plan_attention, ranges


def batch_arrays(step: StepPlan, tiling: Tiling) -> list[Ints]:
    """The fields of a `Batch`, flattened in order."""
    positions = ranges(step.starts, step.counts)
    pages, within = np.divmod(positions, tiling.block_size)
    slots = step.pages[step.tables.repeat(step.counts) + pages] * tiling.block_size + within
    plan = plan_attention(step.starts, step.counts, step.pages, step.tables, tiling)
    arrays = [step.token_ids, positions, slots, *plan]
    if step.outputs.sum() < len(positions):
        starts = step.starts + step.counts - step.outputs
        arrays.append(ranges(step.counts.cumsum() - step.outputs, step.outputs))
        # Without its page tables, which are those of the first plan.
        arrays += plan_attention(starts, step.outputs, step.pages, step.tables, tiling)[:-1]
    return arrays


def decode_arrays(step: StepPlan, planner: DecodePlanner, block_size: int) -> list[Ints]:
    """`batch_arrays` for a step in which every sequence has one token, and samples."""
    pages, within = np.divmod(step.starts, block_size)
    slots = step.pages[step.tables + pages] * block_size + within
    return [step.token_ids, step.starts, slots, *planner.plan(step.starts, step.pages, step.tables)]


def as_batch(tensors: Sequence[Tensor]) -> Batch:
    token_ids, positions, slots, counts, items, entries, merges, pages, *rest = tensors
    plan = AttentionPlan(counts, items, entries, merges, pages)
    if not rest:
        return Batch(token_ids, positions, slots, plan)
    rows, counts, items, entries, merges = rest
    output_plan = AttentionPlan(counts, items, entries, merges, pages)
    return Batch(token_ids, positions, slots, plan, (rows, output_plan))


class Layout:
    """Places int32 arrays in one buffer, so that they reach the device in one copy."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._sizes = sizes
        # Each starts on 16 bytes: Triton would compile a kernel again for another alignment.
        *self._offsets, self.size = accumulate((size + -size % 4 for size in sizes), initial=0)

    def views(self, buffer: Tensor) -> list[Tensor]:
        return [buffer[at : at + size] for at, size in zip(self._offsets, self._sizes, strict=True)]

    def stage(self, arrays: Sequence[Ints], device: torch.device) -> Tensor:
        """A host buffer that ends with the last array. What the others leave unused is -1."""
        # Fresh each step: torch reuses a pinned block only after the copies from it have run.
        size = self._offsets[-1] + len(arrays[-1])
        staged = torch.empty(size, dtype=torch.int32, pin_memory=device.type == "cuda")
        values = staged.numpy()
        values[: self._offsets[-1]].fill(-1)
        for array, at, room in zip(arrays, self._offsets, self._sizes, strict=True):
            values[at : at + min(len(array), room)] = array
        return staged


def upload(arrays: Sequence[Ints], device: torch.device) -> list[Tensor]:
    layout = Layout([len(array) for array in arrays])
    return layout.views(layout.stage(arrays, device).to(device, non_blocking=True))

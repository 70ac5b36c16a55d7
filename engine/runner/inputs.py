"""Turns a planned step into the tensors that the model reads."""

from collections.abc import Sequence

import torch
from torch import Tensor

from klpm.engine.model.batch import Batch, OutputRows
from klpm.engine.runner.planning import FlatBatch, FlatOutputRows, HostBatch
from klpm.kernels.arithmetic import Ints, round_up
from klpm.kernels.attention.plan import AttentionPlan

_ALIGNMENT_WORDS = 4
"""Each array starts on 16 bytes: Triton would compile a kernel again for another alignment."""


def upload_batch(host: HostBatch, device: torch.device) -> Batch:
    """Sends all inputs to the device in one copy."""
    if host.outputs is None:
        return as_batch(FlatBatch(*upload(host.flat, device)))
    tensors = upload([*host.flat, *host.outputs], device)
    batch = as_batch(FlatBatch(*tensors[: len(host.flat)]))
    outputs = FlatOutputRows(*tensors[len(host.flat) :])
    output_plan = _attention_plan(outputs, batch.plan.pages)
    return batch._replace(outputs=OutputRows(rows=outputs.rows, plan=output_plan))


def as_batch(flat: FlatBatch[Tensor]) -> Batch:
    return Batch(
        token_ids=flat.token_ids,
        positions=flat.positions,
        slots=flat.slots,
        plan=_attention_plan(flat, flat.pages),
    )


def _attention_plan(
    flat: FlatBatch[Tensor] | FlatOutputRows[Tensor], pages: Tensor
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

"""Uploads int32 arrays to the device, several in one copy."""

from collections.abc import Sequence

import torch
from torch import Tensor

from klpm.engine.model.batch import PADDING, Batch, BatchOf, flatten, unflatten
from klpm.kernels.arithmetic import Ints, round_up

_ALIGNMENT_WORDS = 4
"""Each array starts on 16 bytes: Triton would compile a kernel again for another alignment."""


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
        spans = zip(self._starts, self._sizes, strict=True)
        return [buffer[start : start + size] for start, size in spans]

    def stage(self, arrays: Sequence[Ints], device: torch.device) -> Tensor:
        """Copies the arrays to a host buffer that ends with the last one. Gaps hold PADDING."""
        last_start = self._starts[-1]
        # Fresh each step: torch reuses a pinned block only after the copies from it have run.
        staged = torch.empty(
            last_start + len(arrays[-1]), dtype=torch.int32, pin_memory=device.type == "cuda"
        )
        values = staged.numpy()
        values[:last_start].fill(PADDING)
        for array, start, room in zip(arrays, self._starts, self._sizes, strict=True):
            # An array that is longer than its room raises here, and cannot spill into the next.
            values[start : start + min(len(array), room)] = array
        return staged


def upload(arrays: Sequence[Ints], device: torch.device) -> list[Tensor]:
    """Returns each array as an int32 tensor on the device, without waiting for the copy."""
    layout = Layout([len(array) for array in arrays])
    buffer = layout.stage(arrays, device).to(device, non_blocking=True)
    return layout.views(buffer)


def upload_batch(batch: BatchOf[Ints], device: torch.device) -> Batch:
    return unflatten(upload(flatten(batch), device))

"""The buffers and tables that all layers and all steps reuse, so that a step can be recorded."""

import math

import torch
from torch import Tensor

from klpm.engine.model.rope import Rotation
from klpm.kernels.interface import Backend, Parts

_PIECE_ROWS = 8192


class Workspace:
    def __init__(self, backend: Backend, max_tokens: int, max_positions: int, eps: float) -> None:
        self.eps = eps
        """For any norms inside a block."""
        self.max_tokens, self.max_positions = max_tokens, max_positions
        self.attention_parts = Parts.allocate(
            backend.tiling.max_entries(max_tokens), backend.config
        )
        self._device, self._dtype = backend.config.device, backend.activation_dtype
        self._tensors: dict[object, Tensor] = {}

    def buffer(self, name: str, width: int) -> Tensor:
        """Returns a row for each token. All who ask for this name and width get the same one."""
        key = name, width
        if key not in self._tensors:
            shape = self.max_tokens, width
            self._tensors[key] = torch.zeros(shape, dtype=self._dtype, device=self._device)
        return self._tensors[key]

    def rope_table(self, rotation: Rotation, head_dim: int, score_scale: float | None) -> Tensor:
        """Returns a row for each position: its cosines, and then its sines."""
        key = rotation, head_dim, score_scale
        if key not in self._tensors:
            table = _rope_table(rotation, head_dim, score_scale, self.max_positions)
            self._tensors[key] = table.to(self._device)
        return self._tensors[key]


def _rope_table(rotation: Rotation, head_dim: int, score_scale: float | None, rows: int) -> Tensor:
    """The kernels rotate every pair of a head's values, so a pair that rests gets the angle 0."""
    rotating = rotation.frequencies_for(context=rows)
    resting = head_dim // 2 - len(rotating)
    frequencies = torch.tensor([*rotating, *[0.0] * resting])
    scales = torch.tensor([rotation.scale] * len(rotating) + [1.0] * resting).repeat(2)
    if score_scale is not None:
        # The root, because the table multiplies both the query and the key.
        scales *= math.sqrt(score_scale * math.sqrt(head_dim))
    table = torch.empty(rows, head_dim)
    # In pieces, so that the temporaries of a long context stay in the processor's cache.
    for first in range(0, rows, _PIECE_ROWS):
        piece = table[first : first + _PIECE_ROWS]
        angles = torch.arange(first, first + len(piece))[:, None] * frequencies
        torch.cat([angles.cos(), angles.sin()], 1, out=piece)
        piece *= scales
    return table

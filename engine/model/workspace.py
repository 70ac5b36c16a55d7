"""The buffers and tables that all layers and all steps reuse, so that a step can be recorded."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from klpm.engine.model.layer import Heads
from klpm.engine.model.rope import Rotation
from klpm.kernels.interface import Backend, Parts

_PIECE_ROWS = 8192


class Workspace:
    def __init__(
        self,
        kernels_for: Mapping[Heads, Backend],
        all_reduce: Callable[[Tensor], None],
        max_tokens: int,
        max_positions: int,
        eps: float,
    ) -> None:
        self.kernels_for, self.all_reduce = kernels_for, all_reduce
        self.eps = eps
        """For any norms inside a block."""
        self.max_tokens, self.max_positions = max_tokens, max_positions
        backend, tilings = (
            next(iter(kernels_for.values())),
            [k.tiling for k in kernels_for.values()],
        )
        self.tiling = replace(backend.tiling, tile_tokens=min(each.tile_tokens for each in tilings))
        """One plan serves all layers, so its items must fit the kernels of each."""
        self.attention_parts = {
            heads: Parts.allocate(self.tiling.max_entries(max_tokens), kernels.config)
            for heads, kernels in kernels_for.items()
        }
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

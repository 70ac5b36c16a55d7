"""The cosines and sines with which each layer rotates its queries and keys.

The kernels rotate every pair of a head's values, and divide scores by sqrt(head_dim). The tables
express the rest: a pair that does not rotate has the angle 0, and another scale is multiplied in.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from klpm.engine.model.config import ModelConfig

_PIECE_ROWS = 8192


class _Rotation(NamedTuple):
    inverse_frequencies: tuple[float, ...]
    scale: float = 1.0


def rope_tables(config: ModelConfig, max_positions: int, device: torch.device) -> list[Tensor]:
    """One for each layer. Layers that rotate alike share theirs."""
    rotations = [_rotation(config, layer, max_positions) for layer in range(config.num_layers)]
    tables = {each: _table(config, each, max_positions).to(device) for each in set(rotations)}
    return [tables[rotation] for rotation in rotations]


def _rotation(config: ModelConfig, layer: int, max_positions: int) -> _Rotation:
    if layer in config.layers_without_rope:
        return _Rotation(())
    if config.local_rope_inverse_frequencies and layer in config.windowed_layers:
        return _Rotation(config.local_rope_inverse_frequencies)
    if config.long_rope and config.uses_long_rope(max_positions):
        return _Rotation(config.long_rope.inverse_frequencies, config.rope_scale)
    return _Rotation(config.rope_inverse_frequencies, config.rope_scale)


def _table(config: ModelConfig, rotation: _Rotation, max_positions: int) -> Tensor:
    """A row for each position: its cosines, and then its sines."""
    rotating = len(rotation.inverse_frequencies)
    resting = config.head_dim // 2 - rotating
    frequencies = torch.tensor([*rotation.inverse_frequencies, *[0.0] * resting])
    scales = torch.tensor([rotation.scale] * rotating + [1.0] * resting).repeat(2)
    if config.attention_scale is not None:
        # The root, because the table multiplies both the query and the key.
        scales *= math.sqrt(config.attention_scale * math.sqrt(config.head_dim))
    table = torch.empty(max_positions, config.head_dim)
    # In pieces, so that the temporaries of a long context stay in the processor's cache.
    for first in range(0, max_positions, _PIECE_ROWS):
        rows = table[first : first + _PIECE_ROWS]
        angles = torch.arange(first, first + len(rows))[:, None] * frequencies
        torch.cat([angles.cos(), angles.sin()], 1, out=rows)
        rows *= scales
    return table

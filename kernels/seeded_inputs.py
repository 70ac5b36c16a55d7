"""Seeded inputs for checking and timing kernels, equal for all backends. Private: may change."""

from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.attention.plan import AttentionPlan, plan_attention
from klpm.kernels.interface import Backend, KVCache, Parts
from klpm.kernels.quant.blocks import Blocks, BlockType
from klpm.kernels.records import ENTRY_WORDS


class _ScaleFields(NamedTuple):
    """The floats in a block: its scale, and in some types a minimum after it."""

    typical_code: float
    """Times any multiple of the scale that the block holds."""
    factors: tuple[float, ...] = (1,)
    """Each float as a multiple of the scale, such that the weights centre on zero."""
    offset: int = 0


_SCALE_FIELDS = MappingProxyType(
    {
        "Q4_0": _ScaleFields(4),
        "Q4_1": _ScaleFields(4, factors=(1, -7.5)),
        "Q5_0": _ScaleFields(8),
        "Q5_1": _ScaleFields(8, factors=(1, -15.5)),
        "Q8_0": _ScaleFields(64),
        "Q3_K": _ScaleFields(32, offset=108),
        "Q4_K": _ScaleFields(200, factors=(1, 7.5)),
        "Q5_K": _ScaleFields(400, factors=(1, 15.5)),
        "Q6_K": _ScaleFields(1000, offset=208),
        "IQ4_NL": _ScaleFields(64),
        "IQ4_XS": _ScaleFields(1000),
    }
)
RANDOM_TYPES = tuple(_SCALE_FIELDS)


def noise(backend: Backend, seed: int, *shape: int) -> Tensor:
    values = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    return values.to(backend.config.dtype).to(backend.config.device, backend.activation_dtype)


def to_ints(backend: Backend, values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.int32, device=backend.config.device)


def fill_with_nan(cache: KVCache) -> None:
    """A float of any size is NaN if all its bits are set, so this suits every layout."""
    for tensor in vars(cache).values():
        if tensor is not None:
            tensor.view(torch.uint8).fill_(0xFF)


def random_blocks(type_name: str, outputs: int, inputs: int, seed: int = 0) -> Blocks:
    """Random bytes as blocks of a GGUF type, with scales for weights of about `inputs**-0.5`."""
    rng, type = np.random.default_rng(seed), BlockType.of_gguf(type_name)
    shape = (outputs, inputs // type.length)
    data = rng.integers(0, 256, (*shape, type.size), np.uint8)
    fields = _SCALE_FIELDS[type.name]
    scales = rng.uniform(0.5, 1, shape) * inputs**-0.5 / fields.typical_code
    for index, factor in enumerate(fields.factors):
        start = fields.offset + 2 * index
        stored = (factor * scales).astype(np.float16)[..., None].view(np.uint8)
        data[..., start : start + 2] = stored
    return Blocks.whole(f"random {type.name}", type, data.reshape(outputs, -1))


class AttentionProblem:
    """Equally long sequences in a NaN-filled pool.

    Each has `shared` tokens in common with the others, `cached` of its own, and `new` queries.
    """

    def __init__(
        self,
        backend: Backend,
        *,
        sequences: int,
        shared: int,
        cached: int,
        new: int,
        grouped: bool = True,
    ) -> None:
        self.backend = backend
        config, size = backend.config, backend.config.block_size
        length, common = shared + cached + new, shared // size
        own = ceil_div(length, size) - common
        pages = np.random.default_rng(0).permutation(common + sequences * own)
        tables = np.hstack(
            [np.tile(pages[:common], (sequences, 1)), pages[common:].reshape(-1, own)]
        )
        slots = (tables[..., None] * size + np.arange(size)).reshape(sequences, -1)[:, :length]
        used, first_use, rows = np.unique(slots, return_index=True, return_inverse=True)
        self._rows = torch.from_numpy(rows.reshape(sequences, length)).to(config.device)

        self._cache = backend.new_cache(len(pages))
        fill_with_nan(self._cache)
        qkv = noise(
            backend, 0, len(used), (config.num_heads + 2 * config.num_kv_heads) * config.head_dim
        )
        self._unrotated = qkv.view(len(used), -1, config.head_dim)[:, config.num_heads :].clone()
        angles = torch.arange(length)[:, None] * torch.logspace(0, -4, config.head_dim // 2)
        self._cos_sin = torch.cat([angles.cos(), angles.sin()], 1).to(config.device)
        positions = to_ints(backend, first_use % length)
        backend.rope_store(qkv, positions, to_ints(backend, used), self._cos_sin, self._cache)
        self._queries = qkv[self._rows[:, -new:].flatten()][:, : config.num_heads * config.head_dim]

        tiling = backend.tiling if grouped else replace(backend.tiling, part_cost=np.inf)
        starts, counts = np.full(sequences, length - new), np.full(sequences, new)
        offsets = np.arange(sequences) * tables.shape[1]
        plan = plan_attention(starts, counts, tables.ravel(), offsets, tiling)
        self._plan = AttentionPlan(*(to_ints(backend, array) for array in plan))
        self._parts = Parts.allocate(len(plan.entries) // ENTRY_WORDS, config)
        self._out = torch.empty_like(self._queries, memory_format=torch.contiguous_format)

    def run(self, window: int | None = None) -> Tensor:
        self.backend.attention(
            self._queries, self._cache, self._plan, self._parts, self._out, window
        )
        return self._out

    def dense(self) -> tuple[Tensor, Tensor, Tensor]:
        """Queries, keys and values as [sequences, tokens, heads, head_dim], for other libraries."""
        config = self.backend.config
        keys, values = self._unrotated[self._rows].chunk(2, 2)
        low, high = keys.chunk(2, -1)
        cos, sin = self._cos_sin[:, None].chunk(2, -1)
        keys = torch.cat([low * cos - high * sin, high * cos + low * sin], -1)
        queries = self._queries.reshape(len(keys), -1, config.num_heads, config.head_dim)
        return queries.to(config.dtype), keys.to(config.dtype), values.to(config.dtype).contiguous()

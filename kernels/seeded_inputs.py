"""Seeded inputs for checking and timing kernels, equal for all backends. Private: may change."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.interface import Backend, Parts
from klpm.kernels.plan import AttentionPlan, plan_attention
from klpm.kernels.records import ENTRY_WORDS


def noise(backend: Backend, seed: int, *shape: int) -> Tensor:
    values = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    return values.to(backend.config.dtype).to(backend.config.device, backend.activation_dtype)


def to_ints(backend: Backend, values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.int32, device=backend.config.device)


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
        self._cache.keys.fill_(torch.nan)
        self._cache.values.fill_(torch.nan)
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

    def run(self) -> Tensor:
        self.backend.attention(self._queries, self._cache, self._plan, self._parts, self._out)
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

"""Seeded inputs for checking and timing kernels, equal for all backends.

Private: may change in any release.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div, round_up
from klpm.kernels.attention.plan import AttentionPlan, plan_attention
from klpm.kernels.interface import Backend, Expert, Experts, HeadNorms, KVCache, Matrix, Parts
from klpm.kernels.quant.blocks import Blocks, BlockType, Packing, Scales
from klpm.kernels.records import ENTRY_WORDS
from klpm.kernels.recurrence import DeltaShape, DeltaWeights


def noise(backend: Backend, seed: int, *shape: int) -> Tensor:
    values = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    return values.to(backend.config.dtype).to(backend.config.device, backend.activation_dtype)


def to_ints(backend: Backend, values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.int32, device=backend.config.device)


def fill_with_nan(cache: KVCache) -> None:
    """Sets every bit, which is NaN in a float of any size and so in every layout."""
    for tensor in vars(cache).values():
        if tensor is not None:
            tensor.view(torch.uint8).fill_(0xFF)


def random_blocks(type: BlockType | str, outputs: int, inputs: int, seed: int = 0) -> Blocks:
    """Blocks of random codes, with scales for weights of about `inputs**-0.5` around zero."""
    if isinstance(type, str):
        type = BlockType.named(type)
    rng, format = np.random.default_rng(seed), type.format
    shape = (outputs, inputs // type.length)
    data = rng.integers(0, 256, (*shape, type.size), np.uint8)
    if format.packing == Packing.OWN:
        data &= 2**format.bits - 1  # Each code has a byte to itself.
        if format.kind == "float8":
            data[data & 0x7F == 0x7F] = 0  # These are NaN.
        data[..., 4:8] = 0  # These blocks always store a minimum.

    scales = rng.uniform(0.5, 1, shape) * inputs**-0.5 / format.typical_code
    if format.scales == Scales.EXPONENT_PER_GROUP:
        data[..., 0] = 128 + np.rint(np.log2(scales))
        return Blocks.whole(f"random {type.name}", type, data.reshape(outputs, -1))
    floats = [scales]
    if format.has_minimum:
        sign = 1 if format.packing == Packing.Q4_K else -1  # Those types subtract their minimum.
        floats.append(sign * (2**format.bits - 1) / 2 * scales)
    stored = np.stack(floats, -1).astype(np.float16)  # So that their products with codes are exact.
    if format.scales == Scales.FLOAT_PER_BLOCK:
        stored = stored.astype(np.float32)
    start = format.scale_offset
    data[..., start : start + len(floats) * stored.itemsize] = stored.view(np.uint8)
    return Blocks.whole(f"random {type.name}", type, data.reshape(outputs, -1))


@dataclass(frozen=True, kw_only=True)
class RandomExperts:
    """Experts that any backend can stack. A projection without a type has float weights."""

    count: int
    hidden: int
    width: int
    gate_type: BlockType | None = None
    up_type: BlockType | None = None
    down_type: BlockType | None = None
    lead: int = 0
    """The columns of the down projection that belong to earlier ranks."""
    has_biases: bool = False

    def stacked(self, backend: Backend) -> Experts:
        """A backend that cannot run quantized weights gets their expansion."""
        experts = (self._expert(backend, index) for index in range(self.count))
        return backend.stack(experts, self.count)

    def _expert(self, backend: Backend, index: int) -> Expert:
        gate = _random_weights(self.gate_type, self.width, range(self.hidden), seed=3 * index)
        up = _random_weights(self.up_type, self.width, range(self.hidden), seed=3 * index + 1)
        own_columns = range(self.lead, self.lead + self.width)
        down = _random_weights(self.down_type, self.hidden, own_columns, seed=3 * index + 2)
        gate_up_bias = down_bias = None
        if self.has_biases:  # Some are large enough to be clamped.
            gate_up_bias = 4 * noise(backend, index, 2 * self.width).cpu()
            down_bias = noise(backend, index, self.hidden).cpu()
        return Expert(
            gate_up=_matrix(backend, [gate, up], 2 * self.width, gate_up_bias, gated=True),
            down=_matrix(backend, [down], self.hidden, down_bias, gated=False),
        )


def _random_weights(
    type: BlockType | None, outputs: int, columns: range, seed: int
) -> Blocks | np.ndarray:
    if type is None:
        values = np.random.default_rng(seed).standard_normal((outputs, len(columns)), np.float32)
        return values * len(columns) ** -0.5
    whole = random_blocks(type, outputs, round_up(columns.stop, type.length), seed)
    return replace(whole, columns=columns)


def _matrix(
    backend: Backend,
    parts: list[Blocks | np.ndarray],
    outputs: int,
    bias: Tensor | None,
    gated: bool,
) -> Matrix:
    quantized = [part for part in parts if isinstance(part, Blocks)]
    if backend.runs_quantized and len(quantized) == len(parts):
        return backend.join([backend.repack(part) for part in quantized], outputs, bias, gated)
    values = [part.expand() if isinstance(part, Blocks) else part for part in parts]
    alternating = torch.from_numpy(np.stack(values, 1)).flatten(0, 1)
    return backend.pack([alternating], outputs, alternating.shape[1], bias, gated)


def random_delta_weights(backend: Backend, shape: DeltaShape) -> DeltaWeights:
    """Its heads forget at rates from slow to fast."""
    rates = torch.logspace(-3, 0, shape.value_heads)
    return DeltaWeights(
        shape=shape,
        convolution=noise(backend, 10, shape.taps, shape.channels).float(),
        decay_rates=rates.to(backend.config.device),
        time_biases=noise(backend, 11, shape.value_heads).float(),
        norm=noise(backend, 12, shape.value_dim).float(),
        eps=1e-6,
    )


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
        norms: HeadNorms | None = None,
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
        backend.rope_store(
            qkv, positions, to_ints(backend, used), self._cos_sin, self._cache, norms
        )
        self._queries = qkv[self._rows[:, -new:].flatten()][:, : config.num_heads * config.head_dim]

        tiling = backend.tiling if grouped else replace(backend.tiling, part_cost=np.inf)
        starts, counts = np.full(sequences, length - new), np.full(sequences, new)
        offsets = np.arange(sequences) * tables.shape[1]
        plan = plan_attention(starts, counts, tables.ravel(), offsets, tiling)
        self._plan = AttentionPlan(*(to_ints(backend, array) for array in plan))
        self._parts = Parts.allocate(len(plan.entries) // ENTRY_WORDS, config)
        self._out = torch.empty_like(self._queries, memory_format=torch.contiguous_format)

    def run(self, window: int | None = None, sinks: Tensor | None = None) -> Tensor:
        self.backend.attention(
            self._queries, self._cache, self._plan, self._parts, self._out, window, sinks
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

"""Every backend that this machine can run, and attention written the plain way."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch

from klpm.kernels.attention.plan import AttentionPlan, plan_attention
from klpm.kernels.cpu.backend import CpuBackend
from klpm.kernels.cpu.library import ISA_VARIABLE, Library, runnable_instruction_sets
from klpm.kernels.cpu.repack import Repacker
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.interface import KernelConfig, Parts
from klpm.kernels.reference import ReferenceBackend
from klpm.kernels.seeded_inputs import fill_with_nan
from support import builds

NATIVE = runnable_instruction_sets()
EMULATED = [f"emulated_{name}" for name in builds.sets_to_emulate(NATIVE)]
TRITON = ["triton"] if find_spec("triton") else []
TRITON_DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
TRITON_HAS_BFLOAT16 = torch.cuda.is_bf16_supported(including_emulation=False)
"""The interpreter has none, and neither has a T4."""
DTYPES = [torch.float32, torch.bfloat16, torch.float16]
TOLERANCE = {torch.float32: 2e-5, torch.bfloat16: 2e-2, torch.float16: 3e-3}


def as_long(*values):
    """A case that only `make long` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def interpreted(name):
    return name == "triton" and TRITON_DEVICE.type == "cpu"


def cases(names):
    return [
        pytest.param(name, dtype, id=f"{name}-{str(dtype).removeprefix('torch.')}")
        for name in names
        for dtype in DTYPES
        if name != "triton" or dtype != torch.bfloat16 or TRITON_HAS_BFLOAT16
    ]


def make_backend(
    name,
    dtype=torch.float32,
    heads=6,
    kv_heads=2,
    head_dim=32,
    block_size=16,
    integer_cache=None,
    activation="silu",
):
    device = TRITON_DEVICE if name == "triton" else torch.device("cpu")
    config = KernelConfig(
        device, dtype, heads, kv_heads, head_dim, block_size, integer_cache, activation
    )
    if name == "triton":
        return TritonBackend(config)
    if name == "reference":
        return ReferenceBackend(config)
    return native_backend(name, config)


def native_backend(name, config):
    if name in EMULATED or builds.EXTRA_FLAGS:
        path = builds.built_kernels(name.removeprefix("emulated_"), emulated=name in EMULATED)
        return _TightBackend(config, Library(name, path))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(ISA_VARIABLE, name)
        backend = CpuBackend(config)
    assert backend.name == f"cpu ({name})"
    return backend


class _TightBackend(CpuBackend):
    """Gives each tensor a block of its own size, or AddressSanitizer could not see its end."""

    def __init__(self, config, library):
        repacker = Repacker(builds.built_repacker() if builds.EXTRA_FLAGS else None)
        repacker.arena.zeros = lambda size: torch.zeros(size, dtype=torch.uint8).numpy()
        super().__init__(config, library, repacker)

    def _scratch_of(self, size):
        self._scratch = torch.full([size], 0xFF, dtype=torch.uint8)
        return self._address_of.unchecked(self._scratch)


def noise(backend, *shape):
    """Activations that the backend's weight type holds exactly."""
    values = torch.randn(*shape).to(backend.config.dtype)
    return values.to(backend.config.device, backend.activation_dtype)


def blank(backend, *shape):
    return noise(backend, *shape).fill_(torch.nan)


def ints(backend, values):
    return torch.tensor(np.asarray(values), dtype=torch.int32, device=backend.config.device)


def assert_close(backend, actual, expected):
    tolerance = TOLERANCE[backend.config.dtype]
    torch.testing.assert_close(
        actual.cpu().double(), expected.cpu().double(), atol=tolerance, rtol=tolerance
    )


HEAD_SHAPES = [
    (9, 3, 64, 16),
    (2, 2, 80, 32),
    (5, 1, 96, 16),
    (14, 2, 100, 48),
    (32, 1, 32, 16),
    (2, 1, 256, 16),
]
"""Heads, KV heads, head size and block size."""
MIXED_BATCH = [
    ([], cached, new)
    for cached, new in [(0, 5), (0, 1), (15, 1), (16, 1), (300, 1), (37, 70), (0, 33)]
]


def shared_prefixes(longest):
    """Sequences that branch from one prefix at several depths. The last has `longest` queries."""
    system, alice, bob = ("system", 18), ("alice", 3), ("bob", 2)
    paths = (
        [[system, alice]] * 3 + [[system, bob]] * 2 + [[system], [("other", 2)], [("other", 2)], []]
    )
    sequences = [(path, 5 * i, 1 + 2 * (i % 3 == 1)) for i, path in enumerate(paths)]
    return [*sequences, ([system], 3, longest)]


class AttentionCase:
    """Sequences in a NaN-filled pool with shuffled pages.

    A sequence is (shared, cached, new). `shared` lists (name, pages) runs that come first, and
    equal beginnings of it are the same pages. `cached` and `new` count its own tokens.
    `alter` may change the random queries, keys and values in place, each [slots, heads, head_dim].
    """

    def __init__(self, backend, sequences, alter=None):
        self.backend = backend
        config, size = backend.config, backend.config.block_size
        free = np.random.default_rng(0).permutation(_pages_needed(sequences, size) + 2).tolist()
        self.cache = backend.new_cache(len(free))
        fill_with_nan(self.cache)
        self.qkv = noise(
            backend, len(free) * size, config.num_heads + 2 * config.num_kv_heads, config.head_dim
        )
        if alter:
            alter(*self.qkv.split([config.num_heads, config.num_kv_heads, config.num_kv_heads], 1))
        runs, self.tables, starts = {}, [], []
        for shared, cached, new in sequences:
            table = []
            for depth, (_, pages) in enumerate(shared, 1):
                if (path := tuple(shared[:depth])) not in runs:
                    runs[path] = [free.pop() for _ in range(pages)]
                table += runs[path]
            starts.append(len(table) * size + cached)
            self.tables.append(table + [free.pop() for _ in range(-(-(cached + new) // size))])
        self.starts, self.counts = np.array(starts), np.array([new for *_, new in sequences])
        self.slots = [
            (np.array(table)[:, None] * size + np.arange(size)).ravel()[:length]
            for table, length in zip(self.tables, self.starts + self.counts, strict=True)
        ]
        used = np.unique(np.concatenate(self.slots))
        half = torch.ones(1, config.head_dim // 2, device=config.device)
        no_rotation = torch.cat([half, 0 * half], 1)
        rows = self.qkv[used].flatten(1)
        # The interpreter would take far longer over this than over the attention.
        writer = ReferenceBackend(config) if interpreted(backend.name) else backend
        writer.rope_store(
            rows, ints(backend, 0 * used), ints(backend, used), no_rotation, self.cache
        )

    def plan(self, tiling=None):
        lengths = np.array([len(table) for table in self.tables])
        pages, tables = np.concatenate(self.tables), lengths.cumsum() - lengths
        return plan_attention(
            self.starts, self.counts, pages, tables, tiling or self.backend.tiling
        )

    def run(self, plan, window=None):
        backend, config = self.backend, self.backend.config
        new = [slots[start:] for slots, start in zip(self.slots, self.starts, strict=True)]
        queries = self.qkv[np.concatenate(new)].flatten(1)[:, : config.num_heads * config.head_dim]
        out = blank(backend, *queries.shape)
        parts = Parts.allocate(len(plan.entries) // 3, config)
        parts.values.fill_(torch.nan)
        on_device = AttentionPlan._make(ints(backend, array) for array in plan)
        backend.attention(queries, self.cache, on_device, parts, out, window)
        return out

    def expected(self, window=None):
        config, results = self.backend.config, []
        for slots, start in zip(self.slots, self.starts, strict=True):
            heads = self.qkv[slots].cpu().double().transpose(0, 1)
            q, k, v = heads.split([config.num_heads, config.num_kv_heads, config.num_kv_heads])
            k, v = (x.repeat_interleave(config.group, 0) for x in (k, v))
            scores = q[:, start:] @ k.mT / config.head_dim**0.5
            behind = torch.arange(start, len(slots))[:, None] - torch.arange(len(slots))
            hidden = (behind < 0) | (behind >= (window or len(slots)))
            results.append((scores.masked_fill(hidden, -torch.inf).softmax(-1) @ v).transpose(0, 1))
        return torch.cat(results).flatten(1)


def _pages_needed(sequences, size):
    runs = {tuple(shared[: i + 1]) for shared, *_ in sequences for i in range(len(shared))}
    return sum(run[-1][1] for run in runs) + sum(-(-(a + b) // size) for _, a, b in sequences)

"""Every backend that this machine can run, and attention written the plain way."""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch

from klpm.kernels.cpu.backend import CpuBackend
from klpm.kernels.cpu.library import ISA_VARIABLE, Library, runnable_instruction_sets
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.interface import KernelConfig, Parts
from klpm.kernels.plan import AttentionPlan, plan_attention
from klpm.kernels.reference import ReferenceBackend

NATIVE = runnable_instruction_sets()
EMULATED = ["emulated_bf16"] if NATIVE and "avx512_bf16" not in NATIVE else []
TRITON = ["triton"] if find_spec("triton") else []
TRITON_DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
DTYPES = [torch.float32, torch.bfloat16, torch.float16]
TOLERANCE = {torch.float32: 2e-5, torch.bfloat16: 2e-2, torch.float16: 3e-3}


def interpreted(name):
    return name == "triton" and TRITON_DEVICE.type == "cpu"


def cases(names):
    return [
        pytest.param(name, dtype, id=f"{name}-{str(dtype).removeprefix('torch.')}")
        for name in names
        for dtype in DTYPES
        if name != "emulated_bf16" or dtype == torch.bfloat16
        if not interpreted(name) or dtype != torch.bfloat16
    ]


def make_backend(name, dtype=torch.float32, heads=6, kv_heads=2, head_dim=32, block_size=16):
    device = TRITON_DEVICE if name == "triton" else torch.device("cpu")
    config = KernelConfig(device, dtype, heads, kv_heads, head_dim, block_size)
    if name == "triton":
        return TritonBackend(config)
    if name == "reference":
        return ReferenceBackend(config)
    if name == "emulated_bf16" or os.environ.get("KLPM_TEST_CXXFLAGS"):
        built = (NATIVE[0], "-DKLPM_EMULATE_BF16") if name == "emulated_bf16" else (name, "")
        backend = CpuBackend(config, _built(*built))
        # A block for each tensor, or AddressSanitizer could not see where one ends.
        backend._arena.zeros = lambda count, dtype: torch.zeros(count, dtype=dtype)
        return backend
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(ISA_VARIABLE, name)
        backend = CpuBackend(config)
    assert backend.name == f"cpu ({name})"
    return backend


@cache
def _built(instruction_set, define):
    """The library with the BF16 dot product spelled out in other instructions, or sanitized."""
    if not shutil.which("c++"):
        pytest.skip("needs a C++ compiler")
    source = Path(__file__).parents[2] / "kernels/cpu/csrc/library.cpp"
    target = {"avx2": "haswell", "avx512": "skylake-avx512", "avx512_bf16": "cooperlake"}
    flags = f"-std=c++17 -O1 -fopenmp -fPIC -shared -march={target[instruction_set]} {define}"
    flags += " " + os.environ.get("KLPM_TEST_CXXFLAGS", "")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["c++", *flags.split(), source, "-o", f"{folder}/built.so"], check=True)
        return Library(instruction_set, f"{folder}/built.so")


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


class AttentionCase:
    """Sequences in a NaN-filled pool with shuffled pages.

    A sequence is (shared, cached, new). `shared` lists (name, pages) runs that come first, and
    equal beginnings of it are the same pages. `cached` and `new` count its own tokens.
    """

    def __init__(self, backend, sequences):
        self.backend = backend
        config, size = backend.config, backend.config.block_size
        free = np.random.default_rng(0).permutation(_pages_needed(sequences, size) + 2).tolist()
        self.cache = backend.new_cache(len(free))
        self.cache.keys.fill_(torch.nan)
        self.cache.values.fill_(torch.nan)
        self.qkv = noise(
            backend, len(free) * size, config.num_heads + 2 * config.num_kv_heads, config.head_dim
        )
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

    def run(self, plan):
        backend, config = self.backend, self.backend.config
        new = [slots[start:] for slots, start in zip(self.slots, self.starts, strict=True)]
        queries = self.qkv[np.concatenate(new)].flatten(1)[:, : config.num_heads * config.head_dim]
        out = blank(backend, *queries.shape)
        parts = Parts.allocate(len(plan.entries) // 3, config)
        parts.values.fill_(torch.nan)
        on_device = AttentionPlan._make(ints(backend, array) for array in plan)
        backend.attention(queries, self.cache, on_device, parts, out)
        return out

    def expected(self):
        config, results = self.backend.config, []
        for slots, start in zip(self.slots, self.starts, strict=True):
            heads = self.qkv[slots].cpu().double().transpose(0, 1)
            q, k, v = heads.split([config.num_heads, config.num_kv_heads, config.num_kv_heads])
            k, v = (x.repeat_interleave(config.group, 0) for x in (k, v))
            scores = q[:, start:] @ k.mT / config.head_dim**0.5
            future = torch.arange(len(slots)) > torch.arange(start, len(slots))[:, None]
            results.append((scores.masked_fill(future, -torch.inf).softmax(-1) @ v).transpose(0, 1))
        return torch.cat(results).flatten(1)


def _pages_needed(sequences, size):
    runs = {tuple(shared[: i + 1]) for shared, *_ in sequences for i in range(len(shared))}
    return sum(run[-1][1] for run in runs) + sum(-(-(a + b) // size) for _, a, b in sequences)

"""Compares a backend with the reference on the machine at hand. Private: may change."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from klpm.kernels.interface import Backend, HeadNorms
from klpm.kernels.reference import ReferenceBackend
from klpm.kernels.sampling import DRAW, DRAW_WORDS
from klpm.kernels.seeded_inputs import AttentionProblem, noise, to_ints


@dataclass(frozen=True)
class Check:
    name: str
    error: float
    """The largest difference, relative to the largest expected value."""
    tolerance: float

    @classmethod
    def of(cls, name: str, actual: Tensor, expected: Tensor, tolerance: float) -> "Check":
        actual, expected = actual.float(), expected.float()
        return cls(name, float((actual - expected).abs().max() / expected.abs().max()), tolerance)

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance  # False for NaN.

    def __str__(self) -> str:
        verdict = "ok" if self.passed else "MISMATCH"
        return f"{self.name}: {verdict} (error {self.error:.1e}, tolerance {self.tolerance:.1e})"


def tolerance_of(dtype: torch.dtype) -> float:
    return max(1e-4, 4 * torch.finfo(dtype).eps)


def check_kernels(backend: Backend) -> Iterator[Check]:
    reference, tolerance = ReferenceBackend(backend.config), tolerance_of(backend.config.dtype)
    cases: dict[str, Callable[[Backend], Tensor]] = {
        "norm": _norm,
        "head norms": _head_norms,
        "matmul and SwiGLU": _gated_linear,
        "rope and prefill attention": lambda b: AttentionProblem(b, 2, 0, 21, 150).run(),
        "split decode attention": lambda b: AttentionProblem(b, 1, 0, 700, 1).run(),
        "shared-prefix attention": lambda b: AttentionProblem(b, 9, 320, 5, 1).run(),
    }
    for name, run in cases.items():
        yield Check.of(name, run(backend), run(reference), tolerance)
    yield Check.of("sampling", _sample(backend), _sample(reference), 0)


def _norm(backend: Backend) -> Tensor:
    update, residual, out, weight = (noise(backend, seed, 5, 1024) for seed in range(4))
    backend.add_rms_norm(update, residual, weight[0], 1e-5, out)
    return torch.cat([out, residual])


def _head_norms(backend: Backend) -> Tensor:
    config, rows = backend.config, to_ints(backend, np.zeros(1))
    qkv = noise(backend, 0, 1, (config.num_heads + 2 * config.num_kv_heads) * config.head_dim)
    norms = HeadNorms(noise(backend, 1, 2, config.head_dim), 1e-6)
    cos_sin = noise(backend, 2, 1, config.head_dim).float()
    backend.rope_store(qkv, rows, rows, cos_sin, backend.new_cache(1), norms)
    return qkv[:, : config.num_heads * config.head_dim]


def _gated_linear(backend: Backend) -> Tensor:
    weight = backend.pack([noise(backend, 0, 512, 256).cpu() / 16], 512, 256, gated=True)
    backend.linear(noise(backend, 1, 19, 256), weight, out := noise(backend, 2, 19, 256))
    return out


def _sample(backend: Backend) -> Tensor:
    settings = [(0, 1, 0, 0, 0), (1, 1, 0, 0, 1), (0.7, 0.9, 0, 0, 2), (1.2, 0.8, 0.01, 40, 3)]
    draws = to_ints(backend, np.array(settings, DRAW).view(np.int32)).view(-1, DRAW_WORDS)
    logits = torch.randn(4, 5000, generator=torch.Generator().manual_seed(0)) * 3
    backend.sample(logits.to(backend.config.device), draws, out := to_ints(backend, np.zeros(4)))
    return out

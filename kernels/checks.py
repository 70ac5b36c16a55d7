"""Compares a backend with the reference on the machine at hand. Private: may change."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from klpm.kernels.cpu.backend import CpuBackend
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.products import MAX_FUSED_ROWS
from klpm.kernels.interface import Backend, HeadNorms, KernelConfig
from klpm.kernels.quant.blocks import (
    GROUP,
    Blocks,
    BlockType,
    float_8_bit,
    signed_8_bit,
    unsigned_4_bit,
)
from klpm.kernels.records import as_words, make_records
from klpm.kernels.reference import ReferenceBackend
from klpm.kernels.sampling.draws import DRAW, DRAW_WORDS
from klpm.kernels.sampling.edits import EDIT, MASK_BITS, NONE, Edits
from klpm.kernels.seeded_inputs import RANDOM_TYPES, AttentionProblem, noise, random_blocks, to_ints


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
    """Runs every kernel of the `Backend` interface."""
    reference, tolerance = ReferenceBackend(backend.config), _tolerance(backend.config)
    cases: dict[str, Callable[[Backend], Tensor]] = {
        "embedding": _embed,
        "row selection": _take_rows,
        "norm": partial(_norm, adds=True),
        "first norm": partial(_norm, adds=False),
        "head norms": _head_norms,
        "matmul of one row": partial(_linear, rows=1),
        "matmul and bias": partial(_linear, rows=19, has_bias=True),
        "gated matmul": partial(_linear, rows=19, gated=True),
        "rope and prefill attention": partial(_attention, sequences=2, cached=21, new=150),
        "split decode attention": partial(_attention, sequences=1, cached=700),
        "shared-prefix attention": partial(_attention, sequences=9, shared=320, cached=5),
        "windowed attention": _windowed_attention,
    }
    for name, run in cases.items():
        yield Check.of(name, run(backend), run(reference), tolerance)
    yield Check.of("penalties and masks", _edit(backend), _edit(reference), tolerance=1e-6)
    yield Check.of("sampling", _sample(backend), _sample(reference), tolerance=0)
    if isinstance(backend, CpuBackend):
        for type_name in RANDOM_TYPES:
            yield from _check_quantized(backend, type_name)
    if isinstance(backend, TritonBackend):
        # Each type is compiled on its own, so only two that between them run every kernel.
        yield from check_block_types(backend, [BlockType.of_gguf("Q5_K"), BlockType.own("F8", 128)])


def check_block_types(backend: Backend, types: Iterable[BlockType]) -> Iterator[Check]:
    """Products with few and with many rows, and look-ups, against the expanded weights."""
    outputs, inputs, tolerance = 40, 512, tolerance_of(backend.config.dtype)
    generator = torch.Generator().manual_seed(0)
    # Whole numbers with 7 in every group, which rounding to float8 leaves as they are.
    x = torch.randint(-7, 8, (MAX_FUSED_ROWS + 1, inputs), generator=generator).float()
    x[:, ::GROUP] = 7
    on_device = x.to(backend.config.device, backend.activation_dtype)
    for type in types:
        blocks, bias = seeded_blocks(type, outputs, inputs), noise(backend, 0, outputs)
        weights = torch.from_numpy(blocks.expand())
        matrix = backend.join([backend.repack(blocks)], outputs, bias)
        expected = x @ weights.T + bias.cpu()
        for rows in (3, len(x)):
            out = noise(backend, 1, rows, outputs)
            backend.linear(on_device[:rows], matrix, out)
            name = f"{type.name} matmul of {rows} rows"
            # Tensor cores add float8 products with fewer bits than float32 has.
            allowed = max(tolerance, 4e-3) if type.name == "F8" else tolerance
            yield Check.of(name, out.cpu(), expected[:rows], allowed)
        out = noise(backend, 1, outputs, inputs)
        backend.embed(matrix, to_ints(backend, np.arange(outputs)), first_id=0, out=out)
        yield Check.of(f"{type.name} embedding", out.cpu(), weights, tolerance)


def check_build(backend: CpuBackend) -> Iterator[Check]:
    """The few small checks that every start makes: those whose code differs most between builds."""
    reference, tolerance = ReferenceBackend(backend.config), _tolerance(backend.config)
    cases: dict[str, Callable[[Backend], Tensor]] = {
        "matmul": partial(_linear, rows=7),
        "gated matmul": partial(_linear, rows=7, gated=True),
        "attention": partial(_attention, sequences=1, cached=21, new=5),
        "windowed attention": _windowed_attention,
    }
    for name, run in cases.items():
        yield Check.of(name, run(backend), run(reference), tolerance)
    for type_name in ("Q4_K", "Q5_0", "Q6_K", "Q8_0", "IQ4_XS"):
        yield from _check_quantized(backend, type_name)


def _tolerance(config: KernelConfig) -> float:
    if config.integer_cache is None:
        return tolerance_of(config.dtype)
    # The backends round queries, keys and softmax weights in different places.
    return max(tolerance_of(config.dtype), 2e-2 if config.integer_cache == torch.int8 else 2e-3)


def _check_quantized(backend: CpuBackend, type_name: str) -> Iterator[Check]:
    outputs, inputs = 40, 512
    blocks = random_blocks(type_name, outputs, inputs)
    weights = torch.from_numpy(blocks.expand())
    parts = [backend.repack(blocks)]
    plain, refined = backend.join(parts, outputs), backend.join(parts, outputs, refined=True)
    generator = torch.Generator().manual_seed(0)
    # Whole numbers with 127 in every group, which the rounding of activations leaves as they are.
    whole = torch.randint(-127, 128, (13, inputs), generator=generator).float()
    whole[:, ::GROUP] = 127
    # Any numbers, but in two groups only, which a refined matrix multiplies almost exactly.
    two_groups = torch.zeros_like(whole)
    two_groups[:, 10 * GROUP : 12 * GROUP].normal_(generator=generator)
    for name, matrix, x in [("matmul", plain, whole), ("refined matmul", refined, two_groups)]:
        for rows in (1, len(x)):
            out = torch.zeros(rows, outputs)
            backend.linear(x[:rows], matrix, out)
            yield Check.of(f"{type_name} {name} of {rows} rows", out, x[:rows] @ weights.T, 1e-4)
    out = torch.zeros(outputs, inputs)
    backend.embed(plain, to_ints(backend, np.arange(outputs)), first_id=0, out=out)
    yield Check.of(f"{type_name} embedding", out, weights, tolerance=0)


def seeded_blocks(type: BlockType, outputs: int, inputs: int) -> Blocks:
    if type.name in RANDOM_TYPES:
        return random_blocks(type.name, outputs, inputs)
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 256, (outputs, inputs), np.uint8)
    scales = rng.uniform(0.5, 1, (outputs, inputs // type.length)) * inputs**-0.5
    if type.name == "U4":
        return unsigned_4_bit("random U4", codes & 15, scales / 4, minimums=-2 * scales)
    if type.name == "I8":
        return signed_8_bit("random I8", codes.view(np.int8), scales / 64)
    codes[codes & 0x7F == 0x7F] = 0  # These are NaN.
    return float_8_bit("random F8", codes, scales / 128)


def _embed(backend: Backend) -> Tensor:
    table = backend.pack([noise(backend, 0, 40, 256).cpu()], outputs=40, inputs=256)
    ids = to_ints(backend, np.array([49, 3, 10, 27]))  # Another rank holds id 3.
    out = noise(backend, 1, len(ids), 256)
    backend.embed(table, ids, first_id=10, out=out, scale=1.5)
    return out


def _take_rows(backend: Backend) -> Tensor:
    rows = to_ints(backend, np.array([8, 0, 4]))
    out = noise(backend, 1, len(rows), 256)
    backend.take_rows(noise(backend, 0, 9, 256), rows, out)
    return out


def _norm(backend: Backend, adds: bool) -> Tensor:
    update, residual, out = (noise(backend, seed, 5, 1024) for seed in range(3))
    backend.add_rms_norm(update if adds else None, residual, noise(backend, 3, 1024), 1e-5, out)
    return torch.cat([out, residual])


def _head_norms(backend: Backend) -> Tensor:
    config, zero = backend.config, to_ints(backend, np.zeros(1))
    qkv = noise(backend, 0, 1, (config.num_heads + 2 * config.num_kv_heads) * config.head_dim)
    backend.rope_store(
        qkv,
        positions=zero,
        slots=zero,
        cos_sin=noise(backend, 2, 1, config.head_dim).float(),
        cache=backend.new_cache(1),
        norms=HeadNorms(noise(backend, 1, 2, config.head_dim), 1e-6),
    )
    return qkv[:, : config.num_heads * config.head_dim]


def _linear(backend: Backend, rows: int, has_bias: bool = False, gated: bool = False) -> Tensor:
    outputs, inputs = 512, 256
    values = noise(backend, 0, outputs, inputs).cpu() / inputs**0.5
    bias = noise(backend, 3, outputs).cpu() if has_bias else None
    weight = backend.pack([values], outputs, inputs, bias, gated)
    out = noise(backend, 2, rows, outputs // 2 if gated else outputs)
    backend.linear(noise(backend, 1, rows, inputs), weight, out)
    return out


def _attention(
    backend: Backend, sequences: int, cached: int, shared: int = 0, new: int = 1
) -> Tensor:
    problem = AttentionProblem(backend, sequences=sequences, shared=shared, cached=cached, new=new)
    return problem.run()


def _windowed_attention(backend: Backend) -> Tensor:
    """A decode and a short prefill, whose windows start inside a page and skip those before it."""
    problems = [
        AttentionProblem(backend, sequences=1, shared=0, cached=70, new=new) for new in (1, 20)
    ]
    return torch.cat([problem.run(window=27) for problem in problems])


def _edit(backend: Backend) -> Tensor:
    words = 40
    vocab = words * MASK_BITS - 7
    counts = backend.new_token_counts(2, vocab)
    for slot in range(2):
        token_ids = np.arange(slot, vocab, 3)
        counts.fill(slot, to_ints(backend, token_ids), to_ints(backend, token_ids % 4))
    sequences = make_records(
        EDIT,
        3,
        first_row=[0, 1, 4],
        rows=[1, 3, 1],
        slot=[1, 0, NONE],
        first_token=[0, 1, 0],
        accepted=[1, 2, 0],
        first_mask=[NONE, 1, 0],
        repetition=[1.3, 0.8, 1],
        presence=[0.5, -0.2, 0],
        frequency=[0.1, 0.3, 0],
    )
    tokens = np.array([4, 1100, 1100, 6, 8])
    masks = np.random.default_rng(0).integers(-(2**31), 2**31, 4 * words)
    edits = Edits(*(to_ints(backend, array) for array in (as_words(sequences), tokens, masks)))
    logits = torch.randn(5, vocab, generator=torch.Generator().manual_seed(0))
    logits = logits.to(backend.config.device)
    for _ in range(2):  # The second call shows what the first one counted.
        backend.edit_logits(logits, edits, counts)
    return logits.clamp(min=-20)


def _sample(backend: Backend) -> Tensor:
    rows = 4
    draws = make_records(
        DRAW,
        rows,
        temperature=[0, 1, 0.7, 1.2],
        top_p=[1, 1, 0.9, 0.8],
        min_p=[0, 0, 0, 0.01],
        top_k=[0, 0, 0, 40],
        key=range(rows),
    )
    words = to_ints(backend, as_words(draws)).view(rows, DRAW_WORDS)
    logits = torch.randn(rows, 5000, generator=torch.Generator().manual_seed(0)) * 3
    out = to_ints(backend, np.zeros(rows))
    backend.sample(logits.to(backend.config.device), words, out)
    return out

"""Compares a backend with the reference on the machine at hand.

Private: may change in any release.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from klpm.kernels.arithmetic import next_power_of_two
from klpm.kernels.interface import Backend, HeadNorms, KernelConfig, Matrix
from klpm.kernels.quant.blocks import GROUP, BlockType
from klpm.kernels.records import as_words, make_records
from klpm.kernels.recurrence import DeltaShape, StateRows
from klpm.kernels.reference import ReferenceBackend
from klpm.kernels.routing import Routing
from klpm.kernels.sampling.draws import DRAW, DRAW_WORDS
from klpm.kernels.sampling.edits import EDIT, MASK_BITS, NONE, Edits
from klpm.kernels.seeded_inputs import (
    AttentionProblem,
    RandomExperts,
    noise,
    random_blocks,
    random_delta_weights,
    to_ints,
)

_EXPERTS = RandomExperts(count=3, hidden=256, width=32)
_DELTA_SHAPE = DeltaShape(key_heads=1, value_heads=2, key_dim=32, value_dim=40, taps=4, repeats=2)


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
        "gated matmul and bias": partial(_linear, rows=19, has_bias=True, gated=True),
        "experts": partial(_mix_experts, renormalizes=False),
        "delta rule": _delta_rule,
        "experts with biases and gains": _mix_biased_experts,
        "sigmoid gates": _sigmoid_gates,
        "sum, activation and cap": _elementwise,
        "rope of queries alone": _rotate_queries,
        "attention with sinks and normed values": _attention_with_sinks,
        "rope and prefill attention": partial(_attention, sequences=2, cached=21, new=150),
        "split decode attention": partial(_attention, sequences=1, cached=700),
        "shared-prefix attention": partial(_attention, sequences=9, shared=320, cached=5),
        "windowed attention": _windowed_attention,
    }
    for name, run in cases.items():
        yield Check.of(name, run(backend), run(reference), tolerance)
    yield Check.of("penalties and masks", _edit(backend), _edit(reference), tolerance=1e-6)
    yield Check.of("sampling", _sample(backend), _sample(reference), tolerance=0)
    yield from check_block_types(backend, map(BlockType.named, backend.quantized_cases.type_names))
    if backend.runs_quantized:
        yield _check_quantized_gate(backend)


def check_build(backend: Backend) -> Iterator[Check]:
    """Quickly checks the kernels that differ most between CPU builds. Every start runs this."""
    reference, tolerance = ReferenceBackend(backend.config), _tolerance(backend.config)
    cases: dict[str, Callable[[Backend], Tensor]] = {
        "matmul": partial(_linear, rows=7),
        "gated matmul and bias": partial(_linear, rows=7, has_bias=True, gated=True),
        "experts": partial(_mix_experts, renormalizes=True),
        "delta rule": _delta_rule,
        "attention": partial(_attention, sequences=1, cached=21, new=5),
        "windowed attention": _windowed_attention,
    }
    for name, run in cases.items():
        yield Check.of(name, run(backend), run(reference), tolerance)
    one_for_each_width = ("Q4_K", "Q5_0", "Q6_K", "Q8_0", "IQ4_XS", "MXFP4")
    for type in map(BlockType.named, one_for_each_width):
        yield from _check_block_type(backend, type)
    yield _check_quantized_gate(backend)
    yield _check_quantized_experts(backend, BlockType.named("Q4_K"))


def check_block_types(backend: Backend, types: Iterable[BlockType]) -> Iterator[Check]:
    """Compares quantized products, embeddings and experts with those of the expanded weights."""
    for type in types:
        yield from _check_block_type(backend, type)
        yield _check_quantized_experts(backend, type)


def _tolerance(config: KernelConfig) -> float:
    if config.integer_cache is None:
        return tolerance_of(config.dtype)
    # The backends round queries, keys and softmax weights in different places.
    return max(tolerance_of(config.dtype), 2e-2 if config.integer_cache == torch.int8 else 2e-3)


def _exact_activations(backend: Backend, inputs: int) -> Tensor:
    """Rows of values within 1, which the backend's rounding leaves as they are."""
    cases, generator = backend.quantized_cases, torch.Generator().manual_seed(0)
    largest = cases.exact_up_to
    x = torch.randint(-largest, largest + 1, (max(cases.rows), inputs), generator=generator)
    x[:, ::GROUP] = largest
    return x / next_power_of_two(largest)


def _check_quantized_gate(backend: Backend) -> Check:
    """Checks a gated matrix with a bias. One type is enough, since all share the gating."""
    width, inputs, type_name = 40, 512, backend.quantized_cases.type_names[0]
    parts = [random_blocks(type_name, width, inputs, seed) for seed in range(2)]
    x, bias = _exact_activations(backend, inputs), noise(backend, 0, 2 * width)
    out = noise(backend, 1, len(x), width)
    matrix = backend.join([backend.repack(part) for part in parts], 2 * width, bias, gated=True)
    backend.linear(x.to(out), matrix, out)

    reference = ReferenceBackend(replace(backend.config, device=x.device, dtype=x.dtype))
    rows = torch.from_numpy(np.stack([part.expand() for part in parts], 1)).flatten(0, 1)
    expected = torch.empty(out.shape)
    reference.linear(x, reference.pack([rows], 2 * width, inputs, bias, gated=True), expected)
    name = f"{type_name} gated matmul and bias"
    return Check.of(name, out.cpu(), expected, tolerance_of(backend.activation_dtype))


def _check_quantized_experts(backend: Backend, type: BlockType) -> Check:
    """Checks experts whose down projection starts inside a block, if the type's blocks are long."""
    experts = replace(_EXPERTS, gate_type=type, up_type=type, down_type=type, lead=3 * GROUP)
    experts = replace(experts, has_biases=type.name == "MXFP4")  # As gpt-oss has them.
    x, scores, out = _inputs_of_experts(backend)
    routing = Routing(chosen=2)
    backend.mix_experts(x, scores, routing, experts.stacked(backend), out)

    expected = torch.empty(out.shape)
    config = replace(backend.config, device=expected.device, dtype=expected.dtype)
    reference = ReferenceBackend(config)
    expanded = experts.stacked(reference)
    reference.mix_experts(x.to(expected), scores.to(expected), routing, expanded, expected)
    tolerance = tolerance_of(backend.activation_dtype)
    if not backend.is_for_gpus:
        # The CPU kernels round activations to 8 bits. No input makes the inner ones exact.
        tolerance = max(tolerance, 3e-2)
    return Check.of(f"{type.name} experts", out.cpu(), expected, tolerance)


def _check_block_type(backend: Backend, type: BlockType) -> Iterator[Check]:
    outputs, inputs, cases = 40, 512, backend.quantized_cases
    blocks, bias = random_blocks(type, outputs, inputs), noise(backend, 0, outputs)
    weights, parts = torch.from_numpy(blocks.expand()), [backend.repack(blocks)]
    tolerance = tolerance_of(backend.activation_dtype)
    # Tensor cores add float8 products with fewer bits than float32 has.
    product_tolerance = max(tolerance, 4e-3) if type.format.kind == "float8" else tolerance

    def products(name: str, matrix: Matrix, x: Tensor, expected: Tensor) -> Iterator[Check]:
        x = x.to(backend.config.device, backend.activation_dtype)
        for rows in cases.rows:
            out = x.new_full(expected[:rows].shape, torch.nan)
            backend.linear(x[:rows], matrix, out)
            title = f"{type.name} {name} of {rows} rows"
            yield Check.of(title, out.cpu(), expected[:rows], product_tolerance)

    x = _exact_activations(backend, inputs)
    matrix = backend.join(parts, outputs, bias)
    yield from products("matmul", matrix, x, x @ weights.T + bias.cpu())
    if cases.refines:
        # Any numbers, but in two groups only, which a refined matrix multiplies almost exactly.
        x = torch.zeros_like(x)
        x[:, 10 * GROUP : 12 * GROUP].normal_(generator=torch.Generator().manual_seed(0))
        refined = backend.join(parts, outputs, refined=True)
        yield from products("refined matmul", refined, x, x @ weights.T)
    out = noise(backend, 1, outputs, inputs)
    backend.embed(matrix, to_ints(backend, np.arange(outputs)), first_id=0, out=out)
    yield Check.of(
        f"{type.name} embedding", out.cpu(), weights, 0 if cases.embeds_exactly else tolerance
    )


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


def _rotate_queries(backend: Backend) -> Tensor:
    config, rows = backend.config, to_ints(backend, np.arange(3))
    queries = noise(backend, 0, 3, config.num_heads * config.head_dim)
    norms = HeadNorms(noise(backend, 1, 2, config.head_dim), 1e-6)
    backend.rope_store(
        queries, rows, rows, noise(backend, 2, 3, config.head_dim).float(), None, norms
    )
    return queries


def _elementwise(backend: Backend) -> Tensor:
    x, wide = 3 * noise(backend, 0, 3, 72), 3 * noise(backend, 1, 3, 80)
    backend.add(noise(backend, 2, 3, 72), x, scale=1.5)
    backend.multiply_activated(x, wide[:, 8:])
    capped = x.clone()
    backend.soft_cap(capped, 20.0)
    return torch.cat([x, capped])


def _linear(backend: Backend, rows: int, has_bias: bool = False, gated: bool = False) -> Tensor:
    outputs, inputs = 512, 256
    values = noise(backend, 0, outputs, inputs).cpu() / inputs**0.5
    bias = noise(backend, 3, outputs).cpu() if has_bias else None
    weight = backend.pack([values], outputs, inputs, bias, gated)
    out = noise(backend, 2, rows, outputs // 2 if gated else outputs)
    backend.linear(noise(backend, 1, rows, inputs), weight, out)
    return out


def _inputs_of_experts(backend: Backend) -> tuple[Tensor, Tensor, Tensor]:
    """Activations, scores and room for the result. The first row's scores are all equal."""
    rows = 5
    x, out = (noise(backend, seed, rows, _EXPERTS.hidden) for seed in range(2))
    scores = noise(backend, 2, rows, _EXPERTS.count)
    scores[0] = 0
    return x, scores, out


def _mix_experts(backend: Backend, renormalizes: bool) -> Tensor:
    x, scores, out = _inputs_of_experts(backend)
    routing = Routing(chosen=2, renormalizes=renormalizes)
    backend.mix_experts(x, scores, routing, _EXPERTS.stacked(backend), out)
    return out


def _mix_biased_experts(backend: Backend) -> Tensor:
    x, scores, out = _inputs_of_experts(backend)
    experts = replace(_EXPERTS, has_biases=True).stacked(backend)
    gains = noise(backend, 3, _EXPERTS.count).float()
    backend.mix_experts(x, scores, Routing(chosen=2), experts, out, gains)
    return out


def _delta_rule(backend: Backend) -> Tensor:
    """A prompt that leaves a checkpoint, and then a step that goes on from both of its states."""
    shape, weights = _DELTA_SHAPE, random_delta_weights(backend, _DELTA_SHAPE)
    states = torch.full((2, shape.state_floats), torch.nan, device=backend.config.device)
    steps = [([0, 1, 2], [0, 0, 0], [-1, 1, -1]), ([3, 2, 3], [0, 1, 1], [-1, -1, -1])]
    results = []
    for seed, columns in enumerate(steps):
        rows = StateRows(*(to_ints(backend, np.array(column)) for column in columns))
        qkvz = noise(backend, seed, 3, shape.channels + shape.width)
        ba, out = noise(backend, 2, 3, 2 * shape.value_heads), noise(backend, 3, 3, shape.width)
        backend.delta_rule(qkvz, ba, weights, rows, states, out)
        results.append(out)
    return torch.cat(results)


def _sigmoid_gates(backend: Backend) -> Tensor:
    x, out, gates = noise(backend, 0, 3, 72), noise(backend, 1, 3, 72), noise(backend, 2, 3, 80)
    backend.sigmoid_gate(x, gates[:, :72], x)
    backend.sigmoid_gate(x, noise(backend, 3, 3, 1), out, adds=True)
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


def _attention_with_sinks(backend: Backend) -> Tensor:
    """A prefill, whose tokens are in one item each, and a decode whose parts are merged."""
    config = backend.config
    norms = HeadNorms(noise(backend, 1, 2, config.head_dim).abs(), 1e-6, norms_values=True)
    sinks = 3 * noise(backend, 2, config.num_heads).float() + 3
    problems = [
        AttentionProblem(backend, sequences=1, shared=0, cached=cached, new=new, norms=norms)
        for cached, new in ((0, 9), (600, 1))
    ]
    return torch.cat([problem.run(sinks=sinks) for problem in problems])


def _edit(backend: Backend) -> Tensor:
    words = 40
    vocab = words * MASK_BITS - 7
    counts = backend.new_token_counts(2, vocab)
    for row in range(2):
        token_ids = np.arange(row, vocab, 3)
        counts.fill(row, to_ints(backend, token_ids), to_ints(backend, token_ids % 4))
    sequences = make_records(
        EDIT,
        3,
        first_row=[0, 1, 4],
        rows=[1, 3, 1],
        counts_row=[1, 0, NONE],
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

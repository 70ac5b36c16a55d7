"""Each backend's kernels against plain arithmetic or the reference."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from klpm.kernels.interface import HeadNorms
from klpm.kernels.quant.blocks import round_to_8_bits
from klpm.kernels.sampling.draws import DRAW, DRAW_WORDS
from klpm.kernels.seeded_inputs import fill_with_nan, random_blocks
from support.backends import (
    EMULATED,
    HEAD_SHAPES,
    MIXED_BATCH,
    NATIVE,
    TRITON,
    AttentionCase,
    assert_close,
    blank,
    cases,
    interpreted,
    ints,
    make_backend,
    noise,
    shared_prefixes,
)

NAMES = ["reference", *NATIVE, *EMULATED, *TRITON]
every_case = pytest.mark.parametrize(("name", "dtype"), cases(NAMES))
every_backend = pytest.mark.parametrize("name", NAMES)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@every_case
@pytest.mark.parametrize("kind", ["plain", "bias", "gated"])
def test_linear(name, dtype, kind):
    backend = make_backend(name, dtype)
    small = [(rows, 70, 37) for rows in range(1, 15)]
    many_rows = [] if interpreted(name) else [*small, (157, 566, 1601), (300, 64, 64)]
    for rows, outputs, inputs in [(1, 2, 1), (3, 1202, 900), (2, 2500, 8), *many_rows]:
        weight = (torch.randn(outputs, inputs) * inputs**-0.5).to(dtype)
        bias = torch.randn(outputs).to(dtype) if kind == "bias" else None
        matrix = backend.pack(weight.split(45), outputs, inputs, bias, gated=kind == "gated")
        x = noise(backend, rows, inputs + 3)[:, :inputs]
        expected = x.cpu().double() @ weight.double().T + (0 if bias is None else bias)
        if kind == "gated":
            expected = F.silu(expected[:, 0::2]) * expected[:, 1::2]
        out = blank(backend, rows + 1, expected.shape[1])
        backend.linear(x, matrix, out[:rows])
        assert_close(backend, out[:rows], expected)
        assert out[rows].isnan().all()


def gated_matrix(backend, gate, up, bias, is_quantized):
    if not is_quantized:
        rows = torch.from_numpy(np.stack([gate.expand(), up.expand()], 1)).flatten(0, 1)
        return backend.pack([rows], *rows.shape, bias, gated=True)
    if not backend.runs_quantized:
        pytest.skip("this backend has no quantized weights")
    return backend.join([backend.repack(gate), backend.repack(up)], len(bias), bias, gated=True)


@every_backend
@pytest.mark.parametrize("is_quantized", [False, True], ids=["floats", "quantized"])
def test_a_gated_matrix_of_zeros_gives_its_gated_biases(name, is_quantized):
    backend, zeros = make_backend(name), round_to_8_bits("zeros", np.zeros((5, 32), np.float32))
    matrix = gated_matrix(backend, zeros, zeros, torch.tensor([1.0] * 5 + [3.0] * 5), is_quantized)
    out = blank(backend, 1, 5)
    backend.linear(noise(backend, 1, 32), matrix, out)
    assert_close(backend, out, torch.full((1, 5), 3 / (1 + np.exp(-1))))


@every_backend
@pytest.mark.parametrize("up_type", [None, "Q8_0", "Q4_0"], ids=["floats", "one type", "two types"])
def test_the_bias_of_a_gated_matrix_is_the_gates_and_then_the_ups(name, up_type):
    backend, width = make_backend(name), 37
    gate, up = random_blocks("Q8_0", width, 64), random_blocks(up_type or "Q8_0", width, 64, seed=1)
    gate_bias, up_bias = torch.randn(2, width)
    bias = torch.cat([gate_bias, up_bias])
    matrix = gated_matrix(backend, gate, up, bias, is_quantized=bool(up_type))
    x = torch.randint(-127, 128, (65, 64)).float()
    x[:, ::32] = 127  # So that the rounding of activations changes nothing.
    x /= 128
    gates, ups = (x.double() @ torch.from_numpy(part.expand()).double().T for part in (gate, up))
    expected = F.silu(gates + gate_bias) * (ups + up_bias)
    for rows in (1, 65):
        out = blank(backend, rows, width)
        backend.linear(x[:rows].to(out.device), matrix, out)
        assert_close(backend, out, expected[:rows])


@every_backend
@pytest.mark.parametrize("is_quantized", [False, True], ids=["floats", "quantized"])
def test_gelu_and_a_scaled_embedding(name, is_quantized):
    if is_quantized and name == "reference":
        pytest.skip("the reference has no quantized weights")
    backend = make_backend(name, activation="gelu")
    blocks = [random_blocks("Q8_0", 21, 64, seed) for seed in range(2)]
    gate, up = (torch.from_numpy(part.expand()) for part in blocks)
    if is_quantized:
        parts = list(map(backend.repack, blocks))
        gated, table = backend.join(parts, 42, gated=True), backend.join(parts[:1], 21)
    else:
        gated = backend.pack([torch.stack([gate, up], 1).flatten(0, 1)], 42, 64, gated=True)
        table = backend.pack([gate], 21, 64)
    # The rounding of activations leaves these as they are. The last row saturates the GELU.
    x = torch.randint(-127, 128, (7, 64)).float()
    x[:, ::32] = 127
    x[:-1] /= 64
    out = blank(backend, 7, 21)
    backend.linear(x.to(out.device), gated, out)
    gates, ups = x.double() @ gate.double().T, x.double() @ up.double().T
    sizes = ups.abs().amax(1, keepdim=True)
    expected = F.gelu(gates, approximate="tanh") * ups
    assert_close(backend, out.cpu() / sizes, expected / sizes)

    out = blank(backend, 22, 64)
    backend.embed(table, ints(backend, range(22)), 0, out, scale=25.3)
    assert_close(backend, out, F.pad(gate, (0, 0, 0, 1)) * 25.3)


@every_case
def test_embed_gives_zeros_for_ids_of_other_ranks(name, dtype):
    backend = make_backend(name, dtype)
    table = torch.randn(77, 41).to(dtype)
    out = blank(backend, 80, 41)
    backend.embed(backend.pack([table], 77, 41), ints(backend, range(8, 88)), 10, out)
    assert torch.equal(out.cpu().to(dtype), F.pad(table, (0, 0, 2, 1)))


@every_backend
def test_take_rows(name):
    backend = make_backend(name)
    x, out = noise(backend, 9, 50)[:, :37], blank(backend, 3, 37)
    backend.take_rows(x, ints(backend, [8, 0, 4]), out)
    assert torch.equal(out, x[[8, 0, 4]])


@every_case
@pytest.mark.parametrize("width", [5, 64, 1001])
@pytest.mark.parametrize("adds", [True, False])
def test_add_rms_norm(name, dtype, width, adds):
    backend = make_backend(name, dtype)
    update, residual, weight = (
        noise(backend, 19, width),
        noise(backend, 19, width),
        noise(backend, width),
    )
    total = residual.double() + adds * update
    out = blank(backend, 19, width)
    backend.add_rms_norm(update if adds else None, residual, weight, 0.1, out)
    assert_close(backend, residual, total)
    assert_close(backend, out, total * (total.square().mean(-1, True) + 0.1).rsqrt() * weight)


@every_case
@pytest.mark.parametrize("head_dim", [6, 64, 100])
@pytest.mark.parametrize("has_norms", [False, True])
def test_rope_store_rotates_and_skips_padding(name, dtype, head_dim, has_norms):
    backend = make_backend(name, dtype, heads=9, kv_heads=3, head_dim=head_dim)
    angles = torch.rand(50, head_dim // 2) * 6
    cos_sin = torch.cat([angles.cos(), angles.sin()], 1).to(backend.config.device)
    positions, qkv = [49, 0, 7, -1], noise(backend, 4, 15 * head_dim)
    queries, norms = qkv.cpu().double().view(4, 15, -1)[:3, :9], None
    if has_norms:
        norms = HeadNorms(noise(backend, 2, head_dim), 0.1)
        queries *= (queries.square().mean(-1, True) + 0.1).rsqrt() * norms.weights[0].cpu()
    low, high = queries.chunk(2, -1)
    expected = torch.complex(low, high) * torch.exp(1j * angles[positions[:3], None])
    cache = backend.new_cache(2)
    fill_with_nan(cache)
    backend.rope_store(
        qkv, ints(backend, positions), ints(backend, [3, 0, 17, -1]), cos_sin, cache, norms
    )
    assert_close(
        backend, qkv.view(4, 15, -1)[:3, :9], torch.cat([expected.real, expected.imag], -1)
    )
    values = cache.values.view(dtype)
    assert values.isfinite().sum() * 32 == values.numel() * 3


@every_case
@pytest.mark.parametrize(("heads", "kv_heads", "head_dim", "block_size"), HEAD_SHAPES)
def test_attention_on_a_mixed_batch(name, dtype, heads, kv_heads, head_dim, block_size):
    backend = make_backend(name, dtype, heads, kv_heads, head_dim, block_size)
    case = AttentionCase(backend, MIXED_BATCH)
    assert_close(backend, case.run(case.plan()), case.expected())


@every_case
@pytest.mark.parametrize("part_cost", [1, np.inf], ids=["grouped", "ungrouped"])
@pytest.mark.parametrize("parallel_items", [1, 40], ids=["whole", "split"])
def test_attention_on_shared_prefixes(name, dtype, part_cost, parallel_items):
    backend = make_backend(name, dtype, *((3, 1) if interpreted(name) else ()))
    case = AttentionCase(backend, shared_prefixes(2 if interpreted(name) else 150))
    tiling = replace(
        backend.tiling, part_cost=part_cost, parallel_items=parallel_items, min_split=48
    )
    plan = case.plan(tiling)
    assert (plan.counts[1] > 0) == (part_cost == 1 or parallel_items > 1)
    assert_close(backend, case.run(plan), case.expected())


def sample(backend, logits, temperature=1.0, top_p=1.0, min_p=0.0, top_k=0):
    keys = np.random.default_rng(0).integers(0, 2**64, len(logits), np.uint64)
    draws = np.array([(temperature, top_p, min_p, top_k, key) for key in keys], DRAW)
    out = ints(backend, [-9] * len(logits))
    words = ints(backend, draws.view(np.int32)).view(-1, DRAW_WORDS)
    backend.sample(logits.to(backend.config.device, copy=True), words, out)
    return out.cpu()


@pytest.mark.parametrize("name", [name for name in NAMES if not interpreted(name)])
@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({}, [1, 8, 4, 2, 5]),
        ({"temperature": 0.5}, [1, 64, 16, 4, 25]),
        ({"top_k": 2}, [0, 8, 0, 0, 5]),
        ({"top_p": 0.7}, [0, 8, 4, 0, 5]),
        ({"top_p": 0.7, "top_k": 3}, [0, 8, 0, 0, 5]),
        ({"min_p": 0.2}, [0, 8, 4, 2, 5]),
        ({"top_p": 1e-9}, [0, 1, 0, 0, 0]),
        ({"top_p": 0.0}, [0, 1, 0, 0, 0]),
        ({"temperature": 1e-5}, [0, 1, 0, 0, 0]),
    ],
)
def test_sampling_follows_the_distribution(name, settings, weights):
    logits = torch.tensor([1.0, 8, 4, 2, 5]).log().repeat(20_000, 1)
    shares = sample(make_backend(name), logits, **settings).bincount(minlength=5) / len(logits)
    expected = torch.tensor(weights) / sum(weights)
    assert torch.equal(shares > 0, expected > 0)
    torch.testing.assert_close(shares, expected, atol=0.012, rtol=0)


@pytest.mark.parametrize("name", NAMES[1:])
@pytest.mark.parametrize(
    "settings",
    [
        {"temperature": 0},
        {},
        {"top_k": 7},
        {"top_p": 0.6},
        {"top_k": 50, "top_p": 0.9, "min_p": 0.1},
    ],
)
def test_sampling_picks_what_the_reference_picks(name, settings):
    logits = torch.randn(12, 2501) * 2 - 20
    logits[:, ::3] = -torch.inf
    expected = sample(make_backend("reference"), logits, **settings)
    assert torch.equal(sample(make_backend(name), logits, **settings), expected)


@every_backend
@pytest.mark.parametrize("temperature", [0, 1])
def test_a_row_that_is_not_finite_fails_alone(name, temperature):
    logits = torch.zeros(4, 37)
    logits[0, 36], logits[1, 3], logits[2], logits[3, 20] = torch.nan, torch.inf, -torch.inf, 90
    assert sample(make_backend(name), logits, temperature).tolist() == [-1, -1, -1, 20]


@pytest.mark.parametrize("name", NATIVE)
@pytest.mark.parametrize(
    ("array", "index"),
    [("pages", 0), ("counts", 0), ("counts", 1), ("entries", 0), ("entries", 2)]
    + [("items", i) for i in range(5)]
    + [("merges", i) for i in range(3)],
)
@pytest.mark.parametrize("value", [-7, 2**31 - 1])
def test_native_attention_refuses_a_bad_index(name, array, index, value):
    case = AttentionCase(make_backend(name), [([], 600, 1)])
    plan = case.plan()
    getattr(plan, array)[index] = value
    with pytest.raises(IndexError):
        case.run(plan)


@pytest.mark.parametrize("name", NATIVE)
def test_native_store_refuses_bad_indices_and_shapes(name):
    backend = make_backend(name)
    cache, qkv, cos_sin = backend.new_cache(1), noise(backend, 1, 320), torch.ones(4, 32)
    for position, slot in [(4, 0), (-1, 0), (0, 16), (0, -2)]:
        with pytest.raises(IndexError):
            backend.rope_store(
                qkv, ints(backend, [position]), ints(backend, [slot]), cos_sin, cache
            )
    with pytest.raises(ValueError, match="shape"):
        backend.rope_store(qkv[:, 1:], ints(backend, [0]), ints(backend, [0]), cos_sin, cache)

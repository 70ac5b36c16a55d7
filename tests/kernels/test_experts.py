"""Mixtures of experts on the reference and the native kernels, against plain float64."""

import pytest
import torch
import torch.nn.functional as F

from klpm.kernels.interface import Expert
from klpm.kernels.routing import Routing
from support.backends import DTYPES, EMULATED, NATIVE, TOLERANCE, blank, make_backend, noise
from support.quantized_blocks import TYPES, random_matrix

every_build = pytest.mark.parametrize("name", [*NATIVE, *EMULATED])
HIDDEN = 83


def float_experts(backend, count, width, hidden=HIDDEN):
    values, each = [], []
    for _ in range(count):
        gate, up = (noise(backend, width, hidden).cpu() / 8 for _ in range(2))
        down = noise(backend, hidden, width).cpu() / 8
        rows = torch.stack([gate, up], 1).flatten(0, 1)
        gate_up = backend.pack([rows], 2 * width, hidden, gated=True)
        each.append(Expert(gate_up, backend.pack([down], hidden, width)))
        values.append((gate, up, down))
    return backend.stack(iter(each), count), values


def quantized_experts(backend, count, types, inner=slice(40, 111)):
    """The inner columns start inside a block, as on a second rank."""
    values, each = [], []
    for index in range(count):
        gate, up = (random_matrix(types[i], 256, 256, 3 * index + i).select(inner) for i in (0, 1))
        down = random_matrix(types[2], 256, 256, 3 * index + 2).select(columns=inner)
        parts = [backend.repack(matrix.blocks) for matrix in (gate, up, down)]
        gate_up = backend.join(parts[:2], 2 * len(gate.values), gated=True)
        each.append(Expert(gate_up, backend.join(parts[2:], 256)))
        values.append((gate.values, up.values, down.values))
    return backend.stack(iter(each), count), values


def plainly(x, scores, routing, values):
    out = torch.zeros_like(x, dtype=torch.float64)
    for row, own, total in zip(x.double(), scores.double(), out, strict=True):
        best = sorted(range(len(own)), key=lambda expert: -own[expert])[: routing.chosen]
        weights = own[best].softmax(0) if routing.renormalizes else own.softmax(0)[best]
        for weight, expert in zip(weights, best, strict=True):
            gate, up, down = (matrix.double() for matrix in values[expert])
            total += weight * (down @ (F.silu(gate @ row) * (up @ row)))
    return out


def mix(backend, x, scores, routing, experts):
    out = blank(backend, *x.shape)
    backend.mix_experts(x, scores, routing, experts, out)
    return out


def worst_row_error(actual, expected):
    return ((actual - expected).norm(dim=1) / expected.norm(dim=1)).max()


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("name", ["reference", *NATIVE, *EMULATED])
def test_floats(name, dtype):
    torch.manual_seed(0)
    backend = make_backend(name, dtype)
    for count, width, rows, routing in [
        (1, 1, 3, Routing(chosen=1)),
        (5, 37, 1, Routing(chosen=2, renormalizes=False)),
        (3, 150, 160, Routing(chosen=3)),  # Two bands of rows, and several passes of strips.
        (41, 16, 29, Routing(chosen=7)),
    ]:
        experts, values = float_experts(backend, count, width)
        x, scores = noise(backend, rows, HIDDEN), noise(backend, rows, count)
        out = mix(backend, x, scores, routing, experts)
        assert worst_row_error(out, plainly(x, scores, routing, values)) < 2 * TOLERANCE[dtype]


@every_build
@pytest.mark.parametrize("first", range(0, len(TYPES), 3))
def test_quantized(name, first):
    torch.manual_seed(0)
    backend, routing = make_backend(name), Routing(chosen=2)
    experts, values = quantized_experts(backend, 5, (TYPES * 2)[first : first + 3])
    for rows in (1, 9, 40):
        x, scores = noise(backend, rows, 256), noise(backend, rows, 5)
        out = mix(backend, x, scores, routing, experts)
        assert worst_row_error(out, plainly(x, scores, routing, values)) < 0.04


@pytest.mark.parametrize("name", ["reference", *NATIVE, *EMULATED])
def test_of_equal_scores_the_first_experts_win(name):
    torch.manual_seed(0)
    backend, routing = make_backend(name), Routing(chosen=3)
    experts, values = float_experts(backend, 9, 8)
    x, scores = noise(backend, 60, HIDDEN), torch.randint(2, (60, 9)).float()
    scores[0, 1:] = -torch.inf
    out = mix(backend, x, scores, routing, experts)
    assert worst_row_error(out, plainly(x, scores, routing, values)) < 1e-4


@every_build
@pytest.mark.parametrize("kind", ["bfloat16", "quantized"])
def test_a_row_has_the_same_bits_in_any_batch(name, kind, monkeypatch):
    """Other rows may tie, or be NaN. Expert 0 gets more rows than a band has."""
    torch.manual_seed(0)
    backend, routing = make_backend(name, torch.bfloat16), Routing(chosen=3)
    if kind == "quantized":
        experts, _ = quantized_experts(backend, 11, ["Q4_K", "Q5_0", "Q6_K"])
    else:
        experts, _ = float_experts(backend, 11, 71, hidden=256)
    x, scores = noise(backend, 280, 256), torch.randint(4, (280, 11)).float()
    scores[:, 0], scores[0], x[1] = 4, torch.nan, torch.nan
    together = mix(backend, x, scores, routing, experts)
    assert together[2:].isfinite().all() and not together[:2].isfinite().any()
    for rows, threads in [(1, 1), (1, 9), (2, 2), (7, 3), (30, 1), (30, 70)]:
        chosen = 2 + torch.randperm(278)[:rows]
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        assert mix(backend, x[chosen], scores[chosen], routing, experts).equal(together[chosen])


@every_build
def test_a_recorded_call_routes_anew(name):
    backend, routing = make_backend(name), Routing(chosen=2)
    experts, _ = float_experts(backend, 7, 20)
    x, scores, out = noise(backend, 3, HIDDEN), noise(backend, 3, 7), blank(backend, 3, HIDDEN)
    replay = backend.capture(lambda: backend.mix_experts(x, scores, routing, experts, out))
    for _ in range(2):
        scores.neg_()
        replay()
        assert out.equal(mix(backend, x, scores, routing, experts))

"""Mixtures of experts on the Triton backend. Interpreted unless there is a GPU."""

import weakref
from dataclasses import replace

import pytest
import torch

pytest.importorskip("triton")

from klpm.kernels.checks import check_block_types
from klpm.kernels.gpu import offline
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.products import FUSED_TILE
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import Expert, KernelConfig
from klpm.kernels.quant.blocks import FORMATS, BlockType
from klpm.kernels.reference import ReferenceBackend, route
from klpm.kernels.routing import Routing
from klpm.kernels.seeded_inputs import RandomExperts, random_blocks
from support.backends import assert_close, blank, make_backend, noise

NAN, INF = torch.nan, torch.inf
SMALL = RandomExperts(count=5, hidden=24, width=13)
Q4_0, Q8_0 = BlockType.named("Q4_0"), BlockType.named("Q8_0")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def mixed(backend, experts, x, scores, routing):
    out = torch.full_like(x, NAN)
    backend.mix_experts(x, scores, routing, experts.stacked(backend), out)
    return out


def assert_matches_float64(backend, experts, x, scores, routing):
    reference = ReferenceBackend(replace(backend.config, dtype=torch.float64))
    expected = mixed(reference, experts, x.double(), scores, routing)
    assert_close(backend, mixed(backend, experts, x, scores, routing), expected)


def assert_routes_like_the_reference(backend, scores, routing):
    pairs = backend._mixtures.route(scores, routing, gains=None)
    chosen, weights = route(scores, routing)
    torch.testing.assert_close(pairs.weights, weights, equal_nan=True)
    for expert, count in enumerate(pairs.counts.tolist()):
        (expected,) = torch.where(chosen.flatten() == expert)
        assert pairs.lists[expert, :count].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("dtype", "activation", "count", "routing"),
    [
        (torch.float32, "silu", 5, Routing(chosen=3)),
        (torch.float16, "gelu", 7, Routing(chosen=1, renormalizes=False)),
        (torch.float32, "silu", 1, Routing(chosen=1)),
    ],
    ids=str,
)
def test_float_experts_of_odd_sizes(dtype, activation, count, routing):
    backend = make_backend("triton", dtype, activation=activation)
    experts = RandomExperts(count=count, hidden=41, width=19)
    x, scores = noise(backend, 3, 50)[:, 2:43], noise(backend, 3, 9)[:, 1 : 1 + count]
    assert_matches_float64(backend, experts, x, scores, routing)


@pytest.mark.parametrize("name", FORMATS)
def test_every_type_with_a_down_projection_that_starts_inside_a_block(name):
    backend, type = make_backend("triton", torch.float16), BlockType.named(name)
    experts = RandomExperts(
        count=2, hidden=32, width=15, gate_type=type, up_type=type, down_type=type, lead=250
    )
    x, scores = 4 * noise(backend, 2, 32), noise(backend, 2, 2)
    assert_matches_float64(backend, experts, x, scores, Routing(chosen=2))


@pytest.mark.parametrize(("gate", "up", "down"), [(Q4_0, Q8_0, None), (None, None, Q4_0)])
def test_each_projection_may_have_its_own_type(gate, up, down):
    backend = make_backend("triton")
    experts = replace(SMALL, count=3, gate_type=gate, up_type=up, down_type=down)
    x, scores = noise(backend, 2, SMALL.hidden), noise(backend, 2, 3)
    assert_matches_float64(backend, experts, x, scores, Routing(chosen=2))
    assert set(backend.compiled_block_types()) == {gate, up, down} - {None}


def test_one_expert_gets_all_rows_and_another_none():
    backend, rows = make_backend("triton"), FUSED_TILE.rows + 2
    x, scores = noise(backend, rows, SMALL.hidden), noise(backend, rows, 5)
    scores[:, 3], scores[:, 1] = 5, -5
    assert_matches_float64(backend, SMALL, x, scores, Routing(chosen=2))


def test_the_grid_suffices_if_every_expert_has_a_tile_of_one_pair():
    backend, rows = make_backend("triton"), FUSED_TILE.rows + 1
    x, scores = noise(backend, rows, SMALL.hidden), noise(backend, rows, 2)
    assert_matches_float64(backend, replace(SMALL, count=2), x, scores, Routing(chosen=2))


def test_a_few_of_many_experts():
    backend = make_backend("triton")
    x, scores = noise(backend, 1, SMALL.hidden), noise(backend, 1, 128)
    scores[0, -1] = 4
    assert_matches_float64(backend, replace(SMALL, count=128), x, scores, Routing(chosen=3))


@pytest.mark.parametrize("renormalizes", [True, False])
def test_ties_and_scores_that_are_not_finite(renormalizes):
    backend = make_backend("triton")
    scores = [
        [1, 1, 1, 1, 1],
        [0, 2, 1, 2, 1],
        [-1, -0.0, 0, -0.0, 0],
        [NAN, -3, NAN, -1, -2],
        [NAN, -INF, 1, NAN, -INF],
        [-INF, NAN, -INF, 1, 2],
        [NAN] * 5,
        [-INF] * 5,
        [0, INF, 1, INF, 2],
        [-900, 900, 899, 0, -1],
    ]
    scores = torch.tensor(scores, device=backend.config.device)
    assert_routes_like_the_reference(backend, scores, Routing(chosen=3, renormalizes=renormalizes))


def test_more_pairs_than_are_grouped_at_once():
    backend = make_backend("triton")
    assert_routes_like_the_reference(backend, noise(backend, 35, 33).round(), Routing(chosen=30))


def test_padding_rows_change_no_bit_of_the_others():
    backend, routing = make_backend("triton"), Routing(chosen=2)
    x, scores = noise(backend, 5, SMALL.hidden), noise(backend, 5, 5)
    x[:2], x[2], scores[0], scores[2] = NAN, INF, NAN, INF
    padded = mixed(backend, SMALL, x, scores, routing)
    assert torch.equal(padded[3:], mixed(backend, SMALL, x[3:], scores[3:], routing))


def float_expert(backend, hidden=8, width=4, bias=None):
    gate_up = backend.pack([noise(backend, 2 * width, hidden)], 2 * width, hidden, gated=True)
    return Expert(gate_up, backend.pack([noise(backend, hidden, width)], hidden, width, bias))


def test_stacking_lets_go_of_each_expert():
    backend, held = make_backend("triton"), weakref.WeakSet()

    def experts():
        for _ in range(6):
            assert len(held) <= 1
            expert = float_expert(backend)
            held.add(expert.down.data)
            yield expert

    stacked = backend.stack(experts(), 6)
    assert (stacked.count, stacked.hidden, stacked.width, len(held)) == (6, 8, 4, 0)


def test_weights_beyond_int32_offsets():
    backend = make_backend("triton", torch.float16)
    hidden, width, count = 32, 16, 3
    x, scores, routing = noise(backend, 1, hidden), noise(backend, 1, count), Routing(chosen=1)
    scores[0, -1] = 9
    experts = RandomExperts(count=count, hidden=hidden, width=width)
    stacked, out = experts.stacked(backend), blank(backend, 1, hidden)
    # With rows this far apart, the last expert starts at element 2**31. Few pages are touched.
    (segment,), stride = stacked.down.segments, 2**31 // ((count - 1) * hidden)
    try:
        spread = x.new_empty(count, hidden, stride)
    except RuntimeError:
        pytest.skip("needs 6 GiB of addresses")
    spread[-1, :, :width] = segment.arguments["codes"][-1]
    segment.arguments.update(codes=spread, width=stride)
    backend.mix_experts(x, scores, routing, stacked, out)
    assert torch.equal(out, mixed(backend, experts, x, scores, routing))


def test_what_the_kernels_would_misread_is_refused():
    backend = make_backend("triton")
    usual = float_expert(backend)
    blocks = random_blocks(Q8_0, 8, 32).select(slice(None), slice(4))
    quantized = backend.join([backend.repack(blocks)], 8)
    for other in (
        float_expert(backend, width=5),
        float_expert(backend, bias=noise(backend, 8)),
        usual._replace(down=quantized),
    ):
        with pytest.raises(ValueError, match="one shape and type"):
            backend.stack([usual, other], 2)
    for count in (1, 3):
        with pytest.raises(ValueError):
            backend.stack([usual, usual], count)
    experts, x = backend.stack([usual, usual], 2), noise(backend, 1, 8)
    with pytest.raises(ValueError, match="a column for each expert"):
        backend.mix_experts(x, x[:, :3], Routing(chosen=1), experts, x)
    with pytest.raises(ValueError, match="a column for each choice"):
        backend.mix_experts(x, x[:, :2], Routing(chosen=3), experts, x)


def test_the_check_of_a_block_type_covers_its_experts(monkeypatch):
    backend = make_backend("triton", torch.float16)
    for kernel in ("mix_experts", "linear", "embed"):
        monkeypatch.setattr(backend, kernel, lambda *_, **__: None)
    failed = [check.name for check in check_block_types(backend, [Q4_0]) if not check.passed]
    assert "Q4_0 experts" in failed


def test_no_number_of_rows_compiles_anything_that_one_row_did_not():
    config = KernelConfig(torch.device("cpu"), torch.bfloat16, 4, 1, 16, 16)
    recorder = offline.Recorder(TARGETS["sm_80"])
    backend = TritonBackend(config, (TARGETS["sm_80"], recorder))
    experts = replace(SMALL, gate_type=Q4_0, up_type=Q8_0).stacked(backend)
    compiled = []
    for rows in (1, 2, 16, 33, 256):
        x, scores = noise(backend, rows, SMALL.hidden), noise(backend, rows, SMALL.count)
        backend.mix_experts(x, scores, Routing(chosen=1), experts, x)
        compiled.append(len(recorder.variants))
    assert compiled == [7] * 5

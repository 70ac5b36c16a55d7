"""Mixtures of experts, compiled for a GPU and replayed in a graph on the stand-in."""

from dataclasses import replace

import pytest
import torch

from klpm.kernels.checks import Check, tolerance_of
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.interface import KernelConfig
from klpm.kernels.quant.blocks import BlockType
from klpm.kernels.reference import ReferenceBackend
from klpm.kernels.routing import Routing
from klpm.kernels.seeded_inputs import RandomExperts, noise
from standin import stand_in_gpu
from standin.forms import cases, needs_no_gpu

pytestmark = needs_no_gpu

Q4_K, Q5_K, Q6_K = map(BlockType.named, ("Q4_K", "Q5_K", "Q6_K"))
MIXTURES = {
    # The sizes of the checks at start-up, whose compiled kernels are then used again.
    "small": (
        RandomExperts(count=3, hidden=256, width=32, down_type=Q5_K, lead=96),
        Routing(chosen=2),
    ),
    "odd floats": (
        RandomExperts(count=7, hidden=141, width=19),
        Routing(chosen=3, renormalizes=False),
    ),
    "three types": (
        RandomExperts(
            count=5, hidden=256, width=45, gate_type=Q4_K, up_type=Q5_K, down_type=Q6_K, lead=235
        ),
        Routing(chosen=1),
    ),
    "many": (RandomExperts(count=256, hidden=32, width=16), Routing(chosen=32)),
}


@pytest.mark.parametrize(
    ("arch", "name"),
    cases(
        [(90, "small")],
        full=[
            *((arch, name) for arch in (75, 80, 90) for name in ("odd floats", "three types")),
            (89, "many"),
        ],
    ),
)
def test_a_graph_follows_the_routing_of_each_replay(arch, name):
    (experts, routing), rows, real_rows = MIXTURES[name], 35, 33
    dtype = torch.float16 if arch < 80 else torch.bfloat16
    config = KernelConfig(
        torch.device("cpu"), dtype, num_heads=1, num_kv_heads=1, head_dim=64, block_size=16
    )
    reference = ReferenceBackend(replace(config, dtype=torch.float32))
    expanded, expected = experts.stacked(reference), torch.empty(real_rows, experts.hidden)
    with stand_in_gpu(arch) as gpu:
        backend = TritonBackend(config)
        stacked = experts.stacked(backend)
        x, out = (noise(backend, seed, rows, experts.hidden) for seed in range(2))
        scores = x.new_zeros(rows, experts.count)
        replay = backend.capture(lambda: backend.mix_experts(x, scores, routing, stacked, out))

        with_ties = noise(backend, 2, rows, experts.count).round()
        all_alike = torch.linspace(-2, 2, experts.count)
        for new_scores in (with_ties, all_alike):
            scores[:] = new_scores
            x[real_rows:] = scores[real_rows:] = out[:] = torch.nan
            replay()
            real_x, real_scores = x[:real_rows].float(), scores[:real_rows]
            reference.mix_experts(real_x, real_scores, routing, expanded, expected)
            check = Check.of(name, out[:real_rows], expected, tolerance_of(dtype))
            assert check.passed, check
    assert gpu.replays == 2

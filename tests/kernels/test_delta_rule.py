"""The gated delta rule on every backend, against transformers' own recurrence."""

import random

import pytest
import torch
import torch.nn.functional as F
from transformers.models.qwen3_5.modeling_qwen3_5 import torch_recurrent_gated_delta_rule

from klpm.kernels.recurrence import DeltaShape, StateRows
from klpm.kernels.seeded_inputs import noise, random_delta_weights
from support.backends import EMULATED, NATIVE, TRITON, ints, make_backend

BACKENDS = ["reference", *NATIVE, *EMULATED, *TRITON]
SHAPES = {
    "odd": DeltaShape(key_heads=3, value_heads=6, key_dim=21, value_dim=37, taps=3, repeats=2),
    "tiled": DeltaShape(key_heads=2, value_heads=3, key_dim=8, value_dim=5, taps=4, repeats=1),
    "real": DeltaShape(key_heads=1, value_heads=1, key_dim=128, value_dim=128, taps=4, repeats=1),
    "one tap": DeltaShape(key_heads=1, value_heads=1, key_dim=256, value_dim=1, taps=1, repeats=1),
}


def expected_results(weights, qkvz, ba):
    shape, qkvz, ba = weights.shape, qkvz.cpu().float(), ba.cpu().float()
    padded = F.pad(qkvz[:, : shape.channels].T, (shape.taps - 1, 0))
    taps = weights.convolution.cpu().T[:, None]
    mixed = F.silu(F.conv1d(padded[None], taps, groups=shape.channels)).transpose(1, 2)
    q, k, v = mixed.split([shape.key_heads * shape.key_dim] * 2 + [shape.width], 2)
    key_heads = [head // shape.repeats % shape.key_heads for head in range(shape.value_heads)]
    q, k = (each.unflatten(2, (-1, shape.key_dim))[:, :, key_heads] for each in (q, k))
    b, a = ba[None].chunk(2, 2)
    g = -weights.decay_rates.cpu() * F.softplus(a + weights.time_biases.cpu())
    results, _ = torch_recurrent_gated_delta_rule(
        q,
        k,
        v.unflatten(2, (-1, shape.value_dim)),
        g=g,
        beta=b.sigmoid(),
        initial_state=None,
        output_final_state=False,
        use_qk_l2norm_in_kernel=True,
    )
    normed = F.rms_norm(results[0], [shape.value_dim], weights.norm.cpu(), weights.eps)
    return normed.flatten(1) * F.silu(qkvz[:, shape.channels :])


class Problem:
    """One text, of which steps compute any parts on any states."""

    def __init__(self, backend, shape, length):
        self.backend, self.weights = backend, random_delta_weights(backend, shape)
        self.qkvz = noise(backend, 0, length, shape.channels + shape.width)
        self.ba = 3 * noise(backend, 1, length, 2 * shape.value_heads)
        memory = torch.full((6, shape.state_floats + 16), torch.nan, device=backend.config.device)
        self.states = memory[:, 16:]

    def step(self, rows):
        """Each row is a position, a state and a checkpoint."""
        positions, states, checkpoints = (ints(self.backend, c) for c in zip(*rows, strict=True))
        out = self.qkvz.new_zeros(len(rows), self.weights.shape.width)
        qkvz, ba, rows = self.qkvz[positions], self.ba[positions], (positions, states, checkpoints)
        self.backend.delta_rule(qkvz, ba, self.weights, StateRows(*rows), self.states, out)
        return out.cpu()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", BACKENDS)
def test_any_chunks_checkpoints_and_padding(name, shape):
    """On the CPU kernels, they do not change a bit."""
    length = 7 if name in TRITON else 70
    problem, rng = Problem(make_backend(name), SHAPES[shape], length), random.Random(shape)
    whole = problem.step([(position, 5, -1) for position in range(length)])
    expected = expected_results(problem.weights, problem.qkvz, problem.ba)
    torch.testing.assert_close(whole, expected, atol=2e-3, rtol=1e-3)

    done, tolerance = {0: 0, 1: 0}, 0 if name in NATIVE + EMULATED else 1e-3
    while done:
        rows = []
        for state, start in list(done.items()):
            end = min(length, start + rng.choice([1, 2, length // 3]))
            copied = rng.randrange(start, end) if state < 2 and end < length else None
            rows += [(at, state, state + 2 if at == copied else -1) for at in range(start, end)]
            rows += [(-1, -1, -1)] * rng.randrange(2)
            done[state] = end
            if copied is not None and rng.random() < 0.5:
                done[state + 2] = copied + 1
                del done[state]
        done = {state: end for state, end in done.items() if end < length}
        for (position, _, _), result in zip(rows, problem.step(rows), strict=True):
            if position >= 0:
                torch.testing.assert_close(result, whole[position], atol=tolerance, rtol=0)


@pytest.mark.parametrize("row", [(0, 6, -1), (0, -2, -1), (0, 0, 6), (0, 0, -2)])
@pytest.mark.parametrize("name", NATIVE)
def test_a_state_out_of_range_is_refused(name, row):
    with pytest.raises(IndexError):
        Problem(make_backend(name), SHAPES["odd"], 1).step([row])


@pytest.mark.parametrize("name", BACKENDS)
def test_sigmoid_gates(name):
    backend = make_backend(name)
    x, out, gates = noise(backend, 0, 5, 37), noise(backend, 1, 5, 37), noise(backend, 2, 5, 40)
    gates[0] *= 200
    expected = out + x * gates[:, :37].sigmoid() * gates[:, 39:].sigmoid()
    backend.sigmoid_gate(x, gates[:, :37], x)
    backend.sigmoid_gate(x, gates[:, 39:], out, adds=True)
    torch.testing.assert_close(out, expected)

"""Attention on caches of int16 and int8, against plain attention in float64."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from klpm.kernels.reference import _hadamard
from support.backends import (
    EMULATED,
    HEAD_SHAPES,
    MIXED_BATCH,
    NATIVE,
    AttentionCase,
    make_backend,
    shared_prefixes,
)

pytestmark = [
    pytest.mark.parametrize("name", ["reference", *NATIVE, *EMULATED]),
    pytest.mark.parametrize("cache", [torch.int16, torch.int8], ids=["int16", "int8"]),
]
TOLERANCE = {torch.int16: 1e-3, torch.int8: 1.5e-2}
"""Relative to the largest result."""
ROUNDED_WEIGHTS = 256 * 0.5 / 32767
"""The worst case of rounding a span's 256 softmax weights to int16, relative to the values."""


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def error_of(case, plan=None):
    expected = case.expected()
    return (case.run(plan or case.plan()) - expected).abs().max() / expected.abs().max()


@pytest.mark.parametrize("shape", HEAD_SHAPES, ids=str)
def test_a_mixed_batch(name, cache, shape):
    backend = make_backend(name, torch.float32, *shape, integer_cache=cache)
    assert error_of(AttentionCase(backend, MIXED_BATCH)) < TOLERANCE[cache]


@pytest.mark.parametrize("part_cost", [1, np.inf], ids=["grouped", "ungrouped"])
@pytest.mark.parametrize("parallel_items", [1, 40], ids=["whole", "split"])
def test_shared_prefixes(name, cache, part_cost, parallel_items):
    backend = make_backend(name, integer_cache=cache)
    case = AttentionCase(backend, shared_prefixes(150))
    tiling = replace(
        backend.tiling, part_cost=part_cost, parallel_items=parallel_items, min_split=48
    )
    plan = case.plan(tiling)
    assert (plan.counts[1] > 0) == (part_cost == 1 or parallel_items > 1)
    assert error_of(case, plan) < TOLERANCE[cache]


def fit_to_int8(heads):
    steps = heads.abs().amax(-1, keepdim=True).clamp(min=1e-30) / 127
    return (heads / steps).round() * steps


def outlier_channels(queries, keys, values):
    keys[..., 3] += 40
    queries[..., 20] *= 10
    values[..., 5] *= 100


def outlier_tokens(queries, keys, values):
    keys[::37] *= 8
    values[::11] *= 1000


def peaked(queries, keys, values):
    queries *= 10


def flat(queries, keys, values):
    queries.zero_()
    values += 3


def all_at_the_limit(queries, keys, values):
    """Every product is as large as it can be and has the same sign, as would overflow a sum."""
    queries.fill_(3), keys.fill_(-3), values.fill_(-7)


def one_channel_at_the_limit(queries, keys, values):
    queries[..., 1:], keys[..., 1:] = 0, 0
    keys.sign_(), values.sign_()


def huge(queries, keys, values):
    queries *= 1e-12
    keys *= 1e12
    values *= 1e30


def tiny(queries, keys, values):
    queries *= 1e12
    keys *= 1e-12
    values *= 1e-15


def some_zeros(queries, keys, values):
    keys[::2], values[::3] = 0, 0


@pytest.mark.parametrize(
    "alter",
    [
        outlier_channels,
        outlier_tokens,
        peaked,
        flat,
        all_at_the_limit,
        one_channel_at_the_limit,
        huge,
        tiny,
        some_zeros,
    ],
)
@pytest.mark.parametrize("head_dim", [64, 256])
def test_hard_inputs(name, cache, alter, head_dim):
    def alter_and_fit(queries, keys, values):
        """What int8 itself would lose is taken off first, or it would hide the kernel's errors."""
        alter(queries, keys, values)
        if cache == torch.int8:
            rotation = _hadamard(head_dim)
            keys.copy_(fit_to_int8(keys @ rotation) @ rotation.T)
            values.copy_(fit_to_int8(values))

    backend = make_backend(name, heads=2, kv_heads=1, head_dim=head_dim, integer_cache=cache)
    case = AttentionCase(backend, [([], 0, 20), ([], 245, 15), ([], 600, 1)], alter_and_fit)
    assert error_of(case) < ROUNDED_WEIGHTS


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("where", [0, 1, 2], ids=["query", "key", "value"])
def test_a_value_that_is_not_finite_spoils_its_own_sequence_only(name, cache, where, value):
    backend = make_backend(name, heads=1, kv_heads=1, integer_cache=cache)
    sequences = [([], 40, 1)] * 3
    slot = AttentionCase(backend, sequences).slots[1][-1]
    case = AttentionCase(backend, sequences, lambda *qkv: qkv[where][slot, 0, 7].fill_(value))
    assert case.run(case.plan()).isfinite().all(1).tolist() == [True, False, True]


def test_a_page_takes_the_bytes_that_the_backend_says(name, cache):
    backend = make_backend(name, head_dim=80, integer_cache=cache)
    tensors = [tensor for tensor in vars(backend.new_cache(3)).values() if tensor is not None]
    assert sum(tensor.nbytes for tensor in tensors) == 3 * backend.page_bytes

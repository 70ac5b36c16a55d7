"""Repacking changes no value, and refuses blocks that cannot be run."""

from dataclasses import replace

import gguf
import numpy as np
import pytest
import torch

from klpm.kernels.cpu.repack import EXACT_TYPES, BadTensorError
from klpm.kernels.quant.blocks import (
    GROUP,
    Blocks,
    BlockType,
    float_4_bit,
    round_to_8_bits,
    unsigned_4_bit,
)
from support.backends import EMULATED, NATIVE, blank, ints, make_backend
from support.quantized_blocks import FIELDS, OWN_TYPES, TYPES, from_bytes, random_matrix

RARE_TYPES = {"Q2_K": (80, 82), "IQ2_XXS": (0,), "IQ3_S": (0,), "TQ2_0": (64,)}
"""With the offsets of their floats."""


@pytest.fixture(params=[*NATIVE, *EMULATED])
def backend(request):
    return make_backend(request.param)


def read_back(backend, blocks):
    rows = len(blocks.rows)
    out = blank(backend, rows, len(blocks.columns))
    backend.embed(backend.join([backend.repack(blocks)], rows), ints(backend, range(rows)), 0, out)
    return out.double()


def random_bytes(type_name, rows, blocks):
    shape = (rows, blocks, BlockType.of_gguf(type_name).size)
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


def test_every_type_that_keeps_its_values_is_tested():
    assert {name.partition("/")[0] for name in TYPES} == set(EXACT_TYPES)


@pytest.mark.parametrize("type_name", FIELDS)
def test_any_bytes_give_what_gguf_reads(backend, type_name):
    data = random_bytes(type_name, rows=77, blocks=5)
    for offset in FIELDS[type_name].floats:
        floats = data[..., offset : offset + 2].view(np.float16)
        floats[~np.isfinite(floats)] = 1
        floats[:5, 0, 0] = [0, 6e-8, -6e-8, 65504, -65504]
    if type_name == "MXFP4":  # Beyond these exponents, values are subnormal or overflow.
        data[..., 0] = data[..., 0].clip(2, 252)
    blocks, values = from_bytes(type_name, data)
    assert torch.equal(read_back(backend, blocks), values)
    assert np.array_equal(blocks.expand(), values)


@pytest.mark.parametrize("type_name", OWN_TYPES)
def test_our_own_blocks_keep_their_values(backend, type_name):
    blocks, values = random_matrix(type_name, 37, 768)
    assert torch.equal(read_back(backend, blocks), values)
    assert np.array_equal(blocks.expand(), values)


@pytest.mark.parametrize("type_name", TYPES)
def test_rows_come_in_the_order_asked_for(backend, type_name):
    blocks, values = random_matrix(type_name, 50, 768).select(columns=slice(256, 557))
    rows = np.random.default_rng(0).permutation(50)[:33]
    assert torch.equal(read_back(backend, replace(blocks, rows=rows)), values[rows])


def test_ids_of_other_ranks_give_zeros(backend):
    blocks, values = random_matrix("Q6_K", 21, 256)
    out = blank(backend, 40, 256)
    backend.embed(backend.join([backend.repack(blocks)], 32), ints(backend, range(8, 48)), 10, out)
    assert torch.equal(out.double(), torch.nn.functional.pad(values, (0, 0, 2, 17)))


def assert_within_8_bits(actual, values):
    """Half a step of the group's scale, which was itself rounded to float16."""
    steps = values.unflatten(1, (-1, GROUP)).abs().amax(-1).repeat_interleave(GROUP, 1) / 127
    width = actual.shape[1]
    assert ((actual - values[:, :width]).abs() <= 0.501 * steps[:, :width]).all()


@pytest.mark.parametrize("type_name", RARE_TYPES)
def test_a_rare_type_is_rounded_to_8_bits(backend, type_name):
    data = random_bytes(type_name, rows=19, blocks=3)
    for offset in RARE_TYPES[type_name]:
        data[..., offset : offset + 2].view(np.float16)[:] = 0.37
    blocks, values = from_bytes(type_name, data).select(slice(2, None), slice(256, None))
    assert_within_8_bits(read_back(backend, blocks), values)


@pytest.mark.parametrize("width", [1, 45, 64])
def test_floats_are_rounded_to_8_bits(backend, width):
    values = np.random.default_rng(0).standard_normal((19, 64), np.float32)
    values[3], values[4, 0], values[:, width:] = 0, 1e4, 0
    rounded = read_back(backend, round_to_8_bits("some.weight", values[:, :width]))
    assert rounded.shape == (19, width)
    assert_within_8_bits(rounded, torch.from_numpy(values).double())


@pytest.mark.parametrize("name", NATIVE[:1])
class TestRefusals:
    def assert_refused(self, name, blocks, reason):
        with pytest.raises(BadTensorError, match=rf"tensor some\.weight .*{reason}"):
            make_backend(name).repack(blocks)

    @pytest.mark.filterwarnings("ignore:invalid value")
    @pytest.mark.parametrize("type_name", [*filter(lambda t: FIELDS[t].floats, FIELDS), "Q2_K"])
    @pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
    def test_a_scale_that_is_not_finite(self, name, type_name, value):
        for offset in RARE_TYPES.get(type_name) or FIELDS[type_name].floats:
            data = np.ones_like(random_bytes(type_name, rows=20, blocks=3))
            data[17, 1, offset : offset + 2].view(np.float16)[:] = value
            self.assert_refused(name, from_bytes(type_name, data).blocks, "not finite")

    def test_an_exponent_that_stands_for_no_number(self, name):
        pairs, exponents = np.ones((3, 2, 16), np.uint8), np.full((3, 2), 127, np.uint8)
        exponents[1, 1] = 0xFF
        self.assert_refused(name, float_4_bit("some.weight", pairs, exponents), "not finite")

    @pytest.mark.parametrize("field", [0, 1], ids=["scale", "minimum"])
    @pytest.mark.parametrize("value", [np.nan, np.inf])
    def test_such_a_scale_in_our_own_blocks(self, name, field, value):
        floats = np.ones((2, 3, 2), np.float32)
        floats[field, 1, 0] = value
        blocks = unsigned_4_bit("some.weight", np.ones((3, 64), np.uint8), *floats)
        self.assert_refused(name, blocks, "not finite")

    @pytest.mark.parametrize("value", [np.nan, np.inf, 1e10])
    def test_a_float_that_8_bits_cannot_hold(self, name, value):
        values = np.ones((3, 64), np.float32)
        values[1, 40] = value
        self.assert_refused(name, round_to_8_bits("some.weight", values), "not finite")

    @pytest.mark.parametrize("type_name", ["Q4_K", "Q2_K"])
    @pytest.mark.parametrize(
        "shape",
        [{"rows": np.array([0, 4])}, {"rows": np.array([-1])}, {"columns": range(513)}],
        ids=["row", "negative row", "column"],
    )
    def test_a_shape_beyond_the_data(self, name, type_name, shape):
        blocks, _ = from_bytes(type_name, np.ones_like(random_bytes(type_name, rows=4, blocks=2)))
        self.assert_refused(name, replace(blocks, **shape), "smaller than its shape")

    def test_a_type_that_gguf_cannot_read(self, name):
        length, size = gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType.Q8_K]
        data = np.zeros((2, size), np.uint8)
        blocks = Blocks.whole("some.weight", BlockType("Q8_K", length, size), data)
        self.assert_refused(name, blocks, "unsupported type Q8_K")

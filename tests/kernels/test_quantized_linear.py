"""Products with quantized matrices, against float64.

Whole numbers with 127 in each group pass the rounding of activations unchanged, so products with
them must be right to float32's precision. Other activations are held to a bound.
"""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from klpm.kernels.quant.blocks import GROUP, signed_8_bit
from support.backends import EMULATED, NATIVE, blank, make_backend
from support.quantized_blocks import TYPES, random_matrix

every_type = pytest.mark.parametrize("type_name", TYPES)
both_paths = pytest.mark.parametrize("rows", [3, 19], ids=["streamed", "unpacked"])
refined_or_not = pytest.mark.parametrize("refined", [False, True], ids=["plain", "refined"])


@pytest.fixture(params=[*NATIVE, *EMULATED])
def backend(request):
    torch.manual_seed(0)
    return make_backend(request.param)


def join(backend, *parts, **options):
    outputs = options.pop("outputs", sum(len(part.values) for part in parts))
    return backend.join([backend.repack(part.blocks) for part in parts], outputs, **options)


def multiply(backend, x, matrix, at_once=None):
    """Rows have NaN between them, which must be neither read nor overwritten."""
    width = matrix.outputs // 2 if matrix.gated else matrix.outputs
    spaced = F.pad(x, (1, 2), value=torch.nan)[:, 1:-2]
    around = blank(backend, len(x) + 2, width + 3)
    out = around[1:-1, 1:-2]
    for rows, to in zip(spaced.split(at_once or len(x)), out.split(at_once or len(x)), strict=True):
        backend.linear(rows, matrix, to)
    result = out.clone()
    out.fill_(torch.nan)
    assert around.isnan().all()
    return result


def whole_numbers(rows, inputs, lead=0):
    x = torch.randint(-127, 128, (rows, inputs)).float()
    x[:, 0], x[:, -lead % GROUP :: GROUP] = -127, 127
    return x


def float_error(x, weights):
    """Far less than one wrong code would cause."""
    return 1e-6 * x.double().abs().sum(1, keepdim=True) * weights.abs().amax(1)


def row_units(x):
    """The step between two codes of a group is a whole number of these."""
    return x.double().abs().amax(1, keepdim=True).clamp(min=1e-30) / 127 / 32767


def half_steps(x):
    """How far rounding to 8 bits may move each activation. A step is rounded up to whole units."""
    peaks = x.double().unflatten(1, (-1, GROUP)).abs().amax(-1)
    return (peaks.repeat_interleave(GROUP, 1) / 127 + row_units(x)) / 2


def identity(backend, size, **options):
    blocks = signed_8_bit("identity", np.eye(size, dtype=np.int8), np.ones((size, size // GROUP)))
    return backend.join([backend.repack(blocks)], size, **options)


def assert_within(actual, expected, bound):
    excess = (actual - expected).abs() - bound
    assert (excess <= 0).all(), f"the bound is exceeded by {excess.max()}"


def assert_exact(actual, x, weights):
    assert_within(actual, x.double() @ weights.T, float_error(x, weights))


def same_bits(a, b):
    return torch.equal(a.view(torch.int32), b.view(torch.int32))


@every_type
def test_every_number_of_rows(backend, type_name):
    weights = random_matrix(type_name, 37, 256)
    matrix = join(backend, weights)
    for rows in range(1, 15):
        x = whole_numbers(rows, 256)
        assert_exact(multiply(backend, x, matrix), x, weights.values)


@every_type
def test_odd_sizes(backend, type_name):
    whole = random_matrix(type_name, 1100, 1792)
    for rows, outputs, inputs in [
        (1, 1, 1),
        (5, 1, 33),
        (2, 1100, 1792),  # Several tasks for each thread.
        (7, 1091, 96),
        (13, 65, 1792),  # Several passes, of which the last is short.
        (6, 17, 801),
        (264, 33, 64),  # The most rows in one band.
        (265, 15, 1056),
        (541, 47, 45),
    ]:
        weights = whole.select(slice(outputs), slice(inputs))
        x = whole_numbers(rows, inputs)
        assert_exact(multiply(backend, x, join(backend, weights)), x, weights.values)


@every_type
@both_paths
def test_columns_that_start_inside_a_block(backend, type_name, rows):
    whole = random_matrix(type_name, 21, 1280)
    for start, stop in [(32, 64), (5, 9), (255, 257), (384, 768), (300, 1277)]:
        weights = whole.select(columns=slice(start, stop))
        x = whole_numbers(rows, stop - start, lead=start)
        out = multiply(backend, x, join(backend, weights))
        # The bound comes from whole rows. A few weights can all be 0, as a code's value plus a
        # minimum, and float32 rounds the products with those two apart.
        assert_within(out, x.double() @ weights.values.T, float_error(x, whole.values))


@both_paths
@pytest.mark.parametrize("has_bias", [False, True])
def test_segments_of_mixed_types_and_padding(backend, rows, has_bias):
    sizes = [1, 70, 16, 33, 7, 32, 150]
    parts = [
        random_matrix(type_name, sizes[index % len(sizes)], 512, seed=index)
        for index, type_name in enumerate(TYPES)
    ]
    values = torch.cat([part.values for part in parts])
    used, x = len(values), whole_numbers(rows, 512)
    bias = torch.randn(used + 41) * 50 if has_bias else None
    out = multiply(backend, x, join(backend, *parts, outputs=used + 41, bias=bias))
    assert_exact(out[:, :used].double() - (bias[:used] if has_bias else 0), x, values)
    assert out[:, used:].isnan().all()


@pytest.mark.parametrize(
    "types", list(zip(TYPES, TYPES[4:] + TYPES[:4], strict=True)), ids="-".join
)
def test_gated(backend, types):
    for rows, outputs, inputs in [(1, 1, 256), (4, 75, 256), (13, 150, 1024), (270, 19, 256)]:
        gate, up = (random_matrix(name, outputs, inputs, seed) for seed, name in enumerate(types))
        x = whole_numbers(rows, inputs) / 64
        gates, ups = F.silu(x.double() @ gate.values.T), x.double() @ up.values.T
        bound = 2 * (
            float_error(x, gate.values) * ups.abs() + float_error(x, up.values) * gates.abs()
        )
        assert_within(multiply(backend, x, join(backend, gate, up, gated=True)), gates * ups, bound)


def test_parts_that_do_not_fit_together_are_refused(backend):
    whole = random_matrix("Q4_K", 8, 512)
    part = whole.select(columns=slice(256))
    for other, options in [
        (whole, {}),
        (whole.select(columns=slice(32, 288)), {}),
        (part, {"outputs": 15}),
        (part.select(slice(6)), {"gated": True}),
    ]:
        with pytest.raises(ValueError, match="do not fit"):
            join(backend, part, other, **options)


def extreme_bytes(shape):
    """Rows of the lowest and highest codes of every width: all alike, then mixed."""
    rng, codes = np.random.default_rng(0), np.empty(shape, np.uint8)
    choices = [[0x00], [0xFF], [0x80], [0x7F], [0x0F], [0xF0], [0x00, 0xFF], [0x80, 0x7F]]
    for index, row in enumerate(codes):
        row[:] = rng.choice(choices[index % len(choices)], row.shape)
    return codes


@every_type
@pytest.mark.parametrize("at_once", [4, None], ids=["streamed", "unpacked"])
def test_no_sum_saturates(backend, type_name, at_once):
    weights = random_matrix(type_name, 24, 256, code_bytes=extreme_bytes)
    patterns, columns = torch.arange(256)[:, None], torch.arange(256)
    signs = [
        1 - 2 * (patterns >> columns % 8 & 1),  # Every pattern within two steps.
        1 - 2 * (patterns >> columns // 4 % 8 & 1),  # Every pattern of a group's steps.
        torch.where(weights.values < 0, -1, 1),
        torch.where(weights.values < 0, 1, -1),
    ]
    x = 127.0 * torch.cat(signs)
    assert_exact(multiply(backend, x, join(backend, weights), at_once), x, weights.values)


def hard_activations(inputs):
    x = torch.randn(12, inputs)
    x[1, 7] = 1e4
    x[2, ::GROUP] *= 300
    x[3] = 0
    x[4, GROUP:] = 0
    x[5] *= 1e-25
    x[6] *= 1e-40
    x[7] *= 1e30
    x[8] *= torch.logspace(-20, 20, inputs)
    x[9] = -x[9].abs() - 5
    x[10] = 0.3
    return x


@pytest.mark.parametrize("at_once", [1, None], ids=["streamed", "unpacked"])
class TestRounding:
    def test_an_activation_moves_by_at_most_half_a_step_of_its_group(self, backend, at_once):
        x = hard_activations(256)
        out = multiply(backend, x, identity(backend, 256), at_once)
        assert_within(out, x.double(), 1.001 * half_steps(x))

    @every_type
    @refined_or_not
    def test_outliers_zeros_and_tiny_and_huge_values(self, backend, type_name, at_once, refined):
        weights, x = random_matrix(type_name, 37, 256), hard_activations(256)
        out = multiply(backend, x, join(backend, weights, refined=refined), at_once)
        bound = half_steps(x) @ weights.values.abs().T + float_error(x, weights.values)
        assert_within(out, x.double() @ weights.values.T, bound)
        assert (out[3] == 0).all()


def with_two_outliers(rows, inputs):
    """Each row has its own columns for them, so every group gets a turn."""
    x = torch.randn(rows, inputs)
    for row in x:
        row[torch.randperm(inputs)[:2]] = torch.tensor([300.0, -200.0])
    return x


def error_of_each_row(actual, x, weights):
    return (actual - x.double() @ weights.T).norm(dim=1)


@pytest.mark.parametrize("at_once", [1, 4, None], ids=["single", "streamed", "unpacked"])
class TestRefined:
    def test_the_two_largest_groups_are_rounded_twice_and_no_others(self, backend, at_once):
        x = torch.randn(12, 256)
        is_large = torch.zeros(12, 256 // GROUP, dtype=torch.bool)
        for row in is_large:
            row[torch.randperm(len(row))[:2]] = True
        is_large = is_large.repeat_interleave(GROUP, 1)
        x[is_large] *= 10
        plain = multiply(backend, x, identity(backend, 256), at_once)
        refined = multiply(backend, x, identity(backend, 256, refined=True), at_once)
        # What the first rounding leaves is at most half a step, and that is cut in 127 again.
        bound = (half_steps(x) / 127 + row_units(x)) / 2 + 1e-6 * x.abs()
        assert_within(refined[is_large], x[is_large].double(), bound[is_large])
        assert same_bits(refined[~is_large], plain[~is_large])

    @every_type
    def test_rows_with_outliers_have_a_far_smaller_error(self, backend, type_name, at_once):
        whole = random_matrix(type_name, 150, 1024)
        for rows, columns in [
            (40, slice(1024)),  # Several passes.
            (270, slice(300, 601)),  # Two bands, and columns that start inside a block.
            (5, slice(7)),  # Fewer groups than are refined.
        ]:
            weights = whole.select(columns=columns)
            x = with_two_outliers(rows, weights.values.shape[1])
            plain, refined = (
                multiply(backend, x, join(backend, weights, refined=refined), at_once)
                for refined in (False, True)
            )
            plain_error = error_of_each_row(plain, x, weights.values)
            assert (error_of_each_row(refined, x, weights.values) < plain_error / 4).all()


@every_type
@both_paths
@refined_or_not
def test_a_value_that_is_not_finite_spoils_its_own_row_only(backend, type_name, rows, refined):
    matrix = join(backend, random_matrix(type_name, 37, 256), refined=refined)
    x = torch.randn(rows, 256)
    clean, others = multiply(backend, x, matrix), torch.arange(rows) != 1
    for column, value in [(0, torch.nan), (77, -torch.nan), (255, torch.inf), (40, -torch.inf)]:
        spoiled = x.clone()
        spoiled[1, column] = value
        out = multiply(backend, spoiled, matrix)
        assert not out[1].isfinite().any()
        assert same_bits(out[others], clean[others])


@every_type
@pytest.mark.parametrize("kind", ["bias", "gated", "refined"])
def test_a_row_has_the_same_bits_in_any_batch(backend, type_name, kind, monkeypatch):
    parts = [
        random_matrix(type_name, 19, 1024, seed).select(columns=slice(40, 1001)) for seed in (0, 1)
    ]
    options = {"bias": torch.randn(38)} if kind == "bias" else {kind: True}
    matrix, x = join(backend, *parts, **options), torch.randn(270, 961)
    x[::5] *= 1e3
    together = multiply(backend, x, matrix)
    assert together.isfinite().all()
    for rows in range(1, 15):
        chosen = torch.randperm(len(x))[:rows]
        monkeypatch.setattr(torch, "get_num_threads", lambda rows=rows: 1 + rows % 3)
        assert same_bits(multiply(backend, x[chosen], matrix), together[chosen]), rows

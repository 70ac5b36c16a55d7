"""The kernels that read quantized weights. `planes.py` describes their layout."""

# mypy: disable-error-code="no-untyped-def"

import numpy as np
import triton
import triton.language as tl
from gguf.quants import IQ4_NL

# The 16 bytes that a table code picks from, as two words that need no load.
_TABLE_WORDS = np.array(IQ4_NL.kvalues, np.int8).view(np.int64).tolist()
_TABLE_LOW, _TABLE_HIGH = tl.constexpr(_TABLE_WORDS[0]), tl.constexpr(_TABLE_WORDS[1])
_LARGEST_FLOAT8 = tl.constexpr(448.0)


@triton.jit(do_not_specialize=["out", "bias", "rows", "outputs", "out_stride", "out_step"])
def quantized_matmul(
    x, out, bias, rows, outputs, x_stride, out_stride, out_step, inputs, lead, width,
    codes, high_codes, scales, multiples, minimums, minimum_multiples,
    KIND: tl.constexpr, HIGH_BITS: tl.constexpr, ZERO: tl.constexpr, BLOCK: tl.constexpr,
    RUN: tl.constexpr, ROWS: tl.constexpr, OUTPUTS: tl.constexpr, DEPTH: tl.constexpr,
):  # fmt: skip
    """Expands each tile of weights to the type of `x`, in registers, and multiplies by it."""
    row = (tl.program_id(0) * ROWS + tl.arange(0, ROWS)).to(tl.int64)
    output = (tl.program_id(1) * OUTPUTS + tl.arange(0, OUTPUTS)).to(tl.int64)
    result = tl.zeros((ROWS, OUTPUTS), tl.float32)
    for first in range(0, width, DEPTH):
        weights = _weights(
            output, output < outputs, first, width,
            codes, high_codes, scales, multiples, minimums, minimum_multiples,
            KIND, HIGH_BITS, ZERO, BLOCK, RUN, DEPTH,
        )  # fmt: skip
        column = (first - lead + tl.arange(0, DEPTH))[None, :]
        mask = (row < rows)[:, None] & (column >= 0) & (column < inputs)
        tile = tl.load(x + row[:, None] * x_stride + column, mask, 0.0)
        result = tl.dot(tile, tl.trans(weights.to(tile.dtype)), result, input_precision="ieee")
    _store_product(result, out, bias, row, output, rows, outputs, out_stride, out_step)


@triton.jit(do_not_specialize=["ids", "first_id", "rows", "outputs"])
def expand_rows(
    ids, out, first_id, rows, outputs, inputs, lead, width,
    codes, high_codes, scales, multiples, minimums, minimum_multiples,
    KIND: tl.constexpr, HIGH_BITS: tl.constexpr, ZERO: tl.constexpr, BLOCK: tl.constexpr,
    RUN: tl.constexpr, ROWS: tl.constexpr, DEPTH: tl.constexpr,
):  # fmt: skip
    """Row `id - first_id` of the matrix for each id, or zeros if it has no such row."""
    row = (tl.program_id(0) * ROWS + tl.arange(0, ROWS)).to(tl.int64)
    first = tl.program_id(1) * DEPTH
    output = tl.load(ids + row, row < rows, 0).to(tl.int64) - first_id
    weights = _weights(
        output, (row < rows) & (output >= 0) & (output < outputs), first, width,
        codes, high_codes, scales, multiples, minimums, minimum_multiples,
        KIND, HIGH_BITS, ZERO, BLOCK, RUN, DEPTH,
    )  # fmt: skip
    column = (first - lead + tl.arange(0, DEPTH))[None, :]
    mask = (row < rows)[:, None] & (column >= 0) & (column < inputs)
    tl.store(out + row[:, None] * inputs + column, weights, mask)


@triton.jit
def _weights(
    output, is_real, first, width,
    codes, high_codes, scales, multiples, minimums, minimum_multiples,
    KIND: tl.constexpr, HIGH_BITS: tl.constexpr, ZERO: tl.constexpr, BLOCK: tl.constexpr,
    RUN: tl.constexpr, DEPTH: tl.constexpr,
):  # fmt: skip
    """DEPTH stored columns of these outputs in float32, with zeros for what is not stored.

    It works on octets: eight neighbours in a row, which share every field but their codes.
    """
    own_octet = (first // 8 + tl.arange(0, DEPTH // 8))[None, :]
    mask = is_real[:, None] & (own_octet < width // 8)
    octet = output[:, None] * (width // 8) + own_octet
    lane = tl.arange(0, 8)[None, None, :]
    if KIND == "int8" or KIND == "float8":
        code = tl.load(codes + octet[:, :, None] * 8 + lane, mask[:, :, None], 0).to(tl.int32)
    else:
        code = (tl.load(codes + octet, mask, 0)[:, :, None] >> (4 * lane)) & 15
    if high_codes is not None:
        high = tl.load(high_codes + octet, mask, 0).to(tl.int32)[:, :, None]
        code |= ((high >> (HIGH_BITS * lane)) & ((1 << HIGH_BITS) - 1)) << 4

    if KIND == "float8":
        # Before sm_89 there is no such type. Its bits in a float16 give 1/256 of its value.
        bits = ((code & 0x80) << 8) | ((code & 0x7F) << 7)
        value = bits.to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32) * 256
    elif KIND == "float4":
        # The same trick gives 1/16,384 of this type's value.
        bits = ((code & 8) << 12) | ((code & 7) << 9)
        value = bits.to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32) * 16384
    elif KIND == "table":
        word = tl.where(code < 8, _TABLE_LOW, _TABLE_HIGH)
        value = (word >> ((code & 7) * 8)).to(tl.int8).to(tl.float32)
    else:
        value = (code - ZERO).to(tl.float32)

    value *= _factor(scales, multiples, octet, mask, BLOCK, RUN)
    if minimums is not None:
        value += _factor(minimums, minimum_multiples, octet, mask, BLOCK, RUN)
    return tl.reshape(value, (output.shape[0], DEPTH))


@triton.jit
def _factor(floats, multiples, octet, mask, BLOCK: tl.constexpr, RUN: tl.constexpr):
    """The float of each octet's block, times the multiple of its run."""
    if floats.dtype.element_ty == tl.uint8:  # The exponent bits of a float32.
        exponent = tl.load(floats + octet // (BLOCK // 8), mask, 0).to(tl.int32)
        factor = (exponent << 23).to(tl.float32, bitcast=True)
    else:
        factor = tl.load(floats + octet // (BLOCK // 8), mask, 0.0).to(tl.float32)
    if multiples is not None:
        factor *= tl.load(multiples + octet // (RUN // 8), mask, 0).to(tl.float32)
    return factor[:, :, None]


@triton.jit
def _store_product(result, out, bias, row, output, rows, outputs, out_stride, out_step):
    column = output * out_step
    if bias is not None:
        result += tl.load(bias + column, output < outputs, 0.0).to(tl.float32)[None, :]
    mask = (row < rows)[:, None] & (output < outputs)[None, :]
    tl.store(out + row[:, None] * out_stride + column[None, :], result, mask)


@triton.jit
def round_to_float8(
    x, x_codes, x_scales, x_stride, inputs, lead, width, DEPTH: tl.constexpr, RUNS: tl.constexpr
):
    """Gives each DEPTH values of a row a scale, and moves them to the weights' stored columns."""
    row = tl.program_id(0).to(tl.int64)
    run = tl.program_id(1) * RUNS + tl.arange(0, RUNS)
    stored = run[:, None] * DEPTH + tl.arange(0, DEPTH)[None, :]
    column = stored - lead
    mask = (column >= 0) & (column < inputs)
    values = tl.load(x + row * x_stride + column, mask, 0.0).to(tl.float32)
    scale = tl.maximum(tl.max(tl.abs(values), 1), 1e-18) / _LARGEST_FLOAT8
    rounded = (values / scale[:, None]).to(tl.float8e4nv)
    tl.store(x_codes + row * width + stored, rounded, stored < width)
    tl.store(x_scales + row * (width // DEPTH) + run, scale, run < width // DEPTH)


@triton.jit(do_not_specialize=["out", "bias", "rows", "outputs", "out_stride", "out_step"])
def float8_matmul(
    x_codes, x_scales, out, bias, rows, outputs, out_stride, out_step, width, codes, scales,
    BLOCK: tl.constexpr, ROWS: tl.constexpr, OUTPUTS: tl.constexpr, DEPTH: tl.constexpr,
):  # fmt: skip
    """Multiplies in float8. Each DEPTH products share their scales, and are added in float32."""
    row = (tl.program_id(0) * ROWS + tl.arange(0, ROWS)).to(tl.int64)
    output = (tl.program_id(1) * OUTPUTS + tl.arange(0, OUTPUTS)).to(tl.int64)
    # What lies beyond the edges repeats the last row or output, and is not stored.
    x_start, start = tl.minimum(row, rows - 1) * width, tl.minimum(output, outputs - 1) * width
    result = tl.zeros((ROWS, OUTPUTS), tl.float32)
    for first in range(0, width, DEPTH):
        column = first + tl.arange(0, DEPTH)
        tile = tl.load(x_codes + x_start[:, None] + column[None, :])
        weights = tl.load(codes + start[None, :] + column[:, None])
        x_scale = tl.load(x_scales + x_start // DEPTH + first // DEPTH)
        scale = tl.load(scales + start // BLOCK + first // BLOCK)
        result += tl.dot(tile, weights) * x_scale[:, None] * scale[None, :]
    _store_product(result, out, bias, row, output, rows, outputs, out_stride, out_step)

"""The kernels of a mixture of experts. `routing.py` has the rule by which rows pick experts.

A pair is a row with one of its choices. Its number is `row * CHOSEN + choice`, best choice first.
"""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from klpm.kernels.gpu.quantized import _store_product, _weights


@triton.jit(do_not_specialize=["scores", "stride"])
def choose_experts(
    scores, stride, gains, pair_experts, pair_weights,
    EXPERTS: tl.constexpr, COLUMNS: tl.constexpr, CHOSEN: tl.constexpr, RENORMALIZES: tl.constexpr,
):  # fmt: skip
    """Writes the expert and the weight of each pair of one row.

    Whatever the scores are, it picks CHOSEN different experts. The other kernels rely on that.
    """
    row = tl.program_id(0).to(tl.int64)
    expert = tl.arange(0, COLUMNS)
    is_real = expert < EXPERTS
    score = tl.load(scores + row * stride + expert, is_real, 0.0).to(tl.float32)
    comparable = tl.where(score == score, score, float("-inf"))
    choice = tl.full((COLUMNS,), CHOSEN, tl.int32)  # CHOSEN stands for none.
    for turn in range(CHOSEN):
        is_free = is_real & (choice == CHOSEN)
        highest = tl.max(tl.where(is_free, comparable, float("-inf")))
        winner = tl.min(tl.where(is_free & (comparable == highest), expert, COLUMNS))
        choice = tl.where(expert == winner, turn, choice)

    is_chosen = choice < CHOSEN
    logit = tl.where(is_chosen if RENORMALIZES else is_real, score, float("-inf"))
    power = tl.exp(logit - tl.max(logit))
    pair = row * CHOSEN + choice
    tl.store(pair_experts + pair, expert, is_chosen)
    weight = power / tl.sum(power)
    if gains is not None:
        weight *= tl.load(gains + expert, is_real, 0.0)
    tl.store(pair_weights + pair, weight, is_chosen)


@triton.jit(do_not_specialize=["pairs", "list_length"])
def group_pairs(pair_experts, pairs, lists, list_length, counts, CHUNK: tl.constexpr):
    """Lists the pairs of one expert in rising order, and counts them."""
    expert = tl.program_id(0)
    own_list = lists + expert.to(tl.int64) * list_length
    count = 0
    for first in range(0, pairs, CHUNK):
        pair = first + tl.arange(0, CHUNK)
        is_own = tl.load(pair_experts + pair, pair < pairs, -1) == expert
        ones = is_own.to(tl.int32)
        tl.store(own_list + count + tl.cumsum(ones, 0) - 1, pair, is_own)
        count += tl.sum(ones)
    tl.store(counts + expert, count)


@triton.jit(
    do_not_specialize=[
        "out", "bias", "pairs", "pairs_per_row", "outputs", "out_stride", "out_step", "list_length",
    ]
)  # fmt: skip
def expert_matmul(
    x, out, bias, pairs, pairs_per_row, outputs, x_stride, out_stride, out_step,
    lists, list_length, counts, inputs, lead, width,
    codes, high_codes, scales, multiples, minimums, minimum_multiples,
    KIND: tl.constexpr, HIGH_BITS: tl.constexpr, ZERO: tl.constexpr, BLOCK: tl.constexpr,
    RUN: tl.constexpr, EXPERTS: tl.constexpr, COLUMNS: tl.constexpr,
    ROWS: tl.constexpr, OUTPUTS: tl.constexpr, DEPTH: tl.constexpr,
):  # fmt: skip
    """Multiplies up to ROWS pairs of one expert by OUTPUTS rows of that expert's weights.

    A pair reads row `pair // pairs_per_row` of `x`, and writes row `pair` of `out`. The planes hold
    one expert after the other. If KIND is "float", `codes` holds the weights themselves.
    """
    expert, first_in_list = _find_tile(tl.program_id(0), counts, EXPERTS, COLUMNS, ROWS)
    if expert < EXPERTS:
        in_list = first_in_list + tl.arange(0, ROWS)
        is_listed = in_list < tl.load(counts + expert)
        pair = tl.load(lists + expert * list_length + in_list, is_listed, pairs)
        row = (pair // pairs_per_row).to(tl.int64)
        output = tl.program_id(1).to(tl.int64) * OUTPUTS + tl.arange(0, OUTPUTS)
        stacked_output = expert * outputs + output
        result = tl.zeros((ROWS, OUTPUTS), tl.float32)
        if bias is not None:
            result += tl.load(bias + stacked_output, output < outputs, 0.0).to(tl.float32)[None, :]
        # A rank's share of an expert can be much narrower than the blocks that enclose it.
        for first in range(lead // DEPTH * DEPTH, lead + inputs, DEPTH):
            column = (first - lead + tl.arange(0, DEPTH))[None, :]
            is_input = (column >= 0) & (column < inputs)
            if KIND == "float":
                mask = (output < outputs)[:, None] & is_input
                weights = tl.load(codes + stacked_output[:, None] * width + column, mask, 0.0)
            else:
                weights = _weights(
                    stacked_output, output < outputs, first, width,
                    codes, high_codes, scales, multiples, minimums, minimum_multiples,
                    KIND, HIGH_BITS, ZERO, BLOCK, RUN, DEPTH,
                )  # fmt: skip
            tile = tl.load(x + row[:, None] * x_stride + column, is_listed[:, None] & is_input, 0.0)
            result = tl.dot(tile, tl.trans(weights.to(tile.dtype)), result, input_precision="ieee")
        # Read again, since keeping it in registers across the loop makes some variants spill.
        pair = tl.load(lists + expert * list_length + in_list, is_listed, pairs, volatile=True)
        out_row = pair.to(tl.int64)
        _store_product(result, out, None, out_row, output, pairs, outputs, out_stride, out_step)


@triton.jit
def _find_tile(tile, counts, EXPERTS: tl.constexpr, COLUMNS: tl.constexpr, ROWS: tl.constexpr):
    """Returns a tile's expert, and where the tile starts in that expert's list.

    Each list is cut into tiles of ROWS pairs, which are numbered through all the lists. A number
    beyond the last tile gets an expert of EXPERTS or more.
    """
    expert = tl.arange(0, COLUMNS)
    tiles = tl.cdiv(tl.load(counts + expert, expert < EXPERTS, 0), ROWS)
    is_earlier = tl.cumsum(tiles, 0) <= tile
    earlier_experts = tl.sum(is_earlier.to(tl.int32))
    earlier_tiles = tl.sum(tl.where(is_earlier, tiles, 0))
    return earlier_experts.to(tl.int64), (tile - earlier_tiles) * ROWS


@triton.jit
def add_pairs(
    results, pair_weights, out, WIDTH: tl.constexpr, COLUMNS: tl.constexpr, CHOSEN: tl.constexpr
):
    """Adds the results of one row's pairs, each times its weight, in the order of the choices."""
    row = tl.program_id(0).to(tl.int64)
    column = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    total = tl.zeros((COLUMNS,), tl.float32)
    for choice in range(CHOSEN):
        pair = row * CHOSEN + choice
        result = tl.load(results + pair * WIDTH + column, column < WIDTH, 0.0)
        total += tl.load(pair_weights + pair) * result.to(tl.float32)
    tl.store(out + row * WIDTH + column, total, column < WIDTH)

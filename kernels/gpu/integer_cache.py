"""Rounds keys and values into an int8 KV cache, and rotates the queries as the keys were."""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl


@triton.jit(do_not_specialize=["slots"])
def store_rounded(
    qkv, keys, values, key_scales, value_scales, slots,
    HEADS: tl.constexpr, KV_HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PAGE: tl.constexpr,
    ROWS: tl.constexpr, DIMS: tl.constexpr, ROUNDS: tl.constexpr,
):  # fmt: skip
    """Takes ROWS KV heads of one token, whose keys have their rotary embedding already."""
    token = tl.program_id(0).to(tl.int64)
    slot = tl.load(slots + token).to(tl.int64)
    if slot >= 0:
        head = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
        dims = tl.arange(0, DIMS)[None, :]
        mask = (head < KV_HEADS)[:, None] & (dims < HEAD_DIM)
        source = qkv + (token * (HEADS + 2 * KV_HEADS) + HEADS + head)[:, None] * HEAD_DIM + dims
        key = _spread(tl.load(source, mask, 0.0).to(tl.float32), ROUNDS)
        value = tl.load(source + KV_HEADS * HEAD_DIM, mask, 0.0).to(tl.float32)
        target = (slot // PAGE * KV_HEADS + head) * PAGE + slot % PAGE
        _store_heads(key, keys, key_scales, target, head < KV_HEADS, HEAD_DIM)
        _store_heads(value, values, value_scales, target, head < KV_HEADS, HEAD_DIM)


@triton.jit
def _store_heads(heads, codes, scales, target, is_real, HEAD_DIM: tl.constexpr):
    scale = tl.maximum(tl.max(tl.abs(heads), 1), 1e-18) / 127
    rounded = tl.floor(heads / scale[:, None] + 0.5).to(tl.int8)
    dims = tl.arange(0, heads.shape[1])[None, :]
    mask = is_real[:, None] & (dims < HEAD_DIM)
    tl.store(codes + target[:, None] * HEAD_DIM + dims, rounded, mask)
    tl.store(scales + target, scale, is_real)


@triton.jit(do_not_specialize=["heads_per_row"])
def spread_queries(
    queries, out, heads_per_row, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr,
    ROWS: tl.constexpr, DIMS: tl.constexpr, ROUNDS: tl.constexpr,
):  # fmt: skip
    token = tl.program_id(0).to(tl.int64)
    head = tl.program_id(1) * ROWS + tl.arange(0, ROWS)[:, None]
    dims = tl.arange(0, DIMS)[None, :]
    mask = (head < HEADS) & (dims < HEAD_DIM)
    heads = tl.load(queries + (token * heads_per_row + head) * HEAD_DIM + dims, mask, 0.0)
    spread = _spread(heads.to(tl.float32), ROUNDS)
    tl.store(out + (token * HEADS + head) * HEAD_DIM + dims, spread, mask)


@triton.jit
def _spread(heads, ROUNDS: tl.constexpr):
    """The Hadamard transform of each run of 2**ROUNDS channels."""
    RUN: tl.constexpr = 1 << ROUNDS
    RUNS: tl.constexpr = heads.numel // RUN
    runs = tl.reshape(heads, (RUNS, RUN))
    # A round puts the sums of neighbours in a run's first half, and their differences after them.
    for _ in tl.static_range(ROUNDS):
        even, odd = tl.split(tl.reshape(runs, (RUNS, RUN // 2, 2)))
        runs = tl.reshape(tl.permute(tl.join(even + odd, even - odd), (0, 2, 1)), (RUNS, RUN))
    return tl.reshape(runs, heads.shape) * RUN**-0.5

"""The kernels that treat each token alone. All compute in float32."""

# mypy: disable-error-code="no-untyped-def"

import math

import triton
import triton.language as tl

from klpm.kernels.activations import LIMIT, SHARPNESS

# As (1 + tanh(y)) / 2 is sigmoid(2 * y), GELU is x * sigmoid(x * (linear + cubic * x * x)).
_GELU_LINEAR = tl.constexpr(2 * math.sqrt(2 / math.pi))
_GELU_CUBIC = tl.constexpr(2 * math.sqrt(2 / math.pi) * 0.044715)
_SHARPNESS, _LIMIT = tl.constexpr(SHARPNESS), tl.constexpr(LIMIT)


@triton.jit
def add_rms_norm(update, residual, weight, out, eps, WIDTH: tl.constexpr, COLUMNS: tl.constexpr):
    columns = tl.arange(0, COLUMNS)
    mask = columns < WIDTH
    offsets = tl.program_id(0).to(tl.int64) * WIDTH + columns
    stored = tl.load(residual + offsets, mask, 0.0)
    gain = tl.load(weight + columns, mask).to(tl.float32)
    if update is not None:
        added = tl.load(update + offsets, mask, 0.0).to(tl.float32)
        stored = (stored.to(tl.float32) + added).to(stored.dtype)
    x = stored.to(tl.float32)
    tl.store(out + offsets, x * tl.rsqrt(tl.sum(x * x) / WIDTH + eps) * gain, mask)
    if update is not None:
        # Stored after the sum, when every warp has read the old values.
        tl.store(residual + offsets, stored, mask)


@triton.jit(do_not_specialize=["positions", "slots"])
def rope_store(
    qkv, keys, values, cos_sin, positions, slots, norms, eps,
    HEADS: tl.constexpr, KV_HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PAGE: tl.constexpr,
    STRIDE: tl.constexpr, ROWS: tl.constexpr, PAIRS: tl.constexpr, NORMS_VALUES: tl.constexpr,
):  # fmt: skip
    """Rotates and stores ROWS heads of one token, counted through its queries, keys and values.

    Without `keys` and `values`, it stores nothing in the cache, and changes those in place too.
    """
    HALF: tl.constexpr = HEAD_DIM // 2
    token = tl.program_id(0).to(tl.int64)
    position = tl.load(positions + token).to(tl.int64)
    if position >= 0:
        head = tl.program_id(1) * ROWS + tl.arange(0, ROWS)[:, None]
        pair = tl.arange(0, PAIRS)[None, :]
        mask = (head < HEADS + 2 * KV_HEADS) & (pair < HALF)
        source = qkv + token * STRIDE + head * HEAD_DIM + pair
        low, high = tl.load(source, mask), tl.load(source + HALF, mask)
        x, y = low.to(tl.float32), high.to(tl.float32)
        if norms is not None:
            squares = tl.sum(tl.where(mask, x * x + y * y, 0.0), 1)[:, None]
            scale = tl.rsqrt(squares / HEAD_DIM + eps)
            if NORMS_VALUES:
                low, high = (x * scale).to(low.dtype), (y * scale).to(high.dtype)
            weight = norms + tl.where(head < HEADS, 0, HEAD_DIM) + pair
            x, y = x * scale * tl.load(weight, mask), y * scale * tl.load(weight + HALF, mask)
        angle = cos_sin + position * HEAD_DIM + pair
        cos, sin = tl.load(angle, pair < HALF), tl.load(angle + HALF, pair < HALF)
        new_low, new_high = x * cos - y * sin, y * cos + x * sin

        is_query, is_value = head < HEADS, head >= HEADS + KV_HEADS
        if keys is None:
            _store_halves(source, new_low, new_high, mask & ~is_value, HALF)
            if NORMS_VALUES:
                _store_halves(source, low, high, mask & is_value, HALF)
        else:
            slot = tl.load(slots + token).to(tl.int64)
            kv_head = head - tl.where(is_value, HEADS + KV_HEADS, HEADS)
            target = ((slot // PAGE * KV_HEADS + kv_head) * PAGE + slot % PAGE) * HEAD_DIM + pair
            _store_halves(source, new_low, new_high, mask & is_query, HALF)
            mask &= slot >= 0
            _store_halves(keys + target, new_low, new_high, mask & ~is_query & ~is_value, HALF)
            _store_halves(values + target, low, high, mask & is_value, HALF)


@triton.jit
def _store_halves(target, low, high, mask, HALF: tl.constexpr):
    tl.store(target, low, mask)
    tl.store(target + HALF, high, mask)


@triton.jit
def apply_gate(gate_up, out, WIDTH: tl.constexpr, COLUMNS: tl.constexpr, ACTIVATION: tl.constexpr):
    row, first = tl.program_id(0).to(tl.int64), tl.program_id(1) * COLUMNS
    # One dense load, split in registers: loads with a stride of two would not be vectorised.
    both = 2 * first + tl.arange(0, 2 * COLUMNS)
    pairs = tl.load(gate_up + row * (2 * WIDTH) + both, both < 2 * WIDTH).to(tl.float32)
    gate, up = tl.split(tl.reshape(pairs, (COLUMNS, 2)))
    columns = first + tl.arange(0, COLUMNS)
    logit = gate
    if ACTIVATION == "gelu":
        logit *= gate * gate * _GELU_CUBIC + _GELU_LINEAR
    if ACTIVATION == "clamped_silu":
        # Comparisons let NaN through, where a minimum would not.
        gate = tl.where(gate > _LIMIT, _LIMIT, gate)
        up = tl.where(up > _LIMIT, _LIMIT, tl.where(up < -_LIMIT, -_LIMIT, up)) + 1
        logit = gate * _SHARPNESS
    tl.store(out + row * WIDTH + columns, gate * tl.sigmoid(logit) * up, columns < WIDTH)


@triton.jit
def sigmoid_gate(
    x, gates, out, GATE_STRIDE: tl.constexpr, GATE_STEP: tl.constexpr, ADDS: tl.constexpr,
    WIDTH: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """With a GATE_STEP of 0, a row has one gate for all its columns."""
    row = tl.program_id(0).to(tl.int64)
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    mask, offsets = columns < WIDTH, row * WIDTH + columns
    gate = tl.load(gates + row * GATE_STRIDE + columns * GATE_STEP, mask).to(tl.float32)
    gated = tl.load(x + offsets, mask).to(tl.float32) * tl.sigmoid(gate)
    if ADDS:
        gated += tl.load(out + offsets, mask).to(tl.float32)
    tl.store(out + offsets, gated, mask)


@triton.jit(do_not_specialize=["slots"])
def store_rounded(
    qkv, keys, values, key_scales, value_scales, slots,
    HEADS: tl.constexpr, KV_HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PAGE: tl.constexpr,
    STRIDE: tl.constexpr, ROWS: tl.constexpr, DIMS: tl.constexpr, ROUNDS: tl.constexpr,
):  # fmt: skip
    """Rounds ROWS KV heads of one token into an int8 cache. RoPE has been applied to the keys."""
    token = tl.program_id(0).to(tl.int64)
    slot = tl.load(slots + token).to(tl.int64)
    if slot >= 0:
        head = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
        dims = tl.arange(0, DIMS)[None, :]
        mask = (head < KV_HEADS)[:, None] & (dims < HEAD_DIM)
        source = qkv + token * STRIDE + (HEADS + head)[:, None] * HEAD_DIM + dims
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
    """Gives the queries the Hadamard transform that the keys of an int8 cache had."""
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

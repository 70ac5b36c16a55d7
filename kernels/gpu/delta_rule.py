"""The gated delta rule of `kernels/recurrence.py`, token by token with S in registers."""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from klpm.kernels import recurrence

_SLAB = tl.constexpr(recurrence.SLAB)
_LENGTH_EPS = tl.constexpr(recurrence.LENGTH_EPS)


@triton.jit(do_not_specialize=["rows", "positions", "states", "checkpoints"])
def delta_rule(
    qkvz, ba, rows, positions, states, checkpoints, pool,
    convolution, decay_rates, time_biases, norm, eps, out,
    STATE_STRIDE: tl.constexpr, HEAD_FLOATS: tl.constexpr, MATRIX_FLOATS: tl.constexpr,
    KEY_HEADS: tl.constexpr, VALUE_HEADS: tl.constexpr, REPEATS: tl.constexpr,
    KEY_DIM: tl.constexpr, VALUE_DIM: tl.constexpr, TAPS: tl.constexpr,
    KEYS: tl.constexpr, VALUES: tl.constexpr, WINDOW: tl.constexpr,
):  # fmt: skip
    """The program of a sequence's first row takes one value head through all its rows.

    KEYS, VALUES and WINDOW are KEY_DIM, VALUE_DIM and TAPS, rounded up to powers of two.
    """
    KEY_WIDTH: tl.constexpr = KEY_HEADS * KEY_DIM
    CHANNELS: tl.constexpr = 2 * KEY_WIDTH + VALUE_HEADS * VALUE_DIM
    ROW: tl.constexpr = CHANNELS + VALUE_HEADS * VALUE_DIM
    HISTORY_ROW: tl.constexpr = 2 * KEY_DIM + VALUE_DIM
    first, head = tl.program_id(0), tl.program_id(1)
    state = tl.load(states + first)
    if (state >= 0) & (state != tl.load(states + first - 1, first > 0, -1)):
        own = pool + state.to(tl.int64) * STATE_STRIDE + head * HEAD_FLOATS
        has_past = tl.load(positions + first) > 0
        key, value = tl.arange(0, KEYS), tl.arange(0, VALUES)
        is_key, is_value = key < KEY_DIM, value < VALUE_DIM
        cell = (value // _SLAB * KEY_DIM * _SLAB + value % _SLAB)[None, :] + key[:, None] * _SLAB
        is_cell = is_key[:, None] & is_value[None, :]
        matrix = tl.load(own + cell, is_cell & has_past, 0.0)
        q_channels = head // REPEATS % KEY_HEADS * KEY_DIM + key
        k_channels = KEY_WIDTH + q_channels
        v_channels = 2 * KEY_WIDTH + head * VALUE_DIM + value
        q_history, k_history = MATRIX_FLOATS + key, MATRIX_FLOATS + KEY_DIM + key
        v_history = MATRIX_FLOATS + 2 * KEY_DIM + value

        row, goes_on = first, state >= 0
        while goes_on:
            token = qkvz + row.to(tl.int64) * ROW
            done = row - first
            qs = _window(token + q_channels, own + q_history, is_key, done, has_past,
                         ROW, HISTORY_ROW, TAPS, WINDOW)  # fmt: skip
            ks = _window(token + k_channels, own + k_history, is_key, done, has_past,
                         ROW, HISTORY_ROW, TAPS, WINDOW)  # fmt: skip
            vs = _window(token + v_channels, own + v_history, is_value, done, has_past,
                         ROW, HISTORY_ROW, TAPS, WINDOW)  # fmt: skip
            q = _convolve(qs, convolution + q_channels, is_key, CHANNELS, TAPS)
            k = _convolve(ks, convolution + k_channels, is_key, CHANNELS, TAPS)
            v = _convolve(vs, convolution + v_channels, is_value, CHANNELS, TAPS)
            q *= tl.rsqrt(tl.sum(q * q) + _LENGTH_EPS) * KEY_DIM**-0.5
            k *= tl.rsqrt(tl.sum(k * k) + _LENGTH_EPS)
            gates = ba + row * (2 * VALUE_HEADS) + head
            beta = tl.sigmoid(tl.load(gates).to(tl.float32))
            a = tl.load(gates + VALUE_HEADS).to(tl.float32) + tl.load(time_biases + head)

            matrix *= tl.exp(-tl.load(decay_rates + head) * _softplus(a))
            delta = (v - tl.sum(matrix * k[:, None], 0)) * beta
            matrix += k[:, None] * delta[None, :]
            result = tl.sum(matrix * q[:, None], 0)

            result *= tl.rsqrt(tl.sum(result * result) / VALUE_DIM + eps)
            z = tl.load(token + CHANNELS + head * VALUE_DIM + value, is_value, 0.0).to(tl.float32)
            result *= tl.load(norm + value, is_value, 0.0) * z * tl.sigmoid(z)
            tl.store(out + (row.to(tl.int64) * VALUE_HEADS + head) * VALUE_DIM + value, result,
                     is_value)  # fmt: skip

            checkpoint = tl.load(checkpoints + row)
            row += 1
            goes_on = tl.load(states + row, row < rows, -1) == state
            for turn in range(2):  # The checkpoint, and after the last row the sequence's state.
                target = tl.where(turn == 0, checkpoint, tl.where(goes_on, -1, state))
                if target >= 0:
                    tl.debug_barrier()  # All threads have read the history that this replaces.
                    to = pool + target.to(tl.int64) * STATE_STRIDE + head * HEAD_FLOATS
                    tl.store(to + cell, matrix, is_cell)
                    _store_history(to + q_history, qs, is_key, HISTORY_ROW, TAPS)
                    _store_history(to + k_history, ks, is_key, HISTORY_ROW, TAPS)
                    _store_history(to + v_history, vs, is_value, HISTORY_ROW, TAPS)


@triton.jit
def _window(
    newest, history, mask, done, has_past,
    ROW: tl.constexpr, HISTORY_ROW: tl.constexpr, TAPS: tl.constexpr, WINDOW: tl.constexpr,
):  # fmt: skip
    """The last TAPS projections, the oldest first. The step has `done` rows before the newest."""
    tap = tl.arange(0, WINDOW)[:, None]
    age = TAPS - 1 - tap
    in_step = tl.load(newest[None, :] - age * ROW, mask[None, :] & (age >= 0) & (age <= done), 0.0)
    is_earlier = mask[None, :] & (age > done) & has_past
    earlier = tl.load(history[None, :] + (tap + done) * HISTORY_ROW, is_earlier, 0.0)
    return in_step.to(tl.float32) + earlier


@triton.jit
def _convolve(window, weights, mask, CHANNELS: tl.constexpr, TAPS: tl.constexpr):
    tap = tl.arange(0, window.shape[0])[:, None]
    taps = tl.load(weights[None, :] + tap * CHANNELS, mask[None, :] & (tap < TAPS), 0.0)
    x = tl.sum(window * taps, 0)
    return x * tl.sigmoid(x)


@triton.jit
def _store_history(history, window, mask, HISTORY_ROW: tl.constexpr, TAPS: tl.constexpr):
    tap = tl.arange(0, window.shape[0])[:, None]
    is_kept = mask[None, :] & (tap > 0) & (tap < TAPS)
    tl.store(history[None, :] + (tap - 1) * HISTORY_ROW, window, is_kept)


@triton.jit
def _softplus(x):
    """Uses a series where 1 + exp(x) would lose most of exp(x)'s digits."""
    small = tl.exp(-tl.abs(x))
    series = small * (1 - small * (0.5 - small / 3))
    return tl.maximum(x, 0.0) + tl.where(small < 0.02, series, tl.log(1 + small))

"""Edits logits and samples from them, by the rules in kernels/sampling/."""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from klpm.kernels.records import word_of, words_in
from klpm.kernels.sampling.draws import DRAW, MIX_MULTIPLIERS
from klpm.kernels.sampling.edits import EDIT, EDIT_WORDS, MASK_BITS, NONE

_EDIT_WORDS = tl.constexpr(EDIT_WORDS)
_FIRST_ROW = tl.constexpr(word_of(EDIT, "first_row"))
_ROWS = tl.constexpr(word_of(EDIT, "rows"))
_COUNTS_ROW = tl.constexpr(word_of(EDIT, "counts_row"))
_FIRST_TOKEN = tl.constexpr(word_of(EDIT, "first_token"))
_ACCEPTED = tl.constexpr(word_of(EDIT, "accepted"))
_FIRST_MASK = tl.constexpr(word_of(EDIT, "first_mask"))
_REPETITION = tl.constexpr(word_of(EDIT, "repetition"))
_PRESENCE = tl.constexpr(word_of(EDIT, "presence"))
_FREQUENCY = tl.constexpr(word_of(EDIT, "frequency"))
_NONE = tl.constexpr(NONE)
_MASK_BITS = tl.constexpr(MASK_BITS)

_DRAW_WORDS = tl.constexpr(words_in(DRAW))
_TEMPERATURE = tl.constexpr(word_of(DRAW, "temperature"))
_TOP_P = tl.constexpr(word_of(DRAW, "top_p"))
_MIN_P = tl.constexpr(word_of(DRAW, "min_p"))
_TOP_K = tl.constexpr(word_of(DRAW, "top_k"))
_KEY = tl.constexpr(word_of(DRAW, "key"))
_MIX_FIRST, _MIX_SECOND = map(tl.constexpr, MIX_MULTIPLIERS)
_INF = tl.constexpr(float("inf"))
# Weights are not negative, so they are ordered like their bits. Floors are kept as bits.
_ONE = tl.constexpr(0x3F800000)


@triton.jit(do_not_specialize=["logits", "stride", "sequences", "tokens", "masks"])
def edit_logits(
    logits, stride, sequences, tokens, masks, table, VOCAB: tl.constexpr, CHUNK: tl.constexpr
):
    """Edits a chunk of the vocabulary for one sequence. `table` is that of `DenseCounts`.

    No other program reads or writes those counts. Drafts are counted only in registers.
    """
    MASK_WORDS: tl.constexpr = (VOCAB + _MASK_BITS - 1) // _MASK_BITS
    edit = sequences + tl.program_id(0).to(tl.int64) * _EDIT_WORDS
    ids = tl.program_id(1) * CHUNK + tl.arange(0, CHUNK)
    counts_row = tl.load(edit + _COUNTS_ROW).to(tl.int64)
    first_row = tl.load(edit + _FIRST_ROW).to(tl.int64)
    first_mask = tl.load(edit + _FIRST_MASK).to(tl.int64)
    repetition = tl.load(edit + _REPETITION).to(tl.float32, bitcast=True)
    presence = tl.load(edit + _PRESENCE).to(tl.float32, bitcast=True)
    frequency = tl.load(edit + _FREQUENCY).to(tl.float32, bitcast=True)
    tokens += tl.load(edit + _FIRST_TOKEN)
    accepted = tl.load(edit + _ACCEPTED)

    counts = tl.zeros((CHUNK,), tl.int32)
    if counts_row != _NONE:
        stored = tl.load(table + counts_row * VOCAB + ids, ids < VOCAB, 0)
        counts = stored
        for index in range(accepted):
            counts = _add(counts, ids, tl.load(tokens + index))
        tl.store(table + counts_row * VOCAB + ids, counts, counts != stored)

    for depth in range(tl.load(edit + _ROWS)):
        if (counts_row != _NONE) & (depth > 0):
            counts = _add(counts, ids, tl.load(tokens + accepted + depth - 1))
        row = logits + (first_row + depth) * stride + ids
        is_seen = counts > 0
        values = tl.load(row, is_seen, 0.0)
        values = tl.where(values > 0, tl.div_rn(values, repetition), values * repetition)
        values -= tl.where(counts > 1, frequency * (counts - 1).to(tl.float32) + presence, 0.0)
        is_banned = tl.zeros((CHUNK,), tl.int1)
        if first_mask != _NONE:
            mask = masks + (first_mask + depth) * MASK_WORDS
            words = tl.load(mask + ids // _MASK_BITS, ids < VOCAB, -1)
            is_banned = ((words >> (ids % _MASK_BITS)) & 1) == 0
        tl.store(row, tl.where(is_banned, -_INF, values), is_seen | is_banned)


@triton.jit
def _add(counts, ids, token):
    return tl.where(ids == token, tl.maximum(counts, 1) + 1, counts)


@triton.jit(do_not_specialize=["draws", "out"])
def sample(logits, draws, out, stride, VOCAB: tl.constexpr, CHUNK: tl.constexpr):
    """Picks the token of one row, without a sort."""
    row = tl.program_id(0).to(tl.int64)
    logits += row * stride
    draw = draws + row * _DRAW_WORDS
    temperature = tl.load(draw + _TEMPERATURE).to(tl.float32, bitcast=True)
    peak, winner = _best(logits, None, None, None, None, VOCAB, CHUNK)
    if tl.abs(peak) == _INF:
        winner = -1
    elif temperature > 0:
        top_p = tl.load(draw + _TOP_P).to(tl.float32, bitcast=True)
        top_k = tl.load(draw + _TOP_K)
        # Bisects for a floor that leaves top_k tokens, or else the fewest above that with ties.
        # Each bound moves on to a weight that the row has, so ties end the search early too.
        floor, ceiling = 0, tl.where((top_k > 0) & (top_k < VOCAB), _ONE, 0)
        while floor < ceiling:
            middle = (floor + ceiling + 1) // 2
            count, above, below = _around(logits, peak, temperature, middle, VOCAB, CHUNK)
            floor = tl.where(count >= top_k, above, floor)
            ceiling = tl.where(count > top_k, ceiling, tl.where(count < top_k, below, above))
        goal = 0.0
        if top_p < 1:
            _, goal = _above(logits, peak, temperature, floor, VOCAB, CHUNK)
            goal *= top_p
        min_p_bits = tl.load(draw + _MIN_P)
        # top_p is applied by rejection: its floor is never computed. A winner that top_p keeps has
        # also won among all that it keeps. Otherwise the draw is repeated among heavier tokens.
        floor = tl.minimum(tl.maximum(floor, min_p_bits), _ONE)
        racing = floor >= 0
        while racing:
            _, winner = _best(logits, peak, temperature, floor, draw + _KEY, VOCAB, CHUNK)
            racing = top_p < 1
            if racing:
                weight = _weigh(tl.load(logits + winner), peak, temperature)
                floor = tl.maximum(floor, _bits(weight)) + 1  # Always rises, so the loop ends.
                heavier, mass = _above(logits, peak, temperature, floor, VOCAB, CHUNK)
                racing = (heavier > 0) & (mass >= goal)
    tl.store(out + row, winner)


@triton.jit
def _best(logits, peak, temperature, floor, key, VOCAB: tl.constexpr, CHUNK: tl.constexpr):
    """The largest score and its first token. Without a `key`, the scores are the logits."""
    best = tl.full((CHUNK,), -_INF, tl.float32)
    best_ids = tl.zeros((CHUNK,), tl.int32)
    for first in range(0, VOCAB, CHUNK):
        ids = first + tl.arange(0, CHUNK)
        scores = tl.load(logits + ids, ids < VOCAB, -_INF)
        if key is None:
            scores = tl.where(scores == scores, scores, _INF)  # A NaN fails the row, as inf does.
        else:
            weights = _weigh(scores, peak, temperature)
            key_low, key_high = tl.load(key), tl.load(key + 1).to(tl.uint32)
            noise = _mix(_mix(ids + key_low) ^ key_high)
            uniform = ((noise >> 9).to(tl.float32) + 0.5) * 2.0**-23
            scores = tl.where(_bits(weights) >= floor, weights / -tl.log(uniform), 0.0)
        best_ids = tl.where(scores > best, ids, best_ids)
        best = tl.maximum(best, scores)
    top = tl.max(best)
    return top, tl.min(tl.where(best == top, best_ids, VOCAB))


@triton.jit
def _above(logits, peak, temperature, floor, VOCAB: tl.constexpr, CHUNK: tl.constexpr):
    """The number and the sum of the weights that reach the floor."""
    count, mass = tl.zeros((CHUNK,), tl.int32), tl.zeros((CHUNK,), tl.float32)
    for first in range(0, VOCAB, CHUNK):
        ids = first + tl.arange(0, CHUNK)
        weights = _weigh(tl.load(logits + ids, ids < VOCAB, -_INF), peak, temperature)
        kept = _bits(weights) >= floor
        count += kept.to(tl.int32)
        mass += tl.where(kept, weights, 0.0)
    return tl.sum(count), tl.sum(mass)


@triton.jit
def _around(logits, peak, temperature, floor, VOCAB: tl.constexpr, CHUNK: tl.constexpr):
    """How many weights reach the floor, the lowest that does, and the highest that does not."""
    count, below = tl.zeros((CHUNK,), tl.int32), tl.zeros((CHUNK,), tl.int32)
    above = tl.full((CHUNK,), _ONE, tl.int32)
    for first in range(0, VOCAB, CHUNK):
        ids = first + tl.arange(0, CHUNK)
        bits = _bits(_weigh(tl.load(logits + ids, ids < VOCAB, -_INF), peak, temperature))
        kept = bits >= floor
        count += kept.to(tl.int32)
        above = tl.where(kept, tl.minimum(above, bits), above)
        below = tl.where(kept, below, tl.maximum(below, bits))
    return tl.sum(count), tl.min(above), tl.max(below)


@triton.jit
def _weigh(logits, peak, temperature):
    return tl.exp((logits - peak) / temperature)


@triton.jit
def _bits(x):
    return x.to(tl.int32, bitcast=True)


@triton.jit
def _mix(x):
    x = x.to(tl.uint32)
    x = (x ^ (x >> 16)) * _MIX_FIRST
    x = (x ^ (x >> 15)) * _MIX_SECOND
    return x ^ (x >> 16)

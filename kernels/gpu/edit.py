"""Edits logits by the rules in kernels/sampling/edits.py.

One program takes a chunk of the vocabulary for one sequence. So it alone reads and writes those
counts, and drafts are counted in its registers only.
"""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from klpm.kernels.records import word_of
from klpm.kernels.sampling.edits import EDIT, EDIT_WORDS, MASK_BITS, NONE

_EDIT_WORDS = tl.constexpr(EDIT_WORDS)
_FIRST_ROW = tl.constexpr(word_of(EDIT, "first_row"))
_ROWS = tl.constexpr(word_of(EDIT, "rows"))
_SLOT = tl.constexpr(word_of(EDIT, "slot"))
_FIRST_TOKEN = tl.constexpr(word_of(EDIT, "first_token"))
_ACCEPTED = tl.constexpr(word_of(EDIT, "accepted"))
_FIRST_MASK = tl.constexpr(word_of(EDIT, "first_mask"))
_REPETITION = tl.constexpr(word_of(EDIT, "repetition"))
_PRESENCE = tl.constexpr(word_of(EDIT, "presence"))
_FREQUENCY = tl.constexpr(word_of(EDIT, "frequency"))
_NONE = tl.constexpr(NONE)
_MASK_BITS = tl.constexpr(MASK_BITS)
_INF = tl.constexpr(float("inf"))


@triton.jit(do_not_specialize=["logits", "stride", "sequences", "tokens", "masks"])
def edit_logits(
    logits, stride, sequences, tokens, masks, table, VOCAB: tl.constexpr, CHUNK: tl.constexpr
):
    """`table` is that of `DenseCounts`."""
    MASK_WORDS: tl.constexpr = (VOCAB + _MASK_BITS - 1) // _MASK_BITS
    edit = sequences + tl.program_id(0).to(tl.int64) * _EDIT_WORDS
    ids = tl.program_id(1) * CHUNK + tl.arange(0, CHUNK)
    slot = tl.load(edit + _SLOT).to(tl.int64)
    first_row = tl.load(edit + _FIRST_ROW).to(tl.int64)
    first_mask = tl.load(edit + _FIRST_MASK).to(tl.int64)
    repetition = tl.load(edit + _REPETITION).to(tl.float32, bitcast=True)
    presence = tl.load(edit + _PRESENCE).to(tl.float32, bitcast=True)
    frequency = tl.load(edit + _FREQUENCY).to(tl.float32, bitcast=True)
    tokens += tl.load(edit + _FIRST_TOKEN)
    accepted = tl.load(edit + _ACCEPTED)

    counts = tl.zeros((CHUNK,), tl.int32)
    if slot != _NONE:
        stored = tl.load(table + slot * VOCAB + ids, ids < VOCAB, 0)
        counts = stored
        for index in range(accepted):
            counts = _add(counts, ids, tl.load(tokens + index))
        tl.store(table + slot * VOCAB + ids, counts, counts != stored)

    for depth in range(tl.load(edit + _ROWS)):
        if (slot != _NONE) & (depth > 0):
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

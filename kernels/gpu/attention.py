"""Paged flash attention over the items of a plan, and the merge of their partial results."""

# mypy: disable-error-code="no-untyped-def"

import math

import triton
import triton.language as tl

from klpm.kernels.records import COUNTS, ENTRY, ITEM, MERGE, word_of, words_in

_COUNTS_ITEMS = tl.constexpr(word_of(COUNTS, "items"))
_COUNTS_MERGES = tl.constexpr(word_of(COUNTS, "merges"))
_ITEM_WORDS = tl.constexpr(words_in(ITEM))
_ITEM_FIRST_ENTRY = tl.constexpr(word_of(ITEM, "first_entry"))
_ITEM_ENTRIES = tl.constexpr(word_of(ITEM, "entries"))
_ITEM_TABLE = tl.constexpr(word_of(ITEM, "table"))
_ITEM_KV_START = tl.constexpr(word_of(ITEM, "kv_start"))
_ITEM_KV_END = tl.constexpr(word_of(ITEM, "kv_end"))
_ENTRY_WORDS = tl.constexpr(words_in(ENTRY))
_ENTRY_TOKEN = tl.constexpr(word_of(ENTRY, "token"))
_ENTRY_POSITION = tl.constexpr(word_of(ENTRY, "position"))
_ENTRY_PART = tl.constexpr(word_of(ENTRY, "part"))
_MERGE_WORDS = tl.constexpr(words_in(MERGE))
_MERGE_TOKEN = tl.constexpr(word_of(MERGE, "token"))
_MERGE_FIRST_PART = tl.constexpr(word_of(MERGE, "first_part"))
_MERGE_PARTS = tl.constexpr(word_of(MERGE, "parts"))

_LN2 = tl.constexpr(math.log(2))
# Running maxima start here. From -inf, a row that has seen no key would compute inf - inf.
_LOWEST = tl.constexpr(-1e30)
# Softmax weights times an int8 cache's scales would otherwise be too small for a float16.
_WEIGHT_GAIN = tl.constexpr(64.0)


@triton.jit(do_not_specialize=["counts", "items", "entries", "pages", "heads_per_row", "window"])
def attend(
    queries, keys, values, key_scales, value_scales, out, part_values, part_lse, sinks,
    counts, items, entries, pages, heads_per_row, window,
    SCALE: tl.constexpr, KV_HEADS: tl.constexpr, GROUP: tl.constexpr, HEAD_DIM: tl.constexpr,
    PAGE: tl.constexpr, MIN_TOKENS: tl.constexpr,
    ROWS: tl.constexpr, KEYS: tl.constexpr, DIMS: tl.constexpr,
):  # fmt: skip
    """Computes, for one KV head, the items of at least MIN_TOKENS tokens that fit in ROWS.

    A row of the tile is a token and one query head of the group, so all share each key loaded.
    The scales are those of an int8 cache, or None. A window of None compiles to no code.
    """
    kv_head = tl.program_id(0)
    keys += kv_head * (PAGE * HEAD_DIM)
    values += kv_head * (PAGE * HEAD_DIM)
    if key_scales is not None:
        key_scales += kv_head * PAGE
        value_scales += kv_head * PAGE
    # Usually one iteration. It lets the grid be smaller than the longest plan that a graph holds.
    num_items = tl.load(counts + _COUNTS_ITEMS)
    for index in tl.range(tl.program_id(1), num_items, tl.num_programs(1), disable_licm=True):
        item = items + index * _ITEM_WORDS
        tokens = tl.load(item + _ITEM_ENTRIES)
        if (tokens >= MIN_TOKENS) & (tokens <= ROWS // GROUP):
            entry, head, _ = _rows(item, entries, GROUP, ROWS)
            dims = tl.arange(0, DIMS)[None, :]
            token = tl.load(entry + _ENTRY_TOKEN)
            source = (token.to(tl.int64) * heads_per_row + head) * HEAD_DIM
            q = tl.load(queries + source[:, None] + dims, dims < HEAD_DIM, 0.0)

            # Keys are counted from the item's start, which is the start of a page.
            start = tl.load(item + _ITEM_KV_START)
            if window is not None:
                # Pages before every token's window are skipped, which may leave no length.
                earliest = tl.min(tl.load(entry + _ENTRY_POSITION)) + 1 - window
                start = tl.maximum(start, earliest) // PAGE * PAGE
            table = pages + tl.load(item + _ITEM_TABLE) + start // PAGE
            length = tl.load(item + _ITEM_KV_END) - start
            visible = tl.load(entry + _ENTRY_POSITION) + 1 - start
            if window is None:
                visible = tl.minimum(visible, length)

            result = tl.zeros((ROWS, DIMS), tl.float32)
            total = tl.zeros((ROWS,), tl.float32)
            peak = tl.full((ROWS,), _LOWEST, tl.float32)
            if MIN_TOKENS == 1 or window is not None:
                # Decodes wait for memory, so masks cost them less than a second loop would.
                # A window hides keys at both ends, and is short, so it is masked throughout too.
                result, total, peak = _accumulate(
                    result, total, peak, q, keys, values, key_scales, value_scales,
                    table, 0, length, visible, window,
                    SCALE, KV_HEADS, HEAD_DIM, PAGE, KEYS, STAGES=None,
                )  # fmt: skip
            else:
                common = tl.maximum(tl.min(visible), 0) // KEYS * KEYS
                result, total, peak = _accumulate(
                    result, total, peak, q, keys, values, key_scales, value_scales,
                    table, 0, common, None, None,
                    SCALE, KV_HEADS, HEAD_DIM, PAGE, KEYS, STAGES=None,
                )  # fmt: skip
                # The diagonal is short: it gets no pipeline, and a tile that needs few registers.
                result, total, peak = _accumulate(
                    result, total, peak, q, keys, values, key_scales, value_scales,
                    table, common, length, visible, window,
                    SCALE, KV_HEADS, HEAD_DIM, PAGE, min(KEYS, 32), STAGES=1,
                )  # fmt: skip
            # A token may see no key of a piece of a split range: it gives 0, with lse -inf.
            result *= tl.where(total == 0, 0.0, 1 / total)[:, None]
            if value_scales is not None:
                result *= 1 / _WEIGHT_GAIN

            entry, head, real = _rows(item, entries, GROUP, ROWS)
            part = tl.load(entry + _ENTRY_PART)
            if sinks is not None:
                lse = (peak + tl.log2(total)) * _LN2
                result *= tl.where(part < 0, tl.sigmoid(lse - tl.load(sinks + head)), 1.0)[:, None]
            whole, partial = real & (part < 0), real & (part >= 0)
            row = tl.where(part < 0, tl.load(entry + _ENTRY_TOKEN), part)
            target = row.to(tl.int64) * (KV_HEADS * GROUP) + head
            offsets = target[:, None] * HEAD_DIM + dims
            tl.store(out + offsets, result, whole[:, None] & (dims < HEAD_DIM))
            if tl.max(part) >= 0:
                tl.store(part_values + offsets, result, partial[:, None] & (dims < HEAD_DIM))
                tl.store(part_lse + target, (peak + tl.log2(total)) * _LN2, partial)


@triton.jit
def _rows(item, entries, GROUP: tl.constexpr, ROWS: tl.constexpr):
    """Each row's entry, its query head, and whether it is real. The rest repeat the last token."""
    # Volatile, or the compiler keeps these values in registers across the loops, and spills.
    first = tl.load(item + _ITEM_FIRST_ENTRY, volatile=True)
    last = first + tl.load(item + _ITEM_ENTRIES) - 1
    rows = first * GROUP + tl.arange(0, ROWS)
    entry = entries + tl.minimum(rows // GROUP, last) * _ENTRY_WORDS
    return entry, tl.program_id(0) * GROUP + rows % GROUP, rows // GROUP <= last


@triton.jit
def _accumulate(
    result, total, peak, q, keys, values, key_scales, value_scales,
    table, begin, end, visible, window,
    SCALE: tl.constexpr, KV_HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PAGE: tl.constexpr,
    KEYS: tl.constexpr, STAGES: tl.constexpr,
):  # fmt: skip
    """Online softmax in base 2. Without `visible`, the tiles are whole and every row sees them."""
    lanes, dims = tl.arange(0, KEYS), tl.arange(0, q.shape[1])[None, :]
    page = tl.load(table + (begin + lanes) // PAGE, begin + lanes < end, 0)
    for first in tl.range(begin, end, KEYS, num_stages=STAGES):
        key = first + lanes
        rows = page.to(tl.int64) * (KV_HEADS * PAGE * HEAD_DIM) + key % PAGE * HEAD_DIM
        if key_scales is not None:
            slots = page.to(tl.int64) * (KV_HEADS * PAGE) + key % PAGE
            key_scale = tl.load(key_scales + slots, key < end, 0.0)
            value_scale = tl.load(value_scales + slots, key < end, 0.0)
        # Pages are looked up one iteration ahead, so that they take no stage of the pipeline.
        page = tl.load(table + (key + KEYS) // PAGE, key + KEYS < end, 0)
        mask = dims < HEAD_DIM
        if visible is not None:
            # Unwritten slots may hold NaN, which a weight of zero would not cancel.
            mask = mask & (key < end)[:, None]
        k = tl.load(keys + rows[:, None] + dims, mask, 0.0)
        v = tl.load(values + rows[:, None] + dims, mask, 0.0)
        scores = tl.dot(q, tl.trans(k.to(q.dtype)), input_precision="ieee")
        if key_scales is not None:
            scores *= key_scale[None, :]
        if window is not None:
            # Unsigned, so that one comparison also hides the keys after the row's own.
            behind = (visible[:, None] - 1 - key[None, :]).to(tl.uint32)
            is_seen = (behind < tl.cast(window, tl.uint32)) & (key < end)[None, :]
            scores = tl.where(is_seen, scores, -float("inf"))
        elif visible is not None:
            scores = tl.where(key[None, :] < visible[:, None], scores, -float("inf"))
        new_peak = tl.maximum(peak, tl.max(scores, 1) * (SCALE / _LN2))
        weights = tl.exp2(scores * (SCALE / _LN2) - new_peak[:, None])
        decay = tl.exp2(peak - new_peak)
        total = total * decay + tl.sum(weights, 1)
        if value_scales is not None:
            weights *= (value_scale * _WEIGHT_GAIN)[None, :]
        result *= decay[:, None]
        result = tl.dot(weights.to(q.dtype), v.to(q.dtype), result, input_precision="ieee")
        peak = new_peak
    return result, total, peak


@triton.jit(do_not_specialize=["counts", "merges"])
def merge(
    part_values, part_lse, out, sinks, counts, merges,
    HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PARTS: tl.constexpr, DIMS: tl.constexpr,
):  # fmt: skip
    """Joins the parts of one token and head, PARTS at a time."""
    index, head = tl.program_id(0), tl.program_id(1)
    if index < tl.load(counts + _COUNTS_MERGES):
        record = merges + index * _MERGE_WORDS
        begin = tl.load(record + _MERGE_FIRST_PART)
        end = begin + tl.load(record + _MERGE_PARTS)
        dims = tl.arange(0, DIMS)
        # Each lane keeps a softmax of its own, so that the loop has no reduction to wait for.
        result = tl.zeros((PARTS, DIMS), tl.float32)
        total = tl.zeros((PARTS, 1), tl.float32)
        peak = tl.full((PARTS, 1), _LOWEST, tl.float32)
        for first in range(begin, end, PARTS):
            part = first + tl.arange(0, PARTS)[:, None]
            source = part.to(tl.int64) * HEADS + head
            lse = tl.load(part_lse + source, part < end, -float("inf"))
            mask = (part < end) & (dims < HEAD_DIM)[None, :]
            piece = tl.load(part_values + source * HEAD_DIM + dims[None, :], mask, 0.0)
            new_peak = tl.maximum(peak, lse)
            decay, weight = tl.exp(peak - new_peak), tl.exp(lse - new_peak)
            result, total = result * decay + piece * weight, total * decay + weight
            peak = new_peak
        share = tl.exp(peak - tl.max(peak))
        token = tl.load(record + _MERGE_TOKEN)
        target = (token.to(tl.int64) * HEADS + head) * HEAD_DIM + dims
        divisor = tl.sum(total * share)
        if sinks is not None:
            divisor += tl.exp(tl.load(sinks + head) - tl.max(peak))
        tl.store(out + target, tl.sum(result * share, 0) / divisor, dims < HEAD_DIM)

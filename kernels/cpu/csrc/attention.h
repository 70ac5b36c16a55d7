// Flash attention over pages. kernels/attention/plan.py makes the items, entries and merges, and
// kernels/records.py describes their fields.
#pragma once

#include "attention_span.h"
#include "team.h"

namespace klpm {

struct Item { i32 first_entry, entries, table, kv_start, kv_end; };
struct Entry { i32 token, position, part; };
struct Merge { i32 token, first_part, parts; };
struct Counts { i32 items, merges; };

constexpr i64 kItemRows = 192;  // Tokens times query heads per KV head.

template <class T> struct Attention {
  KVCache<T> cache;
  i64 page_size;
  const float* queries;
  i64 query_stride, tokens;
  float* out;
  const Counts* counts;
  const Item* items;
  i64 max_items;
  const Entry* entries;
  i64 max_entries;
  const Merge* merges;
  i64 max_merges;
  const i32* pages;
  i64 max_pages;
  float *part_values, *part_lse;
  i64 max_parts;
  i64 window;  // How many keys a token sees, its own included. 0 is all.

  void run(Team& team) const {
    if (!team.in_range(counts->items, max_items + 1) ||
        !team.in_range(counts->merges, max_merges + 1))
      return;
    team.for_each_in_order(counts->items * cache.kv_heads, [&](i64 task) {
      const Item& item = items[task / cache.kv_heads];
      if (is_valid(team, item)) attend(item, task % cache.kv_heads);
    });
    team.for_each_row(counts->merges, [&](i64 index) { merge(team, merges[index]); });
  }

 private:
  i64 group() const { return cache.heads / cache.kv_heads; }

  bool is_valid(Team& team, const Item& item) const {
    bool valid = team.in_range(item.entries, kItemRows / group() + 1) &&
                 team.in_range(item.first_entry, max_entries - item.entries + 1) &&
                 team.in_range(item.kv_start, item.kv_end) &&
                 team.in_range(item.kv_start % kDepth, 1) &&
                 team.in_range(item.table, max_pages - (item.kv_end - 1) / page_size);
    for (i64 e = 0; valid && e < item.entries; e++)
      valid = team.in_range(entries[item.first_entry + e].token, tokens) &&
              team.in_range(i64{entries[item.first_entry + e].part} + 1, max_parts + 1);
    const i64 pool_pages = cache.strips * kDepth / page_size;
    for (i64 page = item.kv_start / page_size; valid && page * page_size < item.kv_end; page++)
      valid = team.in_range(pages[item.table + page], pool_pages);
    return valid;
  }

  i32 first_visible(const Entry& entry) const {
    return window > 0 ? std::max<i64>(0, i64{entry.position} + 1 - window) : 0;
  }

  // The start of the first strip that a token of the item sees. It may lie past the item's end.
  i64 first_needed(const Item& item) const {
    if (window <= 0) return item.kv_start;
    i64 first = INT32_MAX;
    for (i64 e = 0; e < item.entries; e++)
      first = std::min<i64>(first, first_visible(entries[item.first_entry + e]));
    return std::max<i64>(item.kv_start, first / kDepth * kDepth);
  }

  // Where the strips from `start` on lie. Past the item's end, its last strip repeats.
  void find_strips(const Item& item, i64 kv_head, i64 start, i64* offsets) const {
    const u32 per_page = page_size / kDepth;
    for (i64 s = 0; s < kSpanStrips; s++) {
      const u32 strip = std::min<i64>(start / kDepth + s, (item.kv_end - 1) / kDepth);
      const i64 page = pages[item.table + strip / per_page];
      offsets[s] = cache.offset(kv_head, page * per_page + strip % per_page);
    }
  }

  void attend(const Item& item, i64 kv_head) const {
    alignas(64) Left<T> packed[kItemRows * kMaxHeadDim];
    alignas(64) float sums[kItemRows * kMaxHeadDim];
    std::conditional_t<kInteger<T>, IntegerSpans<T>, FloatSpans<T>> spans(cache);
    Row rows[kItemRows];
    const i64 dim = cache.head_dim, padded = cache.padded_dim(), heads = group();
    const Entry* own = entries + item.first_entry;
    const RowTiles tiles(item.entries * heads);

    for (i64 tile = 0; tile < tiles.count; tile++)
      for (i64 r = 0, row = tiles.first(tile); r < tiles.size(tile); r++, row++) {
        const Entry& entry = own[row / heads];
        const i64 head = kv_head * heads + row % heads;
        const float* query = queries + entry.token * query_stride + head * dim;
        const float divisor =
            spans.pack_query(query, packed + tiles.first(tile) * padded, tiles.size(tile), r);
        // The peak starts finite, so that a row which sees no key gives no NaN.
        rows[row] = {splat(0), -1e30f, divisor * kLog2E / std::sqrt(float(dim)),
                     first_visible(entry), entry.position};
      }
    std::fill_n(sums, tiles.rows * padded, 0.0f);

    Span<T> span;
    span.start = first_needed(item);
    find_strips(item, kv_head, span.start, span.next_offsets);
    for (; span.start < item.kv_end; span.start += span.length) {
      // A window shortens the first span and moves no other, so the bits of a token's result do
      // not depend on where the windows of the item's other tokens start.
      const i64 skipped = (span.start - item.kv_start) % kSpan;
      span.length = std::min(kSpan - skipped, item.kv_end - span.start);
      for (i64 s = 0; s < kSpanStrips; s++) {
        span.keys[s] = cache.keys + span.next_offsets[s];
        span.values[s] = cache.values + span.next_offsets[s];
      }
      find_strips(item, kv_head, span.start + span.length, span.next_offsets);
      spans.begin(span);
      for (i64 tile = 0; tile < tiles.count; tile++)
        with_rows(tiles.size(tile), [&](auto height) {
          const i64 row = tiles.first(tile);
          spans.template update<height>(span, packed + row * padded, rows + row,
                                        sums + row * padded, tile == 0);
        });
    }

    for (i64 row = 0; row < tiles.rows; row++) {
      const Entry& entry = own[row / heads];
      const i64 head = kv_head * heads + row % heads;
      const float total = sum_of(rows[row].total), scale = total == 0 ? 0 : 1 / total;
      float* to = out + (entry.token * cache.heads + head) * dim;
      if (entry.part >= 0) {
        to = part_values + (entry.part * cache.heads + head) * dim;
        part_lse[entry.part * cache.heads + head] = rows[row].peak + std::log2(total);
      }
      for (i64 d = 0; d < dim; d++) to[d] = sums[row * padded + d] * scale;
    }
  }

  void merge(Team& team, const Merge& merge) const {
    if (!team.in_range(merge.token, tokens) || !team.in_range(merge.parts, max_parts + 1) ||
        !team.in_range(merge.first_part, max_parts - merge.parts + 1))
      return;
    const i64 dim = cache.head_dim, heads = cache.heads;
    for (i64 head = 0; head < heads; head++) {
      const i64 first = merge.first_part * heads + head, end = first + merge.parts * heads;
      float peak = -INFINITY, total = 0, sum[kMaxHeadDim];
      std::fill_n(sum, dim, 0.0f);
      for (i64 part = first; part < end; part += heads) peak = std::max(peak, part_lse[part]);
      for (i64 part = first; part < end; part += heads) {
        const float weight = std::exp2(part_lse[part] - peak);
        total += weight;
        for (i64 d = 0; d < dim; d++) sum[d] += weight * part_values[part * dim + d];
      }
      float* to = out + (merge.token * heads + head) * dim;
      for (i64 d = 0; d < dim; d++) to[d] = sum[d] * (1 / total);
    }
  }
};

}  // namespace klpm

// Flash attention over pages. kernels/attention/plan.py makes the items, entries and merges, and
// kernels/records.py describes their fields. Each item must be a subtree of the order in partial.h.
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
  float* part_sums;
  float* part_notes;  // For each part: a peak for each head, a total for each, and its first key.
  i64 max_parts;
  i64 window;  // How many keys a token sees, its own included. 0 is all.
  const float* sinks;  // For each head. Or null.

  void run(Team& team) const {
    if (!team.in_range(counts->items, max_items + 1) ||
        !team.in_range(counts->merges, max_merges + 1))
      return;
    // With fewer tasks than threads, the rows of an item are shared out too.
    const i64 kv_heads = cache.kv_heads, wholes = counts->items * kv_heads;
    const i64 slices = std::clamp<i64>(team.threads / std::max<i64>(wholes, 1), 1, group());
    team.for_each_in_order(wholes * slices, [&](i64 task) {
      const Item& item = items[task / slices / kv_heads];
      if (!is_valid(team, item)) return;
      const i64 rows = item.entries * group(), slice = task % slices;
      attend(item, task / slices % kv_heads, slice * rows / slices, (slice + 1) * rows / slices);
    });
    const i64 bands = std::clamp<i64>(team.threads / std::max(counts->merges, 1), 1, kv_heads);
    team.for_each(counts->merges * bands, [&](i64 task) {
      const i64 band = task % bands, heads = cache.heads;
      merge(team, merges[task / bands], band * heads / bands, (band + 1) * heads / bands);
    });
  }

 private:
  i64 group() const { return cache.heads / cache.kv_heads; }
  const float* sink_of(i64 head) const { return sinks ? sinks + head : nullptr; }

  bool is_valid(Team& team, const Item& item) const {
    bool valid = team.in_range(item.entries, kItemRows / group() + 1) &&
                 team.in_range(item.first_entry, max_entries - item.entries + 1) &&
                 team.in_range(item.kv_start, item.kv_end) &&
                 team.in_range(item.kv_start % kSpan, 1) &&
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

  // The keys from `start` to the end of its span. Only a window starts inside one.
  void find_span(const Item& item, i64 kv_head, i64 start, Span<T>& span) const {
    span.start = start;
    span.length = std::clamp<i64>(item.kv_end - start, 0, kSpan - start % kSpan);
    if (span.length == 0) return;
    const u32 per_page = page_size / kDepth;
    for (i64 s = 0; s < kSpanStrips; s++) {
      const u32 strip = std::min(start / kDepth + s, (start + span.length - 1) / kDepth);
      const i64 page = pages[item.table + strip / per_page];
      const i64 offset = cache.offset(kv_head, page * per_page + strip % per_page);
      span.keys[s] = cache.keys + offset;
      span.values[s] = cache.values + offset;
    }
  }

  Partial part(i64 index) const {
    float* const notes = part_notes + index * (2 * cache.heads + 1);
    const i64 dim = cache.head_dim;
    return {part_sums + index * cache.heads * dim, notes, notes + cache.heads, dim};
  }
  i32& first_key_of(i64 index) const { return *(i32*)(part(index).totals + cache.heads); }

  // A row is one query head of one entry.
  void attend(const Item& item, i64 kv_head, i64 first_row, i64 end_row) const {
    alignas(64) Left<T> packed[kItemRows * kMaxHeadDim];
    Row rows[kItemRows];
    const i64 dim = cache.head_dim, padded = cache.padded_dim();
    const u32 heads = group();
    const Entry* const own = entries + item.first_entry;
    const auto entry_of = [&](i64 row) { return own[u32(first_row + row) / heads]; };
    const auto head_of = [&](i64 row) { return kv_head * heads + u32(first_row + row) % heads; };
    const RowTiles tiles(end_row - first_row);

    // A lone tile fetches half a span ahead of what it reads, and several fetch a whole span ahead.
    const bool is_lone = tiles.count == 1;
    Lookahead<T> ahead(cache, tiles.count);
    std::conditional_t<kInteger<T>, IntegerSpans<T>, FloatSpans<T>> spans(cache, ahead);
    Span<T> span, next;
    find_span(item, kv_head, first_needed(item), span);
    ahead.add(span.keys, span.length);
    if (!is_lone) ahead.add(span.values, span.length);
    ahead.finish();
    for (i64 tile = 0; tile < tiles.count; tile++)
      for (i64 r = 0, row = tiles.first(tile); r < tiles.size(tile); r++, row++) {
        const Entry entry = entry_of(row);
        const float* query = queries + entry.token * query_stride + head_of(row) * dim;
        const float divisor =
            spans.pack_query(query, packed + tiles.first(tile) * padded, tiles.size(tile), r);
        const float scale = divisor * kLog2E / std::sqrt(float(dim));
        rows[row] = {scale, first_visible(entry), entry.position};
      }

    const PartialStack stack(tiles.rows, padded, item.kv_end);
    if (span.length == 0) stack[0].clear(tiles.rows);
    for (JoinOrder order; span.length > 0; span = next) {
      find_span(item, kv_head, span.start + span.length, next);
      ahead.clear();
      if (is_lone) ahead.add(span.values, span.length);
      ahead.add(next.keys, next.length);
      if (!is_lone) ahead.add(next.values, next.length);
      spans.begin(span);
      const i64 top = order.waiting(), joins = order.push(span.start, next.length ? next.start : 0);
      for (i64 tile = 0; tile < tiles.count; tile++) {
        const i64 row = tiles.first(tile);
        with_rows(tiles.size(tile), [&](auto height) {
          spans.template attend<height>(span, packed + row * padded, rows + row,
                                        stack[top].from_row(row));
        });
        for (i64 level = top; level > top - joins; level--)
          stack[level - 1].from_row(row).join(stack[level].from_row(row), tiles.size(tile));
      }
    }

    const Partial result = stack[0];
    for (i64 row = 0; row < tiles.rows; row++) {
      const Entry entry = entry_of(row);
      const i64 head = head_of(row);
      if (entry.part < 0) {
        float* const to = out + (entry.token * cache.heads + head) * dim;
        result.write_average(row, sink_of(head), to, dim);
        continue;
      }
      const Partial to = part(entry.part).from_row(head);
      std::copy_n(result.from_row(row).sums, dim, to.sums);
      *to.peaks = result.peaks[row];
      *to.totals = result.totals[row];
      if (head == 0) first_key_of(entry.part) = item.kv_start;
    }
  }

  // Joins a token's parts in place. They lie in the order of their keys.
  void merge(Team& team, const Merge& merge, i64 first_head, i64 end_head) const {
    if (!team.in_range(merge.token, tokens) || !team.in_range(i64{merge.parts} - 1, max_parts) ||
        !team.in_range(merge.first_part, max_parts - merge.parts + 1))
      return;
    Partial stack[JoinOrder::kMostWaiting];
    JoinOrder order;
    const i64 end = merge.first_part + merge.parts, dim = cache.head_dim;
    for (i64 index = merge.first_part; index < end; index++) {
      const i64 top = order.waiting();
      stack[top] = part(index).from_row(first_head);
      const i64 next = index + 1 < end ? first_key_of(index + 1) : 0;
      const i64 joins = order.push(first_key_of(index), next);
      for (i64 level = top; level > top - joins; level--)
        stack[level - 1].join(stack[level], end_head - first_head);
    }
    float* const to = out + (merge.token * cache.heads + first_head) * dim;
    for (i64 row = 0; row < end_head - first_head; row++)
      stack[0].write_average(row, sink_of(first_head + row), to + row * dim, dim);
  }
};

}  // namespace klpm

// Flash attention over pages. kernels/plan.py makes the items, entries and merges, and
// kernels/records.py describes their fields.
#pragma once

#include "kv_cache.h"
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

  void run(Team& team) const {
    if (!team.in_range(counts->items, max_items + 1) ||
        !team.in_range(counts->merges, max_merges + 1))
      return;
    team.for_each(counts->items * cache.kv_heads, [&](i64 task) {
      const Item& item = items[task / cache.kv_heads];
      if (is_valid(team, item)) attend(item, task % cache.kv_heads);
    });
    team.for_each_row(counts->merges, [&](i64 index) { merge(team, merges[index]); });
  }

 private:
  static constexpr i64 kSpanStrips = 16, kSpan = kSpanStrips * kDepth;

  // The keys and values that every row tile of an item reads before the item moves on.
  struct Span {
    i64 start, length;
    const T *keys[kSpanStrips], *values[kSpanStrips];
    i64 next_offsets[kSpanStrips];  // The strips of the following span, to prefetch.
  };

  // The running softmax of one query row, in units of log2. `total` is summed over lanes last.
  struct Row {
    Vec total;
    float peak;
    i32 position;
  };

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
    alignas(64) T last_values[kDepth * kMaxHeadDim];
    Row rows[kItemRows];
    const i64 dim = cache.head_dim, padded = cache.padded_dim(), heads = group();
    const Entry* own = entries + item.first_entry;
    const RowTiles tiles(item.entries * heads);

    for (i64 tile = 0; tile < tiles.count; tile++)
      for (i64 r = 0, row = tiles.first(tile); r < tiles.size(tile); r++, row++) {
        const Entry& entry = own[row / heads];
        pack_left(queries + entry.token * query_stride + (kv_head * heads + row % heads) * dim, dim,
                  packed + tiles.first(tile) * padded, tiles.size(tile), r);
        rows[row] = {splat(0), -1e30f, entry.position};  // Finite, so a masked row gives no NaN.
      }
    std::fill_n(sums, tiles.rows * padded, 0.0f);

    Span span;
    find_strips(item, kv_head, item.kv_start, span.next_offsets);
    for (span.start = item.kv_start; span.start < item.kv_end; span.start += kSpan) {
      span.length = std::min(kSpan, item.kv_end - span.start);
      for (i64 s = 0; s < kSpanStrips; s++) {
        span.keys[s] = cache.keys + span.next_offsets[s];
        span.values[s] = cache.values + span.next_offsets[s];
      }
      find_strips(item, kv_head, span.start + kSpan, span.next_offsets);
      if (const i64 used = span.length % kDepth) {
        cache.copy_used_values(span.values[span.length / kDepth], used, last_values);
        span.values[span.length / kDepth] = last_values;
      }
      for (i64 tile = 0; tile < tiles.count; tile++)
        with_rows(tiles.size(tile), [&](auto height) {
          const i64 row = tiles.first(tile);
          update<height>(span, packed + row * padded, rows + row, sums + row * padded, tile == 0);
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

  // Folds one span into one tile of rows. The first tile to read a span meets it in memory, so
  // it prefetches: the values while it reads the keys, then the next keys while it reads those.
  template <int Rows>
  __attribute__((noinline)) void update(const Span& span, const Left<T>* packed, Row* rows,
                                        float* sums, bool first_reader) const {
    i64 visible[Rows], length = 0;
    for (int r = 0; r < Rows; r++) {
      visible[r] = std::clamp<i64>(rows[r].position + 1 - span.start, 0, span.length);
      length = std::max(length, visible[r]);
    }
    if (length == 0) return;
    const i64 strips = ceil_div(length, kDepth), padded = cache.padded_dim();
    alignas(64) float scores[kSpanStrips][Rows][kDepth];
    alignas(64) Left<T> narrowed[kUsesDot<T> ? kSpanStrips : 1][Rows][kDepth];
    auto* weights = kUsesDot<T> ? narrowed : (decltype(&narrowed[0]))scores;
    float rescale[Rows];

    score<Rows>(span, packed, strips, scores, first_reader);
    update_softmax<Rows>(scores, strips, visible, rows, rescale, weights);

    for (i64 d = 0; d < padded; d += 2 * kLanes) {
      Tile<Rows> tile;
      for (i64 s = 0; s < strips; s++) {
        const T* values = span.values[s] + d * kDepth;
        const T* next = first_reader ? cache.keys + span.next_offsets[s] + d * kDepth : values;
        tile.add(weights[s][0], values, values + kBlockSize,
                 [&](int pair) { prefetch_pair(next, next + kBlockSize, pair); });
      }
      UNROLL for (int r = 0; r < Rows; r++)
        UNROLL for (int v = 0; v < 2; v++) {
          float* sum = sums + r * padded + d + v * kLanes;
          store(sum, fma(load(sum), splat(rescale[r]), tile.sums[r][v]));
        }
    }
  }

  static INLINE void prefetch_pair(const T* first, const T* second, int pair) {
    prefetch((uintptr_t)(first + pair * 2 * kLanes));
    prefetch((uintptr_t)(second + pair * 2 * kLanes));
  }

  template <int Rows>
  INLINE void score(const Span& span, const Left<T>* packed, i64 strips,
                    float (*scores)[Rows][kDepth], bool first_reader) const {
    const i64 padded = cache.padded_dim(), blocks = ceil_div(cache.head_dim, kDepth);
    for (i64 column = 0; column < strips * kDepth; column += 2 * kLanes) {
      const T *keys[2], *next[2];
      float* to[2];
      UNROLL for (int v = 0; v < 2; v++) {
        const size_t s = size_t(column + v * kLanes) / kDepth, within = v * kLanes % kDepth;
        keys[v] = span.keys[s] + within * padded;
        next[v] = first_reader ? span.values[s] + within * padded : keys[v];
        to[v] = scores[s][0] + within;
      }
      Tile<Rows> tile;
      for (i64 block = 0, at = 0; block < blocks; block++, at += kBlockSize)
        tile.add(packed + block * Rows * kDepth, keys[0] + at, keys[1] + at,
                 [&](int pair) { prefetch_pair(next[0] + at, next[1] + at, pair); });
      UNROLL for (int r = 0; r < Rows; r++)
        UNROLL for (int v = 0; v < 2; v++) store(to[v] + r * kDepth, tile.sums[r][v]);
    }
  }

  // Turns scores into weights, and says by how much each row's earlier sums shrink.
  template <int Rows>
  INLINE void update_softmax(float (*scores)[Rows][kDepth], i64 strips, const i64* visible,
                             Row* rows, float* rescale,
                             Left<T> (*weights)[Rows][kDepth]) const {
    const float scale = kLog2E / std::sqrt(float(cache.head_dim));
    Vec peaks[Rows];
    for (int r = 0; r < Rows; r++)
      for (i64 column = visible[r] / kLanes * kLanes; column < strips * kDepth; column += kLanes) {
        float* at = scores[column / kDepth][r] + column % kDepth;
        store(at, keep_first(load(at), visible[r] - column, splat(-INFINITY)));
      }
    UNROLL for (int r = 0; r < Rows; r++) peaks[r] = splat(-INFINITY);
    for (i64 s = 0; s < strips; s++)
      UNROLL for (int r = 0; r < Rows; r++)
        UNROLL for (int c = 0; c < kDepth; c += kLanes)
          peaks[r] = max(peaks[r], load(scores[s][r] + c));
    alignas(64) float drops[round_up(Rows, kLanes)] = {};
    UNROLL for (int r = 0; r < Rows; r++) {
      const float peak = std::max(rows[r].peak, max_of(peaks[r]) * scale);
      drops[r] = rows[r].peak - peak;
      rows[r].peak = peak;
    }
    for (int r = 0; r < Rows; r += kLanes) store_first(rescale + r, exp2(load(drops + r)), Rows - r);
    for (int r = 0; r < Rows; r++) {
      Vec total = rows[r].total * splat(rescale[r]), shift = splat(-rows[r].peak);
      for (i64 s = 0; s < strips; s++)
        UNROLL for (int c = 0; c < kDepth; c += kLanes) {
          Vec weight = exp2(fma(load(scores[s][r] + c), splat(scale), shift));
          total += weight;
          store(weights[s][r] + c, weight);
        }
      rows[r].total = total;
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

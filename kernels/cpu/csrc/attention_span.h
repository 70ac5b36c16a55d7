// The arithmetic of flash attention: folds a span of keys and values into a tile of query rows.
//
// FloatSpans serves a cache of floats. IntegerSpans serves a cache of int16 or int8, with queries
// and softmax weights rounded to int16. On most processors that multiplies twice as fast.
#pragma once

#include "kv_cache.h"

namespace klpm {

constexpr i64 kSpanStrips = 16, kSpan = kSpanStrips * kDepth;

// The running softmax of one query row, in units of log2. `total` is summed over lanes last.
struct Row {
  Vec total;
  float peak;
  float scale;  // Turns a score into those units.
  i32 first_position, position;  // Of the first and the last key that it sees.
};

// The keys of a span that one row may see.
struct Visible { i64 begin, end; };

// The keys and values that every row tile of an item reads before the item moves on.
template <class T> struct Span {
  i64 start, length;
  const T *keys[kSpanStrips], *values[kSpanStrips];
  i64 next_offsets[kSpanStrips];  // The strips of the following span, to prefetch.

  // Returns the end of the keys that any row sees, or 0 if none sees any.
  INLINE i64 find_visible(const Row* rows, int count, Visible* visible) const {
    i64 most = 0;
    for (int r = 0; r < count; r++) {
      visible[r].begin = std::clamp<i64>(rows[r].first_position - start, 0, length);
      visible[r].end = std::clamp<i64>(rows[r].position + 1 - start, 0, length);
      if (visible[r].begin < visible[r].end) most = std::max(most, visible[r].end);
    }
    return most;
  }
};

// Masks the scores that a row may not see, and updates its running maximum. `rescale` says
// by how much each row's earlier sums shrink.
template <int Rows>
INLINE void raise_peaks(float (*scores)[Rows][kDepth], i64 strips, const Visible* visible,
                        Row* rows, float* rescale) {
  Vec peaks[Rows];
  for (int r = 0; r < Rows; r++) {
    const i64 columns = strips * kDepth;
    const i64 begin = std::min(visible[r].begin, columns), end = visible[r].end;
    for (i64 column = 0; column < begin; column += kLanes) {
      float* at = scores[column / kDepth][r] + column % kDepth;
      store(at, keep_first(splat(-INFINITY), begin - column, load(at)));
    }
    for (i64 column = end / kLanes * kLanes; column < columns; column += kLanes) {
      float* at = scores[column / kDepth][r] + column % kDepth;
      store(at, keep_first(load(at), end - column, splat(-INFINITY)));
    }
  }
  UNROLL for (int r = 0; r < Rows; r++) peaks[r] = splat(-INFINITY);
  for (i64 s = 0; s < strips; s++)
    UNROLL for (int r = 0; r < Rows; r++)
      UNROLL for (int c = 0; c < kDepth; c += kLanes)
        peaks[r] = max(peaks[r], load(scores[s][r] + c));
  alignas(64) float drops[round_up(Rows, kLanes)] = {};
  UNROLL for (int r = 0; r < Rows; r++) {
    const float peak = std::max(rows[r].peak, max_of(peaks[r]) * rows[r].scale);
    drops[r] = rows[r].peak - peak;
    rows[r].peak = peak;
  }
  for (int r = 0; r < Rows; r += kLanes) store_first(rescale + r, exp2(load(drops + r)), Rows - r);
}

template <class T> class FloatSpans {
 public:
  explicit FloatSpans(const KVCache<T>& cache) : cache(cache) {}

  // Returns what the query was divided by.
  float pack_query(const float* query, Left<T>* tile, i64 rows, i64 row) const {
    pack_left(query, cache.head_dim, tile, rows, row);
    return 1;
  }

  void begin(Span<T>& span) {
    if (const i64 used = span.length % kDepth) {
      cache.copy_used_values(span.values[span.length / kDepth], used, last_values);
      span.values[span.length / kDepth] = last_values;
    }
  }

  // Folds one span into one tile of rows. The first tile to read a span misses the cache, so
  // it prefetches: the values while it reads the keys, then the next keys while it reads those.
  template <int Rows>
  NOINLINE void update(const Span<T>& span, const Left<T>* packed, Row* rows, float* sums,
                       bool first_reader) const {
    Visible visible[Rows];
    const i64 length = span.find_visible(rows, Rows, visible);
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

 private:
  static INLINE void prefetch_pair(const T* first, const T* second, int pair) {
    prefetch((uintptr_t)(first + pair * 2 * kLanes));
    prefetch((uintptr_t)(second + pair * 2 * kLanes));
  }

  template <int Rows>
  INLINE void score(const Span<T>& span, const Left<T>* packed, i64 strips,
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
  INLINE void update_softmax(float (*scores)[Rows][kDepth], i64 strips, const Visible* visible,
                             Row* rows, float* rescale,
                             Left<T> (*weights)[Rows][kDepth]) const {
    raise_peaks<Rows>(scores, strips, visible, rows, rescale);
    for (int r = 0; r < Rows; r++) {
      Vec total = rows[r].total * splat(rescale[r]), shift = splat(-rows[r].peak);
      const Vec scale = splat(rows[r].scale);
      for (i64 s = 0; s < strips; s++)
        UNROLL for (int c = 0; c < kDepth; c += kLanes) {
          Vec weight = exp2(fma(load(scores[s][r] + c), scale, shift));
          total += weight;
          store(weights[s][r] + c, weight);
        }
      rows[r].total = total;
    }
  }

  const KVCache<T> cache;
  alignas(64) T last_values[kDepth * kMaxHeadDim];
};

template <class T> class IntegerSpans {
 public:
  explicit IntegerSpans(const KVCache<T>& cache) : cache(cache) {}

  float pack_query(const float* query, i16* tile, i64 rows, i64 row) const {
    float spread[kMaxHeadDim];
    if (sizeof(T) == 1) {
      spread_outliers(query, cache.head_dim, spread);
      query = spread;
    }
    const float length = length_of(query, cache.head_dim);
    pack_left(query, cache.head_dim, tile, rows, row, kLongest / length);
    return length / kLongest;
  }

  void begin(Span<T>&) {}

  // Prefetches as FloatSpans does.
  template <int Rows>
  NOINLINE void update(const Span<T>& span, const i16* packed, Row* rows, float* sums,
                       bool first_reader) const {
    Visible visible[Rows];
    const i64 length = span.find_visible(rows, Rows, visible);
    if (length == 0) return;
    const i64 strips = ceil_div(length, kDepth);
    alignas(64) float scores[kSpanStrips][Rows][kDepth];
    alignas(64) i16 weights[kSpanStrips][Rows][kDepth];
    float rescale[Rows], weight_scales[Rows];
    score<Rows>(span, packed, strips, scores, first_reader);
    raise_peaks<Rows>(scores, strips, visible, rows, rescale);
    weigh<Rows>(span, scores, length, rows, rescale, weights, weight_scales);
    add_values<Rows>(span, weights, strips, rescale, weight_scales, sums, first_reader);
  }

 private:
  static INLINE void prefetch_blocks(const T* first, const T* second) {
    UNROLL for (size_t line = 0; line < kBlockSize * sizeof(T); line += 64) {
      prefetch((uintptr_t)first + line);
      prefetch((uintptr_t)second + line);
    }
  }

  template <int Rows>
  NOINLINE void score(const Span<T>& span, const i16* packed, i64 strips,
                      float (*scores)[Rows][kDepth], bool first_reader) const {
    const i64 padded = cache.padded_dim(), blocks = ceil_div(cache.head_dim, kDepth);
    for (i64 column = 0; column < strips * kDepth; column += 2 * kLanes) {
      const T *keys[2], *next[2];
      const float* scales[2];
      float* to[2];
      UNROLL for (int v = 0; v < 2; v++) {
        const size_t s = size_t(column + v * kLanes) / kDepth, within = v * kLanes % kDepth;
        keys[v] = span.keys[s] + within * padded;
        next[v] = span.values[s] + within * padded;
        scales[v] = cache.scales_of(span.keys[s]) + within;
        to[v] = scores[s][0] + within;
        if (first_reader) prefetch((uintptr_t)cache.scales_of(span.values[s]));
      }
      IntegerTile<Rows> tile;
      for (i64 block = 0, at = 0; block < blocks; block++, at += kBlockSize) {
        if (first_reader) prefetch_blocks(next[0] + at, next[1] + at);
        tile.add(packed + block * Rows * kDepth, keys[0] + at, keys[1] + at);
      }
      UNROLL for (int v = 0; v < 2; v++) {
        const Vec scale = load(scales[v]);
        UNROLL for (int r = 0; r < Rows; r++)
          store(to[v] + r * kDepth, to_float(tile.sums[r][v]) * scale);
      }
    }
  }

  // Turns scores into weights, each times its value's scale. A row's weights are then rounded so
  // that they add up to kLongest, which keeps their product with the values in int32.
  template <int Rows>
  NOINLINE void weigh(const Span<T>& span, float (*scores)[Rows][kDepth], i64 length, Row* rows,
                      const float* rescale, i16 (*weights)[Rows][kDepth],
                      float* weight_scales) const {
    const i64 strips = ceil_div(length, kDepth);
    alignas(64) float value_scales[kSpanStrips][kDepth];
    for (i64 s = 0; s < strips; s++)
      std::copy_n(cache.scales_of(span.values[s]), kDepth, value_scales[s]);
    // Unwritten slots may hold NaN, which a weight of zero would not cancel.
    float* const last_scales = value_scales[strips - 1];
    std::fill(last_scales + length - (strips - 1) * kDepth, last_scales + kDepth, 0.0f);

    for (int r = 0; r < Rows; r++) {
      const Vec scale = splat(rows[r].scale), shift = splat(-rows[r].peak);
      Vec total = rows[r].total * splat(rescale[r]), scaled_total = splat(0);
      for (i64 s = 0; s < strips; s++)
        UNROLL for (int c = 0; c < kDepth; c += kLanes) {
          const Vec weight = rough_exp2(fma(load(scores[s][r] + c), scale, shift));
          const Vec scaled = weight * load(value_scales[s] + c);
          total += weight;
          scaled_total += scaled;
          store(scores[s][r] + c, scaled);
        }
      rows[r].total = total;
      weight_scales[r] = (sum_of(scaled_total) + 1e-32f) / kLongest;
    }
    for (int r = 0; r < Rows; r++) {
      const Vec factor = splat(1 / weight_scales[r]);
      for (i64 s = 0; s < strips; s++)
        UNROLL for (int c = 0; c < kDepth; c += kLanes)
          store(weights[s][r] + c, load(scores[s][r] + c) * factor);
    }
  }

  template <int Rows>
  NOINLINE void add_values(const Span<T>& span, const i16 (*weights)[Rows][kDepth], i64 strips,
                           const float* rescale, const float* weight_scales, float* sums,
                           bool first_reader) const {
    const i64 padded = cache.padded_dim();
    for (i64 d = 0; d < padded; d += 2 * kLanes) {
      IntegerTile<Rows> tile;
      for (i64 s = 0; s < strips; s++) {
        if (first_reader) {
          const T* next = cache.keys + span.next_offsets[s];
          prefetch_blocks(next + d * kDepth, next + d * kDepth + kBlockSize);
          if (d == 0) prefetch((uintptr_t)cache.scales_of(next));
        }
        const T* values = span.values[s] + d * kDepth;
        tile.add(weights[s][0], values, values + kBlockSize);
      }
      UNROLL for (int r = 0; r < Rows; r++)
        UNROLL for (int v = 0; v < 2; v++) {
          float* sum = sums + r * padded + d + v * kLanes;
          const Vec earlier = load(sum) * splat(rescale[r]);
          store(sum, fma(to_float(tile.sums[r][v]), splat(weight_scales[r]), earlier));
        }
    }
  }

  const KVCache<T> cache;
};

}  // namespace klpm

// The arithmetic of attention: the partial result of a tile of query rows for one span of keys.
//
// FloatSpans serves a cache of floats. IntegerSpans serves a cache of int16 or int8, with queries
// and softmax weights rounded to int16. On most processors that multiplies twice as fast.
#pragma once

#include "kv_cache.h"
#include "partial.h"

namespace klpm {

struct Row {
  float scale;  // Turns a score into units of log2.
  i32 first_position, position;  // Of the first and the last key that it sees.
};

// The keys of a span that one row may see.
struct Visible { i64 begin, end; };

// The keys and values that every row tile of an item reads before the item moves on.
template <class T> struct Span {
  i64 start, length;
  const T *keys[kSpanStrips], *values[kSpanStrips];  // Past its end, the last strip repeats.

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

// Prefetches a queue of strips, a little with each product of two blocks.
//
// It goes through several strips at once. Pages lie anywhere, and memory gives a core about half as
// much when it asks for one place at a time.
template <class T> class Lookahead {
 public:
  // Each of `readers` tiles multiplies every strip, so each fetches that fraction.
  Lookahead(const KVCache<T>& cache, i64 readers)
      : bytes_(cache.padded_dim() * kDepth * sizeof(T)), period_(readers), wait_(readers) {}

  INLINE void clear() { next_ = end_ = offset_ = 0; }

  // `strips` belong to a span of `length` keys.
  INLINE void add(const T* const* strips, i64 length) {
    const i64 count = round_up(ceil_div(length, kDepth), kStreams);
    std::copy_n(strips, count, queue_ + end_);
    end_ += count;
  }

  INLINE void step() {
    if (--wait_) return;
    wait_ = period_;
    if (next_ < end_) fetch();
  }

  INLINE void finish() {
    while (next_ < end_) fetch();
  }

 private:
  static constexpr i64 kStreams = std::min<i64>(8, 2 * kBlockSize * sizeof(T) / 64);
  static constexpr i64 kStepBytes = 2 * kBlockSize * sizeof(T) / kStreams;

  INLINE void fetch() {
    UNROLL for (i64 line = 0; line < kStepBytes; line += 64)
      UNROLL for (i64 s = 0; s < kStreams; s++)
        prefetch((uintptr_t)queue_[next_ + s] + offset_ + line);
    if ((offset_ += kStepBytes) < bytes_) return;
    if constexpr (kInteger<T>)  // The scales.
      UNROLL for (i64 s = 0; s < kStreams; s++) prefetch((uintptr_t)queue_[next_ + s] + bytes_);
    offset_ = 0;
    next_ += kStreams;
  }

  const i64 bytes_, period_;
  i64 wait_, next_ = 0, end_ = 0, offset_ = 0;
  const T* queue_[2 * kSpanStrips];
};

// Masks the scores that a row may not see, and finds the highest of the others.
template <int Rows>
INLINE void find_peaks(float (*scores)[Rows][kDepth], i64 strips, const Visible* visible,
                       const Row* rows, float* out) {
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
  Vec peaks[Rows];
  UNROLL for (int r = 0; r < Rows; r++) peaks[r] = splat(-INFINITY);
  for (i64 s = 0; s < strips; s++)
    UNROLL for (int r = 0; r < Rows; r++)
      UNROLL for (int c = 0; c < kDepth; c += kLanes)
        peaks[r] = max(peaks[r], load(scores[s][r] + c));
  UNROLL for (int r = 0; r < Rows; r++)
    out[r] = std::max(kNoPeak, max_of(peaks[r]) * rows[r].scale);
}

template <class T> class FloatSpans {
 public:
  FloatSpans(const KVCache<T>& cache, Lookahead<T>& ahead) : cache(cache), ahead(ahead) {}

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

  template <int Rows>
  NOINLINE void attend(const Span<T>& span, const Left<T>* packed, const Row* rows,
                       const Partial& out) const {
    Visible visible[Rows];
    const i64 length = span.find_visible(rows, Rows, visible);
    if (length == 0) return out.clear(Rows);
    const i64 strips = ceil_div(length, kDepth), padded = cache.padded_dim();
    alignas(64) float scores[kSpanStrips][Rows][kDepth];
    alignas(64) Left<T> narrowed[kUsesDot<T> ? kSpanStrips : 1][Rows][kDepth];
    auto* weights = kUsesDot<T> ? narrowed : (decltype(&narrowed[0]))scores;

    score<Rows>(span, packed, strips, scores);
    find_peaks<Rows>(scores, strips, visible, rows, out.peaks);
    weigh<Rows>(scores, strips, rows, out, weights);

    float* const sums = out.sums;
    for (i64 d = 0; d < padded; d += 2 * kLanes) {
      Tile<Rows> tile;
      for (i64 s = 0; s < strips; s++) {
        const T* values = span.values[s] + d * kDepth;
        ahead.step();
        tile.add(weights[s][0], values, values + kBlockSize, [] {});
      }
      UNROLL for (int r = 0; r < Rows; r++)
        UNROLL for (int v = 0; v < 2; v++)
          store(sums + r * padded + d + v * kLanes, tile.sums[r][v]);
    }
  }

 private:
  template <int Rows>
  INLINE void score(const Span<T>& span, const Left<T>* packed, i64 strips,
                    float (*scores)[Rows][kDepth]) const {
    const i64 padded = cache.padded_dim(), blocks = ceil_div(cache.head_dim, kDepth);
    for (i64 column = 0; column < strips * kDepth; column += 2 * kLanes) {
      const T* keys[2];
      float* to[2];
      UNROLL for (int v = 0; v < 2; v++) {
        const size_t s = size_t(column + v * kLanes) / kDepth, within = v * kLanes % kDepth;
        keys[v] = span.keys[s] + within * padded;
        to[v] = scores[s][0] + within;
      }
      Tile<Rows> tile;
      for (i64 block = 0, at = 0; block < blocks; block++, at += kBlockSize) {
        ahead.step();
        tile.add(packed + block * Rows * kDepth, keys[0] + at, keys[1] + at, [] {});
      }
      UNROLL for (int r = 0; r < Rows; r++)
        UNROLL for (int v = 0; v < 2; v++) store(to[v] + r * kDepth, tile.sums[r][v]);
    }
  }

  template <int Rows>
  INLINE void weigh(float (*scores)[Rows][kDepth], i64 strips, const Row* rows, const Partial& out,
                    Left<T> (*weights)[Rows][kDepth]) const {
    for (int r = 0; r < Rows; r++) {
      const Vec scale = splat(rows[r].scale), shift = splat(-out.peaks[r]);
      Vec total = splat(0);
      for (i64 s = 0; s < strips; s++)
        UNROLL for (int c = 0; c < kDepth; c += kLanes) {
          Vec weight = exp2(fma(load(scores[s][r] + c), scale, shift));
          total += weight;
          store(weights[s][r] + c, weight);
        }
      out.totals[r] = sum_of(total);
    }
  }

  const KVCache<T> cache;
  Lookahead<T>& ahead;
  alignas(64) T last_values[kDepth * kMaxHeadDim];
};

template <class T> class IntegerSpans {
 public:
  IntegerSpans(const KVCache<T>& cache, Lookahead<T>& ahead) : cache(cache), ahead(ahead) {}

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

  template <int Rows>
  NOINLINE void attend(const Span<T>& span, const i16* packed, const Row* rows,
                       const Partial& out) const {
    Visible visible[Rows];
    const i64 length = span.find_visible(rows, Rows, visible);
    if (length == 0) return out.clear(Rows);
    const i64 strips = ceil_div(length, kDepth);
    alignas(64) float scores[kSpanStrips][Rows][kDepth];
    alignas(64) i16 weights[kSpanStrips][Rows][kDepth];
    float weight_scales[Rows];
    score<Rows>(span, packed, strips, scores);
    find_peaks<Rows>(scores, strips, visible, rows, out.peaks);
    weigh<Rows>(span, scores, length, rows, out, weights, weight_scales);
    add_values<Rows>(span, weights, strips, weight_scales, out.sums);
  }

 private:
  static constexpr i64 kStripsAhead = 3;

  // `Lookahead` brings strips only as far as L2, and the hardware does not foresee their order.
  static INLINE void prefetch_block(const T* block) {
    UNROLL for (size_t line = 0; line < kBlockSize * sizeof(T); line += 64)
      prefetch_near((uintptr_t)block + line);
  }

  template <int Rows>
  NOINLINE void score(const Span<T>& span, const i16* packed, i64 strips,
                      float (*scores)[Rows][kDepth]) const {
    const i64 padded = cache.padded_dim(), blocks = ceil_div(cache.head_dim, kDepth);
    for (i64 column = 0; column < strips * kDepth; column += 2 * kLanes) {
      const T *keys[2], *later[2];
      const float* scales[2];
      float* to[2];
      UNROLL for (int v = 0; v < 2; v++) {
        const size_t s = size_t(column + v * kLanes) / kDepth, within = v * kLanes % kDepth;
        keys[v] = span.keys[s] + within * padded;
        later[v] = span.keys[(s + 2 * kLanes / kDepth) % kSpanStrips] + within * padded;
        scales[v] = cache.scales_of(span.keys[s]) + within;
        to[v] = scores[s][0] + within;
      }
      IntegerTile<Rows> tile;
      for (i64 block = 0, at = 0; block < blocks; block++, at += kBlockSize) {
        ahead.step();
        UNROLL for (int v = 0; v < 2; v++) prefetch_block(later[v] + at);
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
  NOINLINE void weigh(const Span<T>& span, float (*scores)[Rows][kDepth], i64 length,
                      const Row* rows, const Partial& out, i16 (*weights)[Rows][kDepth],
                      float* weight_scales) const {
    const i64 strips = ceil_div(length, kDepth);
    alignas(64) float value_scales[kSpanStrips][kDepth];
    for (i64 s = 0; s < strips; s++)
      std::copy_n(cache.scales_of(span.values[s]), kDepth, value_scales[s]);
    // Unwritten slots may hold NaN, which a weight of zero would not cancel.
    float* const last_scales = value_scales[strips - 1];
    std::fill(last_scales + length - (strips - 1) * kDepth, last_scales + kDepth, 0.0f);

    for (int r = 0; r < Rows; r++) {
      const Vec scale = splat(rows[r].scale), shift = splat(-out.peaks[r]);
      Vec total = splat(0), scaled_total = splat(0);
      for (i64 s = 0; s < strips; s++)
        UNROLL for (int c = 0; c < kDepth; c += kLanes) {
          const Vec weight = rough_exp2(fma(load(scores[s][r] + c), scale, shift));
          const Vec scaled = weight * load(value_scales[s] + c);
          total += weight;
          scaled_total += scaled;
          store(scores[s][r] + c, scaled);
        }
      out.totals[r] = sum_of(total);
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
                           const float* weight_scales, float* sums) const {
    const i64 padded = cache.padded_dim();
    for (i64 d = 0; d < padded; d += 2 * kLanes) {
      IntegerTile<Rows> tile;
      for (i64 s = 0; s < strips; s++) {
        const T* values = span.values[s] + d * kDepth;
        const size_t wraps = size_t(s + kStripsAhead) / kSpanStrips;
        const T* later = span.values[size_t(s + kStripsAhead) % kSpanStrips] + d * kDepth;
        ahead.step();
        UNROLL for (int v = 0; v < 2; v++)
          prefetch_block(later + (2 * wraps + v) * kBlockSize);
        tile.add(weights[s][0], values, values + kBlockSize);
      }
      UNROLL for (int r = 0; r < Rows; r++)
        UNROLL for (int v = 0; v < 2; v++)
          store(sums + r * padded + d + v * kLanes,
                to_float(tile.sums[r][v]) * splat(weight_scales[r]));
    }
  }

  const KVCache<T> cache;
  Lookahead<T>& ahead;
};

}  // namespace klpm

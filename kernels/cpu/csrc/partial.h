// Partial results of attention, and the one order in which they are joined.
//
// Keys are cut into spans at multiples of kSpan. Each span gives a partial result that depends on
// no other span. These are joined as a binary tree over the positions: 0 with 1, 2 with 3, then
// those two, and so on. A span that a row cannot see changes no bit. So a row's result does not
// depend on which thread or item computed a subtree, or on the other rows.
#pragma once

#include <vector>

#include "tile.h"

namespace klpm {

constexpr i64 kSpanStrips = 16, kSpan = kSpanStrips * kDepth;
constexpr float kNoPeak = -1e30f;  // Finite, so that joining two empty results gives no NaN.

// For some rows and some keys, with weights of 2**(score - peak).
struct Partial {
  float* sums;  // Of the weighted values, as [rows][width].
  float *peaks, *totals;  // The highest score, and the sum of the weights.
  i64 width;

  INLINE Partial from_row(i64 row) const {
    return {sums + row * width, peaks + row, totals + row, width};
  }

  INLINE void clear(i64 rows) const {
    std::fill_n(sums, rows * width, 0.0f);
    std::fill_n(peaks, rows, kNoPeak);
    std::fill_n(totals, rows, 0.0f);
  }

  // Takes in the result for the keys that follow these.
  NOINLINE void join(const Partial& later, i64 rows) const {
    for (i64 first = 0; first < rows; first += kLanes) {
      const i64 count = rows - first;
      const Vec own = load_first(peaks + first, count);
      const Vec other = load_first(later.peaks + first, count), peak = max(own, other);
      const Vec own_factors = exp2(own - peak), other_factors = exp2(other - peak);
      const Vec other_totals = load_first(later.totals + first, count) * other_factors;
      store_first(peaks + first, peak, count);
      store_first(totals + first, fma(load_first(totals + first, count), own_factors, other_totals),
                  count);
      for (i64 r = 0; r < std::min<i64>(count, kLanes); r++) {
        float* const to = sums + (first + r) * width;
        const float* const from = later.sums + (first + r) * later.width;
        const Vec a = splat(own_factors[r]), b = splat(other_factors[r]);
        i64 d = 0;
        for (; d + kLanes <= width; d += kLanes)
          store(to + d, fma(load(to + d), a, load(from + d) * b));
        if (const i64 n = width - d)
          store_first(to + d, fma(load_first(to + d, n), a, load_first(from + d, n) * b), n);
      }
    }
  }

  // A sink, if there is one, is a score that has a weight and no value.
  INLINE void write_average(i64 row, const float* sink, float* to, i64 count) const {
    const float total = totals[row] + (sink ? std::exp2(*sink * kLog2E - peaks[row]) : 0);
    const float scale = total == 0 ? 0 : 1 / total;
    for (i64 d = 0; d < count; d++) to[d] = sums[row * width + d] * scale;
  }
};

// Room for the partial results that wait while a thread goes through the keys before `end`.
class PartialStack {
 public:
  PartialStack(i64 rows, i64 width, i64 end)
      : rows_(rows), width_(width), level_size_(round_up(rows * (width + 2), 16)) {
    thread_local std::vector<Line> memory;  // Too much for the call stack, with a long context.
    const i64 levels = 65 - __builtin_clzll(end / kSpan + 1);
    memory.resize(std::max<size_t>(memory.size(), levels * level_size_ / 16));
    start_ = (float*)memory.data();
  }

  INLINE Partial operator[](i64 level) const {
    float *const sums = start_ + level * level_size_, *const peaks = sums + rows_ * width_;
    return {sums, peaks, peaks + rows_, width_};
  }

 private:
  struct alignas(64) Line { float values[16]; };

  const i64 rows_, width_, level_size_;
  float* start_;
};

// Says when to join, for subtrees that come from left to right and wait on a stack.
class JoinOrder {
 public:
  static constexpr i64 kMostWaiting = 34;

  i64 waiting() const { return waiting_; }

  // Pushes the subtree that begins at `start`. Returns how often the top two must then be joined,
  // given where the next begins. After the last, `next` is 0.
  i64 push(u32 start, u32 next) {
    const i64 before = waiting_;
    heights_[waiting_++] = height_of(start);
    while (waiting_ > 1 && heights_[waiting_ - 1] <= height_of(next)) waiting_--;
    return before + 1 - waiting_;
  }

 private:
  // How high in the tree the two sides of this position meet.
  static int height_of(u32 position) { return position ? __builtin_ctz(position) : 32; }

  int heights_[kMostWaiting];
  i64 waiting_ = 0;
};

}  // namespace klpm

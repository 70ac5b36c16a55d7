// One layer's keys and values, laid out as the right operands that attention multiplies by.
//
// A strip is kDepth consecutive slots of one head. Its keys are [slots / kLanes][dims / kDepth]
// blocks with a column per slot. Its values are [dims / kLanes] blocks with a row per slot.
//
// In an integer cache, each key and each value has a float scale, and those end the strip. An int16
// key is scaled to a length of kLongest, as queries are, so that their product fits in int32.
// Everything else is scaled so that its largest element fills the type.
#pragma once

#include <limits>

#include "tile.h"

namespace klpm {

constexpr i64 kMaxHeadDim = 512;

constexpr float kLongest = 32767;

// These two norms are above zero, so they can be divisors. NaN and infinity pass through.
INLINE float length_of(const float* x, i64 count) {
  Vec squares = splat(0);
  for (i64 k = 0; k < count; k += kLanes) {
    const Vec part = load_first(x + k, count - k);
    squares = fma(part, part, squares);
  }
  return std::sqrt(sum_of(squares) + 1e-36f);
}

INLINE float largest_in(const float* x, i64 count) {
  Vec largest = splat(1e-18f), not_a_number = splat(0);
  for (i64 k = 0; k < count; k += kLanes) {
    const Vec part = load_first(x + k, count - k);
    largest = max(largest, max(part, -part));
    not_a_number = fma(part, splat(0), not_a_number);
  }
  return max_of(largest) + sum_of(not_a_number);
}

// Keys have a few channels far larger than the rest, which would leave the rest with few of
// an int8's levels. A Hadamard transform spreads them out. Queries get the same, so no score
// changes. kernels/reference.py has it as a matrix.
INLINE void spread_outliers(const float* x, i64 count, float* out) {
  const i64 run = i64{1} << __builtin_ctzll(count);  // The largest power of two that divides it.
  std::copy_n(x, count, out);
  if (run < kDepth) return;
  for (i64 k = 0; k < count; k += kLanes) {
    Vec part = load(out + k) * splat(1 / std::sqrt(float(run)));
    UNROLL for (int distance = 1; distance < kLanes; distance *= 2)
      part = butterfly(part, distance);
    store(out + k, part);
  }
  for (i64 distance = kLanes; distance < run; distance *= 2)
    for (i64 k = 0; k < count; k += kLanes) {
      if (k & distance) continue;
      const Vec low = load(out + k), high = load(out + k + distance);
      store(out + k, low + high);
      store(out + k + distance, low - high);
    }
}

template <class T> struct KVCache {
  T *keys, *values;
  i64 strips, heads, kv_heads, head_dim;

  i64 padded_dim() const { return round_up(head_dim, 2 * kLanes); }
  i64 strip_size() const {
    constexpr i64 kScaleSize = kInteger<T> ? sizeof(float) / sizeof(T) : 0;
    return kDepth * (padded_dim() + kScaleSize);
  }
  float* scales_of(const T* strip) const { return (float*)(strip + kDepth * padded_dim()); }

  // Heads alternate in runs of strips. A head's neighbouring strips are then neighbours in memory,
  // and a pool that is barely used touches one huge page rather than one for each head.
  i64 offset(i64 kv_head, i64 strip) const {
    constexpr size_t kRunStrips = 32;
    const i64 within = size_t(strip) % kRunStrips, first = strip - within;
    const i64 run = std::min<i64>(kRunStrips, strips - first);
    return (first * kv_heads + kv_head * run + within) * strip_size();
  }

  // The padding dimensions of a key are written too: attention multiplies them by zero.
  void write(i64 kv_head, i64 slot, const float* key, const float* value) const {
    alignas(64) T k[kMaxHeadDim], v[kMaxHeadDim];
    const i64 dims = head_dim, padded = padded_dim();
    const i64 strip = offset(kv_head, slot / kDepth), within = slot % kDepth;
    if constexpr (kInteger<T>) {
      float spread[kMaxHeadDim];
      if (sizeof(T) == 1) {
        spread_outliers(key, dims, spread);
        key = spread;
      }
      const float key_size = sizeof(T) == 1 ? largest_in(key, dims) : length_of(key, dims);
      scales_of(keys + strip)[within] = round_into(k, key, key_size);
      scales_of(values + strip)[within] = round_into(v, value, largest_in(value, dims));
    } else {
      for (i64 d = 0; d < dims; d++) {
        narrow(key[d], k[d]);
        narrow(value[d], v[d]);
      }
      for (i64 d = dims; d < padded; d++) k[d] = v[d] = T{};
    }
    T* key_blocks = keys + strip + within / kLanes * kLanes * padded;
    T* key_column = key_blocks + in_block<T>(0, within % kLanes);
    constexpr i64 kRun = kPaired<T> ? 2 : 1;
    for (i64 d = 0; d < padded; d += kRun)
      std::memcpy(key_column + d * kLanes, k + d, kRun * sizeof(T));
    T* value_row = values + strip + in_block<T>(within, 0);
    for (i64 d = 0; d < padded; d += kLanes)
      UNROLL for (i64 lane = 0; lane < kLanes; lane++)
        value_row[d * kDepth + lane * kRun] = v[d + lane];
  }

  // Rounds a head so that `size` would become the largest integer. Returns the scale.
  float round_into(T* to, const float* x, float size) const {
    constexpr float kLargest = std::numeric_limits<T>::max();
    alignas(64) i16 wide[kMaxHeadDim];
    const i64 padded = padded_dim();
    pack_left(x, head_dim, wide, 1, 0, kLargest / size);
    std::fill(wide + round_up(head_dim, kDepth), wide + padded, 0);
    std::copy_n(wide, padded, to);
    return size / kLargest;
  }

  // Copies a strip of values with zeros in the slots from `used` on. Those may hold NaN, which a
  // weight of zero would not cancel.
  void copy_used_values(const T* strip, i64 used, T* to) const {
    using Word = std::conditional_t<sizeof(T) == 2, uint16_t, u32>;
    Word mask[kBlockSize];
    for (int i = 0; i < kBlockSize; i++) {
      const int slot = kPaired<T> ? i / (2 * kLanes) * 2 + i % 2 : i / kLanes;
      mask[i] = slot < int(used) ? ~Word{} : 0;
    }
    for (i64 block = 0; block < strip_size(); block += kBlockSize)
      for (int i = 0; i < kBlockSize; i++)
        to[block + i] = bit_cast<T>(Word(bit_cast<Word>(strip[block + i]) & mask[i]));
  }
};

}  // namespace klpm

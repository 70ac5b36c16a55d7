// One layer's keys and values, laid out as the right operands that attention multiplies by.
//
// A strip is kDepth consecutive slots of one head. Its keys are [slots / kLanes][dims / kDepth]
// blocks with a column per slot. Its values are [dims / kLanes] blocks with a row per slot.
#pragma once

#include "tile.h"

namespace klpm {

constexpr i64 kMaxHeadDim = 256;

template <class T> struct KVCache {
  T *keys, *values;
  i64 strips, heads, kv_heads, head_dim;

  i64 padded_dim() const { return round_up(head_dim, 2 * kLanes); }
  i64 strip_size() const { return kDepth * padded_dim(); }
  i64 offset(i64 kv_head, i64 strip) const { return (kv_head * strips + strip) * strip_size(); }

  // The padding dimensions of a key are written too: attention multiplies them by zero.
  void write(i64 kv_head, i64 slot, const float* key, const float* value) const {
    alignas(64) T k[kMaxHeadDim], v[kMaxHeadDim];
    const i64 dims = head_dim, padded = padded_dim();
    for (i64 d = 0; d < dims; d++) {
      narrow(key[d], k[d]);
      narrow(value[d], v[d]);
    }
    for (i64 d = dims; d < padded; d++) k[d] = v[d] = T{};
    const i64 strip = offset(kv_head, slot / kDepth), within = slot % kDepth;
    T* key_column = keys + strip + within / kLanes * kLanes * padded + in_block<T>(0, within % kLanes);
    constexpr i64 kRun = kPaired<T> ? 2 : 1;
    for (i64 d = 0; d < padded; d += kRun)
      std::memcpy(key_column + d * kLanes, k + d, kRun * sizeof(T));
    T* value_row = values + strip + in_block<T>(within, 0);
    for (i64 d = 0; d < padded; d += kLanes)
      UNROLL for (i64 lane = 0; lane < kLanes; lane++) value_row[d * kDepth + lane * kRun] = v[d + lane];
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

// The register-blocked product that the matmul and both halves of attention are made of.
//
// The right operand (weights, keys, values) is stored in blocks of kDepth rows by kLanes columns.
// In bfloat16 and in integers the rows of a block are interleaved in pairs, as the dot-product
// instructions read them. The left operand is stored as [depth / kDepth][rows][kDepth].
#pragma once

#include <algorithm>
#include <type_traits>

#include "vector_math.h"

namespace klpm {

constexpr int kDepth = 16;
constexpr int kBlockSize = kDepth * kLanes;

template <class T> constexpr bool kInteger = std::is_integral_v<T>;
template <class T> constexpr bool kPaired = std::is_same_v<T, bf16> || kInteger<T>;
template <class T> constexpr bool kUsesDot = std::is_same_v<T, bf16> && kHasBf16Dot;
template <class T>
using Left = std::conditional_t<kInteger<T>, i16, std::conditional_t<kUsesDot<T>, bf16, float>>;

template <class T> constexpr i64 in_block(i64 row, i64 column) {
  return kPaired<T> ? (row / 2 * kLanes + column) * 2 + row % 2 : row * kLanes + column;
}

// Writes one row of a left operand, padded with zeros to a multiple of kDepth.
template <class L>
INLINE void pack_left(const float* x, i64 depth, L* tile, i64 rows, i64 row, float factor = 1) {
  for (i64 k = 0; k < round_up(depth, kDepth); k += kLanes)
    store(tile + (k / kDepth * rows + row) * kDepth + k % kDepth,
          load_first(x + k, depth - k) * splat(factor));
}

template <int Rows> struct Tile {
  Vec sums[Rows][2];

  INLINE Tile() {
    UNROLL for (int r = 0; r < Rows; r++) sums[r][0] = sums[r][1] = splat(0);
  }

  // Adds `left` (Rows by kDepth) times the two blocks side by side. `between` runs once for each
  // pair of block rows, which lets the caller spread its prefetches over the arithmetic.
  template <class T, class Between>
  INLINE void add(const Left<T>* left, const T* first, const T* second, Between between) {
    _Pragma("GCC unroll 2") for (int pair = 0; pair < kDepth / 2; pair++) {
      const T *b0 = first + pair * 2 * kLanes, *b1 = second + pair * 2 * kLanes;
      const Left<T>* a = left + pair * 2;
      between();
      if constexpr (kUsesDot<T>) {
        Bits x0 = load_bits(b0), x1 = load_bits(b1);
        UNROLL for (int r = 0; r < Rows; r++) {
          u32 both;
          std::memcpy(&both, a + r * kDepth, sizeof both);
          sums[r][0] = dot_pairs(splat_word(both), x0, sums[r][0]);
          sums[r][1] = dot_pairs(splat_word(both), x1, sums[r][1]);
        }
      } else if constexpr (kPaired<T>) {
        add_row(a, low_halves(load_bits(b0)), low_halves(load_bits(b1)));
        // With 16 registers the pairs must be loaded again: keeping them would spill a sum.
        if constexpr (kLanes == 8) asm("" : "+r"(b0), "+r"(b1));
        add_row(a + 1, high_halves(load_bits(b0)), high_halves(load_bits(b1)));
      } else {
        add_row(a, load(b0), load(b1));
        add_row(a + 1, load(b0 + kLanes), load(b1 + kLanes));
      }
    }
  }

 private:
  INLINE void add_row(const float* a, Vec x0, Vec x1) {
    UNROLL for (int r = 0; r < Rows; r++) {
      Vec scale = splat(a[r * kDepth]);
      sums[r][0] = fma(scale, x0, sums[r][0]);
      sums[r][1] = fma(scale, x1, sums[r][1]);
    }
  }
};

// The same product of int16 with int16 or int8. The caller's scales must keep the sums in int32.
template <int Rows> struct IntegerTile {
  Bits sums[Rows][2];

  INLINE IntegerTile() {
    UNROLL for (int r = 0; r < Rows; r++) sums[r][0] = sums[r][1] = Bits{};
  }

  template <class T> INLINE void add(const i16* left, const T* first, const T* second) {
    UNROLL for (int pair = 0; pair < kDepth / 2; pair++) {
      const Bits x0 = load_pairs(first + pair * 2 * kLanes);
      const Bits x1 = load_pairs(second + pair * 2 * kLanes);
      UNROLL for (int r = 0; r < Rows; r++) {
        const Bits both = splat_word(read<u32>(left + r * kDepth + pair * 2));
        sums[r][0] = dot_shorts(both, x0, sums[r][0]);
        pin(sums[r][0]);
        sums[r][1] = dot_shorts(both, x1, sums[r][1]);
        pin(sums[r][1]);
      }
    }
  }
};

// Calls `body` with `rows` (1 to kTileRows) as a compile-time constant.
template <int Rows = kTileRows, class Body> INLINE void with_rows(i64 rows, Body body) {
  if (rows == Rows) return body(std::integral_constant<int, Rows>{});
  if constexpr (Rows > 1) with_rows<Rows - 1>(rows, body);
}

// Cuts rows into tiles of nearly equal height, because a short last tile would stall the FMA units.
struct RowTiles {
  i64 rows, count, height;
  explicit RowTiles(i64 rows)
      : rows(rows), count(ceil_div(rows, kTileRows)), height(count ? ceil_div(rows, count) : 0) {}
  i64 first(i64 tile) const { return tile * height; }
  i64 size(i64 tile) const { return std::min(height, rows - first(tile)); }
};

}  // namespace klpm

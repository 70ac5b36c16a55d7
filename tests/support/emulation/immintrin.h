// Stands in for <immintrin.h>, so that the code of every instruction set runs on plain AVX2.
//
// Each EMULATE_ macro switches on the kernels' real code for one extension. The intrinsics that it
// calls are defined here in the kernels' namespace, where they hide the compiler's. They follow
// Intel's descriptions. One that is missing fails the build with "target specific option mismatch".
#pragma once

#include_next <immintrin.h>

#include <algorithm>
#include <cmath>

#include "basics.h"

// Forced inlining and unrolling only buy speed, and would make these builds several times slower.
#undef INLINE
#undef INLINE_LAMBDA
#undef UNROLL
#define INLINE inline
#define INLINE_LAMBDA
#define UNROLL

namespace klpm {

template <class T, int Count> struct Lanes {
  T at[Count];
};

template <class T, class Vector> auto lanes_of(const Vector& vector) {
  return read<Lanes<T, sizeof vector / sizeof(T)>>(&vector);
}

// A vector whose lane i is `value(i)`.
template <class Vector, class T, class Value> Vector from_lanes(Value value) {
  Lanes<T, sizeof(Vector) / sizeof(T)> lanes;
  for (size_t i = 0; i < sizeof(Vector) / sizeof(T); i++) lanes.at[i] = value(i);
  return bit_cast<Vector>(lanes);
}

// Each 32-bit sum gains the products of the elements that share its lane, and wraps around.
template <class A, class B, class Vector> Vector add_products(Vector sums, Vector a, Vector b) {
  constexpr int kEach = sizeof(u32) / sizeof(A);
  const auto before = lanes_of<u32>(sums);
  const auto left = lanes_of<A>(a);
  const auto right = lanes_of<B>(b);
  return from_lanes<Vector, u32>([&](int i) {
    u32 sum = before.at[i];
    for (int k = i * kEach; k < (i + 1) * kEach; k++) sum += left.at[k] * right.at[k];
    return sum;
  });
}

// The emulated instructions are few, and worth optimizing where the rest of the build is not.
#define EMULATED inline __attribute__((noinline, flatten, optimize("O3")))

#ifdef EMULATE_AVXVNNI
#define __AVXVNNI__ 1
EMULATED __m256i _mm256_dpbusd_avx_epi32(__m256i sums, __m256i a, __m256i b) {
  return add_products<u8, i8>(sums, a, b);
}
EMULATED __m256i _mm256_dpwssd_avx_epi32(__m256i sums, __m256i a, __m256i b) {
  return add_products<i16, i16>(sums, a, b);
}
#endif

#ifdef EMULATE_AVX512F
#define __AVX512F__ 1

// No register holds 16 lanes here. The kernels' assembly is empty: it only steers the compiler.
#define asm(...) asm("")
#define volatile(...) volatile("")

inline __m256 half_of(const __m512& x, int i) { return read<__m256>((const u8*)&x + 32 * i); }
inline __m256i half_of(const __m512i& x, int i) { return read<__m256i>((const u8*)&x + 32 * i); }
inline __m128i half_of(const __m256i& x, int i) { return read<__m128i>((const u8*)&x + 16 * i); }

// An instruction that does to each half what its AVX2 namesake does.
#define BY_HALVES(Result, name)                                                   \
  template <class... Vectors> EMULATED Result _mm512_##name(Vectors... vectors) { \
    const decltype(_mm256_##name(half_of(vectors, 0)...)) halves[] = {            \
        _mm256_##name(half_of(vectors, 0)...),                                    \
        _mm256_##name(half_of(vectors, 1)...),                                    \
    };                                                                            \
    return read<Result>(halves);                                                  \
  }
BY_HALVES(__m512, cvtepi32_ps)
BY_HALVES(__m512, cvtph_ps)
BY_HALVES(__m512, fmadd_ps)
BY_HALVES(__m512, max_ps)
BY_HALVES(__m512i, abs_epi8)
BY_HALVES(__m512i, add_epi16)
BY_HALVES(__m512i, cvtepi8_epi16)
BY_HALVES(__m512i, cvtps_epi32)
BY_HALVES(__m512i, madd_epi16)
BY_HALVES(__m512i, maddubs_epi16)
BY_HALVES(__m512i, shuffle_epi8)

EMULATED __m512 _mm512_set1_ps(float x) {
  return from_lanes<__m512, float>([&](int) { return x; });
}
EMULATED __m512i _mm512_broadcast_i32x4(__m128i x) {
  return from_lanes<__m512i, i32>([&](int i) { return lanes_of<i32>(x).at[i % 4]; });
}
inline __m512 _mm512_loadu_ps(const float* from) { return read<__m512>(from); }
inline void _mm512_storeu_ps(float* to, __m512 x) { std::memcpy(to, &x, sizeof x); }

// Memory behind a lane that is masked out is not touched.
EMULATED __m512 _mm512_maskz_loadu_ps(__mmask16 mask, const float* from) {
  return from_lanes<__m512, float>([&](int i) { return mask >> i & 1 ? from[i] : 0; });
}
EMULATED void _mm512_mask_storeu_ps(float* to, __mmask16 mask, __m512 x) {
  for (int i = 0; i < 16; i++)
    if (mask >> i & 1) to[i] = x[i];
}
EMULATED __m512 _mm512_mask_mov_ps(__m512 rest, __mmask16 mask, __m512 x) {
  return from_lanes<__m512, float>([&](int i) { return mask >> i & 1 ? x[i] : rest[i]; });
}
EMULATED __mmask64 _mm512_movepi8_mask(__m512i x) {
  const u32 low = _mm256_movemask_epi8(half_of(x, 0)), high = _mm256_movemask_epi8(half_of(x, 1));
  return __mmask64{high} << 32 | low;
}
EMULATED __m512i _mm512_mask_sub_epi8(__m512i rest, __mmask64 mask, __m512i a, __m512i b) {
  const auto differences = lanes_of<u8>((__v64qu)a - (__v64qu)b);
  auto result = lanes_of<u8>(rest);
  for (; mask; mask &= mask - 1) {
    const int i = __builtin_ctzll(mask);
    result.at[i] = differences.at[i];
  }
  return bit_cast<__m512i>(result);
}

EMULATED __m512i _mm512_cvtepi8_epi32(__m128i x) {
  return from_lanes<__m512i, i32>([&](int i) { return lanes_of<i8>(x).at[i]; });
}
EMULATED __m256i _mm512_cvtsepi32_epi16(__m512i x) {
  const auto ints = lanes_of<i32>(x);
  return from_lanes<__m256i, i16>([&](int i) { return std::clamp(ints.at[i], -32768, 32767); });
}

template <class Combine> float fold_lanes(__m512 x, Combine combine) {
  for (int width = 8; width > 0; width /= 2)
    for (int i = 0; i < width; i++) x[i] = combine(x[i + width], x[i]);
  return x[0];
}
EMULATED float _mm512_reduce_add_ps(__m512 x) {
  return fold_lanes(x, [](float a, float b) { return a + b; });
}
EMULATED float _mm512_reduce_max_ps(__m512 x) {
  return fold_lanes(x, [](float a, float b) { return a > b ? a : b; });
}

// What is left after rounding down, which is zero for an infinity.
EMULATED __m512 _mm512_reduce_ps(__m512 x, int mode) {
  if (mode != (_MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC)) __builtin_trap();
  return from_lanes<__m512, float>(
      [&](int i) { return std::isinf(x[i]) ? 0 : x[i] - std::floor(x[i]); });
}
EMULATED __m512 _mm512_scalef_ps(__m512 y, __m512 x) {
  return from_lanes<__m512, float>([&](int i) { return y[i] * std::exp2(double{std::floor(x[i])}); });
}
#endif

#ifdef EMULATE_AVX512VNNI
#define __AVX512VNNI__ 1
EMULATED __m512i _mm512_dpbusd_epi32(__m512i sums, __m512i a, __m512i b) {
  return add_products<u8, i8>(sums, a, b);
}
EMULATED __m512i _mm512_dpwssd_epi32(__m512i sums, __m512i a, __m512i b) {
  return add_products<i16, i16>(sums, a, b);
}
#endif

// These flush denormals. So does all arithmetic in the kernels.
#ifdef EMULATE_AVX512BF16
#define __AVX512BF16__ 1
EMULATED __m512 _mm512_dpbf16_ps(__m512 sums, __m512bh a, __m512bh b) {
  const __v16su left = (__v16su)a, right = (__v16su)b;
  sums = _mm512_fmadd_ps((__m512)(left & 0xffff0000), (__m512)(right & 0xffff0000), sums);
  return _mm512_fmadd_ps((__m512)(left << 16), (__m512)(right << 16), sums);
}
EMULATED __m256bh _mm512_cvtneps_pbh(__m512 x) {
  return from_lanes<__m256bh, uint16_t>([&](int i) -> u32 {
    const u32 bits = lanes_of<u32>(x).at[i], top = bits >> 16;
    if (std::isnan(x[i])) return top | 0x40;
    if ((bits & 0x7f800000) == 0) return top & 0x8000;
    return (bits + 0x7fff + (top & 1)) >> 16;
  });
}
#endif

}  // namespace klpm

// One vector type and its operations, for the instruction set that this library is built for.
#pragma once

#include <immintrin.h>

#include <cmath>
#include <initializer_list>

#include "basics.h"

namespace klpm {

INLINE float widen(float x) { return x; }
INLINE float widen(bf16 x) { return bit_cast<float>(u32{x.bits} << 16); }
INLINE float widen(f16 x) { return _cvtsh_ss(x.bits); }

INLINE void narrow(float x, float& to) { to = x; }
INLINE void narrow(float x, f16& to) { to.bits = _cvtss_sh(x, _MM_FROUND_TO_NEAREST_INT); }
INLINE void narrow(float x, bf16& to) {
  u32 bits = bit_cast<u32>(x);
  to.bits = x != x ? 0x7fc0 : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

#ifdef __AVX512F__

using Vec = __m512;
constexpr int kLanes = 16;
constexpr int kTileRows = 12;  // Times two vectors: 24 of the 32 registers hold sums.

INLINE __mmask16 first_lanes(i64 n) { return n >= kLanes ? 0xffff : n <= 0 ? 0 : (1u << n) - 1; }
INLINE Vec splat(float x) { return _mm512_set1_ps(x); }
INLINE Vec load(const float* p) { return _mm512_loadu_ps(p); }
INLINE Vec load(const f16* p) { return _mm512_cvtph_ps(_mm256_loadu_si256((const __m256i*)p)); }
INLINE void store(float* p, Vec x) { _mm512_storeu_ps(p, x); }
INLINE Vec load_first(const float* p, i64 n) { return _mm512_maskz_loadu_ps(first_lanes(n), p); }
INLINE void store_first(float* p, Vec x, i64 n) { _mm512_mask_storeu_ps(p, first_lanes(n), x); }
INLINE Vec keep_first(Vec x, i64 n, Vec rest) {
  return _mm512_mask_mov_ps(rest, first_lanes(n), x);
}
INLINE Vec fma(Vec a, Vec b, Vec c) { return _mm512_fmadd_ps(a, b, c); }
INLINE Vec max(Vec a, Vec b) { return _mm512_max_ps(a, b); }
INLINE float sum_of(Vec x) { return _mm512_reduce_add_ps(x); }
INLINE float max_of(Vec x) { return _mm512_reduce_max_ps(x); }
INLINE Vec fraction(Vec x) {
  return _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
}
INLINE Vec times_two_to_floor(Vec y, Vec x) { return _mm512_scalef_ps(y, x); }
INLINE Vec clamp_exponent(Vec x) { return x; }

#else

using Vec = __m256;
constexpr int kLanes = 8;
constexpr int kTileRows = 6;  // Times two vectors: 12 of the 16 registers hold sums.

INLINE __m256i first_lanes(i64 n) {
  int count = n >= kLanes ? kLanes : n <= 0 ? 0 : n;
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
INLINE Vec splat(float x) { return _mm256_set1_ps(x); }
INLINE Vec load(const float* p) { return _mm256_loadu_ps(p); }
INLINE Vec load(const f16* p) { return _mm256_cvtph_ps(_mm_loadu_si128((const __m128i*)p)); }
INLINE void store(float* p, Vec x) { _mm256_storeu_ps(p, x); }
INLINE Vec load_first(const float* p, i64 n) {
  return n >= kLanes ? load(p) : _mm256_maskload_ps(p, first_lanes(n));
}
INLINE void store_first(float* p, Vec x, i64 n) {
  n >= kLanes ? store(p, x) : _mm256_maskstore_ps(p, first_lanes(n), x);
}
INLINE Vec keep_first(Vec x, i64 n, Vec rest) {
  return _mm256_blendv_ps(rest, x, _mm256_castsi256_ps(first_lanes(n)));
}
INLINE Vec fma(Vec a, Vec b, Vec c) { return _mm256_fmadd_ps(a, b, c); }
INLINE Vec max(Vec a, Vec b) { return _mm256_max_ps(a, b); }
template <class Combine> INLINE float fold(Vec x, Combine combine) {
  x = combine(x, _mm256_permute2f128_ps(x, x, 1));
  x = combine(x, _mm256_permute_ps(x, 0x4e));
  return combine(x, _mm256_permute_ps(x, 0xb1))[0];
}
INLINE float sum_of(Vec x) { return fold(x, [](Vec a, Vec b) { return a + b; }); }
INLINE float max_of(Vec x) { return fold(x, [](Vec a, Vec b) { return max(a, b); }); }
INLINE Vec fraction(Vec x) { return x - _mm256_floor_ps(x); }
INLINE Vec times_two_to_floor(Vec y, Vec x) {
  __m256i exponent = _mm256_cvtps_epi32(_mm256_floor_ps(x) + splat(127));
  return y * _mm256_castsi256_ps(_mm256_slli_epi32(exponent, 23));
}
// -127 has the exponent bits of zero. The operand order lets NaN through.
INLINE Vec clamp_exponent(Vec x) { return _mm256_min_ps(splat(127), max(splat(-127), x)); }

#endif

typedef u32 Bits __attribute__((vector_size(sizeof(Vec))));

INLINE Bits load_bits(const void* p) {
  Bits bits;
  std::memcpy(&bits, p, sizeof bits);
  return bits;
}
INLINE Vec low_halves(Bits pairs) { return (Vec)(pairs << 16); }
#ifdef __AVX512F__
INLINE Vec high_halves(Bits pairs) { return (Vec)(pairs & 0xffff0000); }
#else
// The mask stays in memory. In one of only 16 registers, it makes a full tile spill its sums.
INLINE Vec high_halves(Bits pairs) {
  static constexpr Bits kMask = Bits{} + 0xffff0000;
  asm("vpand %1, %0, %0" : "+x"(pairs) : "m"(kMask));
  return (Vec)pairs;
}
#endif

constexpr float kLog2E = 1.44269504f;

// 2**x, to a relative error of 2e-7. Minus infinity gives zero.
INLINE Vec exp2(Vec x) {
  x = clamp_exponent(x);
  Vec f = fraction(x), y = splat(1.8775767e-3f);
  for (float c : {8.9893397e-3f, 5.5826318e-2f, 2.4015361e-1f, 6.9315308e-1f, 1.0f})
    y = fma(y, f, splat(c));
  return times_two_to_floor(y, x);
}

// The same for x <= 0, in fewer instructions and to a relative error of 4e-6.
INLINE Vec rough_exp2(Vec x) {
  if constexpr (kLanes == 16) {  // Splitting x and scaling are one instruction each.
    Vec f = fraction(x), y = splat(1.3426684e-2f);
    for (float c : {5.2242474e-2f, 2.4128021e-1f, 6.9304484e-1f, 1.0f}) y = fma(y, f, splat(c));
    return times_two_to_floor(y, x);
  }
  // Adding this leaves the nearest integer, as an exponent, in the lowest bits of the float.
  const Vec magic = splat(0x1.8p23f + 127);
  x = max(splat(-127), x);  // -127 has the exponent bits of zero. The order lets NaN through.
  const Vec shifted = x + magic, f = x - (shifted - magic);
  Vec y = splat(9.5828479e-3f);
  for (float c : {5.5906426e-2f, 2.4024099e-1f, 6.9312419e-1f, 1.0f}) y = fma(y, f, splat(c));
  return y * (Vec)((Bits)shifted << 23);
}

// kernels/activations.py describes these.
enum Activation : i64 { kSilu, kGelu, kClampedSilu };

// The operand order lets NaN through.
INLINE Vec at_most(Vec x, float limit) { return -max(splat(-limit), -x); }

// Each is x times a sigmoid, since the (1 + tanh(y)) / 2 of GELU is sigmoid(2 * y).
INLINE Vec activate(Vec x, i64 activation) {
  constexpr float kLinear = 1.59576912f, kCubic = kLinear * 0.044715f;  // From 2 * sqrt(2 / pi).
  if (activation == kClampedSilu) x = at_most(x, 7);
  Vec logit = x;
  if (activation == kGelu) logit *= fma(x * x, splat(kCubic), splat(kLinear));
  if (activation == kClampedSilu) logit *= splat(1.702f);
  return x / (splat(1) + exp2(logit * splat(-kLog2E)));
}

// What multiplies the activated gate.
INLINE Vec up_factor(Vec up, i64 activation) {
  return activation == kClampedSilu ? max(splat(-7), at_most(up, 7)) + splat(1) : up;
}

#if defined(__AVX512BF16__)
constexpr bool kHasBf16Dot = true;
INLINE Vec dot_pairs(Bits a, Bits b, Vec sum) {
  return _mm512_dpbf16_ps(sum, (__m512bh)a, (__m512bh)b);
}
INLINE void store(bf16* p, Vec x) {
  _mm256_storeu_si256((__m256i*)p, (__m256i)_mm512_cvtneps_pbh(x));
}
#else
constexpr bool kHasBf16Dot = false;
Vec dot_pairs(Bits a, Bits b, Vec sum);  // Never called.
#endif

}  // namespace klpm

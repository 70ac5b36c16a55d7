// The primitives for AVX2. isa_x86.h has those that differ only in their width.
#pragma once

namespace klpm {

#define INTRINSIC(name) _mm256_##name
using Raw = __m256i;
typedef u32 Bits __attribute__((vector_size(sizeof(Raw))));
using Vec = __m256;
constexpr int kLanes = 8;
constexpr bool kHasBf16Dot = false;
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
// The mask stays in memory. In one of only 16 registers, it makes a full tile spill its sums.
INLINE Vec high_halves(Bits pairs) {
  static constexpr Bits kMask = Bits{} + 0xffff0000;
  asm("vpand %1, %0, %0" : "+x"(pairs) : "m"(kMask));
  return (Vec)pairs;
}

INLINE Bits repeat_table(const i8* table) {
  return (Bits)_mm256_broadcastsi128_si256(read<__m128i>(table));
}
INLINE Bits load_widened(const i8* p) { return (Bits)_mm256_cvtepi8_epi32(_mm_loadu_si64(p)); }
INLINE Bits load_pairs(const i8* p) { return (Bits)_mm256_cvtepi8_epi16(read<__m128i>(p)); }
INLINE void store(i16* p, Vec x) {
  const Raw ints = INTRINSIC(cvtps_epi32)(x);
  const __m128i low = _mm256_castsi256_si128(ints), high = _mm256_extracti128_si256(ints, 1);
  _mm_storeu_si128((__m128i*)p, _mm_packs_epi32(low, high));
}
INLINE Bits with_signs(Bits x, Bits signs) { return (Bits)_mm256_sign_epi8((Raw)x, (Raw)signs); }

#ifdef __AVXVNNI__
#define VNNI(name) _mm256_##name##_avx_epi32
#endif

}  // namespace klpm

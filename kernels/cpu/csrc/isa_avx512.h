// The primitives for AVX-512. isa_x86.h has those that differ only in their width.
#pragma once

namespace klpm {

#define INTRINSIC(name) _mm512_##name
using Raw = __m512i;
typedef u32 Bits __attribute__((vector_size(sizeof(Raw))));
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
INLINE Vec high_halves(Bits pairs) { return (Vec)(pairs & 0xffff0000); }

INLINE Bits repeat_table(const i8* table) {
  return (Bits)_mm512_broadcast_i32x4(read<__m128i>(table));
}
INLINE Bits load_widened(const i8* p) { return (Bits)_mm512_cvtepi8_epi32(read<__m128i>(p)); }
INLINE Bits load_pairs(const i8* p) { return (Bits)_mm512_cvtepi8_epi16(read<__m256i>(p)); }
INLINE void store(i16* p, Vec x) {
  _mm256_storeu_si256((__m256i*)p, _mm512_cvtsepi32_epi16(INTRINSIC(cvtps_epi32)(x)));
}
INLINE Bits with_signs(Bits x, Bits signs) {
  return (Bits)_mm512_mask_sub_epi8((Raw)x, _mm512_movepi8_mask((Raw)signs), Raw{}, (Raw)x);
}

#ifdef __AVX512VNNI__
#define VNNI(name) _mm512_##name##_epi32
#endif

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
#endif

}  // namespace klpm

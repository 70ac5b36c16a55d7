// Integer vector operations, for the instruction set that this library is built for.
#pragma once

#include "simd.h"

namespace klpm {

#ifdef __AVX512F__
#define INTRINSIC(name) _mm512_##name
using Raw = __m512i;
#else
#define INTRINSIC(name) _mm256_##name
using Raw = __m256i;
#endif

INLINE Bits splat_word(u32 word) { return Bits{} + word; }
INLINE Bits splat_byte(u8 byte) { return splat_word(0x01010101u * byte); }
INLINE Vec to_float(Bits ints) { return INTRINSIC(cvtepi32_ps)((Raw)ints); }
INLINE Bits to_nearest_int(Vec x) { return (Bits)INTRINSIC(cvtps_epi32)(x); }

// Keeps the compiler from reordering a chain of integer additions, which would spill registers.
INLINE void pin(Bits& sum) { asm("" : "+v"(sum)); }

// Unsigned bytes times signed ones, with neighbours added into int16. That addition saturates.
INLINE Bits multiply_bytes(Bits unsigned_bytes, Bits signed_bytes) {
  return (Bits)INTRINSIC(maddubs_epi16)((Raw)unsigned_bytes, (Raw)signed_bytes);
}
// int16 times int16, with neighbours added into int32.
INLINE Bits multiply_shorts(Bits a, Bits b) { return (Bits)INTRINSIC(madd_epi16)((Raw)a, (Raw)b); }
INLINE Bits widen_shorts(Bits shorts) { return multiply_shorts(shorts, splat_word(0x00010001)); }
// Wraps around.
INLINE Bits add_shorts(Bits a, Bits b) { return (Bits)INTRINSIC(add_epi16)((Raw)a, (Raw)b); }
INLINE Bits abs_bytes(Bits bytes) { return (Bits)INTRINSIC(abs_epi8)((Raw)bytes); }
INLINE Bits look_up(Bits table, Bits nibbles) {
  return (Bits)INTRINSIC(shuffle_epi8)((Raw)table, (Raw)nibbles);
}
INLINE Bits load_pairs(const i16* p) { return load_bits(p); }

#ifdef __AVX512F__

INLINE Bits repeat_table(const i8* table) {
  return (Bits)_mm512_broadcast_i32x4(read<__m128i>(table));
}
INLINE Bits load_widened(const i8* p) { return (Bits)_mm512_cvtepi8_epi32(read<__m128i>(p)); }
INLINE Bits load_pairs(const i8* p) { return (Bits)_mm512_cvtepi8_epi16(read<__m256i>(p)); }
INLINE void store(i16* p, Vec x) {
  _mm256_storeu_si256((__m256i*)p, _mm512_cvtsepi32_epi16((Raw)to_nearest_int(x)));
}
// Negates the bytes of `x` where those of `signs` are negative.
INLINE Bits with_signs(Bits x, Bits signs) {
  return (Bits)_mm512_mask_sub_epi8((Raw)x, _mm512_movepi8_mask((Raw)signs), Raw{}, (Raw)x);
}

#else

INLINE Bits repeat_table(const i8* table) {
  return (Bits)_mm256_broadcastsi128_si256(read<__m128i>(table));
}
INLINE Bits load_widened(const i8* p) { return (Bits)_mm256_cvtepi8_epi32(_mm_loadu_si64(p)); }
INLINE Bits load_pairs(const i8* p) { return (Bits)_mm256_cvtepi8_epi16(read<__m128i>(p)); }
INLINE void store(i16* p, Vec x) {
  const Raw ints = (Raw)to_nearest_int(x);
  const __m128i low = _mm256_castsi256_si128(ints), high = _mm256_extracti128_si256(ints, 1);
  _mm_storeu_si128((__m128i*)p, _mm_packs_epi32(low, high));
}
INLINE Bits with_signs(Bits x, Bits signs) { return (Bits)_mm256_sign_epi8((Raw)x, (Raw)signs); }

#endif

INLINE Vec load(const i8* p) { return to_float(load_widened(p)); }

// VNNI multiplies and adds into int32 in one instruction, and nothing saturates on the way.
#if defined(__AVX512VNNI__) || defined(__AVXVNNI__)
constexpr bool kHasVnni = true;
#ifdef __AVX512VNNI__
#define VNNI(name) _mm512_##name##_epi32
#else
#define VNNI(name) _mm256_##name##_avx_epi32
#endif
INLINE Bits dot_bytes(Bits unsigned_bytes, Bits signed_bytes, Bits sum) {
  return (Bits)VNNI(dpbusd)((Raw)sum, (Raw)unsigned_bytes, (Raw)signed_bytes);
}
INLINE Bits dot_shorts(Bits a, Bits b, Bits sum) {
  return (Bits)VNNI(dpwssd)((Raw)sum, (Raw)a, (Raw)b);
}
#else
constexpr bool kHasVnni = false;
Bits dot_bytes(Bits unsigned_bytes, Bits signed_bytes, Bits sum);  // Never called.
INLINE Bits dot_shorts(Bits a, Bits b, Bits sum) { return sum + multiply_shorts(a, b); }
#endif

}  // namespace klpm

// The primitives that AVX2 and AVX-512 have in common. It follows the header of one of them.
#pragma once

namespace klpm {

constexpr bool kHasByteMatrix = false, kHasMemoryOperands = true;
constexpr u8 kByteOffset = 128;

INLINE float widen(f16 x) { return _cvtsh_ss(x.bits); }
INLINE void narrow(float x, f16& to) { to.bits = _cvtss_sh(x, _MM_FROUND_TO_NEAREST_INT); }
INLINE Vec keep_at_least(Vec x, Vec floor, Vec value) { return x >= floor ? value : splat(0); }
INLINE Vec butterfly(Vec x, int distance) {
  Vec partner;
  Bits lane;
  UNROLL for (int i = 0; i < kLanes; i++) lane[i] = i, partner[i] = x[i ^ distance];
  return partner + ((lane & distance) != 0 ? -x : x);
}

INLINE Bits load_bits(const void* p) { return read<Bits>(p); }
INLINE Bits splat_word(u32 word) { return Bits{} + word; }
INLINE Vec to_float(Bits ints) { return INTRINSIC(cvtepi32_ps)((Raw)ints); }
INLINE Bits multiply_bytes(Bits unsigned_bytes, Bits signed_bytes) {
  return (Bits)INTRINSIC(maddubs_epi16)((Raw)unsigned_bytes, (Raw)signed_bytes);
}
INLINE Bits multiply_shorts(Bits a, Bits b) { return (Bits)INTRINSIC(madd_epi16)((Raw)a, (Raw)b); }
INLINE Bits add_shorts(Bits a, Bits b) { return (Bits)INTRINSIC(add_epi16)((Raw)a, (Raw)b); }
INLINE Bits abs_bytes(Bits bytes) { return (Bits)INTRINSIC(abs_epi8)((Raw)bytes); }
INLINE Bits look_up(Bits table, Bits nibbles) {
  return (Bits)INTRINSIC(shuffle_epi8)((Raw)table, (Raw)nibbles);
}
INLINE Bits load_pairs(const i16* p) { return load_bits(p); }

// VNNI multiplies and adds into int32 in one instruction, and nothing saturates on the way.
#ifdef VNNI
constexpr bool kHasByteDot = true;
INLINE Bits dot_bytes(Bits weights, Bits inputs, Bits sum) {
  return (Bits)VNNI(dpbusd)((Raw)sum, (Raw)weights, (Raw)inputs);
}
INLINE Bits dot_shorts(Bits splat_pair, Bits pairs, Bits sum) {
  return (Bits)VNNI(dpwssd)((Raw)sum, (Raw)splat_pair, (Raw)pairs);
}
#else
constexpr bool kHasByteDot = false;
INLINE Bits dot_shorts(Bits splat_pair, Bits pairs, Bits sum) {
  return sum + multiply_shorts(splat_pair, pairs);
}
#endif

INLINE i32 peak_bits(const float* x) {
  const __m256i no_sign = _mm256_set1_epi32(INT32_MAX);
  __m256i largest = _mm256_setzero_si256();
  UNROLL for (int k = 0; k < 32; k += 8)
    largest = _mm256_max_epi32(largest, read<__m256i>(x + k) & no_sign);
  largest = _mm256_max_epi32(largest, _mm256_permute2x128_si256(largest, largest, 1));
  largest = _mm256_max_epi32(largest, _mm256_shuffle_epi32(largest, 0x4e));
  largest = _mm256_max_epi32(largest, _mm256_shuffle_epi32(largest, 0xb1));
  return _mm256_cvtsi256_si32(largest);
}

INLINE void round_to_bytes(const float* x, float factor, u32* to, CodeSums* halves) {
  const __m256 inverse = _mm256_set1_ps(factor);
  __m256i ints[4];
  UNROLL for (int i = 0; i < 4; i++)
    ints[i] = _mm256_cvtps_epi32(_mm256_loadu_ps(x + 8 * i) * inverse);
  // Packing works within each half of a register, so the steps must be put back in order.
  __m256i codes = _mm256_packs_epi16(_mm256_packs_epi32(ints[0], ints[1]),
                                     _mm256_packs_epi32(ints[2], ints[3]));
  codes = _mm256_permutevar8x32_epi32(codes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
  _mm256_storeu_si256((__m256i*)to, codes);

  __m256i sums = _mm256_maddubs_epi16(_mm256_set1_epi8(1), codes);
  sums = _mm256_add_epi16(sums, _mm256_shuffle_epi32(sums, 0x4e));
  sums = _mm256_add_epi16(sums, _mm256_shuffle_epi32(sums, 0xb1));
  halves[0] = bit_cast<CodeSums>(_mm256_extract_epi32(sums, 0));
  halves[1] = bit_cast<CodeSums>(_mm256_extract_epi32(sums, 4));
}

INLINE void prefetch(uintptr_t address) { _mm_prefetch((const char*)address, _MM_HINT_T1); }
INLINE void prefetch_near(uintptr_t address) { _mm_prefetch((const char*)address, _MM_HINT_T0); }
// Zen 4 does, by a third. It is the only processor of AMD's family 19h with AVX-512.
INLINE bool reads_faster_into_l2() {
  if (kLanes == 8) return false;
  static const bool is_zen4 = [] {
    unsigned version = 0, other;
    __get_cpuid(1, &version, &other, &other, &other);
    return (version >> 8 & 0xf) + (version >> 20 & 0xff) == 0x19;
  }();
  return is_zen4;
}
INLINE void spin() { _mm_pause(); }
INLINE void pin(Bits& x) { asm("" : "+v"(x)); }

class FlushDenormals {
 public:
  FlushDenormals() { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON); }
  ~FlushDenormals() { _mm_setcsr(before_); }

 private:
  const unsigned before_ = _mm_getcsr();
};

}  // namespace klpm

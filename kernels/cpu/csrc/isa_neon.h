// The primitives for 64-bit ARM with sdot, and with smmla if the build has it.
//
// A vector is two registers. The 32 registers then hold the same tiles as AVX2's 16.
#pragma once

#include <arm_neon.h>

#include <algorithm>

namespace klpm {

constexpr int kLanes = 8;
constexpr int kTileRows = 6;
constexpr bool kHasBf16Dot = false, kHasByteDot = true, kHasMemoryOperands = false;
constexpr u8 kByteOffset = 0;  // Both operands are signed.

template <class Half> struct Halves {
  Half low, high;

  template <class Other> explicit INLINE operator Halves<Other>() const {
    return {(Other)low, (Other)high};
  }
  INLINE auto operator[](int lane) const { return lane < 4 ? low[lane] : high[lane - 4]; }
  INLINE Halves operator-() const { return {-low, -high}; }
  INLINE Halves operator<<(int bits) const { return {low << bits, high << bits}; }
  INLINE Halves operator>>(int bits) const { return {low >> bits, high >> bits}; }
  INLINE Halves<uint32x4_t> operator!=(Halves other) const {
    return {(uint32x4_t)(low != other.low), (uint32x4_t)(high != other.high)};
  }
#define EACH_LANE(sign)                                                                  \
  INLINE Halves operator sign(Halves other) const {                                      \
    return {low sign other.low, high sign other.high};                                   \
  }                                                                                      \
  INLINE Halves& operator sign##=(Halves other) { return *this = *this sign other; }
  EACH_LANE(+) EACH_LANE(-) EACH_LANE(*) EACH_LANE(/) EACH_LANE(&) EACH_LANE(|) EACH_LANE(^)
#undef EACH_LANE
};

using Vec = Halves<float32x4_t>;
using Bits = Halves<uint32x4_t>;

INLINE float widen(f16 x) { return bit_cast<__fp16>(x); }
INLINE void narrow(float x, f16& to) { to = bit_cast<f16>(__fp16(x)); }

INLINE Vec splat(float x) { return {vdupq_n_f32(x), vdupq_n_f32(x)}; }
INLINE Vec load(const float* p) { return {read<float32x4_t>(p), read<float32x4_t>(p + 4)}; }
INLINE Vec load(const f16* p) {
  const auto halves = read<float16x8_t>(p);
  return {vcvt_f32_f16(vget_low_f16(halves)), vcvt_high_f32_f16(halves)};
}
INLINE void store(float* p, Vec x) {
  vst1q_f32(p, x.low);
  vst1q_f32(p + 4, x.high);
}
INLINE int16x8_t to_shorts(Vec x) {
  return vqmovn_high_s32(vqmovn_s32(vcvtnq_s32_f32(x.low)), vcvtnq_s32_f32(x.high));
}
INLINE void store(i16* p, Vec x) { vst1q_s16(p, to_shorts(x)); }

// NEON has no masked loads or stores.
INLINE Vec load_first(const float* p, i64 n) {
  if (n >= kLanes) return load(p);
  float lanes[kLanes] = {};
  for (i64 i = 0; i < n; i++) lanes[i] = p[i];
  return load(lanes);
}
INLINE void store_first(float* p, Vec x, i64 n) {
  if (n >= kLanes) return store(p, x);
  float lanes[kLanes];
  store(lanes, x);
  for (i64 i = 0; i < n; i++) p[i] = lanes[i];
}
INLINE Vec keep_first(Vec x, i64 n, Vec rest) {
  const i32 count = std::clamp<i64>(n, 0, kLanes);
  return {int32x4_t{0, 1, 2, 3} < count ? x.low : rest.low,
          int32x4_t{4, 5, 6, 7} < count ? x.high : rest.high};
}
INLINE Vec keep_at_least(Vec x, Vec floor, Vec value) {
  return (Vec)((Bits)value & Bits{vcgeq_f32(x.low, floor.low), vcgeq_f32(x.high, floor.high)});
}
INLINE Vec fma(Vec a, Vec b, Vec c) {
  return {vfmaq_f32(c.low, a.low, b.low), vfmaq_f32(c.high, a.high, b.high)};
}
INLINE Vec max(Vec a, Vec b) {
  return {a.low > b.low ? a.low : b.low, a.high > b.high ? a.high : b.high};
}
INLINE Vec butterfly(Vec x, int distance) {
  if (distance == 4) return {x.low + x.high, x.low - x.high};
  const auto within = [distance](float32x4_t half) INLINE_LAMBDA {
    if (distance == 1) return vfmaq_f32(vrev64q_f32(half), half, float32x4_t{1, -1, 1, -1});
    return vfmaq_f32(vextq_f32(half, half, 2), half, float32x4_t{1, 1, -1, -1});
  };
  return {within(x.low), within(x.high)};
}
INLINE float sum_of(Vec x) { return vaddvq_f32(x.low + x.high); }
INLINE float max_of(Vec x) { return vmaxvq_f32(vmaxq_f32(x.low, x.high)); }

INLINE Bits load_bits(const void* p) {
  return {read<uint32x4_t>(p), read<uint32x4_t>((const u8*)p + 16)};
}
INLINE Bits splat_word(u32 word) { return {vdupq_n_u32(word), vdupq_n_u32(word)}; }
INLINE Vec high_halves(Bits pairs) { return (Vec)(pairs & splat_word(0xffff0000)); }

// -127 has the exponent bits of zero. NaN gets through.
INLINE Vec clamp_exponent(Vec x) {
  const float32x4_t limit = vdupq_n_f32(127);
  return {vminq_f32(vmaxq_f32(x.low, -limit), limit), vminq_f32(vmaxq_f32(x.high, -limit), limit)};
}
INLINE Vec fraction(Vec x) { return x - Vec{vrndmq_f32(x.low), vrndmq_f32(x.high)}; }
INLINE Vec times_two_to_floor(Vec y, Vec x) {
  const Bits floor{(uint32x4_t)vcvtmq_s32_f32(x.low), (uint32x4_t)vcvtmq_s32_f32(x.high)};
  return y * (Vec)((floor + splat_word(127)) << 23);
}

INLINE Bits load_widened(const i8* p) {
  const int16x8_t shorts = vmovl_s8(vld1_s8(p));
  return {(uint32x4_t)vmovl_s16(vget_low_s16(shorts)), (uint32x4_t)vmovl_high_s16(shorts)};
}
INLINE Vec to_float(Bits ints) {
  return {vcvtq_f32_s32((int32x4_t)ints.low), vcvtq_f32_s32((int32x4_t)ints.high)};
}
INLINE Bits repeat_table(const i8* table) {
  return {read<uint32x4_t>(table), read<uint32x4_t>(table)};
}
INLINE Bits look_up(Bits table, Bits nibbles) {
  return {(uint32x4_t)vqtbl1q_u8((uint8x16_t)table.low, (uint8x16_t)nibbles.low),
          (uint32x4_t)vqtbl1q_u8((uint8x16_t)table.low, (uint8x16_t)nibbles.high)};
}

// One register gets the first value of each pair, and the other the second.
INLINE Bits load_pairs(const i16* p) {
  const int16x8_t low = vld1q_s16(p), high = vld1q_s16(p + 8);
  return {(uint32x4_t)vuzp1q_s16(low, high), (uint32x4_t)vuzp2q_s16(low, high)};
}
INLINE Bits load_pairs(const i8* p) {
  const auto pairs = read<int16x8_t>(p);
  return {(uint32x4_t)vshrq_n_s16(vshlq_n_s16(pairs, 8), 8), (uint32x4_t)vshrq_n_s16(pairs, 8)};
}
INLINE Bits dot_shorts(Bits splat_pair, Bits pairs, Bits sum) {
  const auto by = (int16x8_t)splat_pair.low;
  const auto first = (int16x8_t)pairs.low, second = (int16x8_t)pairs.high;
  const int32x4_t low = vmlal_laneq_s16((int32x4_t)sum.low, vget_low_s16(first), by, 0);
  const int32x4_t high = vmlal_high_laneq_s16((int32x4_t)sum.high, first, by, 0);
  return {(uint32x4_t)vmlal_laneq_s16(low, vget_low_s16(second), by, 1),
          (uint32x4_t)vmlal_high_laneq_s16(high, second, by, 1)};
}
INLINE Bits dot_bytes(Bits weights, Bits inputs, Bits sum) {
  const auto by = (int8x16_t)inputs.low;
  return {(uint32x4_t)vdotq_s32((int32x4_t)sum.low, (int8x16_t)weights.low, by),
          (uint32x4_t)vdotq_s32((int32x4_t)sum.high, (int8x16_t)weights.high, by)};
}

#ifdef __ARM_FEATURE_MATMUL_INT8
constexpr bool kHasByteMatrix = true;

// smmla multiplies two rows of eight bytes by two outputs of eight, into a register of four sums.
INLINE void to_matrices(Bits& first_step, Bits& second_step) {
  const Bits a = first_step, b = second_step;
  first_step = {vzip1q_u32(a.low, b.low), vzip2q_u32(a.low, b.low)};
  second_step = {vzip1q_u32(a.high, b.high), vzip2q_u32(a.high, b.high)};
}
INLINE void dot_matrices(const Bits* weights, const u32* first_row, const u32* second_row,
                         Bits& first_sum, Bits& second_sum) {
  const int8x16_t rows = vcombine_s8(read<int8x8_t>(first_row), read<int8x8_t>(second_row));
  const auto add = [rows](uint32x4_t sum, uint32x4_t outputs) INLINE_LAMBDA {
    return (uint32x4_t)vmmlaq_s32((int32x4_t)sum, rows, (int8x16_t)outputs);
  };
  first_sum = {add(first_sum.low, weights[0].low), add(first_sum.high, weights[0].high)};
  second_sum = {add(second_sum.low, weights[1].low), add(second_sum.high, weights[1].high)};
}
INLINE void to_rows(Bits& first_sum, Bits& second_sum) {
  const auto a = (Halves<uint64x2_t>)first_sum, b = (Halves<uint64x2_t>)second_sum;
  first_sum = {(uint32x4_t)vzip1q_u64(a.low, a.high), (uint32x4_t)vzip1q_u64(b.low, b.high)};
  second_sum = {(uint32x4_t)vzip2q_u64(a.low, a.high), (uint32x4_t)vzip2q_u64(b.low, b.high)};
}
#else
constexpr bool kHasByteMatrix = false;
#endif

INLINE i32 peak_bits(const float* x) {
  uint32x4_t largest{};
  UNROLL for (int k = 0; k < 32; k += 4)
    largest = vmaxq_u32(largest, read<uint32x4_t>(x + k) & INT32_MAX);
  return vmaxvq_u32(largest);
}
INLINE void round_to_bytes(const float* x, float factor, u32* to, CodeSums* halves) {
  UNROLL for (int half = 0; half < 2; half++, x += 16) {
    const int8x8_t low = vqmovn_s16(to_shorts(load(x) * splat(factor)));
    const int8x16_t codes = vqmovn_high_s16(low, to_shorts(load(x + 8) * splat(factor)));
    vst1q_u32(to + 4 * half, (uint32x4_t)codes);
    const int16x8_t pairs = vpaddlq_s8(codes), zero{};
    halves[half] = {vaddvq_s16(vuzp1q_s16(pairs, zero)), vaddvq_s16(vuzp2q_s16(pairs, zero))};
  }
}

INLINE void prefetch(uintptr_t address) { __builtin_prefetch((const void*)address, 0, 2); }
INLINE void prefetch_near(uintptr_t address) { __builtin_prefetch((const void*)address, 0, 3); }
INLINE bool reads_faster_into_l2() { return false; }
INLINE void spin() { asm volatile("isb"); }  // Unlike yield, it takes some time.
INLINE void pin(Bits& x) { asm volatile("" : "+w"(x.low), "+w"(x.high)); }

class FlushDenormals {
 public:
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(before_));
    set(before_ | 1 << 24);
  }
  ~FlushDenormals() { set(before_); }

 private:
  static void set(uint64_t control) { asm volatile("msr fpcr, %0" : : "r"(control) : "memory"); }
  uint64_t before_;
};

}  // namespace klpm

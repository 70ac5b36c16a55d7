// Activations rounded to 8 bits, as the quantized matmul reads them.
//
// Each group of 32 has a scale of its own, so an outlier costs only its neighbours their
// precision. Codes run from -127 to 127. The bounds in group_product.h rely on that.
#pragma once

#include <algorithm>

#include "integer_simd.h"
#include "panel_layout.h"

namespace klpm {

struct InputGroup {
  u32 steps[kSteps];  // Four signed codes each.
  float scale;
  float sum;  // Of the rounded values. A weight's minimum is multiplied by it.
  // Weights are multiplied as unsigned codes. A sum that starts from one of these comes out as if
  // half the range had been taken off each: they are minus that half, times the sum of our codes.
  // With VNNI that is an int32. Without, it is two int16, for the two halves of each step.
  u32 start_five_bits;
  u32 start_six_bits[2];  // For each half of the group.
  u32 start_eight_bits;   // Only with VNNI.
};

// A value that is not finite makes the scale so, and with it every product.
INLINE void round_group(const float* x, InputGroup& to) {
  __m256 values[4];
  __m256i largest = _mm256_setzero_si256();  // Compared as bits, which puts NaN on top.
  UNROLL for (int i = 0; i < 4; i++) {
    values[i] = _mm256_loadu_ps(x + 8 * i);
    largest = _mm256_max_epi32(largest, _mm256_castps_si256(values[i]) & _mm256_set1_epi32(INT32_MAX));
  }
  largest = _mm256_max_epi32(largest, _mm256_permute2x128_si256(largest, largest, 1));
  largest = _mm256_max_epi32(largest, _mm256_shuffle_epi32(largest, 0x4e));
  largest = _mm256_max_epi32(largest, _mm256_shuffle_epi32(largest, 0xb1));
  const __m256 peak = _mm256_max_ps(_mm256_set1_ps(1e-30f), _mm256_castsi256_ps(largest));
  const __m256 inverse = _mm256_div_ps(_mm256_set1_ps(127), peak);

  __m256i ints[4];
  UNROLL for (int i = 0; i < 4; i++) ints[i] = _mm256_cvtps_epi32(_mm256_mul_ps(values[i], inverse));
  // Packing works within each half of a register, so the steps must be put back in order.
  __m256i codes = _mm256_packs_epi16(_mm256_packs_epi32(ints[0], ints[1]),
                                     _mm256_packs_epi32(ints[2], ints[3]));
  codes = _mm256_permutevar8x32_epi32(codes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
  _mm256_storeu_si256((__m256i*)to.steps, codes);

  __m256i sums = _mm256_maddubs_epi16(_mm256_set1_epi8(1), codes);
  sums = _mm256_add_epi16(sums, _mm256_shuffle_epi32(sums, 0x4e));
  sums = _mm256_add_epi16(sums, _mm256_shuffle_epi32(sums, 0xb1));
  struct StepHalves { i16 front, back; };
  const auto first = bit_cast<StepHalves>(_mm256_extract_epi32(sums, 0));
  const auto second = bit_cast<StepHalves>(_mm256_extract_epi32(sums, 4));
  const auto start = [](int middle, int front, int back) -> u32 {
    if (kHasVnni) return -middle * (front + back);
    return bit_cast<u32>(StepHalves{i16(-middle * front), i16(-middle * back)});
  };
  const int front = first.front + second.front, back = first.back + second.back;
  to.scale = _mm256_cvtss_f32(peak) * (1.0f / 127);
  to.sum = to.scale * (front + back);
  to.start_five_bits = start(16, front, back);
  to.start_six_bits[0] = start(32, first.front, first.back);
  to.start_six_bits[1] = start(32, second.front, second.back);
  if (kHasVnni) to.start_eight_bits = start(128, front, back);
}

// Rounds `lead` zeros, then a row of `width` values, then zeros up to a whole group.
INLINE void round_row(const float* x, i64 lead, i64 width, InputGroup* to, i64 to_stride) {
  for (i64 first = -lead; first < width; first += kGroup, to += to_stride) {
    if (first >= 0 && first + kGroup <= width) {
      round_group(x + first, *to);
      continue;
    }
    float padded[kGroup] = {};
    for (i64 k = std::max<i64>(first, 0); k < std::min(first + kGroup, width); k++)
      padded[k - first] = x[k];
    round_group(padded, *to);
  }
}

}  // namespace klpm

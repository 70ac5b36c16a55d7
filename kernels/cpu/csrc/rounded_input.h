// Activations rounded to 8 bits, as the quantized matmul reads them.
//
// Each group of 32 has a scale of its own, so an outlier costs only its neighbours their
// precision. Codes run from -127 to 127. The bounds in group_product.h rely on that.
//
// A scale is a whole number of the row's unit, up to kMostUnits. The instruction that widens a
// group's sum can then scale it too, which saves a float multiplication in the inner loop.
#pragma once

#include <algorithm>

#include "integer_simd.h"
#include "panel_layout.h"

namespace klpm {

constexpr int kMostUnits = 32767;

struct alignas(64) InputGroup {
  u32 steps[kSteps];  // Four signed codes each.
  float scale;  // In units.
  u32 scale_as_shorts;  // The same, as two int16.
  float sum;  // Of the rounded values, in units. A weight's minimum is multiplied by it.
  // Initial values for the sums. Weights are multiplied as unsigned codes, and these correct for
  // that: each is minus half the weights' range, times the sum of this group's codes.
  // With VNNI that is an int32. Without, it is two int16, for the two halves of each step.
  u32 start_five_bits;
  u32 start_six_bits[2];  // For each half of the group.
  u32 start_eight_bits;   // Only with VNNI.
};

// A few groups with outliers cause most of a row's error. A refined matrix also multiplies
// the remainders that rounding left of those groups.
constexpr int kRefinedGroups = 2;

// Its groups follow it in memory.
struct RoundedRow {
  float unit;  // Not finite if a value is not, and then no product is.
  i32 refined[kRefinedGroups];  // Which groups. -1 is none.
  InputGroup remainders[kRefinedGroups];

  INLINE InputGroup* groups() const { return (InputGroup*)(this + 1); }
};

struct RoundedRows {
  u8* memory;
  i64 groups;  // In each row.

  INLINE RoundedRow& operator[](i64 row) const {
    return *(RoundedRow*)(memory + row * (sizeof(RoundedRow) + groups * sizeof(InputGroup)));
  }
};

// The largest magnitude in a group, as the bits of a float. In that form, NaN is the largest.
INLINE i32 peak_bits(const float* x) {
  const __m256i no_sign = _mm256_set1_epi32(INT32_MAX);
  __m256i largest = _mm256_setzero_si256();
  UNROLL for (int k = 0; k < kGroup; k += 8)
    largest = _mm256_max_epi32(largest, read<__m256i>(x + k) & no_sign);
  largest = _mm256_max_epi32(largest, _mm256_permute2x128_si256(largest, largest, 1));
  largest = _mm256_max_epi32(largest, _mm256_shuffle_epi32(largest, 0x4e));
  largest = _mm256_max_epi32(largest, _mm256_shuffle_epi32(largest, 0xb1));
  return _mm256_cvtsi256_si32(largest);
}

INLINE void round_group(const float* x, float scale, float unit, InputGroup& to) {
  const __m256 inverse = _mm256_set1_ps(1 / (scale * unit));
  __m256i ints[4];
  UNROLL for (int i = 0; i < 4; i++)
    ints[i] = _mm256_cvtps_epi32(_mm256_loadu_ps(x + 8 * i) * inverse);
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
  to.scale = scale;
  to.scale_as_shorts = i32(scale) * 0x00010001;
  to.sum = scale * (front + back);
  to.start_five_bits = start(16, front, back);
  to.start_six_bits[0] = start(32, first.front, first.back);
  to.start_six_bits[1] = start(32, second.front, second.back);
  if (kHasVnni) to.start_eight_bits = start(128, front, back);
}

// A row of activations, with `lead` zeros before it, and zeros after it up to a whole group.
class RowRounder {
 public:
  RowRounder(const float* x, i64 lead, i64 width) : x_(x), lead_(lead), width_(width) {}

  NOINLINE void round(bool refine, RoundedRow& row) {
    InputGroup* const groups = row.groups();
    const i64 count = ceil_div(lead_ + width_, kGroup);
    // Three short loops, because in one long one each group would wait for its own divisions.
    i32 row_peak = bit_cast<i32>(1e-30f);
    for (i64 g = 0; g < count; g++) {
      const i32 peak = peak_bits(values_of(g));
      groups[g].scale = bit_cast<float>(peak);
      row_peak = std::max(row_peak, peak);
    }
    peak_ = bit_cast<float>(row_peak);
    unit_ = row.unit = peak_ * (1.0f / 127 / kMostUnits);
    for (i64 g = 0; g < count; g++) groups[g].scale = scale_for(groups[g].scale);
    for (i64 g = 0; g < count; g++)
      round_group(values_of(g), groups[g].scale, unit_, groups[g]);

    std::fill_n(row.refined, kRefinedGroups, -1);
    if (!refine) return;
    for (i64 i = 0; i < std::min<i64>(kRefinedGroups, count); i++) {
      i32 worst = -1;
      for (i64 g = 0; g < count; g++) {
        const bool is_taken = std::count(row.refined, row.refined + i, g);
        if (!is_taken && (worst < 0 || groups[g].scale > groups[worst].scale))
          worst = g;
      }
      row.refined[i] = worst;
      round_remainder(values_of(worst), groups[worst], row.remainders[i]);
    }
  }

 private:
  INLINE float scale_for(float group_peak) const {
    const float share = group_peak / peak_;
    return share > 0 ? std::ceil(share * kMostUnits) : 1;  // NaN gives 1.
  }

  INLINE const float* values_of(i64 group) {
    const i64 first = group * kGroup - lead_;
    if (first >= 0 && first + kGroup <= width_) return x_ + first;
    for (i64 k = 0; k < kGroup; k++)
      padded_[k] = first + k >= 0 && first + k < width_ ? x_[first + k] : 0;
    return padded_;
  }

  NOINLINE void round_remainder(const float* x, const InputGroup& rounded, InputGroup& to) const {
    i8 codes[kGroup];
    std::memcpy(codes, rounded.steps, sizeof codes);
    float remainder[kGroup];
    for (int k = 0; k < kGroup; k++) remainder[k] = x[k] - codes[k] * (rounded.scale * unit_);
    round_group(remainder, scale_for(bit_cast<float>(peak_bits(remainder))), unit_, to);
  }

  const float* x_;
  i64 lead_, width_;
  float peak_, unit_;
  float padded_[kGroup];
};

}  // namespace klpm

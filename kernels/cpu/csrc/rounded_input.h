// Activations rounded to 8 bits, as the quantized matmul reads them.
//
// Each group of 32 has a scale of its own, so an outlier costs only its neighbours their
// precision. Codes run from -127 to 127. The bounds in group_product.h rely on that.
//
// A scale is a whole number of the row's unit, up to kMostUnits. The instruction that widens a
// group's sum can then scale it too, which saves a float multiplication in the inner loop.
#pragma once

#include <algorithm>
#include <cmath>

#include "panel_layout.h"
#include "primitives.h"

namespace klpm {

constexpr int kMostUnits = 32767;

struct alignas(64) InputGroup {
  u32 steps[kSteps];  // Four signed codes each.
  float scale;  // In units.
  u32 scale_as_shorts;  // The same, as two int16.
  float sum;  // Of the rounded values, in units. A weight's minimum is multiplied by it.
  // Initial values for the sums. Weights are multiplied as unsigned codes, and these correct for
  // that: each is minus half the weights' range, times the sum of this group's codes.
  // With kHasByteDot that is an int32. Without, it is two int16, for the halves of each step.
  u32 start_five_bits;
  u32 start_six_bits[2];  // For each half of the group.
  u32 start_eight_bits;   // Only with kHasByteDot.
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

INLINE void round_group(const float* x, float scale, float unit, InputGroup& to) {
  CodeSums halves[2];
  round_to_bytes(x, 1 / (scale * unit), to.steps, halves);
  const auto [first, second] = halves;
  const auto start = [](int middle, int front, int back) -> u32 {
    if (kHasByteDot) return -middle * (front + back);
    return bit_cast<u32>(CodeSums{i16(-middle * front), i16(-middle * back)});
  };
  const int front = first.front + second.front, back = first.back + second.back;
  to.scale = scale;
  to.scale_as_shorts = i32(scale) * 0x00010001;
  to.sum = scale * (front + back);
  to.start_five_bits = start(16, front, back);
  to.start_six_bits[0] = start(32, first.front, first.back);
  to.start_six_bits[1] = start(32, second.front, second.back);
  if (kHasByteDot) to.start_eight_bits = start(kByteOffset, front, back);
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
    // The next row follows in memory. Other cores have read its lines, and are slow to yield them.
    const uintptr_t next_row = (uintptr_t)(groups + count) + sizeof(RoundedRow);
    for (i64 g = 0; g < count; g++) {
      __builtin_prefetch((const void*)(next_row + g * sizeof(InputGroup)), 1);
      round_group(values_of(g), groups[g].scale, unit_, groups[g]);
    }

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

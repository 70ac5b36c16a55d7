// How quantized weights lie in memory. repack.cpp writes this, and panel_reader.h reads it.
//
// A panel is 16 outputs (rows of the checkpoint's matrix) with all their inputs. Everything in it
// comes 16 wide, one value for each output, so that a vector lane always belongs to one output:
//
//   panel = blocks      block = [block scales] groups      group = [group scales] lines of codes
//
// A group is 32 inputs, in eight steps of four. A line is 16 words of four bytes, which is what one
// dot-product instruction takes. The layout is the same for every instruction set.
//
// Codes and scales keep the values that the checkpoint stored. A weight is scale * code + minimum.
// Without a minimum it is scale * (code - half the range of the codes).
#pragma once

#include "basics.h"

namespace klpm {

constexpr int kPanelOutputs = 16;
constexpr int kGroup = 32;
constexpr int kSteps = kGroup / 4;
constexpr int kLineBytes = kPanelOutputs * 4;

enum Codes : i64 {
  kFourBits,   // Line i has step 2i in its low nibbles, and step 2i + 1 in its high ones.
  kFiveBits,   // The same, then a line whose bit s is the top bit of step s.
  kSixBits,    // The same, then two lines with the top two bits of four steps each.
  kEightBits,  // A line for each step, signed.
  kTable,      // Four bits that pick one of 16 signed values.
  kFloat4,     // The same, with twice the values of a 4-bit float.
};

enum Scales : i64 {
  kHalfPerGroup,   // A group has a float16 scale, then any minimum.
  kFloatPerBlock,  // A block has a float32 scale, then any minimum.
  // A block has a float16 scale and any minimum, and each group multiplies them by a signed byte.
  // With six bits there is no minimum, and the second byte scales the second half of the group.
  kTwoLevels,
  kExponentPerGroup,  // A group has the eight exponent bits of a float32 scale.
};

struct Layout {
  Codes codes;
  Scales scales;
  i64 has_minimum;
  i64 block_groups;  // 1, 2, 4 or 8.

  constexpr i64 factors() const { return has_minimum ? 2 : 1; }
  constexpr bool is_per_group() const {
    return scales == kHalfPerGroup || scales == kExponentPerGroup;
  }
  constexpr i64 block_scale_bytes() const {
    if (is_per_group()) return 0;
    return kPanelOutputs * factors() * (scales == kFloatPerBlock ? sizeof(float) : sizeof(f16));
  }
  constexpr i64 group_scale_bytes() const {
    if (scales == kFloatPerBlock) return 0;
    if (scales == kHalfPerGroup) return kPanelOutputs * factors() * sizeof(f16);
    return kPanelOutputs * (codes == kSixBits ? 2 : factors());
  }
  constexpr i64 lines() const {
    return codes == kEightBits ? 8 : codes == kSixBits ? 6 : codes == kFiveBits ? 5 : 4;
  }
  constexpr i64 group_bytes() const { return group_scale_bytes() + lines() * kLineBytes; }
  constexpr i64 block_bytes() const { return block_scale_bytes() + block_groups * group_bytes(); }
};

}  // namespace klpm

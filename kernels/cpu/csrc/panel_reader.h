// Reads the panels of panel_layout.h, one group and one vector of outputs at a time.
#pragma once

#include <array>
#include <type_traits>

#include "panel_layout.h"
#include "primitives.h"

namespace klpm {

// The values that the codes of IQ4_NL and IQ4_XS stand for.
constexpr i8 kTableValues[16] = {-127, -104, -83, -65, -49, -35, -22, -10,
                                 1,    13,   25,  38,  53,  69,  89,  113};
constexpr i8 kFloat4Values[16] = {0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12};

// The rows of one checkpoint tensor, repacked. They are padded with zeros to whole pairs of panels.
struct Segment {
  const u8* panels;
  Layout layout;
  i64 outputs, panel_bytes;

  // Where the block that holds `group` lies, in the panel of `output`.
  const u8* block_at(i64 output, i64 group) const {
    const i64 block = group >> __builtin_ctzll(layout.block_groups);  // Dividing is too slow.
    return panels + output / kPanelOutputs * panel_bytes + block * layout.block_bytes();
  }
};

// What turns a group's codes into weights: scale * code + minimum.
struct GroupScales {
  Vec scale;
  union {
    Vec minimum;
    Vec second_scale;  // With six bits, for the second half of the group.
  };
};

template <Codes C, Scales S, bool HasMinimum> class PanelReader {
 public:
  static constexpr Codes kCodes = C;
  static constexpr bool kHasMinimum = HasMinimum;
  static constexpr Layout kLayout{C, S, HasMinimum, 0};

  PanelReader() = default;

  // Starts before `group`, for the outputs from `output` on.
  INLINE PanelReader(const Segment& segment, i64 output, i64 group)
      : next_(segment.block_at(output, group)),
        lane_(output % kPanelOutputs),
        block_groups_(segment.layout.block_groups) {
    if (const i64 skipped = group & (block_groups_ - 1)) {
      begin_block();
      next_ += skipped * kLayout.group_bytes();
      groups_left_ -= skipped;
    }
  }

  INLINE const u8* position() const { return next_; }

  // Moves to the next group.
  INLINE GroupScales advance() {
    if (!kLayout.is_per_group() && groups_left_ == 0) begin_block();
    groups_left_--;
    GroupScales scales = block_;
    if constexpr (S == kHalfPerGroup) {
      scales = read_scales<f16>(HasMinimum);
    } else if constexpr (S == kExponentPerGroup) {
      scales = {(Vec)(load_widened((const i8*)next_ + lane_) << 24 >> 1), {splat(0)}};
    } else if constexpr (S == kTwoLevels) {
      const GroupScales multiples = read_scales<i8>(HasMinimum || C == kSixBits);
      scales.scale = block_.scale * multiples.scale;
      if (C == kSixBits) scales.second_scale = block_.scale * multiples.second_scale;
      if (HasMinimum) scales.minimum = block_.minimum * multiples.minimum;
    }
    lines_ = next_ + kLayout.group_scale_bytes() + lane_ * 4;
    next_ += kLayout.group_bytes();
    return scales;
  }

  // Four codes for each output, a byte each. Those of kEightBits and of the tables are signed,
  // unless `Offset` makes them unsigned. A table has it added at no cost.
  template <u8 Offset = 0> INLINE Bits codes(int step) const {
    static_assert(C != kEightBits || Offset % 128 == 0);
    if constexpr (C == kEightBits) return line(step) ^ splat_byte(Offset);
    const Bits nibbles = (line(step / 2) >> (step % 2 * 4)) & splat_byte(0x0f);
    if constexpr (C == kFiveBits) return nibbles | (to_bit_four(line(4), step) & splat_byte(0x10));
    if constexpr (C == kSixBits)
      return nibbles | (to_bit_four(line(4 + step / 4), step % 4 * 2) & splat_byte(0x30));
    if constexpr (C == kTable || C == kFloat4)
      return look_up(repeat_table(kTableWith<Offset>.data()), nibbles);
    return nibbles;
  }

 private:
  template <u8 Offset> static constexpr std::array<i8, 16> kTableWith = [] {
    std::array<i8, 16> table{};
    for (int i = 0; i < 16; i++)
      table[i] = (C == kTable ? kTableValues : kFloat4Values)[i] + Offset;
    return table;
  }();

  INLINE void begin_block() {
    groups_left_ = block_groups_;
    block_ = S == kFloatPerBlock ? read_scales<float>(HasMinimum) : read_scales<f16>(HasMinimum);
    next_ += kLayout.block_scale_bytes();
  }

  INLINE Bits line(int index) const { return load_bits(lines_ + index * kLineBytes); }
  static INLINE Bits to_bit_four(Bits x, int bit) {
    return bit < 4 ? x << (4 - bit) : x >> (bit - 4);
  }

  template <class T> INLINE GroupScales read_scales(bool has_two) const {
    const T* values = (const T*)next_ + lane_;
    return {load(values), {has_two ? load(values + kPanelOutputs) : splat(0)}};
  }

  const u8 *next_, *lines_ = nullptr;
  i64 lane_, block_groups_, groups_left_ = 0;
  GroupScales block_{};
};

template <class T> struct TypeTag { using Type = T; };

// Calls `body` with a tag for the reader of this layout. These are all the layouts that there are.
template <class Body> INLINE void with_reader(const Layout& layout, Body body) {
  const auto offer = [&](auto tag) INLINE_LAMBDA {
    constexpr Layout own = decltype(tag)::Type::kLayout;
    if (layout.codes == own.codes && layout.scales == own.scales &&
        layout.has_minimum == own.has_minimum)
      body(tag);
  };
  offer(TypeTag<PanelReader<kFourBits, kHalfPerGroup, false>>{});
  offer(TypeTag<PanelReader<kFourBits, kHalfPerGroup, true>>{});
  offer(TypeTag<PanelReader<kFourBits, kTwoLevels, true>>{});
  offer(TypeTag<PanelReader<kFourBits, kFloatPerBlock, true>>{});
  offer(TypeTag<PanelReader<kFiveBits, kHalfPerGroup, false>>{});
  offer(TypeTag<PanelReader<kFiveBits, kHalfPerGroup, true>>{});
  offer(TypeTag<PanelReader<kFiveBits, kTwoLevels, true>>{});
  offer(TypeTag<PanelReader<kSixBits, kTwoLevels, false>>{});
  offer(TypeTag<PanelReader<kEightBits, kHalfPerGroup, false>>{});
  offer(TypeTag<PanelReader<kEightBits, kFloatPerBlock, false>>{});
  offer(TypeTag<PanelReader<kTable, kHalfPerGroup, false>>{});
  offer(TypeTag<PanelReader<kTable, kTwoLevels, false>>{});
  offer(TypeTag<PanelReader<kFloat4, kExponentPerGroup, false>>{});
}

}  // namespace klpm

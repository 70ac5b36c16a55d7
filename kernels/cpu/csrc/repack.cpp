// Moves a checkpoint's blocks into the panels of panel_layout.h. No value is changed on the way.
//
// This is a library of its own, with no OpenMP and no vector instructions of a particular
// processor, so that it can run before torch is imported.
#include <cmath>

#include "panel_layout.h"

namespace klpm {

// The same as `Packing` in kernels/quant/blocks.py, whose table gives each block type one.
enum Packing : i64 { kSmall, kQ8_0, kQ3_K, kQ4_K, kQ6_K, kIQ4_XS, kOwn, kMXFP4 };

// One unpacked block of any type. The layout says which of the fields are used.
struct Block {
  u8 codes[8][kGroup];
  f16 half[2];         // The scale and the minimum.
  float single[2];     // The same.
  i8 multiples[8][2];  // For each group.
  u8 exponent;
};

// Copies a bit field of each byte. It shifts whole words, which the compiler would not do itself.
template <int Count>
INLINE void take_bits(const u8* from, int shift, int width, u8* to, int place) {
  const uint64_t mask = 0x0101010101010101 * ((1 << width) - 1);
  UNROLL for (int i = 0; i < Count; i += 8) {
    const uint64_t bits = (read<uint64_t>(from + i) >> shift) & mask;
    const uint64_t word = place == 0 ? bits : read<uint64_t>(to + i) | bits << place;
    std::memcpy(to + i, &word, sizeof word);
  }
}

// 16 bytes whose low nibbles are the first half of a group.
INLINE void take_halves(const u8* from, u8* codes) {
  take_bits<16>(from, 0, 4, codes, 0);
  take_bits<16>(from, 4, 4, codes + 16, 0);
}

// Q4_0, Q4_1, Q5_0, Q5_1 and IQ4_NL: [scale] [minimum] [fifth bits] [nibbles]
INLINE void decode_small(const u8* from, const Layout& layout, Block& block) {
  block.half[0] = read<f16>(from);
  block.half[1] = read<f16>(from + 2);
  from += layout.factors() * sizeof(f16);
  if (layout.codes != kFiveBits) return take_halves(from, block.codes[0]);
  take_halves(from + 4, block.codes[0]);
  const u32 fifth_bits = read<u32>(from);
  for (int i = 0; i < kGroup; i++) block.codes[0][i] |= ((fifth_bits >> i) & 1) << 4;
}

// Q4_K and Q5_K: [scale] [minimum] [16 multiples of six bits] [fifth bits] [nibbles]
INLINE void decode_affine_k(const u8* from, const Layout& layout, Block& block) {
  block.half[0] = read<f16>(from);
  block.half[1] = read<f16>(from + 2);
  const u8 *packed = from + 4, *fifth_bits = from + 16;
  const u8* nibbles = layout.codes == kFiveBits ? fifth_bits + kGroup : fifth_bits;
  UNROLL for (int g = 0; g < 8; g++) {
    const int scale = g < 4 ? packed[g] & 63 : (packed[g + 4] & 15) | (packed[g - 4] >> 6) << 4;
    const int minimum = g < 4 ? packed[g + 4] & 63 : (packed[g + 4] >> 4) | (packed[g] >> 6) << 4;
    block.multiples[g][0] = scale;
    block.multiples[g][1] = -minimum;  // These types subtract it.
    take_bits<kGroup>(nibbles + g / 2 * kGroup, g % 2 * 4, 4, block.codes[g], 0);
    if (layout.codes == kFiveBits) take_bits<kGroup>(fifth_bits, g, 1, block.codes[g], 4);
  }
}

// [128 bytes of nibbles] [64 of top bits] [16 multiples] [scale]
INLINE void decode_q6_k(const u8* from, Block& block) {
  UNROLL for (int g = 0; g < 8; g++) {
    const int half = g / 4, within = g % 4;
    take_bits<kGroup>(from + half * 64 + within % 2 * kGroup, within / 2 * 4, 4, block.codes[g], 0);
    take_bits<kGroup>(from + 128 + half * kGroup, within * 2, 2, block.codes[g], 4);
  }
  std::memcpy(block.multiples, from + 192, 16);
  block.half[0] = read<f16>(from + 208);
}

// [32 bytes of third bits] [64 of low bits] [16 multiples of six bits] [scale]
INLINE void decode_q3_k(const u8* from, Block& block) {
  UNROLL for (int g = 0; g < 8; g++) {
    take_bits<kGroup>(from + 32 + g / 4 * kGroup, g % 4 * 2, 2, block.codes[g], 0);
    take_bits<kGroup>(from, g, 1, block.codes[g], 2);
    for (u8& code : block.codes[g]) code += 32 - 4;  // From the middle of 3 bits to that of 6.
  }
  const u8* packed = from + 96;
  for (int i = 0; i < 16; i++) {
    const int low = (packed[i % 8] >> (i / 8 * 4)) & 15;
    const int high = (packed[8 + i % 4] >> (i / 4 * 2)) & 3;
    block.multiples[i / 2][i % 2] = (low | high << 4) - 32;
  }
  block.half[0] = read<f16>(from + 108);
}

// [scale] [top two bits of 8 multiples] [their nibbles] [nibbles of the codes]
INLINE void decode_iq4_xs(const u8* from, Block& block) {
  block.half[0] = read<f16>(from);
  UNROLL for (int g = 0; g < 8; g++) {
    const int low = (from[4 + g / 2] >> (g % 2 * 4)) & 15;
    const int high = (read<uint16_t>(from + 2) >> (g * 2)) & 3;
    block.multiples[g][0] = (low | high << 4) - 32;
    take_halves(from + 8 + g * 16, block.codes[g]);
  }
}

INLINE void decode(Packing packing, const u8* from, const Layout& layout, Block& block) {
  switch (packing) {
    case kSmall: return decode_small(from, layout, block);
    case kQ4_K: return decode_affine_k(from, layout, block);
    case kQ6_K: return decode_q6_k(from, block);
    case kQ3_K: return decode_q3_k(from, block);
    case kIQ4_XS: return decode_iq4_xs(from, block);
    case kQ8_0:
      block.half[0] = read<f16>(from);
      std::memcpy(block.codes, from + sizeof(f16), kGroup);
      return;
    case kMXFP4:
      block.exponent = from[0];
      return take_halves(from + 1, block.codes[0]);
    case kOwn:
      std::memcpy(block.single, from, sizeof block.single);
      std::memcpy(block.codes, from + sizeof block.single, layout.block_groups * kGroup);
      return;
  }
}

// Writes one output's value into each successive row of 16 values.
struct PanelWriter {
  u8* at;
  i64 output;

  template <class T> INLINE void put(T value) {
    std::memcpy(at + output * sizeof value, &value, sizeof value);
    at += kPanelOutputs * sizeof value;
  }

  INLINE void put_codes(Codes codes, const u8* group) {
    u32 steps[kSteps];
    std::memcpy(steps, group, sizeof steps);
    if (codes == kEightBits) {
      UNROLL for (u32 step : steps) put(step);
      return;
    }
    UNROLL for (int s = 0; s < kSteps; s += 2)
      put((steps[s] & 0x0f0f0f0f) | (steps[s + 1] & 0x0f0f0f0f) << 4);
    if (codes == kFiveBits) {
      u32 top = 0;
      UNROLL for (int s = 0; s < kSteps; s++) top |= ((steps[s] >> 4) & 0x01010101) << s;
      put(top);
    } else if (codes == kSixBits) {
      u32 top[2] = {};
      UNROLL for (int s = 0; s < kSteps; s++)
        top[s / 4] |= ((steps[s] >> 4) & 0x03030303) << (s % 4 * 2);
      put(top[0]);
      put(top[1]);
    }
  }

  INLINE void put_block(const Layout& layout, const Block& block) {
    for (i64 i = 0; i < layout.factors(); i++) {
      if (layout.scales == kFloatPerBlock)
        put(block.single[i]);
      else if (layout.scales == kExponentPerGroup)  // Halved, since the table has doubled values.
        put(u8(block.exponent - (block.exponent > 0)));
      else
        put(block.half[i]);  // With kHalfPerGroup, a block is one group.
    }
    for (i64 g = 0; g < layout.block_groups; g++) {
      if (layout.scales == kTwoLevels) {
        put(block.multiples[g][0]);
        if (layout.has_minimum || layout.codes == kSixBits) put(block.multiples[g][1]);
      }
      put_codes(layout.codes, block.codes[g]);
    }
  }
};

INLINE bool has_finite_scales(const Layout& layout, const Block& block) {
  constexpr uint16_t kHalfExponent = 0x7c00;
  if (layout.scales == kExponentPerGroup) return block.exponent != 0xff;
  bool finite = true;
  for (i64 i = 0; i < layout.factors(); i++) {
    if (layout.scales == kFloatPerBlock)
      finite &= std::isfinite(block.single[i]);
    else
      finite &= (block.half[i].bits & kHalfExponent) != kHalfExponent;
  }
  return finite;
}

struct Repack {
  Packing packing;
  Layout layout;
  const u8* source;  // The first wanted block of the checkpoint's first row.
  i64 source_row_bytes, source_block_bytes, blocks;
  const i64* rows;
  i64 count;
  u8* panels;
};

// Returns false if a scale is infinite or NaN.
EXPORT bool klpm_repack(const Repack* arguments) {
  const Repack job = *arguments;
  const i64 panel_bytes = job.blocks * job.layout.block_bytes();
  bool finite = true;
  Block block{};
  for (i64 row = 0; row < job.count; row++) {
    const u8* from = job.source + job.rows[row] * job.source_row_bytes;
    PanelWriter writer{job.panels + row / kPanelOutputs * panel_bytes, row % kPanelOutputs};
    for (i64 index = 0; index < job.blocks; index++, from += job.source_block_bytes) {
      decode(job.packing, from, job.layout, block);
      finite &= has_finite_scales(job.layout, block);
      writer.put_block(job.layout, block);
    }
  }
  return finite;
}

EXPORT i64 klpm_block_bytes(const Layout* layout) { return layout->block_bytes(); }

}  // namespace klpm

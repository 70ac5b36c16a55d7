// The kernels that multiply by a quantized matrix, and look rows up in one.
#pragma once

#include "quantized_product.h"

namespace klpm {

struct QuantizedLinear {
  const Segment* segments;
  i64 count;
  const float* bias;
  i64 inputs;
  i64 lead;  // Columns of the segments that come before the first input.
  i64 gated, refined;
  const float* x;
  i64 x_stride, rows;
  float* out;
  i64 out_stride;
  u8* scratch;  // For all of x, rounded.
  i64 activation;  // The Activation of a gated matrix.

  void run(Team& team) const {
    const RoundedRows rounded{scratch, ceil_div(lead + inputs, kGroup)};
    team.for_each_row(rows, [&](i64 row) {
      RowRounder(x + row * x_stride, lead, inputs).round(refined, rounded[row]);
    });
    share_product(team, QuantizedProduct{segments, count, bias, gated != 0, refined != 0,
                                         activation, rounded, nullptr, rows, {out, out_stride}});
  }
};

struct QuantizedEmbed {
  const Segment* table;
  i64 width, first_id;
  const i32* ids;
  i64 rows;
  float* out;
  double scale;

  void run(Team& team) const {
    team.for_each_row(rows, [&](i64 row) {
      const i64 id = ids[row] - first_id;
      if (id < 0 || id >= table->outputs) {
        std::fill_n(out + row * width, width, 0.0f);
        return;
      }
      with_reader(table->layout, [&](auto tag) {
        expand<typename decltype(tag)::Type>(id, out + row * width);
      });
      if (scale != 1)
        for (i64 k = 0; k < width; k++) out[row * width + k] *= float(scale);
    });
  }

 private:
  template <class Reader> NOINLINE void expand(i64 id, float* to) const {
    constexpr Codes kCodes = Reader::kCodes;
    constexpr int kMiddle =
        kCodes == kFourBits ? 8 : kCodes == kFiveBits ? 16 : kCodes == kSixBits ? 32 : 0;
    const int lane = id % kLanes;
    Reader reader(*table, id - lane, 0);
    for (i64 first = 0; first < width; first += kGroup) {
      const GroupScales scales = reader.advance();
      u32 steps[kSteps];
      UNROLL for (int step = 0; step < kSteps; step++) steps[step] = reader.codes(step)[lane];
      i8 codes[kGroup];
      std::memcpy(codes, steps, sizeof codes);
      float values[kGroup];
      for (int k = 0; k < kGroup; k++) {
        const bool is_second_half = kCodes == kSixBits && k >= kGroup / 2;
        const float scale = is_second_half ? scales.second_scale[lane] : scales.scale[lane];
        values[k] = Reader::kHasMinimum ? scale * codes[k] + scales.minimum[lane]
                                        : scale * (codes[k] - kMiddle);
      }
      std::copy_n(values, std::min<i64>(kGroup, width - first), to + first);
    }
  }
};

}  // namespace klpm

// The inner loop of the quantized matmul: one group of weights times a few rows of activations.
//
// The integer sums are exact. Every row then goes through the same float operations in the same
// order, whichever path calls this, so its result does not depend on the other rows.
//
// Without kHasByteDot, products are added in int16 while they are sure to fit. With activations
// of at most 127 in size, each int16 gets two products from each step:
//
//   four bits    8 steps of codes up to 15     16 * 15 * 127 = 30,480
//   five bits    8 steps of codes within 16    16 * 16 * 127 = 32,512
//   six bits     4 steps of codes within 32     8 * 32 * 127 = 32,512
//   eight bits   1 step of codes within 128    2 * 128 * 127 = 32,512
//
// Two of those times a scale of up to 32,767 fit in int32.
//
// Five and six bits are multiplied unsigned, and InputGroup's starts correct for that. The sum
// may wrap around on the way, but it ends in range. With eight bits the sign of each weight moves
// to its activation, since one operand must be unsigned.
#pragma once

#include "panel_reader.h"
#include "rounded_input.h"

namespace klpm {

// Once it is looked up, a table's value is an 8-bit code. A 4-bit float's also fits in five bits,
// which are faster without kHasByteDot.
constexpr Codes width_of(Codes codes) {
  if (codes == kFloat4) return kHasByteDot ? kEightBits : kFiveBits;
  return codes == kTable ? kEightBits : codes;
}

// A reader's codes, as `add_group` takes them.
template <class Reader> INLINE Bits operand_codes(const Reader& reader, int step) {
  constexpr bool kIsByte = kHasByteDot && width_of(Reader::kCodes) == kEightBits;
  return reader.template codes<kIsByte ? kByteOffset : Reader::kCodes == kFloat4 ? 16 : 0>(step);
}

// A reader's scales, as `add_group` takes them: it centres five bits, and does not centre four.
template <class Reader> INLINE GroupScales operand_scales(GroupScales scales) {
  if (Reader::kCodes == kFourBits && !Reader::kHasMinimum)
    scales.minimum = scales.scale * splat(-8);
  if (Reader::kCodes == kFiveBits && Reader::kHasMinimum)
    scales.minimum = fma(scales.scale, splat(16), scales.minimum);
  return scales;
}

template <Codes Width> INLINE Bits start_of(const InputGroup& input, int half) {
  if (Width == kFiveBits) return splat_word(input.start_five_bits);
  if (Width == kSixBits) return splat_word(input.start_six_bits[half]);
  if (Width == kEightBits && kHasByteDot && kByteOffset) return splat_word(input.start_eight_bits);
  return Bits{};
}

template <Codes Width> INLINE Bits add_step(Bits sum, Bits weights, Bits inputs) {
  if constexpr (kHasByteDot) return dot_bytes(weights, inputs, sum);
  else if constexpr (Width != kEightBits) return add_shorts(sum, multiply_bytes(weights, inputs));
  else {
    const Bits shorts = multiply_bytes(abs_bytes(weights), with_signs(inputs, weights));
    return sum + multiply_shorts(shorts, splat_word(0x00010001));
  }
}

// The integer sums of `Steps` steps, which are the whole group or one of its halves.
template <Codes Width, int Rows, int Vectors, int Steps, class GetCodes, class GetInput>
INLINE void multiply_steps(GetCodes codes, GetInput input, int half, Bits (*products)[Vectors]) {
  UNROLL for (int s = 0; s < Steps; s++) {
    const int step = half * Steps + s;
    Bits weights[Vectors];
    UNROLL for (int v = 0; v < Vectors; v++) weights[v] = codes(v, step);
    UNROLL for (int r = 0; r < Rows; r++) {
      const Bits inputs = splat_word(input(r).steps[step]);
      UNROLL for (int v = 0; v < Vectors; v++) {
        const Bits before = s == 0 ? start_of<Width>(input(r), half) : products[r][v];
        products[r][v] = add_step<Width>(before, weights[v], inputs);
        pin(products[r][v]);
      }
    }
  }
}

// The same sums, from codes that have been through `to_matrices`. An odd last row is doubled.
template <Codes Width, int Rows, int Vectors, int Steps, class GetCodes, class GetInput>
INLINE void multiply_matrices(GetCodes codes, GetInput input, int half, Bits (*products)[Vectors]) {
  UNROLL for (int r = 0; r < Rows + Rows % 2; r++)
    UNROLL for (int v = 0; v < Vectors; v++) products[r][v] = Bits{};
  UNROLL for (int step = half * Steps; step < (half + 1) * Steps; step += 2)
    UNROLL for (int v = 0; v < Vectors; v++) {
      const Bits weights[2] = {codes(v, step), codes(v, step + 1)};
      UNROLL for (int r = 0; r < Rows; r += 2) {
        const u32 *first = input(r).steps, *second = input(std::min(r + 1, Rows - 1)).steps;
        dot_matrices(weights, first + step, second + step, products[r][v], products[r + 1][v]);
        pin(products[r][v]);
        pin(products[r + 1][v]);
      }
    }
  UNROLL for (int v = 0; v < Vectors; v++) {
    UNROLL for (int r = 0; r < Rows; r += 2) to_rows(products[r][v], products[r + 1][v]);
    UNROLL for (int r = 0; r < Rows; r++) products[r][v] += start_of<Width>(input(r), half);
  }
}

// Adds to sums[row][first_vector + v], in the row's units, for `Vectors` vectors of outputs.
// `codes(v, step)` gives the weights, and `input(row)` a row's group.
template <Codes Width, int Rows, int Vectors, bool AsMatrices = false, class GetCodes,
          class GetInput>
INLINE void add_group(GetCodes codes, const GroupScales* scales, GetInput input, Vec (*sums)[2],
                      int first_vector) {
  constexpr int kHalves = Width == kSixBits ? 2 : 1, kHalfSteps = kSteps / kHalves;
  constexpr bool kAddsShorts = !kHasByteDot && Width != kEightBits;
  // With registers to keep the first half, the two share one product with the input's scale.
  constexpr bool kJoinsHalves = kHalves == 2 && kHasByteDot && kLanes == 16;
  Vec first_half[Rows][Vectors];
  UNROLL for (int half = 0; half < kHalves; half++) {
    // The registers are full. Without this, the compiler holds on to values and spills them.
    if (Rows * Vectors > 4) asm("" ::: "memory");
    Bits products[round_up(Rows, 2)][Vectors];
    if constexpr (AsMatrices)
      multiply_matrices<Width, Rows, Vectors, kHalfSteps>(codes, input, half, products);
    else
      multiply_steps<Width, Rows, Vectors, kHalfSteps>(codes, input, half, products);
    UNROLL for (int r = 0; r < Rows; r++) {
      const Bits input_shorts = splat_word(input(r).scale_as_shorts);
      const Vec input_scale = splat(input(r).scale), input_sum = splat(input(r).sum);
      UNROLL for (int v = 0; v < Vectors; v++) {
        const Vec scale = half == 0 ? scales[v].scale : scales[v].second_scale;
        if (kJoinsHalves && half == 0) {
          first_half[r][v] = to_float(products[r][v]) * scale;
          continue;
        }
        Vec sum = sums[r][first_vector + v];
        if constexpr (kJoinsHalves)
          sum = fma(fma(to_float(products[r][v]), scale, first_half[r][v]), input_scale, sum);
        else if constexpr (kAddsShorts)
          sum = fma(to_float(multiply_shorts(products[r][v], input_shorts)), scale, sum);
        else
          sum = fma(to_float(products[r][v]), scale * input_scale, sum);
        if (Width == kFourBits || Width == kFiveBits) sum = fma(scales[v].minimum, input_sum, sum);
        sums[r][first_vector + v] = sum;
      }
    }
  }
}

}  // namespace klpm

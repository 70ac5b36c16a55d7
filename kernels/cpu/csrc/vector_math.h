// Exponentials and activations, on the primitives.
#pragma once

#include <cmath>
#include <initializer_list>

#include "primitives.h"

namespace klpm {

constexpr float kLog2E = 1.44269504f;

// 2**x, to a relative error of 2e-7. Minus infinity gives zero.
INLINE Vec exp2(Vec x) {
  x = clamp_exponent(x);
  Vec f = fraction(x), y = splat(1.8775767e-3f);
  for (float c : {8.9893397e-3f, 5.5826318e-2f, 2.4015361e-1f, 6.9315308e-1f, 1.0f})
    y = fma(y, f, splat(c));
  return times_two_to_floor(y, x);
}

// The same for x <= 0, in fewer instructions and to a relative error of 4e-6.
INLINE Vec rough_exp2(Vec x) {
  if constexpr (kLanes == 16) {  // Splitting x and scaling are one instruction each.
    Vec f = fraction(x), y = splat(1.3426684e-2f);
    for (float c : {5.2242474e-2f, 2.4128021e-1f, 6.9304484e-1f, 1.0f}) y = fma(y, f, splat(c));
    return times_two_to_floor(y, x);
  }
  // Adding this leaves the nearest integer, as an exponent, in the lowest bits of the float.
  const Vec magic = splat(0x1.8p23f + 127);
  x = max(splat(-127), x);  // -127 has the exponent bits of zero. The order lets NaN through.
  const Vec shifted = x + magic, f = x - (shifted - magic);
  Vec y = splat(9.5828479e-3f);
  for (float c : {5.5906426e-2f, 2.4024099e-1f, 6.9312419e-1f, 1.0f}) y = fma(y, f, splat(c));
  return y * (Vec)((Bits)shifted << 23);
}

// kernels/activations.py describes these.
enum Activation : i64 { kSilu, kGelu, kClampedSilu };

// The operand order lets NaN through.
INLINE Vec at_most(Vec x, float limit) { return -max(splat(-limit), -x); }

// Each is x times a sigmoid, since the (1 + tanh(y)) / 2 of GELU is sigmoid(2 * y).
INLINE Vec activate(Vec x, i64 activation) {
  constexpr float kLinear = 1.59576912f, kCubic = kLinear * 0.044715f;  // From 2 * sqrt(2 / pi).
  if (activation == kClampedSilu) x = at_most(x, 7);
  Vec logit = x;
  if (activation == kGelu) logit *= fma(x * x, splat(kCubic), splat(kLinear));
  if (activation == kClampedSilu) logit *= splat(1.702f);
  return x / (splat(1) + exp2(logit * splat(-kLog2E)));
}

// What multiplies the activated gate.
INLINE Vec up_factor(Vec up, i64 activation) {
  return activation == kClampedSilu ? max(splat(-7), at_most(up, 7)) + splat(1) : up;
}

}  // namespace klpm

// Sampling without a sort. kernels/sampling/draws.py gives the rules that every backend follows.
#pragma once

#include <algorithm>

#include "team.h"

namespace klpm {

// Packed, because it is read from a tensor of int32 that need not be aligned further.
struct __attribute__((packed, aligned(4))) Draw {
  float temperature, top_p, min_p;
  i32 top_k;
  uint64_t key;
};

struct Sample {
  float* logits;
  i64 stride, rows, vocab;
  const Draw* draws;
  i32* out;

  void run(Team& team) const {
    team.for_each(rows, [&](i64 row) { out[row] = pick(logits + row * stride, draws[row]); });
  }

 private:
  i32 pick(float* x, const Draw& draw) const {
    constexpr i64 kRun = 64 * kLanes;
    float peak = -INFINITY;
    i64 peak_run = 0;
    Bits not_a_number{};
    for (i64 run = 0; run < vocab; run += kRun) {
      Vec peaks = splat(-INFINITY);
      for (i64 i = run; i < std::min(run + kRun, vocab); i += kLanes) {
        Vec part = i + kLanes <= vocab
                       ? load(x + i)
                       : keep_first(load_first(x + i, vocab - i), vocab - i, splat(-INFINITY));
        peaks = max(peaks, part);
        not_a_number |= (Bits)(part != part);
      }
      if (max_of(peaks) > peak) {
        peak = max_of(peaks);
        peak_run = run;
      }
    }
    if (!std::isfinite(peak) || sum_of((Vec)not_a_number) != 0) return -1;
    if (draw.temperature == 0) return std::find(x + peak_run, x + vocab, peak) - x;

    const Vec scale = splat(kLog2E / draw.temperature);
    for (i64 i = 0; i < vocab; i += kLanes)
      store_first(x + i, exp2((load_first(x + i, vocab - i) - splat(peak)) * scale), vocab - i);
    float floor = draw.top_k > 0 ? highest_floor<true>(x, draw.top_k) : 0;
    if (draw.top_p < 1)
      floor = std::max(floor, highest_floor<false>(x, draw.top_p * above<false>(x, floor)));
    if (draw.min_p > floor) floor = draw.min_p;
    return race(x, floor, draw);
  }

  // The number, or the sum, of the weights that reach `floor`.
  template <bool Count> float above(const float* x, float floor) const {
    Vec sums[4] = {};
    const auto add = [&](Vec& sum, Vec part) {
      sum += keep_at_least(part, splat(floor), Count ? splat(1) : part);
    };
    i64 i = 0;
    for (; i + 4 * kLanes <= vocab; i += 4 * kLanes)
      UNROLL for (int v = 0; v < 4; v++) add(sums[v], load(x + i + v * kLanes));
    for (; i < vocab; i += kLanes) add(sums[0], load_first(x + i, vocab - i));
    return sum_of(sums[0] + sums[1] + sums[2] + sums[3]);
  }

  // Non-negative floats are ordered like their bits, so 30 halvings find the floor exactly.
  template <bool Count> float highest_floor(const float* x, float goal) const {
    u32 low = 0, high = bit_cast<u32>(1.0f);
    while (low < high) {
      const u32 middle = (low + high + 1) / 2;
      if (above<Count>(x, bit_cast<float>(middle)) >= goal)
        low = middle;
      else
        high = middle - 1;
    }
    return bit_cast<float>(low);
  }

  static INLINE u32 mix(u32 x) {
    x = (x ^ (x >> 16)) * 0x7feb352d;
    x = (x ^ (x >> 15)) * 0x846ca68b;
    return x ^ (x >> 16);
  }

  i32 race(const float* x, float floor, const Draw& draw) const {
    const u32 key_low = draw.key, key_high = draw.key >> 32;
    float best = 0;
    i32 winner = -1;
    for (i64 i = 0; i < vocab; i++) {
      if (x[i] < floor) continue;
      const u32 noise = mix(mix(i + key_low) ^ key_high);
      const float uniform = ((noise >> 9) + 0.5f) * 0x1p-23f;
      // -log(u) is at least 1 - u, which rules out nearly every token without a logarithm.
      if (x[i] <= best * (1 - uniform)) continue;
      const float score = x[i] / -std::log(uniform);
      if (score > best) {
        best = score;
        winner = i;
      }
    }
    return winner;
  }
};

}  // namespace klpm

// The kernels that work on one token at a time.
#pragma once

#include "kv_cache.h"
#include "team.h"

namespace klpm {

INLINE void rms_norm(const float* x, const float* weight, i64 width, float eps, float* out) {
  Vec squares = splat(0);
  for (i64 k = 0; k < width; k += kLanes) {
    Vec part = load_first(x + k, width - k);
    squares = fma(part, part, squares);
  }
  const Vec scale = splat(1 / std::sqrt(sum_of(squares) / width + eps));
  for (i64 k = 0; k < width; k += kLanes)
    store_first(out + k, load_first(x + k, width - k) * scale * load_first(weight + k, width - k),
                width - k);
}

struct TakeRows {
  const float* x;
  i64 stride, available, width;
  const i32* rows;
  i64 count;
  float* out;

  void run(Team& team) const {
    team.for_each_row(count, [&](i64 row) {
      if (team.in_range(rows[row], available))
        std::copy_n(x + rows[row] * stride, width, out + row * width);
    });
  }
};

struct AddRmsNorm {
  const float* update;  // Or null.
  float* residual;
  const float* weight;
  i64 rows, width;
  double eps;
  float* out;

  void run(Team& team) const {
    team.for_each_row(rows, [&](i64 row) {
      float* sum = residual + row * width;
      if (update)
        for (i64 k = 0; k < width; k++) sum[k] += update[row * width + k];
      rms_norm(sum, weight, width, eps, out + row * width);
    });
  }
};

struct SigmoidGate {
  const float *x, *gates;
  i64 gate_stride, has_one_gate, adds, rows, width;
  float* out;

  void run(Team& team) const {
    team.for_each_row(rows, [&](i64 row) {
      const float* const own = gates + row * gate_stride;
      for (i64 k = 0, left = width; left > 0; k += kLanes, left -= kLanes) {
        const Vec gate = has_one_gate ? splat(*own) : load_first(own + k, left);
        const i64 at = row * width + k;
        const Vec gated = load_first(x + at, left) / (splat(1) + exp2(gate * splat(-kLog2E)));
        store_first(out + at, adds ? load_first(out + at, left) + gated : gated, left);
      }
    });
  }
};

template <class T> struct RopeStore {
  KVCache<T> cache;
  float* qkv;
  i64 stride, rows;
  const i32 *positions, *slots;
  const float* cos_sin;
  i64 max_positions;
  const float* norm_weights;  // For queries, then for keys. Or null.
  double eps;

  void run(Team& team) const {
    const i64 dim = cache.head_dim, half = dim / 2, rotated = cache.heads + cache.kv_heads;
    team.for_each_row(rows, [&](i64 row) {
      const bool is_padding = slots[row] == -1 && positions[row] == -1;
      if (is_padding || !team.in_range(i64{slots[row]} + 1, cache.strips * kDepth + 1) ||
          !team.in_range(positions[row], max_positions))
        return;
      float* token = qkv + row * stride;
      if (norm_weights)
        for (i64 head = 0; head < rotated; head++) {
          const float* weight = head < cache.heads ? norm_weights : norm_weights + dim;
          rms_norm(token + head * dim, weight, dim, eps, token + head * dim);
        }
      const float* angles = cos_sin + positions[row] * dim;
      for (float* x = token; x < token + rotated * dim; x += dim)
        for (i64 d = 0, n = half; d < half; d += kLanes, n -= kLanes) {
          Vec cos = load_first(angles + d, n), sin = load_first(angles + half + d, n);
          Vec low = load_first(x + d, n), high = load_first(x + half + d, n);
          store_first(x + d, low * cos - high * sin, n);
          store_first(x + half + d, high * cos + low * sin, n);
        }
      if (slots[row] == -1) return;
      for (i64 head = 0; head < cache.kv_heads; head++)
        cache.write(head, slots[row], token + (cache.heads + head) * dim,
                    token + (rotated + head) * dim);
    });
  }
};

}  // namespace klpm

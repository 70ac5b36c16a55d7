// The kernels that work on one token at a time.
#pragma once

#include "kv_cache.h"
#include "team.h"

namespace klpm {

// `weight` may be null.
INLINE void rms_norm(const float* x, const float* weight, i64 width, float eps, float* out) {
  Vec squares = splat(0);
  for (i64 k = 0; k < width; k += kLanes) {
    Vec part = load_first(x + k, width - k);
    squares = fma(part, part, squares);
  }
  const Vec scale = splat(1 / std::sqrt(sum_of(squares) / width + eps));
  for (i64 k = 0; k < width; k += kLanes) {
    const Vec gain = weight ? load_first(weight + k, width - k) : splat(1);
    store_first(out + k, load_first(x + k, width - k) * scale * gain, width - k);
  }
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

struct Add {
  const float* update;
  i64 rows, width;
  double scale;
  float* total;

  void run(Team& team) const {
    team.for_each_row(rows, [&](i64 row) {
      for (i64 at = row * width, left = width; left > 0; at += kLanes, left -= kLanes) {
        const Vec sum = load_first(total + at, left) + load_first(update + at, left);
        store_first(total + at, sum * splat(scale), left);
      }
    });
  }
};

struct MultiplyActivated {
  const float* x;
  i64 x_stride, rows, width, activation;
  float* gates;

  void run(Team& team) const {
    team.for_each_row(rows, [&](i64 row) {
      float* const own = gates + row * width;
      for (i64 k = 0, left = width; left > 0; k += kLanes, left -= kLanes) {
        const Vec up = up_factor(load_first(x + row * x_stride + k, left), activation);
        store_first(own + k, activate(load_first(own + k, left), activation) * up, left);
      }
    });
  }
};

struct SoftCap {
  float* x;
  i64 count;
  double cap;

  // As tanh(y) is 2 * sigmoid(2 * y) - 1.
  void run(Team& team) const {
    constexpr i64 kPiece = 1 << 14;
    team.for_each(ceil_div(count, kPiece), [&](i64 piece) {
      const Vec rate = splat(-2 * kLog2E / cap), limit = splat(cap);
      for (i64 k = piece * kPiece; k < std::min(count, (piece + 1) * kPiece); k += kLanes) {
        const Vec power = exp2(load_first(x + k, count - k) * rate);
        store_first(x + k, (limit + limit) / (splat(1) + power) - limit, count - k);
      }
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
  KVCache<T> cache;  // With no KV heads, `qkv` has only queries.
  float* qkv;
  i64 stride, rows;
  const i32 *positions, *slots;
  const float* cos_sin;
  i64 max_positions;
  const float* norm_weights;  // For queries, then for keys. Or null.
  double eps;
  i64 norms_values;

  void run(Team& team) const {
    const i64 dim = cache.head_dim, half = dim / 2, rotated = cache.heads + cache.kv_heads;
    team.for_each_row(rows, [&](i64 row) {
      const i64 slot = cache.kv_heads ? slots[row] : -1;
      const bool is_padding = slot == -1 && positions[row] == -1;
      if (is_padding || !team.in_range(slot + 1, cache.strips * kDepth + 1) ||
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
      if (slot == -1) return;
      for (i64 head = 0; head < cache.kv_heads; head++) {
        float* const value = token + (rotated + head) * dim;
        if (norms_values) rms_norm(value, nullptr, dim, eps, value);
        cache.write(head, slot, token + (cache.heads + head) * dim, value);
      }
    });
  }
};

}  // namespace klpm

// The gated delta rule. kernels/recurrence.py has the mathematics and the layout of a state.
//
// A task is one value head of one sequence. It takes a few tokens at a time through one strip of
// S after another, so that the strip stays in L1. Every token goes through the same operations in
// the same order, wherever it falls among those few.
#pragma once

#include "product.h"
#include "rowwise.h"

namespace klpm {

constexpr i64 kSlab = 32;

struct DeltaShape {
  i64 key_heads, value_heads, key_dim, value_dim, taps, repeats;
  i64 matrix_floats, head_floats;

  i64 channels() const { return 2 * key_heads * key_dim + value_heads * value_dim; }
};

struct DeltaRule {
  DeltaShape shape;
  const float *qkvz, *ba;
  i64 rows;
  const i32 *positions, *states, *checkpoints;
  float* pool;
  i64 pool_states, state_stride;
  const float *convolution, *decay_rates, *time_biases, *norm;
  double eps;
  float* out;

  void run(Team& team) const {
    std::vector<Sequence> sequences;
    for (i64 row = 0; row < rows; row++) {
      if (states[row] == -1) continue;
      if (!team.in_range(states[row], pool_states) ||
          !team.in_range(i64{checkpoints[row]} + 1, pool_states + 1))
        return;
      if (row == 0 || states[row] != states[row - 1]) sequences.push_back({row, row});
      sequences.back().end++;
    }
    const i64 count = sequences.size();
    team.for_each(count * shape.value_heads,
                  [&](i64 task) { advance(sequences[task % count], task / count); });
  }

 private:
  static constexpr i64 kTokens = 16, kRowsAhead = 4;
  static constexpr float kLengthEps = 1e-6f;

  struct Sequence { i64 first, end; };

  // Where one of a head's q, k and v begins among the channels, and in a row of its history.
  struct Part { i64 channel, in_history, size; };

  struct Head {
    i64 index, first_row;
    Part parts[3];
    const float* history;
  };

  struct Token {
    const float *q, *k;
    float* v;  // The result replaces it.
    float decay, beta;
  };

  i64 row_width() const { return shape.channels() + shape.value_heads * shape.value_dim; }
  i64 history_width() const { return 2 * shape.key_dim + shape.value_dim; }
  float* head_of(i64 state, i64 head) const {
    return pool + state * state_stride + head * shape.head_floats;
  }

  NOINLINE void advance(Sequence sequence, i64 index) const {
    const i64 key_dim = shape.key_dim, value_dim = shape.value_dim;
    const i64 key_width = shape.key_heads * key_dim, key = index / shape.repeats % shape.key_heads;
    float* const state = head_of(states[sequence.first], index);
    if (positions[sequence.first] == 0) std::fill_n(state, shape.head_floats, 0.0f);
    const Head head{index,
                    sequence.first,
                    {{key * key_dim, 0, key_dim},
                     {key_width + key * key_dim, key_dim, key_dim},
                     {2 * key_width + index * value_dim, 2 * key_dim, value_dim}},
                    state + shape.matrix_floats};

    alignas(64) float scratch[kTokens * 3 * kMaxHeadDim];
    const i64 token_floats = 2 * round_up(key_dim, kSlab) + round_up(value_dim, kSlab);
    Token tokens[kTokens];
    for (i64 first = sequence.first; first < sequence.end; first += kTokens) {
      const i64 count = std::min(kTokens, sequence.end - first);
      for (i64 t = 0; t < count; t++)
        tokens[t] = prepare(head, first + t, scratch + t * token_floats);
      for (i64 column = 0; column < round_up(value_dim, kSlab); column += kStrip)
        advance_strip(index, column, tokens, first, count);
      for (i64 t = 0; t < count; t++) {
        write_result(index, first + t, tokens[t].v);
        if (checkpoints[first + t] >= 0) store_history(head, first + t, checkpoints[first + t]);
      }
    }
    store_history(head, sequence.end - 1, states[sequence.first]);
  }

  // The projection of a row, which may come before the step's first.
  INLINE const float* projection(const Head& head, const Part& part, i64 row) const {
    if (row >= head.first_row) return qkvz + row * row_width() + part.channel;
    const i64 in_history = row - head.first_row + shape.taps - 1;
    return head.history + in_history * history_width() + part.in_history;
  }

  // The oldest row goes first, so the history that is read can be the one that is written.
  void store_history(const Head& head, i64 last_row, i64 state) const {
    float* to = head_of(state, head.index) + shape.matrix_floats;
    for (i64 row = last_row + 2 - shape.taps; row <= last_row; row++, to += history_width())
      for (const Part& part : head.parts)
        std::copy_n(projection(head, part, row), part.size, to + part.in_history);
  }

  INLINE Token prepare(const Head& head, i64 row, float* scratch) const {
    const i64 key_floats = round_up(shape.key_dim, kSlab), heads = shape.value_heads;
    float *const q = scratch, *const k = q + key_floats, *const v = k + key_floats;
    convolve(head, head.parts[0], row, q);
    convolve(head, head.parts[1], row, k);
    convolve(head, head.parts[2], row, v);
    set_length(q, 1 / std::sqrt(float(shape.key_dim)));
    set_length(k, 1);
    const float b = ba[row * 2 * heads + head.index];
    const float a = ba[(row * 2 + 1) * heads + head.index] + time_biases[head.index];
    const float softplus = a > 20 ? a : std::log1p(std::exp(a));
    return {q, k, v, std::exp(-decay_rates[head.index] * softplus), 1 / (1 + std::exp(-b))};
  }

  // Pads the result with zeros to whole slabs.
  INLINE void convolve(const Head& head, const Part& part, i64 row, float* to) const {
    const i64 padded = round_up(part.size, kSlab), channels = shape.channels();
    std::fill_n(to, padded, 0.0f);
    for (i64 tap = 0; tap < shape.taps; tap++) {
      const float* const x = projection(head, part, row + 1 - shape.taps + tap);
      const float* const weights = convolution + tap * channels + part.channel;
      for (i64 d = 0, left = part.size; left > 0; d += kLanes, left -= kLanes)
        store(to + d, fma(load_first(x + d, left), load_first(weights + d, left), load(to + d)));
    }
    const auto later = uintptr_t(qkvz + part.channel) + (row + kRowsAhead) * row_width() * 4;
    for (i64 d = 0; d < padded; d += kLanes) {
      prefetch(later + d * sizeof(float));
      store(to + d, activate(load(to + d), kSilu));
    }
  }

  INLINE void set_length(float* x, float length) const {
    Vec squares = splat(0);
    for (i64 d = 0; d < shape.key_dim; d += kLanes)
      squares = fma(load(x + d), load(x + d), squares);
    const Vec scale = splat(length / std::sqrt(sum_of(squares) + kLengthEps));
    for (i64 d = 0; d < shape.key_dim; d += kLanes) store(x + d, load(x + d) * scale);
  }

  // One pass over the strip updates it, and multiplies it by this query and by the next key.
  NOINLINE void advance_strip(i64 head, i64 column, const Token* tokens, i64 first_row,
                              i64 count) const {
    const i64 key_dim = shape.key_dim, offset = column / kSlab * kSlab * key_dim + column % kSlab;
    float* const strip = head_of(states[first_row], head) + offset;
    Vec recalled[2] = {};
    for (i64 d = 0; d < key_dim; d++)
      UNROLL for (int v = 0; v < 2; v++) {
        const float* const at = strip + d * kSlab + v * kLanes;
        prefetch(uintptr_t(at) + kSlab * key_dim * sizeof(float));  // The next slab.
        recalled[v] = fma(splat(tokens[0].k[d]), load(at), recalled[v]);
      }
    for (i64 t = 0; t < count; t++) {
      const Token token = tokens[t];
      const float* const next_k = tokens[std::min(t + 1, count - 1)].k;
      const Vec decay = splat(token.decay);
      Vec delta[2], result[2] = {};
      UNROLL for (int v = 0; v < 2; v++) {
        delta[v] = (load(token.v + column + v * kLanes) - decay * recalled[v]) * splat(token.beta);
        recalled[v] = splat(0);
      }
      for (i64 d = 0; d < key_dim; d++) {
        const Vec k = splat(token.k[d]), q = splat(token.q[d]), next = splat(next_k[d]);
        UNROLL for (int v = 0; v < 2; v++) {
          float* const at = strip + d * kSlab + v * kLanes;
          const Vec updated = fma(k, delta[v], load(at) * decay);
          store(at, updated);
          result[v] = fma(q, updated, result[v]);
          recalled[v] = fma(next, updated, recalled[v]);
        }
      }
      UNROLL for (int v = 0; v < 2; v++) store(token.v + column + v * kLanes, result[v]);
      if (checkpoints[first_row + t] < 0) continue;
      float* const copy = head_of(checkpoints[first_row + t], head) + offset;
      for (i64 d = 0; d < key_dim; d++) std::copy_n(strip + d * kSlab, kStrip, copy + d * kSlab);
    }
  }

  INLINE void write_result(i64 head, i64 row, float* result) const {
    const i64 dim = shape.value_dim;
    const float* const z = qkvz + row * row_width() + shape.channels() + head * dim;
    float* const to = out + (row * shape.value_heads + head) * dim;
    rms_norm(result, norm, dim, eps, result);
    for (i64 d = 0, left = dim; left > 0; d += kLanes, left -= kLanes) {
      prefetch(uintptr_t(z + d) + kTokens * row_width() * sizeof(float));
      store_first(to + d, load(result + d) * activate(load_first(z + d, left), kSilu), left);
    }
  }
};

}  // namespace klpm

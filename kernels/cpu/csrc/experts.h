// A mixture of experts, by the rule in kernels/routing.py.
//
// The tokens' picks are sorted by expert, so each expert multiplies all its rows at once. A row's
// results are added in the order of the experts' indices, which is the same in any batch.
#pragma once

#include <utility>

#include "linear.h"
#include "quantized_product.h"

namespace klpm {

constexpr i64 kMostExperts = 1024;

struct Choice {
  i32 expert;
  float weight;
};

// One expert's run of the sorted picks.
struct ExpertBatch {
  i32 expert, first, rows;
};

struct ExpertsCall {
  const void* weights;  // A QuantizedExpert or a FloatExpert for each.
  const float* const (*biases)[2];  // Of each expert's two products. They may be null.
  const float* gains;  // Or null.
  i64 count, hidden, width;
  i64 lead;  // Columns of a quantized down projection that come before its first input.
  i64 activation, chosen, renormalizes;
  const float* x;
  i64 x_stride, rows;
  const float* scores;
  float* out;
  // The rest is scratch, with an entry for each pick. Rounded x has only one for each token.
  Choice* choices;
  Pick* picks;
  float* inner;
  u8 *prepared_x, *prepared_inner;

  const float* x_row(i64 row) const { return x + row * x_stride; }
  const float* bias(ExpertBatch batch, int product) const { return biases[batch.expert][product]; }
  Destination inner_of(ExpertBatch batch) const { return {inner + batch.first * width, width}; }
  Destination out_of(ExpertBatch batch) const { return {out, hidden, picks + batch.first}; }
};

// The two products of a quantized expert. A token is rounded once for all its experts.
struct QuantizedExperts {
  struct Expert { Segment gate_up[2], down; };
  const ExpertsCall& call;

  void prepare_token(i64 row) const {
    RowRounder(call.x_row(row), 0, call.hidden).round(false, tokens()[row]);
  }
  static constexpr bool kGathers = false;
  void gather(ExpertBatch) const {}
  void prepare_inner(ExpertBatch batch) const {
    for (i64 r = 0; r < batch.rows; r++)
      RowRounder(call.inner_of(batch).row(r), call.lead, call.width).round(false, inner(batch)[r]);
  }

  QuantizedProduct gate_up(ExpertBatch batch) const {
    return {of(batch).gate_up, 2, call.bias(batch, 0), true, false, call.activation, tokens(),
            call.picks + batch.first, batch.rows, call.inner_of(batch)};
  }
  QuantizedProduct down(ExpertBatch batch) const {
    return {&of(batch).down, 1, call.bias(batch, 1), false, false, 0, inner(batch),
            nullptr, batch.rows, call.out_of(batch)};
  }

 private:
  const Expert& of(ExpertBatch batch) const { return ((const Expert*)call.weights)[batch.expert]; }
  RoundedRows tokens() const { return {call.prepared_x, ceil_div(call.hidden, kGroup)}; }
  RoundedRows inner(ExpertBatch batch) const {
    const RoundedRows all{call.prepared_inner, ceil_div(call.lead + call.width, kGroup)};
    return {(u8*)&all[batch.first], all.groups};
  }
};

// The same for floats, whose tiles need a copy of each expert's rows.
template <class T> struct FloatExperts {
  struct Expert { const T *gate_up, *down; };
  const ExpertsCall& call;

  void prepare_token(i64) const {}
  static constexpr bool kGathers = true;
  void gather(ExpertBatch batch) const {
    pack(gate_up(batch), [&](i64 r) { return call.x_row(call.picks[batch.first + r].row); });
  }
  void prepare_inner(ExpertBatch batch) const {
    pack(down(batch), [&](i64 r) { return call.inner_of(batch).row(r); });
  }

  FloatProduct<T> gate_up(ExpertBatch batch) const {
    Left<T>* packed = (Left<T>*)call.prepared_x + batch.first * round_up(call.hidden, kDepth);
    return {of(batch).gate_up, call.bias(batch, 0), 2 * call.width, call.hidden, true,
            call.activation, packed, RowTiles(batch.rows), call.inner_of(batch)};
  }
  FloatProduct<T> down(ExpertBatch batch) const {
    Left<T>* packed = (Left<T>*)call.prepared_inner + batch.first * round_up(call.width, kDepth);
    return {of(batch).down, call.bias(batch, 1), call.hidden, call.width, false, 0,
            packed, RowTiles(batch.rows), call.out_of(batch)};
  }

 private:
  const Expert& of(ExpertBatch batch) const { return ((const Expert*)call.weights)[batch.expert]; }
  template <class RowOf> static void pack(const FloatProduct<T>& product, RowOf row_of) {
    for (i64 tile = 0; tile < product.tiles.count; tile++) product.pack(tile, row_of);
  }
};

template <class Kind> struct MixExperts : ExpertsCall {
  void run(Team& team) const {
    if (rows == 0) return;
    const Kind kind{*this};
    team.for_each_row(rows, [&](i64 row) {
      route(scores + row * count, choices + row * chosen);
      kind.prepare_token(row);
    });
    ExpertBatch batches[kMostExperts];
    const i64 woken = sort_picks(batches);
    compute_inner(team, kind, batches, woken);
    add_results(team, kind, batches, woken);
  }

 private:
  void route(const float* own, Choice* to) const {
    const auto comparable = [&](i32 expert) { return std::fmax(own[expert], -INFINITY); };
    // An insertion sort of the best so far. Of equal scores, the earlier one stays ahead.
    for (i32 expert = 0, kept = 0; expert < count; expert++) {
      const float score = comparable(expert);
      if (kept == chosen && score <= to[kept - 1].weight) continue;
      i64 place = kept < chosen ? kept++ : kept - 1;
      for (; place > 0 && score > to[place - 1].weight; place--) to[place] = to[place - 1];
      to[place] = {expert, score};
    }
    const float peak = own[to[0].expert];
    float total = 0;
    for (i64 i = 0; i < chosen; i++) total += to[i].weight = std::exp(own[to[i].expert] - peak);
    if (!renormalizes) {
      total = 0;
      for (i64 expert = 0; expert < count; expert++) total += std::exp(own[expert] - peak);
    }
    for (i64 i = 0; i < chosen; i++) to[i].weight /= total;
    for (i64 i = 0; gains && i < chosen; i++) to[i].weight *= gains[to[i].expert];
  }

  // Returns how many experts have rows.
  i64 sort_picks(ExpertBatch* batches) const {
    i32 next[kMostExperts], woken = 0;
    std::fill_n(next, count, 0);
    for (i64 i = 0; i < rows * chosen; i++) next[choices[i].expert]++;
    for (i32 expert = 0, first = 0; expert < count; expert++) {
      const i32 own = std::exchange(next[expert], first);
      if (own) batches[woken++] = {expert, first, own};
      first += own;
    }
    for (i32 row = 0; row < rows; row++)
      for (const Choice* own = choices + row * chosen; own < choices + (row + 1) * chosen; own++)
        picks[next[own->expert]++] = {row, own->weight};
    return woken;
  }

  // A task is one expert, or some of its strips if the experts are too few for the threads.
  void compute_inner(Team& team, const Kind& kind, const ExpertBatch* batches, i64 woken) const {
    ExpertBatch largest_first[kMostExperts];
    std::partial_sort_copy(batches, batches + woken, largest_first, largest_first + woken,
                           [](ExpertBatch a, ExpertBatch b) { return a.rows > b.rows; });
    const i64 strips = kind.gate_up(batches[0]).strips();
    const i64 columns = std::min(strips, ceil_div(4 * team.threads, woken));
    const bool is_whole = columns == 1;
    if (Kind::kGathers && !is_whole) team.for_each(woken, [&](i64 i) { kind.gather(batches[i]); });
    team.for_each_in_order(woken * columns, [&](i64 task) {
      const ExpertBatch batch = largest_first[task / columns];
      if (is_whole) kind.gather(batch);
      multiply(kind.gate_up(batch), task % columns, columns);
      if (is_whole) kind.prepare_inner(batch);
    });
    if (!is_whole) team.for_each(woken, [&](i64 i) { kind.prepare_inner(batches[i]); });
  }

  // A task is some columns of the result, through all experts, so no two add to the same value.
  void add_results(Team& team, const Kind& kind, const ExpertBatch* batches, i64 woken) const {
    constexpr i64 kTaskValues = 1 << 16;  // A task's part of the result stays in L2.
    const i64 strips = kind.down(batches[0]).strips();
    const i64 wanted = std::max(ceil_div(rows * hidden, kTaskValues), team.threads);
    const i64 columns = std::min(strips, round_up(wanted, team.threads));
    team.for_each(columns, [&](i64 column) {
      const i64 first = column * strips / columns * kStrip;
      const i64 end = std::min(hidden, (column + 1) * strips / columns * kStrip);
      for (float* row = out; row < out + rows * hidden; row += hidden)
        std::fill(row + first, row + end, 0.0f);
      for (i64 i = 0; i < woken; i++) multiply(kind.down(batches[i]), column, columns);
    });
  }

  template <class Product> static void multiply(const Product& product, i64 column, i64 columns) {
    const i64 strips = product.strips();
    for (i64 band = 0; band < product.bands(); band++)
      product.multiply(band, column * strips / columns, (column + 1) * strips / columns);
  }
};

template <class T> using MixFloatExperts = MixExperts<FloatExperts<T>>;
using MixQuantizedExperts = MixExperts<QuantizedExperts>;

}  // namespace klpm

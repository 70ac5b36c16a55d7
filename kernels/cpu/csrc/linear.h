// Products with a packed matrix, and row look-ups in one.
//
// A matrix is stored as [outputs / kPanel][inputs / kDepth][2][block], so one tile reads one
// contiguous panel. In a gated matrix the first block holds gate rows and the second up rows.
#pragma once

#include "product.h"

namespace klpm {

constexpr int kPanel = kStrip;

template <class T> struct FloatProduct {
  const T* weight;
  const float* bias;  // Whole panels, with the outputs in the order of the weights. Or null.
  i64 outputs, inputs;
  bool gated;
  i64 activation;
  Left<T>* packed_x;
  RowTiles tiles;
  Destination destination;

  // A task's share of x and its unfinished sums fit in L2 beside the panel in use.
  static constexpr i64 kTaskRows = 144, kTaskStrips = 8, kPassDepth = 768;

  i64 strips() const { return ceil_div(outputs, kPanel); }
  i64 bands() const { return ceil_div(tiles.count, kTaskRows / kTileRows); }
  i64 bytes() const { return strips() * blocks() * 2 * kBlockSize * sizeof(T); }
  // A few rows use each weight once, so they are bound by memory and read long runs.
  bool is_streamed() const { return tiles.count == 1; }

  // `row_of(i)` gives the activations of row i.
  template <class RowOf> void pack(i64 tile, RowOf row_of) const {
    Left<T>* const to = packed_x + tiles.first(tile) * blocks() * kDepth;
    for (i64 r = 0; r < tiles.size(tile); r++)
      pack_left(row_of(tiles.first(tile) + r), inputs, to, tiles.size(tile), r);
  }

  NOINLINE void multiply(i64 band, i64 first_panel, i64 end_panel) const {
    if (is_streamed()) return stream(first_panel, end_panel);
    for (i64 first = first_panel; first < end_panel; first += kTaskStrips)
      multiply_tiles(band * tiles.count / bands(), (band + 1) * tiles.count / bands(), first,
                     std::min(end_panel, first + kTaskStrips));
  }

 private:
  i64 blocks() const { return ceil_div(inputs, kDepth); }
  const T* panel_at(i64 panel, i64 block) const {
    return weight + (panel * blocks() + block) * 2 * kBlockSize;
  }

  void stream(i64 first_panel, i64 end_panel) const {
    constexpr i64 kAhead = 4096;
    with_rows(tiles.rows, [&](auto height) {
      for (i64 panel = first_panel; panel < end_panel; panel++)
        pass<height, true>(0, panel, 0, blocks(), nullptr, (uintptr_t)panel_at(panel, 0) + kAhead,
                           0);
    });
  }

  void multiply_tiles(i64 first_tile, i64 end_tile, i64 first_panel, i64 end_panel) const {
    alignas(64) float partial[kTaskStrips][kTaskRows][kPanel];
    const i64 passes = ceil_div(inputs, kPassDepth);
    const auto pass_start = [&](i64 index) { return index * blocks() / passes; };
    for (i64 index = 0; index < passes; index++) {
      const i64 begin = pass_start(index), end = pass_start(index + 1);
      // Each tile fetches its share of the next panel from memory while it multiplies this one.
      const i64 step = ceil_div(4 * kLanes * sizeof(T), end_tile - first_tile);
      for (i64 panel = first_panel; panel < end_panel; panel++) {
        auto next = (uintptr_t)(panel + 1 < end_panel ? panel_at(panel + 1, begin)
                                : end < blocks()      ? panel_at(first_panel, end)
                                                      : panel_at(end_panel, 0));
        for (i64 tile = first_tile; tile < end_tile; tile++) {
          float* sums = partial[panel - first_panel][(tile - first_tile) * kTileRows];
          with_rows(tiles.size(tile), [&](auto height) {
            pass<height, false>(tiles.first(tile), panel, begin, end, sums, next, step);
          });
          next += step * (end - begin) * kDepth / 2;
        }
      }
    }
  }

  // One tile over the input blocks from `begin` to `end`. Sums wait in `partial` between passes.
  template <int Rows, bool Streaming>
  NOINLINE void pass(i64 row, i64 panel, i64 begin, i64 end, float* partial,
                     uintptr_t ahead, i64 step) const {
    Tile<Rows> tile;
    if (begin > 0) {
      UNROLL for (int r = 0; r < Rows; r++)
        UNROLL for (int v = 0; v < 2; v++)
          tile.sums[r][v] = load(partial + r * kPanel + v * kLanes);
    }
    const Left<T>* left = packed_x + (row * blocks() + begin * Rows) * kDepth;
    const T* right = panel_at(panel, begin);
    for (i64 block = begin; block < end; block++, left += Rows * kDepth, right += 2 * kBlockSize)
      tile.add(left, right, right + kBlockSize, [&] {
        if constexpr (Streaming) {
          UNROLL for (size_t line = 0; line < 4 * kLanes * sizeof(T); line += 64, ahead += 64)
            prefetch(ahead);
        } else {
          prefetch(ahead);
          ahead += step;
        }
      });
    alignas(64) float finished[Rows * kPanel];
    float* sums = end < blocks() ? partial : finished;
    UNROLL for (int r = 0; r < Rows; r++)
      UNROLL for (int v = 0; v < 2; v++) store(sums + r * kPanel + v * kLanes, tile.sums[r][v]);
    if (end == blocks()) write_out(finished, row, Rows, panel);
  }

  NOINLINE void write_out(const float* sums, i64 row, i64 height, i64 panel) const {
    const i64 column = panel * kPanel;
    for (i64 r = 0; r < height; r++) {
      Vec first = load(sums + r * kPanel), second = load(sums + r * kPanel + kLanes);
      float* to = destination.row(row + r);
      if (bias) {
        first += load(bias + column);
        second += load(bias + column + kLanes);
      }
      if (gated) {
        const Vec result = activate(first, activation) * up_factor(second, activation);
        store_first(to + column / 2, result, (outputs - column) / 2);
        continue;
      }
      destination.put(row + r, to + column, first, outputs - column);
      destination.put(row + r, to + column + kLanes, second, outputs - column - kLanes);
    }
  }
};

template <class T> struct Linear {
  const T* weight;
  const float* bias;
  i64 outputs, inputs, gated;
  const float* x;
  i64 x_stride, rows;
  float* out;
  i64 out_stride;
  Left<T>* packed_x;  // Scratch for all of x.
  i64 activation;  // The Activation of a gated matrix.

  void run(Team& team) const {
    const FloatProduct<T> product{weight, bias, outputs, inputs, gated != 0, activation,
                                  packed_x, RowTiles(rows), {out, out_stride}};
    team.for_each(product.tiles.count, [&](i64 tile) {
      product.pack(tile, [&](i64 row) { return x + row * x_stride; });
    });
    share_product(team, product);
  }
};

template <class T> struct Embed {
  const T* weight;
  i64 entries, width, first_id;
  const i32* ids;
  i64 rows;
  float* out;
  double scale;

  void run(Team& team) const {
    team.for_each_row(rows, [&](i64 row) {
      const i64 id = ids[row] - first_id;
      float* to = out + row * width;
      if (id < 0 || id >= entries) {
        std::fill_n(to, width, 0.0f);
        return;
      }
      const T* panel =
          weight + (id / kPanel * ceil_div(width, kDepth) * 2 + id / kLanes % 2) * kBlockSize;
      for (i64 k = 0; k < width; k++)
        to[k] = widen(panel[k / kDepth * 2 * kBlockSize + in_block<T>(k % kDepth, id % kLanes)]);
      if (scale != 1)
        for (i64 k = 0; k < width; k++) to[k] *= float(scale);
    });
  }
};

}  // namespace klpm

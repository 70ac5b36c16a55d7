// Products with a packed matrix, and row look-ups in one.
//
// A matrix is stored as [outputs / kPanel][inputs / kDepth][2][block], so one tile reads one
// contiguous panel. In a gated matrix the first block holds gate rows and the second up rows.
#pragma once

#include "team.h"
#include "tile.h"

namespace klpm {

constexpr int kPanel = 2 * kLanes;

template <class T> struct Linear {
  const T* weight;
  const float* bias;  // Whole panels, with the outputs in the order of the weights. Or null.
  i64 outputs, inputs, gated;
  const float* x;
  i64 x_stride, rows;
  float* out;
  i64 out_stride;
  Left<T>* packed_x;  // Scratch for all of x.
  i64 activation;  // The Activation of a gated matrix.

  // A task's share of x and its unfinished sums fit in L2 beside the panel in use.
  static constexpr i64 kTaskRows = 144, kTaskPanels = 8, kPassDepth = 768;

  void run(Team& team) const {
    const RowTiles tiles(rows);
    team.for_each(tiles.count, [&](i64 tile) {
      for (i64 r = 0; r < tiles.size(tile); r++)
        pack_left(x + (tiles.first(tile) + r) * x_stride, inputs,
                  packed_x + tiles.first(tile) * blocks() * kDepth, tiles.size(tile), r);
    });
    const i64 panels = ceil_div(outputs, kPanel);
    if (tiles.count == 1) return stream(team, panels);
    const i64 bands = ceil_div(tiles.count, kTaskRows / kTileRows);
    // Enough tasks that the last one to finish leaves the other threads idle only briefly.
    const i64 wanted = std::max(ceil_div(panels, kTaskPanels), ceil_div(8 * team.threads, bands));
    const i64 columns = std::min(panels, round_up(wanted, team.threads));
    team.for_each(bands * columns, [&](i64 task) {
      const i64 band = task / columns, column = task % columns;
      multiply(tiles, band * tiles.count / bands, (band + 1) * tiles.count / bands,
               column * panels / columns, (column + 1) * panels / columns);
    });
  }

 private:
  i64 blocks() const { return ceil_div(inputs, kDepth); }
  const T* panel_at(i64 panel, i64 block) const {
    return weight + (panel * blocks() + block) * 2 * kBlockSize;
  }

  // A few rows: each weight is used once, so this is bound by memory and reads long runs.
  void stream(Team& team, i64 panels) const {
    constexpr i64 kAhead = 4096;
    const i64 bytes = panels * blocks() * 2 * kBlockSize * sizeof(T);
    const i64 tasks = std::min(panels, team.tasks_for_reading(bytes));
    team.for_each(tasks, [&](i64 task) {
      with_rows(rows, [&](auto height) {
        for (i64 panel = task * panels / tasks; panel < (task + 1) * panels / tasks; panel++)
          pass<height, true>(0, panel, 0, blocks(), nullptr,
                             (uintptr_t)panel_at(panel, 0) + kAhead, 0);
      });
    });
  }

  void multiply(const RowTiles& tiles, i64 first_tile, i64 end_tile, i64 first_panel,
                i64 end_panel) const {
    alignas(64) float partial[kTaskPanels][kTaskRows][kPanel];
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
      float* to = out + (row + r) * out_stride;
      if (bias) {
        first += load(bias + column);
        second += load(bias + column + kLanes);
      }
      if (gated) {
        store_first(to + column / 2, activate(first, activation) * second, (outputs - column) / 2);
        continue;
      }
      store_first(to + column, first, outputs - column);
      store_first(to + column + kLanes, second, outputs - column - kLanes);
    }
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

// Products with a quantized matrix, and row look-ups in one.
//
// The matrix is a list of segments, whose outputs follow each other. A gated matrix has two, the
// gate and the up projection. Work is shared out in strips of two vectors of outputs.
//
// Accuracy: the weights are exact. The only error beyond float32's own is that of rounding the
// activations, which rounded_input.h describes.
#pragma once

#include "group_product.h"
#include "team.h"
#include "tile.h"

namespace klpm {

struct QuantizedLinear {
  const Segment* segments;
  i64 count;
  const float* bias;  // For each segment in turn. Or null.
  i64 inputs;
  i64 lead;  // Columns of the segments that come before the first input.
  i64 gated;
  i64 refined;  // Whether to multiply the remainders of rounded_input.h too.
  const float* x;
  i64 x_stride, rows;
  float* out;
  i64 out_stride;
  // Scratch for all of x. The groups are stored as [row tile][group][row of the tile].
  RoundedRow* rounded_rows;
  InputGroup* rounded;
  i64 activation;  // The Activation of a gated matrix.

  void run(Team& team) const {
    const RowTiles tiles(rows);
    team.for_each(tiles.count, [&](i64 tile) {
      const i64 first = tiles.first(tile), height = tiles.size(tile);
      for (i64 r = 0; r < height; r++)
        RowRounder(x + (first + r) * x_stride, lead, inputs)
            .round(refined, rounded_rows[first + r], rounded + first * groups() + r, height);
    });
    if (rows > kStreamedRows)
      share_tiles(team, tiles);
    else if (rows > 0)
      share_streams(team);
  }

 private:
  static constexpr i64 kStrip = 2 * kLanes;
  static constexpr int kStreamedRows = 4;
  // A pass's unpacked weights stay in L1. A task's inputs for one pass, and its sums, stay in L2.
  static constexpr i64 kPassGroups = kLanes == 8 ? 24 : 16;
  static constexpr i64 kTaskRows = 264, kTaskStrips = 128 / kStrip;

  // What `write_out` does with a finished sum.
  enum Finish { kStore, kStoreActivated, kMultiply };

  // Neighbouring strips of one segment.
  struct Run {
    const Segment& segment;
    i64 first_strip, end_strip;
    i64 first_column;  // Where the segment's outputs begin in `out`.
    i64 first_bias;    // Where they begin in `bias`.
    Finish finish;
  };

  struct UnpackedGroup {
    Bits codes[kSteps][2];
    GroupScales scales[2];
  };

  i64 groups() const { return ceil_div(lead + inputs, kGroup); }

  i64 strips() const {
    i64 total = 0;
    for (i64 s = 0; s < (gated ? 1 : count); s++) total += ceil_div(segments[s].outputs, kStrip);
    return total;
  }

  // Calls `body` for the runs that make up the strips of `out` from `first` to before `end`.
  template <class Body> void for_each_run(i64 first, i64 end, Body body) const {
    if (gated) {
      body(Run{segments[0], first, end, 0, 0, kStoreActivated});
      body(Run{segments[1], first, end, 0, segments[0].outputs, kMultiply});
      return;
    }
    for (i64 s = 0, before = 0, column = 0; s < count; s++) {
      const i64 own = ceil_div(segments[s].outputs, kStrip);
      const i64 from = std::max<i64>(first - before, 0), to = std::min(end - before, own);
      if (from < to) body(Run{segments[s], from, to, column, column, kStore});
      before += own;
      column += segments[s].outputs;
    }
  }

  // A few rows: each weight is used once, so this is bound by memory and reads long runs.
  void share_streams(Team& team) const {
    const i64 total = strips(), bytes = total * kStrip / kPanelOutputs * segments[0].panel_bytes;
    const i64 tasks = std::min(total, team.tasks_for_reading(bytes));
    team.for_each(tasks, [&](i64 task) {
      for_each_run(task * total / tasks, (task + 1) * total / tasks, [&](const Run& run) {
        with_reader(run.segment.layout, [&](auto tag) {
          with_rows<kStreamedRows>(rows, [&](auto height) {
            stream<typename decltype(tag)::Type, height>(run);
          });
        });
      });
    });
  }

  // Cuts the run into parts that advance together, since a core gets more memory bandwidth when it
  // reads several streams at once.
  template <class Reader, int Rows> NOINLINE void stream(const Run& run) const {
    constexpr int kParts = Rows == 1 ? 2 : 1;
    constexpr i64 kAhead = 128 * kLanes, kGroupBytes = Reader::kLayout.group_bytes();
    const InputGroup* const end = rounded + groups() * Rows;
    const i64 part_strips = ceil_div(run.end_strip - run.first_strip, kParts);
    for (i64 first = run.first_strip; first < run.first_strip + part_strips; first++) {
      Reader readers[kParts][2];
      UNROLL for (int part = 0; part < kParts; part++) {
        // A part that has run out repeats the first one's strip, and its sums are dropped.
        const i64 own = first + part * part_strips, strip = own < run.end_strip ? own : first;
        UNROLL for (int v = 0; v < 2; v++)
          readers[part][v] = Reader(run.segment, strip * kStrip + v * kLanes, 0);
      }
      Vec sums[kParts][Rows][2] = {};
      for (const InputGroup* input = rounded; input < end; input += Rows)
        UNROLL for (int part = 0; part < kParts; part++)
          UNROLL for (int v = 0; v < 2; v++) {
            Reader& reader = readers[part][v];
            if (v * kLanes % kPanelOutputs == 0)  // Otherwise both vectors read the same panel.
              UNROLL for (i64 line = 0; line < kGroupBytes; line += 64)
                _mm_prefetch(reader.position() + kAhead + line, _MM_HINT_T0);
            add_next_group<Rows>(reader, input, sums[part], v);
          }
      for (i64 part = 0, strip = first; strip < run.end_strip; part++, strip += part_strips) {
        if (refined) add_remainders<Reader>(run.segment, strip, 0, Rows, sums[part]);
        write_out(run, strip, strip + 1, 0, Rows, sums[part]);
      }
    }
  }

  // Many rows: weights are unpacked to bytes once, and then serve every tile of a band of rows.
  void share_tiles(Team& team, const RowTiles& tiles) const {
    const i64 total = strips(), bands = ceil_div(tiles.count, kTaskRows / kTileRows);
    // Enough tasks that the last one to finish leaves the other threads idle only briefly.
    const i64 wanted = std::max(ceil_div(total, kTaskStrips), ceil_div(8 * team.threads, bands));
    const i64 columns = std::min(total, round_up(wanted, team.threads));
    team.for_each(bands * columns, [&](i64 task) {
      const i64 band = task / columns, column = task % columns;
      for_each_run(column * total / columns, (column + 1) * total / columns, [&](const Run& run) {
        multiply(run, tiles, band * tiles.count / bands, (band + 1) * tiles.count / bands);
      });
    });
  }

  NOINLINE void multiply(const Run& run, const RowTiles& tiles, i64 first_tile,
                         i64 end_tile) const {
    Vec partial[kTaskStrips * kTaskRows][2];
    UnpackedGroup weights[kPassGroups];
    const Layout& layout = run.segment.layout;
    const i64 total = groups(), first_row = tiles.first(first_tile);
    const i64 band_rows = std::min(rows, tiles.first(end_tile)) - first_row;
    const i64 depth = round_up(ceil_div(total, ceil_div(total, kPassGroups)), layout.block_groups);
    const i64 pass_lines = ceil_div(depth / layout.block_groups * layout.block_bytes(), 64);
    const i64 lines_per_tile = ceil_div(pass_lines, end_tile - first_tile);

    for (i64 begin = 0; begin < total; begin += depth) {
      const i64 length = std::min(depth, total - begin);
      const bool is_last_pass = begin + depth >= total;
      for (i64 strip = run.first_strip; strip < run.end_strip; strip++) {
        with_reader(layout, [&](auto tag) {
          unpack<typename decltype(tag)::Type>(run.segment, strip, begin, length, weights);
        });
        // Each tile fetches its share of the next weights from memory.
        i64 next_strip = strip + 1, next_group = begin;
        if (next_strip == run.end_strip) {
          next_strip = is_last_pass ? run.end_strip : run.first_strip;
          next_group = is_last_pass ? 0 : begin + depth;
        }
        auto next = (uintptr_t)run.segment.block_at(next_strip * kStrip, next_group);
        Vec(*sums)[2] = partial + (strip - run.first_strip) * band_rows;
        if (begin == 0) std::fill_n(sums[0], 2 * band_rows, splat(0));
        for (i64 tile = first_tile; tile < end_tile; tile++) {
          for (i64 line = 0; line < lines_per_tile; line++, next += 64)
            UNROLL for (i64 panel = 0; panel < kStrip / kPanelOutputs; panel++)
              prefetch(next + panel * run.segment.panel_bytes);
          const i64 row = tiles.first(tile), height = tiles.size(tile);
          add_tile(width_of(layout.codes), height, weights, length,
                   rounded + row * total + begin * height, sums + row - first_row);
        }
        if (is_last_pass && refined)
          with_reader(layout, [&](auto tag) {
            using Reader = typename decltype(tag)::Type;
            add_remainders<Reader>(run.segment, strip, first_row, band_rows, sums);
          });
      }
    }
    write_out(run, run.first_strip, run.end_strip, first_row, band_rows, partial);
  }

  template <class Reader>
  static NOINLINE void unpack(const Segment& segment, i64 strip, i64 begin, i64 length,
                              UnpackedGroup* to) {
    for (int v = 0; v < 2; v++) {
      Reader reader(segment, strip * kStrip + v * kLanes, begin);
      for (i64 g = 0; g < length; g++) {
        to[g].scales[v] = operand_scales<Reader>(reader.advance());
        Bits codes[kSteps];
        UNROLL for (int step = 0; step < kSteps; step++) codes[step] = operand_codes(reader, step);
        UNROLL for (int step = 0; step < kSteps; step++) to[g].codes[step][v] = codes[step];
      }
    }
  }

  static INLINE void add_tile(Codes width, i64 rows, const UnpackedGroup* weights, i64 length,
                              const InputGroup* inputs, Vec (*sums)[2]) {
    with_rows(rows, [&](auto height) {
      switch (width) {
        case kFourBits: return add_tile<kFourBits, height>(weights, length, inputs, sums);
        case kFiveBits: return add_tile<kFiveBits, height>(weights, length, inputs, sums);
        case kSixBits: return add_tile<kSixBits, height>(weights, length, inputs, sums);
        default: return add_tile<kEightBits, height>(weights, length, inputs, sums);
      }
    });
  }

  template <Codes Width, int Rows>
  static NOINLINE void add_tile(const UnpackedGroup* weights, i64 length, const InputGroup* inputs,
                                Vec (*sums)[2]) {
    // Moving signs takes registers, which leaves room for one vector of outputs at a time.
    constexpr int kVectors = Width == kEightBits && !kHasVnni ? 1 : 2;
    for (const UnpackedGroup* group = weights; group < weights + length; group++, inputs += Rows) {
      _Pragma("GCC unroll 1") for (int first = 0; first < 2; first += kVectors) {
        const auto codes = [&](int v, int step) INLINE_LAMBDA {
          return group->codes[step][first + v];
        };
        add_group<Width, Rows, kVectors>(codes, group->scales + first, inputs, sums, first);
      }
    }
  }

  template <class Reader>
  NOINLINE void add_remainders(const Segment& segment, i64 strip, i64 first_row, i64 height,
                               Vec (*sums)[2]) const {
    for (i64 r = 0; r < height; r++)
      for (int i = 0; i < kRefinedGroups; i++) {
        const RoundedRow& row = rounded_rows[first_row + r];
        if (row.refined[i] < 0) continue;
        UNROLL for (int v = 0; v < 2; v++) {
          Reader reader(segment, strip * kStrip + v * kLanes, row.refined[i]);
          add_next_group<1>(reader, row.remainders + i, sums + r, v);
        }
      }
  }

  template <int Rows, class Reader>
  static INLINE void add_next_group(Reader& reader, const InputGroup* inputs, Vec (*sums)[2],
                                    int v) {
    const GroupScales scales = operand_scales<Reader>(reader.advance());
    const auto codes = [&](int, int step) INLINE_LAMBDA { return operand_codes(reader, step); };
    add_group<width_of(Reader::kCodes), Rows, 1>(codes, &scales, inputs, sums, v);
  }

  // `sums` holds the strips one after the other, each with `height` rows.
  NOINLINE void write_out(const Run& run, i64 first_strip, i64 end_strip, i64 first_row, i64 height,
                          const Vec (*sums)[2]) const {
    constexpr i64 kRowsAhead = 4;  // The hardware prefetcher misses the jump to the next row.
    const i64 first = first_strip * kStrip, stride = out_stride;
    const i64 width = std::min(end_strip * kStrip, run.segment.outputs) - first;
    const float* const shifts = bias ? bias + run.first_bias + first : nullptr;
    const Finish finish = run.finish;
    float* to = out + first_row * stride + run.first_column + first;
    for (i64 r = 0; r < height; r++, to += stride) {
      const Vec unit = splat(rounded_rows[first_row + r].unit);
      for (size_t k = 0; k < size_t(width); k += kLanes) {
        if (r + kRowsAhead < height) __builtin_prefetch(to + kRowsAhead * stride + k, 1);
        const Vec shift = shifts ? load_first(shifts + k, width - k) : splat(0);
        Vec value = fma(sums[k / kStrip * height + r][k / kLanes % 2], unit, shift);
        if (finish == kStoreActivated) value = activate(value, activation);
        if (finish == kMultiply) value *= load_first(to + k, width - k);
        store_first(to + k, value, width - k);
      }
    }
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

// The product of rounded rows with a quantized matrix.
//
// The matrix is a list of segments, whose outputs follow each other. A gated matrix has two, the
// gate and the up projection.
//
// Accuracy: the weights are exact. The only error beyond float32's own is that of rounding the
// activations, which rounded_input.h describes.
#pragma once

#include "group_product.h"
#include "product.h"

namespace klpm {

struct QuantizedProduct {
  const Segment* segments;
  i64 count;
  const float* bias;  // For each segment in turn. Or null.
  bool gated, refined;  // A refined product multiplies the remainders of rounded_input.h too.
  i64 activation;
  RoundedRows rounded;
  const Pick* gather;  // If set, says which of the rounded rows to take.
  i64 rows;
  Destination destination;

  // A task's inputs for one pass, and its sums, stay in L2.
  static constexpr i64 kTaskRows = 264, kTaskStrips = 256 / kStrip;

  i64 strips() const {
    i64 total = 0;
    for (i64 s = 0; s < (gated ? 1 : count); s++) total += ceil_div(segments[s].outputs, kStrip);
    return total;
  }
  i64 bands() const { return ceil_div(rows, kTaskRows); }
  i64 bytes() const { return (gated ? 2 : 1) * strips() * kStripPanels * segments[0].panel_bytes; }
  // A few rows use each weight once, so they are bound by memory and read long runs.
  bool is_streamed() const { return rows <= kTileRows; }

  NOINLINE void multiply(i64 band, i64 first_strip, i64 end_strip) const {
    Band own{band * rows / bands()};
    own.height = (band + 1) * rows / bands() - own.first_row;
    const InputGroup* inputs[kTaskRows];
    for (i64 r = 0; r < own.height; r++) inputs[r] = row(own.first_row + r).groups();
    own.inputs = inputs;
    const i64 most = is_streamed() ? end_strip - first_strip : kTaskStrips;
    for (i64 first = first_strip; first < end_strip; first += most)
      for_each_run(first, std::min(first + most, end_strip), [&](const Run& run) {
        if (!is_streamed()) return multiply_unpacked(run, own);
        with_reader(run.segment.layout, [&](auto tag) {
          with_rows(rows, [&](auto height) {
            stream<typename decltype(tag)::Type, height>(run, own);
          });
        });
      });
  }

 private:
  static constexpr int kHeight = 6;  // Of a tile.
  static constexpr i64 kStripPanels = kStrip / kPanelOutputs;
  static constexpr i64 kPassGroups = kLanes == 8 ? 24 : 16;  // Unpacked, they stay in L1.

  // What `write_out` does with a finished sum.
  enum Finish { kStore, kStoreActivated, kMultiply };

  // Neighbouring strips of one segment.
  struct Run {
    const Segment& segment;
    i64 first_strip, end_strip;
    i64 first_column;  // Where the segment's outputs begin in the destination.
    i64 first_bias;    // Where they begin in `bias`.
    Finish finish;
  };

  struct Band {
    i64 first_row, height;
    const InputGroup* const* inputs;  // The groups of each row.
  };

  struct UnpackedGroup {
    Bits codes[kSteps][2];
    GroupScales scales[2];
  };

  // Where a tile prefetches the next weights, and how far that moves on with each prefetch.
  struct Ahead {
    uintptr_t address;
    i64 step, panel_bytes;
  };
  static constexpr int kPrefetches = 3;  // For each group and panel.

  const RoundedRow& row(i64 index) const { return rounded[gather ? gather[index].row : index]; }

  // Calls `body` for the runs that make up the strips of the result from `first` to before `end`.
  template <class Body> void for_each_run(i64 first, i64 end, Body body) const {
    for (i64 s = 0, before = 0, column = 0; s < count; column += segments[s++].outputs) {
      const i64 own = ceil_div(segments[s].outputs, kStrip);
      const i64 from = std::max<i64>(first - before, 0), to = std::min(end - before, own);
      const Finish finish = !gated ? kStore : s == 0 ? kStoreActivated : kMultiply;
      if (from < to) body(Run{segments[s], from, to, gated ? 0 : column, column, finish});
      if (!gated) before += own;
    }
  }

  // Cuts the run into parts that advance together, since a core gets more memory bandwidth when it
  // reads several streams at once.
  template <class Reader, int Rows> NOINLINE void stream(const Run& run, const Band& band) const {
    constexpr int kParts = Rows == 1 && kHasMemoryOperands ? 2 : 1;
    // On x86, several rows read half as many streams, and so must look twice as far ahead.
    constexpr i64 kAhead = (Rows == 1 ? 128 : 256) * kLanes;
    const bool stops_in_l2 = reads_faster_into_l2();
    constexpr i64 kGroupBytes = Reader::kLayout.group_bytes(), kInputBytes = sizeof(InputGroup);
    const InputGroup* inputs[Rows];
    std::copy_n(band.inputs, Rows, inputs);
    const i64 groups = rounded.groups, panel_bytes = run.segment.panel_bytes;
    // Near the end of its panel, a reader prefetches the one that it will read next.
    const i64 turn = (groups - kAhead * groups / panel_bytes) * kInputBytes;
    const i64 part_strips = ceil_div(run.end_strip - run.first_strip, kParts);
    for (i64 first = run.first_strip; first < run.first_strip + part_strips; first++) {
      Reader readers[kParts][2];
      UNROLL for (int part = 0; part < kParts; part++) {
        // A part that has run out repeats the first one's strip, and its sums are dropped.
        const i64 own = first + part * part_strips, strip = own < run.end_strip ? own : first;
        UNROLL for (int v = 0; v < 2; v++)
          readers[part][v] = Reader(run.segment, strip * kStrip + v * kLanes, 0);
      }
      const auto fetch = [&](int part, i64 ahead, i64 bytes, bool into_l2) INLINE_LAMBDA {
        UNROLL for (i64 line = 0; line < bytes; line += 64)
          UNROLL for (i64 panel = 0; panel < kStripPanels; panel++) {
            const uintptr_t later = (uintptr_t)readers[part][panel].position() + ahead + line;
            into_l2 ? prefetch(later) : prefetch_near(later);
          }
      };
      // Nothing has asked for a run's first lines yet, so they would come one by one.
      for (i64 line = 0; first == run.first_strip && line < kAhead; line += 64)
        UNROLL for (int part = 0; part < kParts; part++) fetch(part, line, 64, stops_in_l2);
      Vec sums[kParts][Rows][2];
      UNROLL for (int part = 0; part < kParts; part++)
        UNROLL for (int r = 0; r < Rows; r++) sums[part][r][0] = sums[part][r][1] = splat(0);
      // It counts in bytes, which an address can add as they are.
      for (i64 offset = 0; offset < groups * kInputBytes; offset += kInputBytes) {
        const i64 ahead = kAhead + (offset < turn ? 0 : (kStripPanels - 1) * panel_bytes);
        const auto input = [&](int r) INLINE_LAMBDA -> auto& {
          return *(const InputGroup*)((const u8*)inputs[r] + offset);
        };
        UNROLL for (int part = 0; part < kParts; part++) {
          // The choice is made once for the group, and not for each of its lines.
          if (stops_in_l2) fetch(part, ahead, kGroupBytes, true);
          else fetch(part, ahead, kGroupBytes, false);
          // Several rows take both vectors at once, so that each activation is loaded only once.
          constexpr int kVectors = Rows == 1 || (Rows > 4 && !kHasMemoryOperands) ? 1 : 2;
          UNROLL for (int v = 0; v < 2; v += kVectors)
            add_next_group<Rows, kVectors>(readers[part] + v, input, sums[part], v);
        }
      }
      for (i64 part = 0, strip = first; strip < run.end_strip; part++, strip += part_strips) {
        if (refined) add_remainders<Reader>(run.segment, strip, band, sums[part]);
        write_out(run, strip, strip + 1, band, sums[part]);
        if (part + 1 == kParts) break;
      }
    }
  }

  // Many rows: weights are unpacked to bytes once, and then serve every tile of the band.
  NOINLINE void multiply_unpacked(const Run& run, const Band& band) const {
    Vec partial[kTaskStrips * kTaskRows][2];
    UnpackedGroup weights[kPassGroups];
    const Layout& layout = run.segment.layout;
    const i64 total = rounded.groups, tiles = ceil_div(band.height, kHeight);
    const i64 depth = round_up(ceil_div(total, ceil_div(total, kPassGroups)), layout.block_groups);
    const i64 step = ceil_div(layout.block_bytes(), layout.block_groups * tiles * kPrefetches);
    const i64 low = band.height / tiles, taller = band.height % tiles;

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
        const u8* next = run.segment.block_at(next_strip * kStrip, next_group);
        Ahead ahead{(uintptr_t)next, step, run.segment.panel_bytes};
        Vec(*sums)[2] = partial + (strip - run.first_strip) * band.height;
        for (i64 tile = 0, row = 0; tile < tiles; tile++) {
          const i64 height = low + (tile < taller);
          add_tile(width_of(layout.codes), height, weights, begin, length, band.inputs + row,
                   sums + row, ahead);
          ahead.address += length * kPrefetches * step;
          row += height;
        }
        if (is_last_pass && refined)
          with_reader(layout, [&](auto tag) {
            add_remainders<typename decltype(tag)::Type>(run.segment, strip, band, sums);
          });
      }
    }
    write_out(run, run.first_strip, run.end_strip, band, partial);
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
        if constexpr (kHasByteMatrix)
          UNROLL for (int s = 0; s < kSteps; s += 2) to_matrices(codes[s], codes[s + 1]);
        UNROLL for (int step = 0; step < kSteps; step++) to[g].codes[step][v] = codes[step];
      }
    }
  }

  template <class... Arguments>
  static INLINE void add_tile(Codes width, i64 rows, const Arguments&... arguments) {
    with_rows<kHeight>(rows, [&](auto height) {
      if constexpr (height >= kHeight / 2)  // Even tiles of more than kHeight rows are no lower.
        switch (width) {
          case kFourBits: return add_tile<kFourBits, height>(arguments...);
          case kFiveBits: return add_tile<kFiveBits, height>(arguments...);
          case kSixBits: return add_tile<kSixBits, height>(arguments...);
          default: return add_tile<kEightBits, height>(arguments...);
        }
    });
  }

  template <Codes Width, int Rows>
  static NOINLINE void add_tile(const UnpackedGroup* weights, i64 begin, i64 length,
                                const InputGroup* const* rows, Vec (*sums)[2], Ahead ahead) {
    // Moving signs takes registers, which leaves room for one vector of outputs at a time.
    constexpr int kVectors = Width == kEightBits && !kHasByteDot ? 1 : 2;
    const InputGroup* inputs[Rows];
    UNROLL for (int r = 0; r < Rows; r++) inputs[r] = rows[r] + begin;
    // With 32 registers the sums can stay in them, unless six bits need those for a first half.
    constexpr bool kHoldsSums = kLanes == 16 && kVectors == 2 && Width != kSixBits;
    Vec held[Rows][2];
    Vec(*const own)[2] = kHoldsSums ? held : sums;
    if (begin == 0) UNROLL for (int r = 0; r < Rows; r++) own[r][0] = own[r][1] = splat(0);
    else if (kHoldsSums) copy_sums<Rows>(sums, held);
    for (i64 g = 0; g < length; g++) {
      UNROLL for (int i = 0; i < kPrefetches; i++, ahead.address += ahead.step)
        UNROLL for (i64 panel = 0; panel < kStripPanels; panel++)
          prefetch(ahead.address + panel * ahead.panel_bytes);
      _Pragma("GCC unroll 1") for (int first = 0; first < 2; first += kVectors) {
        const auto input = [&](int r) INLINE_LAMBDA -> auto& { return inputs[r][g]; };
        const auto codes = [&](int v, int step) INLINE_LAMBDA {
          return weights[g].codes[step][first + v];
        };
        const GroupScales* scales = weights[g].scales + first;
        add_group<Width, Rows, kVectors, kHasByteMatrix>(codes, scales, input, own, first);
      }
    }
    if (kHoldsSums) copy_sums<Rows>(held, sums);
  }

  template <int Rows> static INLINE void copy_sums(const Vec (*from)[2], Vec (*to)[2]) {
    UNROLL for (int r = 0; r < Rows; r++)
      UNROLL for (int v = 0; v < 2; v++) to[r][v] = from[r][v];
  }

  template <class Reader>
  NOINLINE void add_remainders(const Segment& segment, i64 strip, const Band& band,
                               Vec (*sums)[2]) const {
    for (i64 r = 0; r < band.height; r++)
      for (int i = 0; i < kRefinedGroups; i++) {
        const RoundedRow& own = row(band.first_row + r);
        if (own.refined[i] < 0) continue;
        const auto input = [&](int) INLINE_LAMBDA -> auto& { return own.remainders[i]; };
        UNROLL for (int v = 0; v < 2; v++) {
          Reader reader(segment, strip * kStrip + v * kLanes, own.refined[i]);
          add_next_group<1, 1>(&reader, input, sums + r, v);
        }
      }
  }

  template <int Rows, int Vectors, class Reader, class GetInput>
  static INLINE void add_next_group(Reader* readers, GetInput input, Vec (*sums)[2], int first) {
    GroupScales scales[Vectors];
    UNROLL for (int v = 0; v < Vectors; v++)
      scales[v] = operand_scales<Reader>(readers[v].advance());
    const auto codes = [&](int v, int step) INLINE_LAMBDA {
      return operand_codes(readers[v], step);
    };
    add_group<width_of(Reader::kCodes), Rows, Vectors>(codes, scales, input, sums, first);
  }

  // `sums` holds the strips one after the other, each with the band's rows.
  NOINLINE void write_out(const Run& run, i64 first_strip, i64 end_strip, const Band& band,
                          const Vec (*sums)[2]) const {
    constexpr i64 kRowsAhead = 4;  // The hardware prefetcher misses the jump to the next row.
    const i64 first = first_strip * kStrip, column = run.first_column + first, height = band.height;
    const i64 width = std::min(end_strip * kStrip, run.segment.outputs) - first;
    const float* const shifts = bias ? bias + run.first_bias + first : nullptr;
    const Finish finish = run.finish;
    const Destination target = destination;
    for (i64 r = 0, index = band.first_row; r < height; r++, index++) {
      const Vec unit = splat(row(index).unit);
      float* const to = target.row(index) + column;
      const float* const later = target.row(index + std::min(kRowsAhead, height - 1 - r)) + column;
      for (size_t k = 0; k < size_t(width); k += kLanes) {
        __builtin_prefetch(later + k, 1);
        const Vec shift = shifts ? load_first(shifts + k, width - k) : splat(0);
        Vec value = fma(sums[k / kStrip * height + r][k / kLanes % 2], unit, shift);
        if (finish == kStoreActivated) value = activate(value, activation);
        if (finish == kMultiply)
          value = up_factor(value, activation) * load_first(to + k, width - k);
        target.put(index, to + k, value, width - k);
      }
    }
  }
};

}  // namespace klpm

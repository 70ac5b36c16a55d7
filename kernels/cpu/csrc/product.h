// What float and quantized products have in common: where results go, and how threads share them.
//
// A product is one matrix with the rows that it multiplies. Its rows come in bands, and its outputs
// in strips of two vectors. `multiply(band, first_strip, end_strip)` runs on the calling thread.
#pragma once

#include "team.h"
#include "tile.h"

namespace klpm {

constexpr i64 kStrip = 2 * kLanes;

// A token that has picked an expert.
struct Pick {
  i32 row;
  float weight;
};

struct Destination {
  float* out;
  i64 stride;
  const Pick* picks = nullptr;  // If set, each result is weighted and added to its token's row.

  INLINE float* row(i64 index) const { return out + (picks ? picks[index].row : index) * stride; }

  // Writes the first `count` lanes.
  INLINE void put(i64 index, float* to, Vec value, i64 count) const {
    if (picks) value = fma(value, splat(picks[index].weight), load_first(to, count));
    store_first(to, value, count);
  }
};

template <class Product> void share_product(Team& team, const Product& product) {
  const i64 strips = product.strips(), bands = product.bands();
  if (bands == 0) return;
  // Enough tasks that the last one to finish leaves the other threads idle only briefly.
  i64 wanted = std::max(ceil_div(strips, Product::kTaskStrips), ceil_div(8 * team.threads, bands));
  if (product.is_streamed()) wanted = team.tasks_for_reading(product.bytes());
  const i64 columns = std::min(strips, round_up(wanted, team.threads));
  team.for_each(bands * columns, [&](i64 task) {
    const i64 column = task % columns;
    product.multiply(task / columns, column * strips / columns, (column + 1) * strips / columns);
  });
}

}  // namespace klpm

// The types and the arithmetic that every file uses. Needs no instruction set.
#pragma once

#include <cstdint>
#include <cstring>

#define INLINE inline __attribute__((always_inline))
#define INLINE_LAMBDA __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")
#define EXPORT extern "C" __attribute__((visibility("default")))

namespace klpm {

using i64 = int64_t;
using i32 = int32_t;
using i16 = int16_t;
using i8 = int8_t;
using u32 = uint32_t;
using u8 = uint8_t;

struct bf16 { uint16_t bits; };
struct f16 { uint16_t bits; };

// Reads a value from an address of any alignment.
template <class T> INLINE T read(const void* from) {
  T value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class To, class From> INLINE To bit_cast(From from) { return read<To>(&from); }

constexpr i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
constexpr i64 round_up(i64 a, i64 b) { return ceil_div(a, b) * b; }

}  // namespace klpm

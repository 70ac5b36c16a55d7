// All that the kernels need of an instruction set. Only the isa_*.h headers hold intrinsics.
//
// Such a header defines the functions that are declared below, and these:
//
//   Vec, Bits       kLanes floats, or 32-bit words. Both have C's operators for each lane, and a
//                   cast from one to the other keeps the bits. kLanes is 8 or 16.
//   kTileRows       A tile of so many rows and two vectors of sums fits in the registers.
//   kHasBf16Dot, kHasByteDot, kHasByteMatrix       Which of the optional functions it has.
//   kHasMemoryOperands  Whether arithmetic can read memory, which saves registers.
//   kByteOffset     What `dot_bytes` needs added to a signed weight.
//   FlushDenormals  While one exists, the thread takes denormal floats for zero.
#pragma once

#include "basics.h"

namespace klpm {

// Of 16 codes: the sum of the first two of every four, and the sum of the others.
struct CodeSums { i16 front, back; };

}  // namespace klpm

#if defined(__aarch64__)
#include "isa_neon.h"
#else
#include <cpuid.h>
#include <immintrin.h>
#if defined(__AVX512F__)
#include "isa_avx512.h"
#else
#include "isa_avx2.h"
#endif
#include "isa_x86.h"
#endif

namespace klpm {

// Floats. Every conversion rounds to the nearest, and ties to even.
float widen(f16 x);
void narrow(float x, f16& to);
Vec splat(float x);
Vec load(const float* p);
Vec load(const f16* p);
void store(float* p, Vec x);
void store(i16* p, Vec x);  // Saturates.
Vec load_first(const float* p, i64 n);  // The other lanes are zero. `n` may be any number.
void store_first(float* p, Vec x, i64 n);
Vec keep_first(Vec x, i64 n, Vec rest);
Vec keep_at_least(Vec x, Vec floor, Vec value);  // `value` where x >= floor, and otherwise zero.
Vec fma(Vec a, Vec b, Vec c);
Vec max(Vec a, Vec b);  // a > b ? a : b, so a NaN in `b` gets through.
Vec butterfly(Vec x, int distance);  // Two lanes so far apart become their sum and difference.
float sum_of(Vec x);
float max_of(Vec x);
Vec clamp_exponent(Vec x);  // To what the next two can take.
Vec fraction(Vec x);
Vec times_two_to_floor(Vec y, Vec x);
Vec high_halves(Bits pairs);  // The second bfloat16 of each word.

// Integers. Sums wrap around.
Bits load_bits(const void* p);
Bits splat_word(u32 word);
Bits load_widened(const i8* p);
Vec to_float(Bits ints);
Bits repeat_table(const i8* table);  // Of 16 bytes.
Bits look_up(Bits table, Bits nibbles);
Bits load_pairs(const i16* p);  // Two values for each lane, in a form for `dot_shorts` alone.
Bits load_pairs(const i8* p);
Bits dot_shorts(Bits splat_pair, Bits pairs, Bits sum);

// A group of 32 floats.
i32 peak_bits(const float* x);  // The largest magnitude, as bits. In that form, NaN is the largest.
void round_to_bytes(const float* x, float factor, u32* to, CodeSums* halves);

// Hints. A prefetched address may lie past the end of its array.
void prefetch(uintptr_t address);       // Into L2.
void prefetch_near(uintptr_t address);  // Into L1.
bool reads_faster_into_l2();  // Whether a long read should use the first of those.
void spin();
void pin(Bits& x);  // Hides the value from the compiler, which then cannot reorder a chain of sums.

// With kHasBf16Dot.
Vec dot_pairs(Bits a, Bits b, Vec sum);
void store(bf16* p, Vec x);

// With kHasByteDot. Each lane gains four products of signed inputs with weights up to 127, or
// with signed weights plus kByteOffset.
Bits dot_bytes(Bits weights, Bits inputs, Bits sum);

// Without kHasByteDot.
Bits multiply_bytes(Bits unsigned_bytes, Bits signed_bytes);  // Adds neighbours, and saturates.
Bits multiply_shorts(Bits a, Bits b);                         // Adds neighbours into int32.
Bits add_shorts(Bits a, Bits b);
Bits abs_bytes(Bits bytes);
Bits with_signs(Bits x, Bits signs);  // Negates the bytes of `x` where `signs` has negative ones.

// With kHasByteMatrix: two steps of `dot_bytes` for two rows at once. The weights must have been
// through `to_matrices`, and the sums must go through `to_rows` at the end.
void to_matrices(Bits& first_step, Bits& second_step);
void dot_matrices(const Bits* weights, const u32* first_row, const u32* second_row, Bits& first_sum,
                  Bits& second_sum);
void to_rows(Bits& first_sum, Bits& second_sum);

// The rest follows from those.
INLINE float widen(float x) { return x; }
INLINE float widen(bf16 x) { return bit_cast<float>(u32{x.bits} << 16); }
INLINE void narrow(float x, float& to) { to = x; }
INLINE void narrow(float x, bf16& to) {
  u32 bits = bit_cast<u32>(x);
  to.bits = x != x ? 0x7fc0 : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}
INLINE Bits splat_byte(u8 byte) { return splat_word(0x01010101u * byte); }
INLINE Vec low_halves(Bits pairs) { return (Vec)(pairs << 16); }
INLINE Vec load(const i8* p) { return to_float(load_widened(p)); }

}  // namespace klpm

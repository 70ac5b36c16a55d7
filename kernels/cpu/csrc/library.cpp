// The C interface. It needs neither Python's headers nor torch's.
#include <omp.h>

#include <system_error>

#include "attention.h"
#include "delta_rule.h"
#include "experts.h"
#include "linear.h"
#include "quantized_linear.h"
#include "rowwise.h"
#include "sample.h"

namespace klpm {

// kernels/cpu/calls.py lists the same kernels and types in the same order.
enum Kernel : i64 {
  kLinear, kEmbed, kQuantizedLinear, kQuantizedEmbed,
  kTakeRows, kAddRmsNorm, kRopeStore, kAttention, kSample, kMixFloatExperts, kMixQuantizedExperts,
  kDeltaRule, kSigmoidGate, kAdd, kMultiplyActivated, kSoftCap,
};
enum Type : i64 { kFloat32, kBfloat16, kFloat16, kInt16, kInt8 };

// The arguments are the fields of the kernel's struct, each eight bytes wide.
struct Call {
  Kernel kernel;
  Type type;
  i64 arguments[30];
};

template <class Arguments> void run_as(const Call& call, Team& team) {
  static_assert(sizeof(Arguments) <= sizeof call.arguments);
  Arguments arguments;
  std::memcpy((void*)&arguments, call.arguments, sizeof arguments);
  arguments.run(team);
}

template <class T> void run(const Call& call, Team& team) {
  switch (call.kernel) {
    case kLinear:  // Only the KV cache comes in integer types.
      if constexpr (!kInteger<T>) run_as<Linear<T>>(call, team);
      return;
    case kEmbed:
      if constexpr (!kInteger<T>) run_as<Embed<T>>(call, team);
      return;
    case kQuantizedLinear: return run_as<QuantizedLinear>(call, team);
    case kQuantizedEmbed: return run_as<QuantizedEmbed>(call, team);
    case kTakeRows: return run_as<TakeRows>(call, team);
    case kAddRmsNorm: return run_as<AddRmsNorm>(call, team);
    case kRopeStore: return run_as<RopeStore<T>>(call, team);
    case kAttention: return run_as<Attention<T>>(call, team);
    case kSample: return run_as<Sample>(call, team);
    case kMixFloatExperts:
      if constexpr (!kInteger<T>) run_as<MixFloatExperts<T>>(call, team);
      return;
    case kMixQuantizedExperts: return run_as<MixQuantizedExperts>(call, team);
    case kDeltaRule: return run_as<DeltaRule>(call, team);
    case kSigmoidGate: return run_as<SigmoidGate>(call, team);
    case kAdd: return run_as<Add>(call, team);
    case kMultiplyActivated: return run_as<MultiplyActivated>(call, team);
    case kSoftCap: return run_as<SoftCap>(call, team);
  }
}

// Returns null if the system has no thread to spare.
EXPORT Team* klpm_start_team(i64 threads) try {
  return new Team(threads);
} catch (const std::system_error&) {
  return nullptr;
}

EXPORT void klpm_stop_team(Team* team) { delete team; }

// Runs the calls in order. Returns 1 if an index was out of range.
EXPORT int klpm_run(Team* team, const char* calls, i64 count) {
  const FlushDenormals flush;  // Denormal attention weights are common, and very slow on x86.
  for (i64 index = 0; index < count; index++) {
    const auto call = read<Call>(calls + index * sizeof(Call));
    switch (call.type) {
      case kFloat32: run<float>(call, *team); break;
      case kBfloat16: run<bf16>(call, *team); break;
      case kFloat16: run<f16>(call, *team); break;
      case kInt16: run<i16>(call, *team); break;
      case kInt8: run<i8>(call, *team); break;
    }
  }
  return team->take_bad_index();
}

// Runs the calls, and writes the number of tasks of each loop. Returns the number of loops.
EXPORT i64 klpm_count_tasks(Team* team, const char* calls, i64 count, i64* out, i64 room) {
  std::vector<i64> counts;
  team->task_counts = &counts;
  klpm_run(team, calls, count);
  team->task_counts = nullptr;
  std::copy_n(counts.begin(), std::min<i64>(room, counts.size()), out);
  return counts.size();
}

// Measures memory bandwidth by reading, in four streams per thread.
EXPORT float klpm_read(const float* values, i64 count, i64 threads) {
  constexpr i64 kStreams = 4;
  const i64 run = count / threads / kStreams / kLanes * kLanes;
  float total = 0;
#pragma omp parallel for num_threads(threads) reduction(+ : total)
  for (i64 thread = 0; thread < threads; thread++) {
    Vec sums[kStreams] = {};
    for (i64 i = 0; i < run; i += kLanes)
      UNROLL for (i64 stream = 0; stream < kStreams; stream++) {
        const float* at = values + (thread * kStreams + stream) * run + i;
        prefetch((uintptr_t)at + 2048);
        sums[stream] += load(at);
      }
    total += sum_of(sums[0] + sums[1] + sums[2] + sums[3]);
  }
  return total;
}

// Applies `step` to each of several sums in turn, in registers. Returns the number of lanes done.
template <class Step> i64 repeat(i64 turns, i64 threads, Step step) {
  constexpr int kSums = 12;
#pragma omp parallel for num_threads(threads)
  for (i64 thread = 0; thread < threads; thread++) {
    // The compiler must not know the operands, or drop the results. GCC ignores a `volatile` here.
    Bits opaque[kSums + 1] = {}, sums[kSums];
    asm volatile("" : "+m"(opaque));
    Bits x = opaque[kSums];
    UNROLL for (int i = 0; i < kSums; i++) sums[i] = opaque[i];
    for (i64 turn = 0; turn < turns; turn++)
      UNROLL for (int i = 0; i < kSums; i++) {
        pin(x);
        sums[i] = step(sums[i], x);
        pin(sums[i]);
      }
    UNROLL for (int i = 0; i < kSums; i++) opaque[i] = sums[i];
    asm volatile("" : "+m"(opaque));
  }
  return threads * turns * kSums * kLanes;
}

// Measures the peak rate by multiplying in registers. Returns the number of operations.
EXPORT i64 klpm_multiply(i64 turns, i64 threads) {
  return (kHasBf16Dot ? 4 : 2) * repeat(turns, threads, [](Bits sum, Bits x) {
    if constexpr (kHasBf16Dot) return (Bits)dot_pairs(x, x, (Vec)sum);
    return (Bits)fma((Vec)x, (Vec)x, (Vec)sum);
  });
}

// The same for integers: bytes as the four-bit matmul multiplies them, or int16 as attention does.
EXPORT i64 klpm_multiply_integers(i64 turns, i64 threads, i64 bits) {
  if (bits == 16)
    return 4 * repeat(turns, threads, [](Bits sum, Bits x) { return dot_shorts(x, x, sum); });
  const auto add_bytes = [](Bits sum, Bits x) { return add_step<kFourBits>(sum, x, x); };
  return 8 * repeat(turns, threads, add_bytes);
}

EXPORT int klpm_lanes() { return kLanes; }

}  // namespace klpm

// Shares a sequence of parallel loops among the threads of one OpenMP region.
#pragma once

#include <sched.h>

#include <atomic>

#include "simd.h"

namespace klpm {

// Tasks are numbered through all loops, so the counters never need a reset.
struct Progress {
  alignas(64) std::atomic<i64> claimed{0};
  alignas(64) std::atomic<i64> finished{0};
  alignas(64) std::atomic<bool> bad_index{false};
};

// One thread's view. Every thread must make the same calls with the same counts.
class Team {
 public:
  const i64 threads;

  Team(Progress& progress, i64 threads) : threads(threads), progress_(progress) {}

  // Waits for the tasks and not for the threads: one that the OS has paused holds up nobody,
  // unless it is inside a task.
  template <class Body> void for_each(i64 count, Body body) {
    const i64 first = end_;
    end_ += count;
    i64 done = 0;
    for (i64 task = progress_.claimed.load(std::memory_order_relaxed); task < end_;) {
      if (!progress_.claimed.compare_exchange_weak(task, task + 1, std::memory_order_relaxed))
        continue;
      body(task - first);
      done++;
      task = progress_.claimed.load(std::memory_order_relaxed);
    }
    if (done) progress_.finished.fetch_add(done, std::memory_order_release);
    for (i64 spins = 0; progress_.finished.load(std::memory_order_acquire) < end_; spins++) {
      if (spins < kSpinsBeforeYield)
        _mm_pause();
      else
        sched_yield();
    }
  }

  // For work of a microsecond or so per row.
  template <class Body> void for_each_row(i64 rows, Body body) {
    for_each(ceil_div(rows, kRowsPerTask), [&](i64 task) {
      for (i64 row = task * kRowsPerTask; row < rows && row < (task + 1) * kRowsPerTask; row++)
        body(row);
    });
  }

  // Every index that comes from a tensor passes here before it is used.
  bool in_range(i64 index, i64 size) {
    if (index >= 0 && index < size) return true;
    progress_.bad_index.store(true, std::memory_order_relaxed);
    return false;
  }

 private:
  static constexpr i64 kSpinsBeforeYield = 1000, kRowsPerTask = 16;
  Progress& progress_;
  i64 end_ = 0;
};

}  // namespace klpm

// Shares a sequence of parallel loops among the threads of one OpenMP region.
#pragma once

#include <sched.h>

#include <algorithm>
#include <atomic>

#include "simd.h"

namespace klpm {

constexpr i64 kMostShares = 32;

// Tasks are numbered through all loops, so the counters never need a reset.
struct Progress {
  struct alignas(64) Counter {
    std::atomic<i64> value{0};
  };
  Counter claimed_in_order, claimed_of_share[kMostShares], finished;
  alignas(64) std::atomic<bool> bad_index{false};
};

// One thread's view. Every thread must make the same calls with the same counts.
//
// A loop waits for the tasks and not for the threads. So a thread that the OS has paused delays the
// others only if it is inside a task.
class Team {
 public:
  const i64 threads;

  Team(Progress& progress, i64 thread, i64 threads)
      : threads(threads),
        progress_(progress),
        shares_(std::min(threads, kMostShares)),
        own_share_(thread % shares_) {}

  // For tasks of about equal size. Each thread has a share of neighbouring ones, and helps with the
  // others' only after that. So from loop to loop, the same rows stay in the same core's cache.
  template <class Body> void for_each(i64 count, Body body) {
    const auto first_of = [&](i64 share) { return ceil_div(share * count, shares_); };
    for (i64 share = 0; share < shares_; share++)
      share_ends_[share] += first_of(share + 1) - first_of(share);
    const auto work_on = [&](i64 share) {
      work(progress_.claimed_of_share[share], share_ends_[share], first_of(share + 1), body);
    };
    end_ += count;
    for (i64 turn = 0; turn < shares_; turn++) {
      work_on((own_share_ + turn) % shares_);
      if (turn == 0 ? finishes_soon() : is_finished()) return;
    }
    wait();
  }

  // For tasks of very different sizes, the largest first.
  template <class Body> void for_each_in_order(i64 count, Body body) {
    in_order_end_ += count;
    end_ += count;
    work(progress_.claimed_in_order, in_order_end_, count, body);
    wait();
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
  static constexpr i64 kSpinsBeforeHelping = 64, kSpinsBeforeYield = 1000, kRowsPerTask = 16;

  // Claims and runs tasks until the counter reaches `counter_end`, where they reach `task_end`.
  template <class Body>
  void work(Progress::Counter& counter, i64 counter_end, i64 task_end, Body& body) {
    i64 done = 0;
    for (i64 next = counter.value.load(std::memory_order_relaxed); next < counter_end;) {
      if (!counter.value.compare_exchange_weak(next, next + 1, std::memory_order_relaxed)) continue;
      body(task_end - (counter_end - next));
      done++;
      next = counter.value.load(std::memory_order_relaxed);
    }
    if (done) progress_.finished.value.fetch_add(done, std::memory_order_release);
  }

  bool is_finished() const {
    return progress_.finished.value.load(std::memory_order_acquire) >= end_;
  }

  bool finishes_soon() const {
    for (i64 spins = 0; spins < kSpinsBeforeHelping; spins++) {
      if (is_finished()) return true;
      _mm_pause();
    }
    return false;
  }

  void wait() const {
    for (i64 spins = 0; !is_finished(); spins++) {
      if (spins < kSpinsBeforeYield)
        _mm_pause();
      else
        sched_yield();
    }
  }

  Progress& progress_;
  const i64 shares_, own_share_;
  i64 end_ = 0, in_order_end_ = 0, share_ends_[kMostShares] = {};
};

}  // namespace klpm

// Shares parallel loops between the calling thread, which leads, and a pool of helpers.
//
// Only the leader walks through the kernels. It publishes each loop, works on it, and waits for
// the tasks and not for the helpers. A helper touches a loop's data only once it has claimed a
// task. So one that is asleep, or that the OS has paused between two tasks, delays nobody.
#pragma once

#include <linux/futex.h>
#include <omp.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <thread>
#include <vector>

#include "vector_math.h"

namespace klpm {

// Keeps a helper from competing with other programs for a core.
//
// A helper that is paused inside a task stalls the leader for a whole time slice. So it offers its
// core between loops, before the OS takes it. If others use much of that time, it naps.
class Courtesy {
 public:
  using Clock = std::chrono::steady_clock;

  // Returns how long to nap, which is usually not at all.
  Clock::duration offer_core(Clock::time_point now) {
    using namespace std::chrono_literals;
    if (now - offered_at_ < 500us) return {};
    sched_yield();
    offered_at_ = Clock::now();
    lost_ += offered_at_ - now;
    const auto watched = offered_at_ - watching_from_;
    if (watched < 20ms) return {};
    const bool is_crowded = 2 * lost_ > watched;
    nap_ = is_crowded ? std::clamp<Clock::duration>(2 * nap_, 10ms, 320ms) : 0ms;
    lost_ = {};
    watching_from_ = offered_at_ + nap_;
    return nap_;
  }

 private:
  Clock::time_point offered_at_, watching_from_;
  Clock::duration lost_{}, nap_{};
};

class Team {
 public:
  const i64 threads;
  std::vector<i64>* task_counts = nullptr;  // If set, gets the number of tasks of each loop.

  explicit Team(i64 threads) : threads(threads), shares_(threads), expected_(threads) {
    if (threads == 1) return;
    // The helpers are OpenMP threads. That runtime then knows that the cores are taken, and torch's
    // threads sleep after their work, where they would otherwise spin on the helpers' cores.
    host_ = std::thread([this] {
#pragma omp parallel num_threads(this->threads)
      if (const i64 thread = omp_get_thread_num()) help(thread);
    });
  }

  ~Team() {
    is_closing_ = true;
    alarm_++;
    wake(alarm_);
    wake(is_closing_);
    if (host_.joinable()) host_.join();
  }

  // For tasks of about equal size. Each thread has a share of neighbouring ones, and helps with the
  // others' only after that. So from loop to loop, the same rows stay in the same core's cache.
  template <class Body> void for_each(i64 count, const Body& body) { lead(count, body, false); }

  // For tasks of very different sizes, the largest first. They are dealt out like cards.
  template <class Body> void for_each_in_order(i64 count, const Body& body) {
    lead(count, body, true);
  }

  // For work of a microsecond or so per row.
  template <class Body> void for_each_row(i64 rows, const Body& body) {
    const i64 per_task = std::clamp<i64>(ceil_div(rows, threads), 4, 12);
    for_each(ceil_div(rows, per_task), [&](i64 task) {
      for (i64 row = task * per_task; row < std::min(rows, (task + 1) * per_task); row++) body(row);
    });
  }

  // How many tasks to cut a read of `bytes` into. Several for each thread let fast cores take work
  // from slow ones, but a short run costs bandwidth.
  i64 tasks_for_reading(i64 bytes) const {
    constexpr i64 kLeastBytes = 1 << 20, kMostBytes = 2 << 20;
    const i64 own = bytes / threads;
    return threads * std::max(ceil_div(own + 1, kMostBytes), std::min<i64>(own / kLeastBytes, 4));
  }

  // Every index that comes from a tensor passes here before it is used.
  bool in_range(i64 index, i64 size) {
    if (index >= 0 && index < size) return true;
    has_bad_index_.store(true, std::memory_order_relaxed);
    return false;
  }

  bool take_bad_index() { return has_bad_index_.exchange(false); }

 private:
  static constexpr i64 kNeighbours = 8, kSpinsBeforeYield = 1000, kSpinsPerLook = 16;
  static constexpr auto kRelease = std::memory_order_release;
  using Clock = Courtesy::Clock;

  // Each loop takes fresh tickets, so no counter is ever reset, and a late helper can claim none.
  struct Loop {
    i64 first_ticket, count;
  };

  // No cache line is written by more than a share's owner and those that help it.
  struct alignas(128) Share {
    std::atomic<i64> next_ticket{0}, finished{0};
  };

  i64 shares_of(i64 count) const { return std::min(threads, count); }
  i64 size_of(i64 share, i64 count) const { return ceil_div(count - share, shares_of(count)); }

  template <class Body> void lead(i64 count, const Body& body, bool is_dealt) {
    if (task_counts) task_counts->push_back(count);
    if (count <= 1 || threads == 1) {
      for (i64 task = 0; task < count; task++) body(task);
      return;
    }
    share_out(count, is_dealt, &body, [](const void* body, i64 task) { (*(Body*)body)(task); });
  }

  NOINLINE void share_out(i64 count, bool is_dealt, const void* body,
                          void (*run)(const void*, i64)) {
    const Loop loop{next_ticket_, count};
    next_ticket_ += count;
    published_.first_ticket.store(0, kRelease);  // No loop, while the rest changes.
    published_.count.store(count, kRelease);
    published_.is_dealt = is_dealt;
    published_.body = body;
    published_.run = run;
    published_.first_ticket.store(loop.first_ticket, kRelease);
    if (has_sleepers_.load(std::memory_order_relaxed) && has_sleepers_.exchange(false)) {
      alarm_++;
      wake(alarm_);
    }
    for (i64 share = 0; share < shares_of(count); share++)
      while (run_next(loop, share)) {}
    for (i64 share = 0; share < shares_of(count); share++) {
      expected_[share] += size_of(share, count);
      for (i64 spins = 0; shares_[share].finished < expected_[share]; spins++)
        spins < kSpinsBeforeYield ? spin() : void(sched_yield());
    }
  }

  // Claims and runs a task of the share. Returns false if none is left.
  bool run_next(const Loop& loop, i64 index) {
    Share& share = shares_[index];
    i64 seen = share.next_ticket, turn;
    do {
      turn = std::max<i64>(seen - loop.first_ticket, 0);
      if (turn >= size_of(index, loop.count)) return false;
    } while (!share.next_ticket.compare_exchange_weak(seen, loop.first_ticket + turn + 1));
    const i64 shares = shares_of(loop.count);
    const i64 first = index * (loop.count / shares) + std::min(index, loop.count % shares);
    published_.run(published_.body, published_.is_dealt ? index + turn * shares : first + turn);
    share.finished.fetch_add(1, kRelease);
    return true;
  }

  void help(i64 thread) {
    const FlushDenormals flush;
    Courtesy courtesy;
    for (Loop loop{}; next_loop(loop, courtesy);) {
      const i64 shares = shares_of(loop.count);
      for (i64 turn = 0; thread < shares && turn < std::min(shares, kNeighbours); turn++)
        while (run_next(loop, (thread + turn) % shares)) {}
    }
  }

  // Waits for a newer loop: spinning for as long as a step's Python may take, and then asleep.
  bool next_loop(Loop& loop, Courtesy& courtesy) {
    using namespace std::chrono_literals;
    for (auto idle_from = Clock::now(), now = idle_from; !is_closing_; now = Clock::now()) {
      if (const auto nap = courtesy.offer_core(now); nap > 0ms) sleep(is_closing_, 0, nap);
      for (i64 spins = 0; spins < kSpinsPerLook; spins++, spin()) {
        const Loop seen{published_.first_ticket, published_.count};
        if (seen.first_ticket > loop.first_ticket && seen.first_ticket == published_.first_ticket) {
          loop = seen;
          return true;
        }
      }
      if (now - idle_from > 3ms) {
        const u32 alarm = alarm_;
        has_sleepers_ = true;
        if (!is_closing_) sleep(alarm_, alarm, 1h);
        idle_from = Clock::now();
      }
    }
    return false;
  }

  // Returns at once if the word does not have this value.
  static void sleep(std::atomic<u32>& word, u32 value, std::chrono::nanoseconds longest) {
    const timespec timeout{longest.count() / 1000000000, longest.count() % 1000000000};
    syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, value, &timeout);
  }
  static void wake(std::atomic<u32>& word) {
    syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, INT32_MAX);
  }

  // Only the leader writes these. The last three stay valid while a claimed task is unfinished.
  struct alignas(128) {
    std::atomic<i64> first_ticket{0}, count{0};
    bool is_dealt;
    const void* body;
    void (*run)(const void*, i64);
  } published_;
  alignas(128) std::atomic<u32> alarm_{0}, is_closing_{false};
  std::atomic<bool> has_sleepers_{false}, has_bad_index_{false};
  std::vector<Share> shares_;
  alignas(128) i64 next_ticket_ = 1;
  std::vector<i64> expected_;  // For each share, what `finished` must reach.
  std::thread host_;
};

}  // namespace klpm

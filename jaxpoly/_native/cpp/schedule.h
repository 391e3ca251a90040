// Cutting a job into tiles, and sharing them among XLA's threads.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <memory>

#include "job.h"
#include "xla.h"

namespace jaxpoly {

namespace ffi = xla::ffi;

constexpr int64_t kValuesPerThread = 8192;  // fewer take less time than waking a thread does
constexpr int64_t kScratchBytes = 1 << 18;  // half of a usual second-level cache
constexpr int64_t kFewestMixedRows = 64;    // with fewer, reading the weights would take longest
constexpr int64_t kTileValues = 8192;
constexpr int64_t kTurnsPerThread = 16;  // so that a thread which starts late delays no other

inline std::atomic<bool> baseline_only{false};

template <typename Real>
auto WidestFill() {
#ifdef __x86_64__
  if (!baseline_only && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return avx2::Fill<Real>;
  }
#endif
  return baseline::Fill<Real>;
}

inline int64_t DivideUp(int64_t a, int64_t b) { return (a + b - 1) / b; }

// Faulting in a fresh output 4 kB at a time would take as long as filling it. NumPy asks the same.
inline void AskForHugePages([[maybe_unused]] void* start, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t page = 1 << 16;  // the largest of the ordinary sizes
  if (bytes >= 1 << 22 && std::align(page, page, start, bytes)) {
    madvise(start, bytes / page * page, MADV_HUGEPAGE);
  }
#endif
}

template <typename Real>
class Schedule {
 public:
  Schedule(const Job<Real>& job, int64_t most_threads)
      : job_(job),
        threads_(std::max<int64_t>(
            1, std::min(most_threads, job.rows * job.variables / kValuesPerThread))) {
    const int64_t shared = job.mixing.shared;
    const int64_t fitting = kScratchBytes / sizeof(Real) / std::max<int64_t>(shared, 1);
    rows_ = std::min(job.rows, std::clamp<int64_t>(fitting, kFewestMixedRows, kMostRows));
    // Each tile draws the shared normals anew, so it must have many more variables than those.
    variables_ = std::max(kTileValues / rows_, 64 * shared);
    if (variables_ >= job.variables) rows_ = std::min(rows_, DivideUp(job.rows, threads_));
    rows_ = DivideUp(rows_, kRowStep) * kRowStep;
    across_ = DivideUp(job.variables, variables_);
    tiles_ = DivideUp(job.rows, rows_) * across_;
    threads_ = std::min(threads_, tiles_);
    done_ = ffi::CountDownPromise(tiles_);
  }

  // The calling thread works too, and the job is done with its last tile, whoever has yet to wake.
  static ffi::Future Run(ffi::ThreadPool pool, const Job<Real>& job) {
    AskForHugePages(job.output, job.rows * job.variables * sizeof(Real));
    const auto schedule = std::make_shared<Schedule>(job, pool.num_threads());
    ffi::Future future(schedule->done_);
    for (int64_t thread = 1; thread < schedule->threads_; ++thread) {
      pool.Schedule([schedule] { schedule->Work(); });
    }
    schedule->Work();
    return future;
  }

 private:
  void Work() {
    const size_t bytes = std::max<int64_t>(job_.mixing.shared, 1) * rows_ * sizeof(Real);
    const std::unique_ptr<Real, void (*)(void*)> scratch(
        static_cast<Real*>(std::aligned_alloc(64, bytes)), std::free);
    const auto fill = WidestFill<Real>();
    const int64_t turn = DivideUp(tiles_, threads_ * kTurnsPerThread);
    for (int64_t first; (first = next_.fetch_add(turn)) < tiles_;) {
      const int64_t count = std::min(turn, tiles_ - first);
      if (!scratch) {
        done_.CountDown(count, {ffi::ErrorCode::kResourceExhausted, "Out of memory in jaxpoly."});
        continue;
      }
      for (int64_t index = first; index < first + count; ++index) {
        fill(job_, TileAt(index), scratch.get());
      }
      done_.CountDown(count);
    }
  }

  Tile TileAt(int64_t index) const {
    const int64_t row = index / across_ * rows_, variable = index % across_ * variables_;
    return {row, std::min(rows_, job_.rows - row), variable,
            std::min(variables_, job_.variables - variable)};
  }

  const Job<Real> job_;
  int64_t threads_;
  int64_t rows_, variables_;  // of a tile
  int64_t across_, tiles_;
  std::atomic<int64_t> next_{0};
  ffi::CountDownPromise done_;
};

}  // namespace jaxpoly

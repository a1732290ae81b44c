// Operations on the CPU: rows are shared among threads, and a row's values among vector lanes.
//
// Each loop is compiled once for each instruction set, and the best that the CPU has is picked at run time. Sums have
// a fixed order and nothing is fused, so neither the instruction set nor the thread count changes a bit of a result.
#include <algorithm>

#include "run.h"

namespace dsrf::cpu {
namespace {

constexpr int kLanes = 16;
constexpr int64_t kPlanar = 2;                 // Points in a plane are common enough to be vectorised across rows.
constexpr int64_t kValuesPerThread = 1 << 15;  // Waking a thread for fewer costs more than it saves.

struct Lanes : Solo {
  template <class F>
  DSRF_INLINE void each(int64_t n, F f) const {
#pragma GCC ivdep
    for (int64_t j = 0; j < n; ++j) f(j);
  }

  template <class F>
  DSRF_INLINE auto sum(int64_t n, F f) const {
    decltype(f(0)) lanes[kLanes] = {};
    const int64_t whole = n - n % kLanes;
    for (int64_t start = 0; start < whole; start += kLanes) {
#pragma omp simd
      for (int lane = 0; lane < kLanes; ++lane) lanes[lane] += f(start + lane);
    }
    return Solo::sum(kLanes, [&](int64_t lane) { return lanes[lane]; }) +
           Solo::sum(n - whole, [&](int64_t j) { return f(whole + j); });
  }
};

// The operation comes by value, so that the compiler knows that no store changes its fields.
template <class Op>
DSRF_INLINE void run_rows(Op op, int64_t begin, int64_t end) {
  if (op.width == kPlanar) {
#pragma GCC ivdep
    for (int64_t row = begin; row < end; ++row) op(Solo{}, row);
  } else {
    for (int64_t row = begin; row < end; ++row) op(Lanes{}, row);
  }
}

// Too narrow to fill a vector, and of a width that is not known when compiling.
template <class Op>
__attribute__((flatten)) void run_scalar(Op op, int64_t begin, int64_t end) {
  for (int64_t row = begin; row < end; ++row) op(Solo{}, row);
}

template <class Op>
__attribute__((flatten)) void run_baseline(const Op& op, int64_t begin, int64_t end) {
  run_rows(op, begin, end);
}

#ifdef __x86_64__
template <class Op>
__attribute__((flatten, target("avx2"))) void run_avx2(const Op& op, int64_t begin, int64_t end) {
  run_rows(op, begin, end);
}

template <class Op>
__attribute__((flatten, target("avx512f,avx512dq,avx512vl,avx512bw"))) void run_avx512(const Op& op, int64_t begin,
                                                                                       int64_t end) {
  run_rows(op, begin, end);
}

bool has_avx2() { return __builtin_cpu_supports("avx2"); }

bool has_avx512() {
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
         __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
}
#endif

template <class Op>
void run_widest(const Op& op, int64_t begin, int64_t end) {
  if (op.width < kLanes && op.width != kPlanar) return run_scalar(op, begin, end);
#ifdef __x86_64__
  if (has_avx512()) return run_avx512(op, begin, end);
  if (has_avx2()) return run_avx2(op, begin, end);
#endif
  run_baseline(op, begin, end);
}

template <class Op>
void run_threaded(const Op& op, int threads) {
  const int parts = int(std::min({int64_t(threads), op.rows, op.rows * op.width / kValuesPerThread}));
  if (parts <= 1) return run_widest(op, 0, op.rows);
  // On Linux this is the OpenMP runtime that PyTorch has loaded, so the two share one pool of threads.
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int part = 0; part < parts; ++part) run_widest(op, op.rows * part / parts, op.rows * (part + 1) / parts);
}

}  // namespace

void run(const Operation& operation, int threads) {
  std::visit([=](const auto& op) { run_threaded(op, threads); }, operation);
}

const char* instruction_set() {
#ifdef __x86_64__
  return has_avx512() ? "AVX-512" : has_avx2() ? "AVX2" : "SSE2";
#else
  return "the baseline instruction set";
#endif
}

}  // namespace dsrf::cpu

// Every operation is written once, as what a *team* does to one row:
//
//   struct Op {
//     int64_t rows, width;  // How many rows there are, and how many values each has.
//     template <class Team> void operator()(Team team, int64_t row) const;
//   };
//
// A team is one thread (below), the vector lanes of a CPU core (cpu.cpp) or a CUDA block (cuda.cu). All its members
// run the operation, and must reach each `sum` and `sum_before` together: those are barriers. A per-row scalar is
// therefore read before one of them, and written after it by the leader alone.
#pragma once

#include <cstdint>

// A CPU compiler vectorises a loop only if no call and no other loop is left inside it.
#ifdef __CUDACC__
#define DSRF_INLINE __device__ __forceinline__
#define DSRF_UNROLL _Pragma("unroll")
#else
#define DSRF_INLINE inline __attribute__((always_inline))
#define DSRF_UNROLL _Pragma("GCC unroll 16")
#endif

namespace dsrf {

// A team of one, for rows too narrow to share out.
struct Solo {
  DSRF_INLINE int rank() const { return 0; }
  DSRF_INLINE int size() const { return 1; }
  DSRF_INLINE bool leader() const { return true; }

  // Calls f(j) for j in [0, n), in no set order. A given j always goes to the same member.
  template <class F>
  DSRF_INLINE void each(int64_t n, F f) const {
    for (int64_t j = 0; j < n; ++j) f(j);
  }

  // The sum of f(j) over [0, n), given to every member.
  template <class F>
  DSRF_INLINE auto sum(int64_t n, F f) const {
    decltype(f(0)) total = 0;
    for (int64_t j = 0; j < n; ++j) total += f(j);
    return total;
  }

  // The sum of the values that members of lower rank pass.
  DSRF_INLINE int64_t sum_before(int64_t) const { return 0; }
};

// Zero times a value is zero unless the value is infinite or NaN. Unlike a branch, the sum vectorises.
template <class Team, class T>
DSRF_INLINE bool all_finite(Team team, const T* values, int64_t n) {
  return team.sum(n, [=](int64_t j) { return values[j] * T(0); }) == 0;
}

template <class Team, class T>
DSRF_INLINE void copy_row(Team team, T* to, const T* from, int64_t n) {
  team.each(n, [=](int64_t j) { to[j] = from[j]; });
}

}  // namespace dsrf

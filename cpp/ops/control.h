// Adaptive step control, row by row. dsrf/kernels/stepping.py defines what each operation computes.
//
// Choices are selections, not branches, so that narrow rows can be vectorised across.
#pragma once

#include <cfloat>
#include <type_traits>

#include "series.h"
#include "stepping.h"

namespace dsrf {

template <class T>
constexpr T kEpsilon = T(sizeof(T) == 4 ? FLT_EPSILON : DBL_EPSILON);
template <class T>
constexpr T kTiny = T(sizeof(T) == 4 ? FLT_MIN : DBL_MIN);

// Each gives `b` if either is NaN.
template <class T>
DSRF_INLINE T lesser(T a, T b) {
  return a < b ? a : b;
}
template <class T>
DSRF_INLINE T greater(T a, T b) {
  return a > b ? a : b;
}

// By bits, because compilers turn `?:` into a conditional store, which they cannot interleave.
template <class T>
DSRF_INLINE void replace_if(bool wanted, T& old, T fresh) {
  using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  const Bits mask = -Bits(wanted);
  old = same_bits<T>((same_bits<Bits>(fresh) & mask) | (same_bits<Bits>(old) & ~mask));
}

// (1 / value)^exponent. Zero, infinity and NaN (as infinity) are first brought into the range of `power`.
template <class T>
DSRF_INLINE T inverse_power(T value, T exponent) {
  return power(greater(lesser(value, T(1e30)), T(1e-30)), -exponent);
}

template <class Team, class F>
DSRF_INLINE auto rms(Team team, int64_t n, F f) {
  const auto total = team.sum(n, [&](int64_t j) {
    const auto value = f(j);
    return value * value;
  });
  return std::sqrt(total / decltype(total)(n));
}

template <class T>
struct Tolerance {
  T relative, absolute;

  DSRF_INLINE T at(T value) const { return absolute + relative * std::abs(value); }
};

template <class T>
struct TrialStep {
  int64_t rows, width;
  T* h;
  const T *x, *slope;
  Tolerance<T> tolerance;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    const T *state = x + row * width, *v = slope + row * width;
    const T size = rms(team, width, [&](int64_t j) { return state[j] / tolerance.at(state[j]); });
    const T speed = rms(team, width, [&](int64_t j) { return v[j] / tolerance.at(state[j]); });
    const T guess = T(0.01) * size / speed;
    if (team.leader()) h[row] = (size >= T(1e-5)) & (speed >= T(1e-5)) & (guess > 0) ? lesser(guess, T(1)) : T(1e-6);
  }
};

template <class T>
struct FirstStep {
  int64_t rows, width;
  T* h;
  const T *x, *slope, *trial;
  Tolerance<T> tolerance;
  T exponent;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    const T *state = x + row * width, *v = slope + row * width, *later = trial + row * width;
    const T speed = rms(team, width, [&](int64_t j) { return v[j] / tolerance.at(state[j]); });
    const T turn = rms(team, width, [&](int64_t j) { return (later[j] - v[j]) / tolerance.at(state[j]); });
    if (!team.leader()) return;
    const T change = greater(turn / h[row], speed);
    const T moving = inverse_power(100 * change, exponent), resting = greater(T(1e-3) * h[row], T(1e-6));
    h[row] = lesser(lesser(100 * h[row], change <= T(1e-15) ? resting : moving), T(1));
  }
};

template <class T>
struct Control {
  int64_t rows, width;
  T *x, *slope, *t, *h;
  int64_t *steps, *attempts, *phase;
  const T *proposal, *last_slope;
  WeightedSum<T> error_slope;
  Tolerance<T> tolerance;
  T exponent, t_stop;
  int64_t max_attempts;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    const int64_t at = row * width;
    const T step = h[row];
    const T error = rms(team, width, [&](int64_t j) {
      const T to = proposal[at + j];
      // An infinite proposal has an infinite tolerance. The last term makes its error NaN instead of 0.
      return step * error_slope[at + j] / tolerance.at(greater(std::abs(x[at + j]), std::abs(to))) + to * T(0);
    });
    const bool sound = all_finite(team, x + at, width) & all_finite(team, slope + at, width);
    const bool accepted = sound & (error < 1);
    team.each(width, [&](int64_t j) {
      replace_if(accepted, x[at + j], proposal[at + j]);
      replace_if(accepted, slope[at + j], last_slope[at + j]);
    });
    if (team.leader()) settle(row, error, sound, accepted);
  }

  DSRF_INLINE void settle(int64_t row, T error, bool sound, bool accepted) const {
    const T safety = T(0.9), min_factor = T(0.2), max_factor = phase[row] == kRejected ? T(1) : T(10);
    const T wanted = h[row] * lesser(greater(safety * inverse_power(error, exponent), min_factor), max_factor);
    const T now = t[row] + (accepted ? h[row] : T(0));
    const T shortest = greater(10 * kEpsilon<T> * now, kTiny<T>);
    t[row] = now;
    h[row] = lesser(now + greater(wanted, shortest), T(1)) - now;
    steps[row] += accepted;
    const int64_t onward = now < t_stop ? kDue : kRunning;
    const int64_t again = sound & (wanted >= shortest) ? kRejected : kFailed;
    const int64_t next = ++attempts[row] >= max_attempts ? kFailed : accepted ? onward : again;
    phase[row] = now >= 1 ? kDone : next;
  }
};

}  // namespace dsrf

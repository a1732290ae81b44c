// The choice among a row's candidates. dsrf/kernels/selection.py defines what it computes.
#pragma once

#include <cmath>

#include "../team.h"

namespace dsrf {

enum SearchObjective : int { kAbs, kConvergent, kSigned, kObjectives };

template <class T>
struct Select {
  int64_t rows, width, candidates, probes;
  T *x, *v;
  const T *states, *velocities, *samples;
  SearchObjective objective;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    // Candidates are tried from the best down, so that as a rule only the winner's velocity is read.
    int64_t winner = next_best(row, -1);
    while (winner >= 0 && !all_finite(team, velocities + (winner * rows + row) * width, width)) {
      winner = next_best(row, winner);
    }
    const int64_t at = ((winner < 0 ? 0 : winner) * rows + row) * width;
    copy_row(team, x + row * width, states + at, width);
    copy_row(team, v + row * width, velocities + at, width);
  }

  // Infinite for a candidate that cannot win.
  DSRF_INLINE T score(int64_t row, int64_t candidate) const {
    const T* own = samples + (candidate * rows + row) * probes;
    const T divergence = Solo{}.sum(probes, [=](int64_t probe) { return own[probe]; }) / T(probes);
    if (divergence * T(0) != 0) return T(INFINITY);
    if (objective == kSigned) return divergence;
    return divergence < 0 ? -divergence : objective == kAbs ? divergence : T(0);
  }

  // The candidate that follows `previous` (-1 at first) in order of score, then of number; -1 if there is none.
  DSRF_INLINE int64_t next_best(int64_t row, int64_t previous) const {
    const T floor = previous < 0 ? -T(INFINITY) : score(row, previous);
    T least = T(INFINITY);
    int64_t best = -1;
    for (int64_t candidate = 0; candidate < candidates; ++candidate) {
      const T own = score(row, candidate);
      if (own < least && (own > floor || (own == floor && candidate > previous))) {
        least = own;
        best = candidate;
      }
    }
    return best;
  }
};

}  // namespace dsrf

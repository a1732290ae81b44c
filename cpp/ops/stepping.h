// Runge-Kutta stages, equal steps and the sorting of rows. dsrf/kernels/stepping.py defines what each computes.
#pragma once

#include <cmath>

#include "../team.h"

namespace dsrf {

enum Phase : int64_t { kDue, kRunning, kRejected, kDone, kFailed, kPhases };

// A weighted sum of slopes. Spare terms have weight 0: a fixed count unrolls, which lets the loop around it vectorise.
template <class T>
struct WeightedSum {
  static constexpr int kTerms = 8;
  const T* slopes[kTerms];
  T weights[kTerms];

  DSRF_INLINE T operator[](int64_t at) const {
    T total = weights[0] * slopes[0][at];
    DSRF_UNROLL
    for (int term = 1; term < kTerms; ++term) total += weights[term] * slopes[term][at];
    return total;
  }
};

template <class T>
struct Combine {
  int64_t rows, width;
  T *out, *times;
  const T *x, *t, *h;
  WeightedSum<T> slope;
  T node;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    const int64_t at = row * width;
    const T step = h[row];
    team.each(width, [&](int64_t j) { out[at + j] = x[at + j] + step * slope[at + j]; });
    if (team.leader()) times[row] = t[row] + node * step;
  }
};

template <class T>
struct Tick {
  int64_t rows, width;
  T *x, *t;
  int64_t *steps, *phase;
  const T* proposal;
  int64_t total, corrected;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    copy_row(team, x + row * width, proposal + row * width, width);
    const bool finite = all_finite(team, proposal + row * width, width);
    if (!team.leader()) return;
    const int64_t taken = ++steps[row];
    t[row] = T(taken) / T(total);
    phase[row] = !finite ? kFailed : taken >= total ? kDone : taken < corrected ? kDue : kRunning;
  }
};

// A counting sort. A row here is one phase, and its team lists the batch's rows that are in it.
struct Partition {
  int64_t rows, width;
  int64_t *order, *counts;
  const int64_t* phase;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    const int64_t earlier = team.sum(width, [&](int64_t i) { return int64_t(phase[i] < row); });
    // Each member takes one stretch of the batch, so that ranks in order keep the rows in order.
    const int64_t begin = width * team.rank() / team.size(), end = width * (team.rank() + 1) / team.size();
    const int64_t own = Solo{}.sum(end - begin, [&](int64_t i) { return int64_t(phase[begin + i] == row); });
    const int64_t before = team.sum_before(own);
    if (team.rank() == team.size() - 1) counts[row] = before + own;
    // A slot is overwritten until its row comes, which is quicker than a branch that cannot be predicted.
    for (int64_t i = begin, found = 0; found < own; found += phase[i++] == row) order[earlier + before + found] = i;
  }
};

// A batch's arrays: states (2, n, d), clock (2, n) and ledger (4, n).
template <class T>
struct Packed {
  enum Line { kIndex, kSteps, kAttempts, kPhase, kLines };
  int64_t n;
  T *states, *clock;
  int64_t* ledger;
};

// A row here is a place in `order`. The caller answers for `order` and the indices being distinct and in range.
template <class T>
struct Regroup {
  int64_t rows, width, results;
  T* x1;
  int64_t* record;
  Packed<T> kept, old;
  const int64_t* order;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    row < kept.n ? keep(team, order[row], row) : retire(team, order[row]);
  }

  template <class Team>
  DSRF_INLINE void keep(Team team, int64_t from, int64_t to) const {
    for (int line = 0; line < 2; ++line) {
      copy_row(team, kept.states + (line * kept.n + to) * width, old.states + (line * old.n + from) * width, width);
    }
    if (!team.leader()) return;
    for (int line = 0; line < 2; ++line) kept.clock[line * kept.n + to] = old.clock[line * old.n + from];
    for (int line = 0; line < old.kLines; ++line) kept.ledger[line * kept.n + to] = old.ledger[line * old.n + from];
  }

  template <class Team>
  DSRF_INLINE void retire(Team team, int64_t from) const {
    const int64_t index = old.ledger[old.kIndex * old.n + from];
    const bool ok = old.ledger[old.kPhase * old.n + from] == kDone;
    team.each(width, [&](int64_t j) { x1[index * width + j] = ok ? old.states[from * width + j] : T(NAN); });
    if (!team.leader()) return;
    record[index] = old.ledger[old.kAttempts * old.n + from];
    record[results + index] = ok;
  }
};

}  // namespace dsrf

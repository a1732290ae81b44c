// dsrf.kernels._native. After the context, each function takes the arguments of its twin in dsrf/kernels.
#include <pybind11/stl.h>

#include "call.h"

namespace dsrf {
namespace {

using Weights = std::vector<double>;

void fill(Context context, Buffer out, Buffer rows, Buffer steps, Buffer draws, uint64_t seed, uint8_t stream,
          int distribution) {
  const Call<float> call{out, out.size(0), out.size(1)};
  run(context, out,
      Fill{call.n, call.d, call.states(out, "out"), call.integers(rows, "rows"), call.integers(steps, "steps"),
           call.integers(draws, "draws"), seed, stream, code(distribution, kDistributions, "distribution")});
}

void perturb(Context context, Buffer out, Buffer x, Buffer rows, Buffer steps, uint64_t seed, uint8_t stream,
             double delta) {
  run_real(context, x, [&](auto call) {
    using T = typename decltype(call)::Real;
    return Perturb<T>{out.size(0) * call.n, call.d, call.n, call.stack(out, "out", out.size(0)), call.states(x, "x"),
                      call.integers(rows, "rows"), call.integers(steps, "steps"), seed, stream, T(delta)};
  });
}

void select(Context context, Buffer x, Buffer v, Buffer states, Buffer velocities, Buffer samples, int objective) {
  const int64_t candidates = states.size(0), probes = samples.size(2);
  if (candidates < 1 || probes < 1) throw std::invalid_argument("There must be a candidate, and a sample of it.");
  run_real(context, x, [&](auto call) {
    using T = typename decltype(call)::Real;
    return Select<T>{call.n, call.d, candidates, probes, call.states(x, "x"), call.states(v, "v"),
                     call.stack(states, "states", candidates), call.stack(velocities, "velocities", candidates),
                     checked<T>(samples, "samples", {candidates, call.n, probes}, x),
                     code(objective, kObjectives, "objective")};
  });
}

void combine(Context context, Buffer out, Buffer times, Buffer x, Buffer t, Buffer h, Buffer slopes,
             const Weights& weights, double node) {
  run_real(context, x, [&](auto call) {
    using T = typename decltype(call)::Real;
    return Combine<T>{call.n, call.d, call.states(out, "out"), call.scalars(times, "times"), call.states(x, "x"),
                      call.scalars(t, "t"), call.scalars(h, "h"), call.weighted(slopes, weights), T(node)};
  });
}

void tick(Context context, Buffer x, Buffer t, Buffer steps, Buffer phase, Buffer proposal, int64_t total,
          int64_t corrected) {
  run_real(context, x, [&](auto call) {
    using T = typename decltype(call)::Real;
    return Tick<T>{call.n, call.d, call.states(x, "x"), call.scalars(t, "t"), call.integers(steps, "steps"),
                   call.integers(phase, "phase"), call.states(proposal, "proposal"), total, corrected};
  });
}

void trial_step(Context context, Buffer h, Buffer x, Buffer slope, double rtol, double atol) {
  run_real(context, x, [&](auto call) {
    using T = typename decltype(call)::Real;
    return TrialStep<T>{call.n, call.d, call.scalars(h, "h"), call.states(x, "x"), call.states(slope, "slope"),
                        {T(rtol), T(atol)}};
  });
}

void first_step(Context context, Buffer h, Buffer x, Buffer slope, Buffer trial, double rtol, double atol, int order) {
  run_real(context, x, [&](auto call) {
    using T = typename decltype(call)::Real;
    return FirstStep<T>{call.n, call.d, call.scalars(h, "h"), call.states(x, "x"), call.states(slope, "slope"),
                        call.states(trial, "trial"), {T(rtol), T(atol)}, T(1) / T(order)};
  });
}

void control(Context context, Buffer x, Buffer slope, Buffer t, Buffer h, Buffer steps, Buffer attempts, Buffer phase,
             Buffer proposal, Buffer slopes, const Weights& error_weights, double rtol, double atol, int order,
             double t_stop, int64_t max_attempts) {
  run_real(context, x, [&](auto call) {
    using T = typename decltype(call)::Real;
    const WeightedSum<T> error_slope = call.weighted(slopes, error_weights);
    const T* last_slope = error_slope.slopes[0] + (slopes.size(0) - 1) * call.n * call.d;
    return Control<T>{call.n, call.d, call.states(x, "x"), call.states(slope, "slope"), call.scalars(t, "t"),
                      call.scalars(h, "h"), call.integers(steps, "steps"), call.integers(attempts, "attempts"),
                      call.integers(phase, "phase"), call.states(proposal, "proposal"), last_slope, error_slope,
                      {T(rtol), T(atol)}, T(1) / T(order), T(t_stop), max_attempts};
  });
}

void partition(Context context, Buffer order, Buffer counts, Buffer phase) {
  const int64_t n = order.size(0);
  run(context, order,
      Partition{kPhases, n, checked<int64_t>(order, "order", {n}, order),
                checked<int64_t>(counts, "counts", {kPhases}, order), checked<int64_t>(phase, "phase", {n}, order)});
}

void regroup(Context context, Buffer x1, Buffer record, Buffer states, Buffer clock, Buffer ledger, Buffer old_states,
             Buffer old_clock, Buffer old_ledger, Buffer order) {
  run_real(context, x1, [&](auto call) {
    using T = typename decltype(call)::Real;
    const Packed<T> old = call.packed(old_states, old_clock, old_ledger);
    return Regroup<T>{old.n, call.d, call.n, call.states(x1, "x1"), checked<int64_t>(record, "record", {2, call.n}, x1),
                      call.packed(states, clock, ledger), old, checked<int64_t>(order, "order", {old.n}, x1)};
  });
}

}  // namespace

PYBIND11_MODULE(_native, module) {
  module.def("fill", fill);
  module.def("perturb", perturb);
  module.def("select", select);
  module.def("combine", combine);
  module.def("tick", tick);
  module.def("trial_step", trial_step);
  module.def("first_step", first_step);
  module.def("control", control);
  module.def("partition", partition);
  module.def("regroup", regroup);
  module.def("instruction_set", cpu::instruction_set);
#ifdef DSRF_CUDA
  module.attr("has_cuda") = true;
#else
  module.attr("has_cuda") = false;
#endif
#ifdef _OPENMP
  module.attr("threaded") = true;
#else
  module.attr("threaded") = false;
#endif
}

}  // namespace dsrf

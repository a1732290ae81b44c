// One call from Python: its tensors are checked against each other, then the operation runs where they are.
#pragma once

#include <utility>
#include <vector>

#include "buffer.h"
#include "run.h"

namespace dsrf {

// PyTorch's thread count, and its current CUDA stream.
using Context = std::pair<int, uintptr_t>;

// `T` is the type of the call's real numbers, and its states are (n, d).
template <class T>
struct Call {
  using Real = T;

  const Buffer& first;
  int64_t n, d;

  T* states(const Buffer& buffer, const char* name) const { return checked<T>(buffer, name, {n, d}, first); }
  T* scalars(const Buffer& buffer, const char* name) const { return checked<T>(buffer, name, {n}, first); }
  int64_t* integers(const Buffer& buffer, const char* name) const { return checked<int64_t>(buffer, name, {n}, first); }
  T* stack(const Buffer& buffer, const char* name, int64_t count) const {
    return checked<T>(buffer, name, {count, n, d}, first);
  }

  Packed<T> packed(const Buffer& states, const Buffer& clock, const Buffer& ledger) const {
    const int64_t rows = states.size(1);
    return {rows, checked<T>(states, "states", {2, rows, d}, first), checked<T>(clock, "clock", {2, rows}, first),
            checked<int64_t>(ledger, "ledger", {Packed<T>::kLines, rows}, first)};
  }

  WeightedSum<T> weighted(const Buffer& slopes, const std::vector<double>& weights) const {
    const int64_t count = int64_t(weights.size());
    if (count < 1 || count > std::min<int64_t>(slopes.size(0), WeightedSum<T>::kTerms)) {
      throw std::invalid_argument("There must be 1 to 8 weights, and a slope for each.");
    }
    const T* values = stack(slopes, "slopes", slopes.size(0));
    WeightedSum<T> sum{};
    for (int64_t term = 0; term < WeightedSum<T>::kTerms; ++term) {
      sum.slopes[term] = values + (term < count ? term : 0) * n * d;
      sum.weights[term] = term < count ? T(weights[term]) : T(0);
    }
    return sum;
  }
};

template <class Code>
Code code(int value, Code count, const char* name) {
  if (value < 0 || value >= count) throw std::invalid_argument(std::to_string(value) + " is not a known " + name + ".");
  return Code(value);
}

inline void run(const Context& context, const Buffer& first, const Operation& operation) {
  const pybind11::gil_scoped_release released;
  if (first.device_type == Buffer::kCpu) return cpu::run(operation, context.first);
#ifdef DSRF_CUDA
  if (first.device_type == Buffer::kCuda) return cuda::run(operation, first.device_index, context.second);
#endif
  throw std::invalid_argument("The extension was not built for the device of these tensors.");
}

// Runs the operation that `make` builds from a Call in the precision of the states `x`.
template <class Make>
void run_real(const Context& context, const Buffer& x, Make make) {
  if (x.holds<double>()) return run(context, x, make(Call<double>{x, x.size(0), x.size(1)}));
  run(context, x, make(Call<float>{x, x.size(0), x.size(1)}));
}

}  // namespace dsrf

// The operations, and the two places where they can run.
#pragma once

#include <variant>

#include "ops/control.h"
#include "ops/draws.h"
#include "ops/selection.h"
#include "ops/stepping.h"

namespace dsrf {

template <template <class> class... Real>
using OneOf = std::variant<Fill, Partition, Real<float>..., Real<double>...>;

using Operation = OneOf<Perturb, Select, Combine, Tick, TrialStep, FirstStep, Control, Regroup>;

namespace cpu {
void run(const Operation& operation, int threads);
const char* instruction_set();
}  // namespace cpu

namespace cuda {
// Queues the operation on `stream` and returns without waiting for it.
void run(const Operation& operation, int device, uintptr_t stream);
}  // namespace cuda

}  // namespace dsrf

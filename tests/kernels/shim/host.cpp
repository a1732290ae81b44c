// Takes the place of cpp/cpu.cpp, so that the bindings hand arrays in host memory to the CUDA source.
#include "cuda.cu"

namespace dsrf::cpu {
void run(const Operation& operation, int) { cuda::run(operation, 0, 0); }
const char* instruction_set() { return "the CUDA source"; }
}  // namespace dsrf::cpu

// Operations on a GPU: a block for each wide row, a thread for each narrow one.
//
// The tests compile this very file for the host (tests/kernels/shim), so it keeps to barriers, shared memory and
// cudaLaunchKernel.
#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "run.h"

namespace dsrf::cuda {
namespace {

constexpr int kThreads = 128;
constexpr int64_t kNarrow = 32;
constexpr int64_t kMaxBlocks = 1 << 16;  // More rows than blocks are taken in turns.

struct Block {
  DSRF_INLINE int rank() const { return int(threadIdx.x); }
  DSRF_INLINE int size() const { return kThreads; }
  DSRF_INLINE bool leader() const { return rank() == 0; }

  template <class F>
  DSRF_INLINE void each(int64_t n, F f) const {
    for (int64_t j = rank(); j < n; j += kThreads) f(j);
  }

  template <class F>
  DSRF_INLINE auto sum(int64_t n, F f) const {
    using T = decltype(f(0));
    __shared__ T partial[kThreads];
    T own = 0;
    each(n, [&](int64_t j) { own += f(j); });
    partial[rank()] = own;
    __syncthreads();
    for (int half = kThreads / 2; half > 0; half /= 2) {
      if (rank() < half) partial[rank()] += partial[rank() + half];
      __syncthreads();
    }
    const T total = partial[0];
    __syncthreads();  // The next sum must not overwrite this one before all have read it.
    return total;
  }

  DSRF_INLINE int64_t sum_before(int64_t value) const {
    __shared__ int64_t values[kThreads];
    values[rank()] = value;
    __syncthreads();
    const int64_t total = Solo{}.sum(rank(), [&](int64_t member) { return values[member]; });
    __syncthreads();
    return total;
  }
};

template <class Op>
__global__ void block_per_row(Op op) {
  for (int64_t row = blockIdx.x; row < op.rows; row += gridDim.x) op(Block{}, row);
}

template <class Op>
__global__ void thread_per_row(Op op) {
  const int64_t stride = int64_t(gridDim.x) * kThreads;
  for (int64_t row = int64_t(blockIdx.x) * kThreads + threadIdx.x; row < op.rows; row += stride) op(Solo{}, row);
}

void require(cudaError_t error) {
  if (error != cudaSuccess) throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(error));
}

// The current device is shared with PyTorch, so it is put back.
class OnDevice {
 public:
  explicit OnDevice(int device) : device_(device) {
    require(cudaGetDevice(&previous_));
    if (device_ != previous_) require(cudaSetDevice(device_));
  }
  OnDevice(const OnDevice&) = delete;
  ~OnDevice() {
    if (device_ != previous_) cudaSetDevice(previous_);
  }

 private:
  int device_, previous_ = 0;
};

template <class Op>
void launch(Op op, cudaStream_t stream) {
  if (op.rows == 0) return;  // An empty grid is an error.
  const bool narrow = op.width <= kNarrow;
  const dim3 grid(unsigned(std::min(narrow ? (op.rows + kThreads - 1) / kThreads : op.rows, kMaxBlocks)));
  void (*kernel)(Op) = block_per_row<Op>;
  if (narrow) kernel = thread_per_row<Op>;
  void* arguments[] = {&op};
  require(cudaLaunchKernel(kernel, grid, dim3(kThreads), arguments, 0, stream));
}

}  // namespace

void run(const Operation& operation, int device, uintptr_t stream) {
  const OnDevice guard(device);
  std::visit([=](const auto& op) { launch(op, reinterpret_cast<cudaStream_t>(stream)); }, operation);
}

}  // namespace dsrf::cuda

// As much of CUDA as cpp/cuda.cu uses, on the host: a thread for each thread of a block, and blocks one after another.
#pragma once

#include <pthread.h>

#include <algorithm>
#include <cstddef>
#include <thread>
#include <vector>

#define __global__
#define __shared__ static  // One block runs at a time, so one copy serves.

struct dim3 {
  unsigned x;
  dim3(unsigned x = 1) : x(x) {}
};

inline thread_local dim3 threadIdx, blockIdx, gridDim;
inline pthread_barrier_t block_barrier;  // std::barrier spins, which crawls on a busy machine.

inline void __syncthreads() { pthread_barrier_wait(&block_barrier); }

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };
using cudaStream_t = struct CUstream_st*;

inline const char* cudaGetErrorString(cudaError_t) { return "invalid configuration argument"; }
inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }
inline cudaError_t cudaGetDevice(int* device) {
  *device = 0;
  return cudaSuccess;
}

template <class Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 grid, dim3 block, void** arguments, size_t, cudaStream_t) {
  if (grid.x == 0 || block.x == 0 || block.x > 1024) return cudaErrorInvalidConfiguration;
  // A real grid is capped too, only higher. Two blocks make small inputs go round the kernels' loops over rows.
  const unsigned blocks = std::min(grid.x, 2u);
  pthread_barrier_init(&block_barrier, nullptr, block.x);
  std::vector<std::thread> threads;
  for (unsigned rank = 0; rank < block.x; ++rank) {
    threads.emplace_back([&, rank] {
      threadIdx = rank;
      gridDim = blocks;
      for (blockIdx = 0; blockIdx.x < blocks; ++blockIdx.x) {
        kernel(*static_cast<Argument*>(arguments[0]));
        __syncthreads();
      }
    });
  }
  for (std::thread& thread : threads) thread.join();
  pthread_barrier_destroy(&block_barrier);
  return cudaSuccess;
}

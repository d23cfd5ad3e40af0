// Runs 1-D CUDA kernels on the CPU: one OS thread per CUDA thread, blocks one after another.
// It shows a kernel's logic, not a GPU's rounding, memory ordering or speed.
#include <barrier>
#include <cstring>
#include <math.h>
#include <memory>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static

struct Index { unsigned x = 0; };
static thread_local Index threadIdx, blockIdx;
static Index blockDim, gridDim;

using Gate = std::barrier<>;
static std::unique_ptr<Gate> block_gate;
static std::vector<std::unique_ptr<Gate>> warp_gates;
static unsigned char mailbox[1024][8];

inline void __syncthreads() { block_gate->arrive_and_wait(); }

// Full warps only.
template <class T> T __shfl_down_sync(unsigned, T v, unsigned by) {
  const unsigned k = threadIdx.x;
  memcpy(mailbox[k], &v, sizeof v);
  warp_gates[k / 32]->arrive_and_wait();
  if (k % 32 + by < 32) memcpy(&v, mailbox[k + by], sizeof v);
  warp_gates[k / 32]->arrive_and_wait();
  return v;
}

template <class... A, size_t... I>
void call(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
  kernel(*static_cast<A*>(arguments[I])...);
}

// As in cuLaunchKernel, `arguments` points to each argument's bytes.
template <class... A>
void launch(void (*kernel)(A...), unsigned grid, unsigned block, void** arguments) {
  gridDim.x = grid;
  blockDim.x = block;
  block_gate = std::make_unique<Gate>(block);
  warp_gates.clear();
  for (unsigned w = 0; w < block / 32; ++w) warp_gates.push_back(std::make_unique<Gate>(32));
  Gate block_done(block);
  std::vector<std::thread> threads;
  for (unsigned k = 0; k < block; ++k)
    threads.emplace_back([&, k] {
      threadIdx.x = k;
      for (unsigned b = 0; b < grid; ++b) {
        blockIdx.x = b;
        call(kernel, arguments, std::index_sequence_for<A...>{});
        block_done.arrive_and_wait();
      }
    });
  for (auto& thread : threads) thread.join();
}
